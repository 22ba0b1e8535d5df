"""The process as a reduced model."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.gaussian_process.prediction import Expansion, Prediction
from hdsa_fe.rom.gaussian_process.process import Process
from hdsa_fe.rom.gaussian_process.shift import shifted
from hdsa_fe.rom.pod import Basis
from hdsa_fe.spaces.history import epochs

#: The errors of so many of the latest training runs stand for the model's.
ERRORS = 16


def units_of(parameters: Array, ends: Array) -> Array:
    """Return those of (runs, ...) parameters that differ between (2, parameters) ends, in units of that range."""
    varied = ends[0] < ends[1]
    return (parameters.reshape(len(parameters), -1) - ends[0])[:, varied] / (ends[1] - ends[0])[varied]


class ProcessModel(ReducedModel):
    """Beside those of `Process`, the arrays hold the `ends` of the runs' parameters."""

    basis: Basis
    has_cheap_hessian = interpolates = True
    refit_follows_parameters = False

    def __init__(self, process: Process, basis: Basis, diagnostics: dict[str, Any]) -> None:
        self.process, self.basis, self.diagnostics = process, basis, diagnostics
        self._units = process.arrays["central"]
        #: The (times, runs, features) values of the online runs that it has learned from.
        self._online = process.inputs[:, :0]

    @cached_property
    def _expansion(self) -> Expansion:
        return self.process.expansion(self._units)

    def arrays(self) -> dict[str, Array]:
        return dict(self.process.arrays)

    def linearize(self, decision: Array) -> Prediction:
        return self.process.predict(self._expansion, decision)

    def at(self, model: FullModel, parameters: Array | None) -> ProcessModel:
        ends = self.process.arrays["ends"]
        parameters = epochs(parameters)[-1]
        if not ends.size:
            return self
        if parameters is None or parameters.size != ends.shape[1]:
            raise InputError(f"the reduced model was trained with {ends.shape[1]} parameters; give as many")
        other = ProcessModel(self.process, self.basis, self.diagnostics)
        other._units = units_of(parameters[None], ends)
        return other

    def refit(self, points: Array, trajectories: Sequence[Array]) -> ProcessModel:
        process, other = self.process, copy.copy(self)
        states = np.stack([self.basis.project(each) for each in trajectories], axis=1) @ process.arrays["rotation"]
        other._expansion = shifted(process, self._units, points, states)
        other._online = process.data_of(points, states)[0]
        return other

    def likely_errors(self, decision: Array) -> Array:
        """Scale the errors of runs that were left out to the posterior's deviation, beside the nearest online run."""
        process = self.process
        prediction = self.linearize(decision)
        inputs = np.concatenate([prediction.inputs[:, None], self._online], axis=1)
        unknown = process.conditioned(inputs, self._units)[1]
        variances = unknown[:, 0, 0] + process.kernel.noise
        if self._online.size:
            variances = np.min(
                variances[:, None] + np.einsum("tii->ti", unknown)[:, 1:] - 2 * unknown[:, 0, 1:], axis=1
            )
        deviations = np.sqrt(np.maximum(variances, 0.0))
        errors = prediction.carried(deviations[:, None, None] * process.standard_errors[:, -ERRORS:].swapaxes(1, 2))
        return errors.transpose(2, 0, 1) @ process.arrays["rotation"].T
