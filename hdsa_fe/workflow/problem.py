"""What is to be optimised."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.optimization.objectives import Objective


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
    """

    model: FullModel
    objective: Objective | None = None
    ensemble: Any = None

    def __post_init__(self) -> None:
        if self.objective is not None and self.objective.space is not self.model.space:
            raise InputError("the objective was made for another model")
        if self.ensemble is not None and self.ensemble.comm.size != self.model.space.comm.size:
            raise InputError("with an ensemble, make the mesh with comm=ensemble.comm")

    @property
    def comm(self) -> MPI.Comm:
        """Every rank that takes part."""
        return self.model.space.comm if self.ensemble is None else self.ensemble.global_comm

    @property
    def across(self) -> MPI.Comm:
        """The ranks that hold the same part of the mesh in each group."""
        return MPI.COMM_SELF if self.ensemble is None else self.ensemble.ensemble_comm
