"""What is to be optimised, and how the online phase goes about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.solvers import OPTIMIZERS

UPDATES = ("refit", "resolve", "linear")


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


@dataclass(frozen=True)
class Method:
    """How the online phase turns full runs into a better decision.

    Parameters
    ----------
    update
        "refit" adapts the reduced model to the runs if it can, then does what "resolve" does.
        "resolve" minimises the corrected objective in a trust region. "linear" is the paper's update.
    modes
        The number of Hessian modes that carry the linear update and the uncertainty; None means all.
    prior_metric
        Find those modes in the inner product W_z, and not in the plain one.
    square_root
        Do the linear update in √z, which keeps a decision that must not be negative so.
    radius
        The first trust region's half-width, as a fraction of the training range.
    batch
        Runs to start together. One is at the estimate, and the design criterion places the others.
    starts
        How many starting points the reduced optimisation tries.
    optimizer
        See `minimize`.
    hyperparameters
        The default interpolates the runs, and trusts the far ones less.
    """

    update: str = "refit"
    modes: int | None = 15
    prior_metric: bool = True
    square_root: bool = False
    radius: float = 0.5
    batch: int = 1
    starts: int = 1
    optimizer: str = "quasi-newton"
    hyperparameters: Hyperparameters = Hyperparameters(noise=0.0, nonlinearity=1.0)

    def __post_init__(self) -> None:
        for name, choices in (("update", UPDATES), ("optimizer", OPTIMIZERS)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {choices}, got {getattr(self, name)!r}")
        for name in ("modes", "radius", "batch", "starts"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, got {getattr(self, name)}")
        if self.square_root and self.update != "linear":
            raise InputError("square_root goes with update='linear'")
