"""The offline and online phases, and the files between them."""
