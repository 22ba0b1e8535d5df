"""The offline phase: the design, the choice of a reduced model, and greedy training."""
