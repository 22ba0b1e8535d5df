"""How the online phase goes about its work."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.counts import settle_counts
from hdsa_fe.optimization.choice import NAMED, SMALL_FIELD, for_field, is_field
from hdsa_fe.optimization.dense import DENSE, MOST_DENSE
from hdsa_fe.optimization.inexact import INEXACT
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.sum_terms import is_reduced
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.workflow.online.updates import UPDATES
from hdsa_fe.workflow.online.updates.base import Update

MOST_AT_ONCE = 1000


@dataclass(frozen=True)
class _Unloaded(Update):
    """Stands for a user's update, of which a file holds only the name."""

    name: str


@dataclass(frozen=True)
class Method:
    """How the online phase turns full runs into a better decision.

    Parameters
    ----------
    update
        "refit" adapts the reduced model to the runs if it can (a projection adds them to its basis), then
        does what "resolve" does.
        "resolve" minimises the corrected objective in a trust region. "linear" is the paper's update.
        An instance of your own subclass of `Update` may stand here too.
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
        See `minimize`. "automatic" is Newton's method for a `Projection` whose Hessian is cheap, with the whole
        Hessian if the decision has few entries and as in `minimize` for a `Field`, and else "quasi-newton".
    hyperparameters
        The default interpolates the runs, and trusts the far ones less.
    """

    update: str | Update = "refit"
    modes: int | None = 15
    prior_metric: bool = True
    square_root: bool = False
    radius: float = 0.5
    batch: int = 1
    starts: int = 1
    optimizer: str = "automatic"
    hyperparameters: Hyperparameters = Hyperparameters(noise=0.0, nonlinearity=1.0)

    def __post_init__(self) -> None:
        settle_counts(self, "modes", "batch", "starts")
        if not isinstance(self.update, Update) and self.update not in tuple(UPDATES):
            raise InputError(f"update must be one of {tuple(UPDATES)} or an instance of Update, got {self.update!r}")
        if self.optimizer not in NAMED:
            raise InputError(f"optimizer must be one of {NAMED}, got {self.optimizer!r}")
        for name in ("modes", "radius", "batch", "starts"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, got {getattr(self, name)}")
        if max(self.batch, self.starts) > MOST_AT_ONCE:
            raise InputError(f"batch and starts must not exceed {MOST_AT_ONCE}")
        if self.square_root and self.update != "linear":
            raise InputError("square_root goes with update='linear'")

    @property
    def takes_gradient(self) -> bool:
        """Whether the update can use the full model's gradient."""
        return self.update != "linear"

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this method cannot take.

        :meta private:
        """
        decisions = objective.decisions
        if self.square_root and (decisions.lower < 0).any():
            raise InputError("square_root needs a decision that is bounded below by zero")
        if self.square_root and decisions.constraints:
            raise InputError("square_root cannot keep constraints on the decision; use the default method")
        if limits_of(objective) and self.update == "linear":
            raise InputError("the linear update cannot keep a Limit; use the default method")

    def optimizer_for(self, model: ReducedModel, objective: Objective, scenarios: int = 1) -> str:
        """Return the optimizer that is used with a reduced model.

        :meta private:
        """
        if model.is_inexact:
            return INEXACT
        if self.optimizer != "automatic":
            return self.optimizer
        decisions = objective.decisions
        if (
            (model.has_cheap_hessian or decisions.constraints)
            and decisions.size <= MOST_DENSE
            and decisions.partition.comm.size == 1
            and is_reduced(objective, model)
        ):
            return DENSE
        is_hard = decisions.size > SMALL_FIELD or bool(decisions.constraints)
        if is_field(decisions) and is_hard and model.has_cheap_hessian and scenarios == 1:
            return for_field(objective, model.is_linear)
        summands = [each for _, each in objective.summands()]
        is_cheap = all(each.quadratic or each.has_cheap_hessian or len(each.times) == 1 for each in summands)
        # Several scenarios are solved only loosely, for which Newton's method pays only beside stiff penalty terms.
        pays = scenarios == 1 or bool(limits_of(objective))
        return "newton" if model.has_cheap_hessian and is_cheap and pays else "quasi-newton"

    def make_update(self, model: ReducedModel, objective: Objective) -> Update:
        """Return the update that this method names, for one online phase."""
        self.check(objective)
        if isinstance(self.update, _Unloaded):
            name = self.update.name
            raise InputError(f"the surrogate was saved with the update {name}, which is code; pass its Method again")
        return copy.copy(self.update) if isinstance(self.update, Update) else UPDATES[self.update]()

    def settings(self) -> dict[str, Any]:
        """Return the fields as JSON data. A user's update is given by its name.

        :meta private:
        """
        if isinstance(self.update, str):
            return asdict(self)
        name = self.update.name if isinstance(self.update, _Unloaded) else type(self.update).__name__
        return asdict(replace(self, update="resolve")) | {"update": name}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Method:
        """Undo `settings`, as far as data can.

        :meta private:
        """
        update = settings["update"] if settings["update"] in UPDATES else _Unloaded(settings["update"])
        return cls(**{**settings, "update": update, "hyperparameters": Hyperparameters(**settings["hyperparameters"])})
