"""What the method asks of a full model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


class FullModel(ABC):
    """A map from a decision and model parameters to a trajectory.

    Attributes
    ----------
    space, decisions
    calls : int
        How often `solve` has run on this rank.
    """

    def __init__(self, space: StateSpace, decisions: DecisionSpace) -> None:
        self.space, self.decisions = space, decisions
        self.calls = 0

    def solve(self, decision: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """Run the model, and return its (times, local_size) trajectory. Collective."""
        flat, values = self.decisions.flat(decision), self.checked_parameters(parameters)
        self.calls += 1
        return self.space.checked(self._solve(flat, values), "the full model's output")

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None:
        """Return the parameters as an array, or raise an error if this model cannot take them."""
        return None if parameters is None else finite_array(parameters, "the model parameters")

    @abstractmethod
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        """Run at a flat decision."""

    @abstractmethod
    def fingerprint(self, parameters: Array | None) -> str:
        """Identify everything but the decision that a run depends on, on any number of ranks. Collective."""

    def twin(self, objective: Any, parameters: ArrayLike | None = None, checkpoints: int | None = None) -> Any:
        """Return the objective through the full model, with derivatives. Only UFL models have one."""
        raise InputError(f"a {type(self).__name__} has no adjoint; only models given as UFL forms do")
