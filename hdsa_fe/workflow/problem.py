"""What is to be optimised."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.derived import Derived
from hdsa_fe.fom.external import ArrayModel
from hdsa_fe.optimization.functionals import NEEDS_STATES, is_functional
from hdsa_fe.optimization.objectives.base import Objective


@dataclass(frozen=True)
class Problem:
    """Minimise an objective of a full model's trajectory.

    Parameters
    ----------
    model
        It knows its state space and its decision space.
    objective
        May be left out when it depends on observations; `Surrogate.solve` then takes it.
    ensemble : firedrake.Ensemble, optional
        Spreads independent runs over groups of ranks. The model must live on `ensemble.comm`.
    executor : concurrent.futures.Executor, optional
        Makes the independent runs of an `ArrayModel` or a `CommandModel` side by side. Only the first rank uses it.
    """

    model: FullModel
    objective: Objective | None = None
    ensemble: Any = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if is_functional(self.model) or is_functional(self.objective):
            raise InputError(NEEDS_STATES)
        if self.objective is not None and self.objective.space is not self.model.space:
            raise InputError("the objective was made for another model")
        if self.ensemble is not None and self.ensemble.comm.size != self.model.space.comm.size:
            raise InputError("with an ensemble, make the mesh with comm=ensemble.comm")
        if self.executor is not None and not isinstance(self.model, Derived):
            if not callable(getattr(self.executor, "submit", None)):
                raise InputError(
                    f"the executor must be one of concurrent.futures, not a {type(self.executor).__name__}"
                )
            if not (isinstance(self.model, ArrayModel) and self.model.is_portable):
                raise InputError(
                    "an executor needs an ArrayModel's function or a CommandModel; others take an ensemble"
                )

    @property
    def comm(self) -> MPI.Comm:
        """Every rank that takes part."""
        return self.model.space.comm if self.ensemble is None else self.ensemble.global_comm

    @property
    def across(self) -> MPI.Comm:
        """The ranks that hold the same part of the mesh in each group."""
        return MPI.COMM_SELF if self.ensemble is None else self.ensemble.ensemble_comm
