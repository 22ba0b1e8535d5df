"""The recipe of a Gaussian process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from hdsa_fe.errors import InputError, on_root
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Goal, ReducedModel
from hdsa_fe.rom.gaussian_process.kernel import Likelihood
from hdsa_fe.rom.gaussian_process.model import ProcessModel, units_of
from hdsa_fe.rom.gaussian_process.process import Process, features_of
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.rom.reduction import Reduction, TrainingSet, relative_error
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: A recurrent model sees up to so many principal components of the earlier state.
FED_BACK = 12
#: The most numbers in the runs' features and covariances at all outputs, and in the slopes.
MOST_NUMBERS = 2**22
#: The fewest modes of a field for which there must be room.
FEWEST_MODES = 20


def _localizing(basis: Basis) -> Array:
    """Return the rotation to coordinates that each stand for one place, as far as the basis allows. Collective.

    Slopes are sparse in those, and not in POD modes. It selects columns of the projector (Damle, Lin and Ying, 2015).
    """
    blocks = []
    for field, modes in zip(basis.space.fields, basis.modes, strict=True):
        whole = field.layout.gather(modes)
        places = on_root(basis.space.comm, lambda: scipy.linalg.qr(whole, mode="r", pivoting=True)[1][: len(whole)])  # noqa: B023
        blocks.append(scipy.linalg.polar(whole[:, places])[0])
    return scipy.linalg.block_diag(*blocks)


def _feedback(deviations: Array) -> Array:
    """Return the (coordinates, count) map from (samples, coordinates) deviations to a recurrent model's features."""
    if deviations.shape[1] <= FED_BACK:
        return np.eye(deviations.shape[1])
    return np.linalg.eigh(deviations.T @ deviations)[1][:, : -FED_BACK - 1 : -1]


@dataclass(frozen=True)
class GaussianProcess(Reduction):
    """Regress the state at each output time on the decision until then. It needs nothing but trajectories.

    The kernel is linear plus Matérn, and its memory fades. The marginal likelihood chooses the hyperparameters.
    Online runs correct its slopes, and not only its values.

    Parameters
    ----------
    recurrent
        Also regress each output on the one before. That suits a small state with nonlinear dynamics.
    basis
    """

    recurrent: bool = False
    basis: POD = POD(1e-8)

    kind, default_runs = "Gaussian process", 32
    is_greedy = adapts = True

    @property
    def handicap(self) -> float:  # type: ignore[override]
        """A recurrent model carries an online run's offsets to states at which they may not hold.

        :meta private:
        """
        return 2.0 if self.recurrent else 1.0

    def _most_modes(self, space: StateSpace, decisions: DecisionSpace) -> int:
        return MOST_NUMBERS // (len(space.times) * len(space.fields) * (decisions.size + FED_BACK))

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        if runs < 3 or (self.recurrent and len(space.times) < 3):
            raise InputError(
                "a Gaussian process needs at least 3 training runs, and if it is recurrent, 3 output times"
            )
        largest = max(runs * max(runs, decisions.size), decisions.size**2 // 8) * len(space.times)
        if largest > MOST_NUMBERS or self._most_modes(space, decisions) < min(FEWEST_MODES, space.size):
            raise InputError(
                f"{runs} runs of {len(space.times)} output times and {decisions.size} entries are too many for a "
                "Gaussian process; leave the reduction to train"
            )

    def fit(self, training: TrainingSet) -> ReducedModel:
        return self._fitted(training, None)

    def extended(self, model: ReducedModel, training: TrainingSet, goals: Sequence[Goal], design: int) -> ReducedModel:
        assert isinstance(model, ProcessModel)
        return self._fitted(training, model.process.arrays["logarithms"])

    def _fitted(self, training: TrainingSet, start: Array | None) -> ProcessModel:
        space = training.space
        decisions = training.decisions
        runs = len(training.points)
        self.check(space, decisions, runs)
        basis, (coordinates, squares) = training.reduced(self.basis)
        if max(basis.sizes) > (most := self._most_modes(space, decisions)):
            basis, (coordinates, squares) = training.reduced(self.basis, most)
        rotation = _localizing(basis)
        states = coordinates.swapaxes(0, 1) @ rotation
        deviations = states - states.mean(axis=1, keepdims=True)
        # A field that nothing moves is measured against its own size, so that its rounding errors count for nothing.
        sizes = [
            np.linalg.norm(deviations[..., part]) + 1e-9 * np.linalg.norm(states[..., part]) for part in basis.slices
        ]
        scales = np.repeat(sizes, basis.sizes) / np.sqrt(runs * len(states))
        feedback = _feedback((deviations / scales).reshape(-1, basis.size)) if self.recurrent else rotation[:, :0]

        each = np.empty((runs, 0))
        ends = np.empty((2, 0))
        central = np.empty((1, 0))
        if training.each_parameters is not None and training.parameters is not None:
            each = training.each_parameters.reshape(runs, -1)
            central = training.parameters.reshape(1, -1)
            ends = np.array([each.min(axis=0), each.max(axis=0)])
        # Near this origin, a change of the values with the parameters is not mistaken for one of the slopes.
        away = (each != central).any(axis=1)
        origin = training.points[away if away.any() else slice(None)].mean(axis=0)
        arrays = {"times": space.times, "knots": decisions.knots, "origin": origin, "width": decisions.width}
        arrays |= {"feedback": feedback / scales[:, None], "rotation": rotation, "scales": scales, "states": states}
        arrays |= {
            "points": training.points,
            "ends": ends,
            "units": units_of(each, ends),
            "central": units_of(central, ends),
        }

        features = features_of(arrays)
        data = features.of(training.points, deviations), features.targets(deviations)
        likelihood = Likelihood(features, *data, arrays["units"], basis.slices)
        process = Process(arrays | {"logarithms": on_root(space.comm, likelihood.best, start)})
        with np.errstate(all="ignore"):
            error = relative_error(process.left_out().swapaxes(0, 1) @ rotation.T, coordinates, squares)
        return ProcessModel(process, basis, {"held_out_error": error if error < 1 else 1.0})

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return ProcessModel(Process(dict(arrays)), basis, diagnostics)
