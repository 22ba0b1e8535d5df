"""A neural flow map on POD coordinates: the recipe, which needs no PyTorch until it is fitted."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, uniform_step
from hdsa_fe.linalg.counts import settle_counts
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.rom.reduction import FormerFile, Reduction, TrainingSet, assumed_range, recovered_range, relative_error
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: Decisions at which a known initial state is tabulated, and how many of them also join the basis.
TABLE_POINTS, BASIS_POINTS = 500, 200


def _network() -> ModuleType:
    try:
        from hdsa_fe.rom.flow_map import network
    except ModuleNotFoundError as error:
        raise InputError(f"the flow map needs {error.name}; install hdsa-fe with its extra [wildfire]") from error
    return network


@dataclass(frozen=True)
class FlowMap(Reduction):
    """Learn x_{k+1} = x_k + f(x_k) between output times, for a decision of a few numbers that sets the initial state.

    Parameters
    ----------
    initial : callable (decision) -> (local_size,), optional
        The initial state, if it is known without a run. Its coordinates are tabulated over the bounds, so that
        optimisation never touches the mesh. Otherwise they are interpolated between the training runs.
    basis
    enrich
        Let tabulated initial states join the snapshots. They cost no run, and cover every decision.
    hidden
        The widths of the hidden GELU layers.
    inputs
        The network sees this many leading coordinates of each field, at unit variance. None shows it all, at one scale.
    horizon
        The loss follows each snapshot this many steps ahead.
    epochs, learning_rates, weight_decay
        AdamW on the whole data, with a rate that falls geometrically from the first to the second.
    validation
        The fraction of the runs that is left out of the basis and the fit, to measure the rollout error.
    """

    initial: Callable[[Array], Array] | None = None
    basis: POD = POD(1e-6)
    enrich: bool = True
    hidden: Sequence[int] = (96, 96)
    inputs: int | None = 3
    horizon: int = 8
    epochs: int = 800
    learning_rates: tuple[float, float] = (1e-2, 5e-4)
    weight_decay: float = 1.0
    validation: float = 0.125

    kind = "flow map"
    default_runs = 64
    takes_ranges = False

    def __post_init__(self) -> None:
        settle_counts(self, "hidden", "inputs", "horizon", "epochs")

    def _fitted_runs(self, runs: int) -> int:
        return runs - max(round(self.validation * runs), 1)

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        uniform_step(space.times, "a flow map")
        if decisions.size > 5 or len(decisions.knots) > 1:
            raise InputError("a flow map needs a decision of at most five numbers that set the initial state")
        if not 0 < self.validation < 1 or self._fitted_runs(runs) < decisions.size + 2:
            raise InputError(f"a flow map needs {decisions.size + 2} runs to fit and one to validate, got {runs}")
        if min(self.horizon, self.epochs, *self.hidden, *self.learning_rates) <= 0:
            raise InputError("a flow map's horizon, epochs, widths and learning rates must be positive")
        _network()

    def fit(self, training: TrainingSet) -> ReducedModel:
        space, decisions = training.space, training.decisions
        self.check(space, decisions, len(training.points))
        count = self._fitted_runs(len(training.points))
        table = _table_points(decisions)
        extra = self._initial_states(table[:BASIS_POINTS]) if self.initial is not None and self.enrich else []
        basis = self.basis.fit(space, itertools.chain(training.trajectories[:count], extra))
        coordinates, squares = training.project(basis)
        if self.initial is None:
            table, starts = training.points[:count], coordinates[:count, 0]
        else:
            starts = np.vstack([basis.project(block) for block in self._initial_states(table)])
        network = _network()
        arrays = network.fit_encoder((table - decisions.low) / decisions.width, starts)
        arrays |= {"low": decisions.low, "width": decisions.width}
        design = network.Design(*(getattr(self, name) for name in network.Design._fields))
        # One rank trains, because threads and rounding would give each rank a different network.
        trained = network.train(design, basis, coordinates, count, training.seed) if space.comm.rank == 0 else None
        weights, losses = space.comm.bcast(trained)
        model = self.restore(arrays | weights, basis, decisions, {"losses": losses})
        predicted = np.array([model.linearize(point).state for point in training.points])
        for name, runs in (("training_error", slice(count)), ("held_out_error", slice(count, None))):
            model.diagnostics[name] = relative_error(predicted[runs], coordinates[runs], squares[runs])
        model.diagnostics["fitted_runs"] = count
        return model

    def _initial_states(self, points: Array) -> Iterator[Array]:
        assert self.initial is not None
        for start in range(0, len(points), 25):
            yield np.array([self.initial(point) for point in points[start : start + 25]])

    def restore(
        self, arrays: Mapping[str, Array], basis: Basis, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return _network().NetworkModel(dict(arrays), basis, diagnostics)

    def migrate(self, arrays: dict[str, Array], file: FormerFile, decisions: DecisionSpace) -> dict[str, Array]:
        from scipy.stats import qmc

        # The encoder's centres are the scaled training points, or else a table; the points then follow the seed.
        centres = arrays["centres"]
        designed = qmc.Halton(decisions.size, seed=np.random.default_rng(file.seed)).random(len(file.points))
        found = recovered_range(file.points[: len(centres)], centres) if len(centres) < len(file.points) else None
        return arrays | (found or recovered_range(file.points, designed) or assumed_range(decisions))

    def as_published(self) -> FlowMap:
        """Return the recipe with the paper's basis, network, loss and schedule."""
        schedule: dict[str, Any] = {"horizon": 3, "epochs": 1000, "learning_rates": (4e-3, 1e-3), "weight_decay": 0.0}
        return replace(
            self, basis=POD(modes=100), enrich=False, hidden=(200,) * 4, inputs=None, validation=0.25, **schedule
        )


def _table_points(decisions: DecisionSpace) -> Array:
    """Fill the bounds, as far as one training range beyond the training range."""
    from scipy.stats import qmc

    width = decisions.high - decisions.low
    low = np.maximum(decisions.lower, decisions.low - width)
    high = np.minimum(decisions.upper, decisions.high + width)
    return low + (high - low) * qmc.Halton(decisions.size, scramble=False).random(TABLE_POINTS)
