"""How the online phase goes about its work."""

from __future__ import annotations

from dataclasses import dataclass

from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import InputError
from hdsa_fe.optimization.limits import limits_of
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.rough import ROUGH
from hdsa_fe.optimization.solvers import OPTIMIZERS
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.workflow.updates import UPDATES
from hdsa_fe.workflow.updates.base import Options, Update
from hdsa_fe.workflow.updates.enrich import Enrich

MOST_AT_ONCE = 1000


@dataclass(frozen=True)
class Method:
    """How the online phase turns full runs into a better decision.

    Parameters
    ----------
    update
        "refit" adapts the reduced model to the runs if it can (a projection adds them to its basis), then
        does what "resolve" does.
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
        See `minimize`. "automatic" is "newton" for a `Projection` whose Hessian is cheap, and else "quasi-newton".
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
    optimizer: str = "automatic"
    hyperparameters: Hyperparameters = Hyperparameters(noise=0.0, nonlinearity=1.0)

    def __post_init__(self) -> None:
        for name, choices in (("update", tuple(UPDATES)), ("optimizer", ("automatic", *OPTIMIZERS))):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {choices}, got {getattr(self, name)!r}")
        for name in ("modes", "radius", "batch", "starts"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, got {getattr(self, name)}")
        if max(self.batch, self.starts) > MOST_AT_ONCE:
            raise InputError(f"batch and starts must not exceed {MOST_AT_ONCE}")
        if self.square_root and not UPDATES[self.update].takes_square_root:
            raise InputError("square_root goes with update='linear'")

    @property
    def takes_gradient(self) -> bool:
        """Whether the update can use the full model's gradient."""
        return UPDATES[self.update].takes_gradient

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this method cannot take.

        :meta private:
        """
        decisions = objective.decisions
        if self.square_root and (decisions.lower < 0).any():
            raise InputError("square_root needs a decision that is bounded below by zero")
        if self.square_root and decisions.constraints:
            raise InputError("square_root cannot keep constraints on the decision; use the default method")
        if limits_of(objective) and not UPDATES[self.update].takes_limits:
            raise InputError(f"the {self.update} update cannot keep a Limit; use the default method")

    def optimizer_for(self, model: ReducedModel, objective: Objective) -> str:
        """Return the optimizer that is used with a reduced model.

        :meta private:
        """
        if model.is_rough:
            return ROUGH
        if self.optimizer != "automatic":
            return self.optimizer
        summands = [each for _, each in objective.summands()]
        is_cheap = all(each.quadratic or each.has_cheap_hessian or len(each.times) == 1 for each in summands)
        return "newton" if isinstance(model, ProjectedModel) and is_cheap else "quasi-newton"

    def make_update(self, model: ReducedModel, objective: Objective) -> Update:
        """Return the update that this method names, for one online phase."""
        options = Options(
            self.modes, self.prior_metric, self.square_root, self.optimizer_for(model, objective), self.hyperparameters
        )
        if self.update == "refit" and isinstance(model, ProjectedModel):
            return Enrich(model, objective, options)
        return UPDATES[self.update](model, objective, options)
