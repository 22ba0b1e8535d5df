"""A transient model's equations and time steps, which its solver and its taped twin both follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import get_row


class TimeGrid:
    """The steps of the θ rule between output times.

    Attributes
    ----------
    times : (steps + 1,)
    lengths, stages : (steps,)
        Each step's length, and the time within it at which the residual holds.
    even
        Whether all steps are equally long.
    """

    def __init__(self, outputs: Array, substeps: int, theta: float) -> None:
        self.outputs, self.substeps, self.theta = outputs, substeps, theta
        positions = np.arange((len(outputs) - 1) * substeps + 1) / substeps
        self.times = np.interp(positions, range(len(outputs)), outputs)
        self.lengths = np.diff(self.times)
        self.stages = self.times[:-1] + theta * self.lengths
        self.even = bool(np.ptp(self.lengths) < 1e-9 * self.lengths.max())

    def extrapolation(self, step: int) -> float:
        """Return the factor of the last change that carries the state on to this step's stage."""
        return float(self.theta * self.lengths[step] / self.lengths[step - 1]) if step else 0.0

    def output_after(self, step: int) -> int | None:
        """Return the number of the output at which a step ends, if it ends at one."""
        output, rest = divmod(step + 1, self.substeps)
        return None if rest else output


@dataclass(frozen=True)
class Evolution:
    """The arguments of `TransientModel`, with the model that holds their spaces, inputs and parameters."""

    model: FormModel
    residual: Callable[[Any, Any, Any, Any, Any], Any]
    explicit: Callable[[Any, Any], Any] | None
    start: Any
    conditions: Any
    grid: TimeGrid

    @property
    def moving_boundary(self) -> bool:
        """Whether the Dirichlet conditions are a function of time."""
        return callable(self.conditions) and not isinstance(self.conditions, fd.DirichletBC)

    def bcs(self, time: float) -> list[Any]:
        """Return the Dirichlet conditions at a time."""
        conditions = self.conditions(float(time)) if self.moving_boundary else self.conditions
        return [conditions] if isinstance(conditions, fd.DirichletBC) else list(conditions)

    def boundary_row(self, time: float) -> Array:
        """Return a row that holds the Dirichlet values at a time, and NaN elsewhere. Collective."""
        return self.model.boundary_values(self.bcs(time))

    def initial(self, inputs: Any) -> Any:
        """Return the initial expressions for the decision's value at the start."""
        plain = not callable(self.start) or hasattr(self.start, "ufl_shape")
        return self.start if plain else self.start(inputs)

    def initial_row(self) -> Array:
        """Return the initial state for the current inputs, with the boundary values put in. Collective."""
        model = self.model
        row = get_row(model.interpolate(fd.Function(model.function_space), self.initial(model.inputs)))
        boundary = self.boundary_row(self.grid.times[0])
        return np.where(np.isnan(boundary), row, boundary)

    def input_weights(self) -> Array:
        """Return the (1 + steps, knots) weights that give the inputs at the start, and then at each stage."""
        return self.model.decisions.interpolation([self.grid.times[0], *self.grid.stages])
