"""The neural flow map. Only `network` needs PyTorch."""
