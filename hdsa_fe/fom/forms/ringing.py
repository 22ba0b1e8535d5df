"""Finding that a run swings from step to step, as the midpoint rule does with whatever is too fast for its steps."""

from __future__ import annotations

from collections import deque

import firedrake as fd
import numpy as np
from mpi4py import MPI

from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import get_row, set_row

#: A swing counts if its amplitude is this fraction of the range of its field's values.
NOTICEABLE = 0.05
#: One window of so many steps is looked at in each of those stretches.
WINDOW, STRETCH = 3, 6
RINGS = (
    "{name!r} oscillates from one time step to the next, by {percent:.0f} % of its range, since the midpoint rule does "
    'not damp a rough start or a sudden change; give the model scheme="bdf2", or more substeps'
)


class Ringing:
    """Watches the states of one run. Everything but `visit` is collective."""

    def __init__(self, evolution: Evolution, start: Array) -> None:
        self._evolution, self._slices = evolution, evolution.model.space.slices
        self._recent = deque([start], maxlen=WINDOW + 1)
        self._amplitudes = np.zeros(len(self._slices))
        self._steps = [0] * len(self._slices)
        self._swings = np.zeros(len(start))

    def visit(self, number: int, state: Array) -> None:
        """Take note of the next state."""
        self._recent.append(state)
        if number % STRETCH != WINDOW and not 2 <= number == len(self._evolution.grid.lengths) < WINDOW:
            return
        changes = np.diff(self._recent, axis=0)
        changes[1] *= -1
        # What is left is the least of the changes, at the entries where they alternate.
        swings = np.maximum(changes.min(axis=0), 0.0) + np.minimum(changes.max(axis=0), 0.0)
        for field, part in enumerate(self._slices):
            if (amplitude := np.abs(swings[part]).max(initial=0.0) / 2) > self._amplitudes[field]:
                self._amplitudes[field] = amplitude
                self._steps[field] = number - 1
                self._swings[part] = swings[part]

    def found(self, trajectory: Array) -> tuple[str, float] | None:
        """Return the field that rings most, and its amplitude as a fraction of its range; None if none does."""
        space = self._evolution.model.space
        own = np.array([self._amplitudes, self._steps, self._amplitudes, self._amplitudes])
        own[2:] = np.transpose([_extremes(trajectory[:, part]) for part in self._slices])
        space.comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
        amplitudes, steps, highest, negated_lowest = own
        shares = amplitudes / np.maximum(highest + negated_lowest, 1e-9 * np.abs(highest) + np.finfo(float).tiny)
        field = int(shares.argmax())
        if shares[field] > NOTICEABLE and self._is_stiff(int(steps[field]), field, trajectory[-1]):
            return space.names[field], float(min(shares[field], 1.0))
        return None

    def _is_stiff(self, step: int, field: int, state: Array) -> bool:
        """Tell whether the swing is too fast for a step. Otherwise it only follows a source that zigzags."""
        forms, grid, model = self._evolution.forms, self._evolution.grid, self._evolution.model
        swing = np.zeros(len(state))
        swing[self._slices[field]] = self._swings[self._slices[field]]
        set_row(forms.state, state)
        direction = model.function(swing)
        free = np.isnan(self._evolution.boundary_row(grid.times[step + 1]))
        slopes = (fd.derivative(forms.residual, each, direction) for each in (forms.state, forms.rate))
        force, inertia = (model.space.field_norms(get_row(fd.assemble(slope)) * free)[field] for slope in slopes)
        return bool((1 - grid.theta) * grid.lengths[step] * force > inertia)


def _extremes(values: Array) -> tuple[float, float]:
    return values.max(initial=-np.inf), -values.min(initial=np.inf)
