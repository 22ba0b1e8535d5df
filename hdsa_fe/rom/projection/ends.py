"""The coordinates of the initial and the Dirichlet values: projected, or interpolated over the training range."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.projection.equations import Equations
from hdsa_fe.rom.projection.given import Given, start_offset
from hdsa_fe.rom.projection.trial import Trial

#: An interpolant may leave this relative error on the mesh, at this many parameters that it has not seen.
ERROR, TESTS = 3e-4, 4
#: The numbers of parameters that are tried.
COUNTS = (24, 72, 216)


class Ends(NamedTuple):
    """The (size,) and the (steps + 1 or 1, size) coordinates, and their values on the mesh if those were evaluated."""

    offset: Array
    prescribed: Array
    given: Given | None = None

    @classmethod
    def of(cls, equations: Equations, trial: Trial, given: Given) -> Ends:
        """Project them. Collective."""
        return cls(start_offset(equations, trial.basis, given.start), trial.prescribed(given.boundary.values), given)


class InterpolatedEnds:
    """Radial basis functions of the parameters, which reproduce a quadratic dependence exactly.

    `arrays` has the (count, entries) `parameters`, and the (count, 1 + steps + 1 or 2, size) `coordinates` there.
    """

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        from scipy.interpolate import RBFInterpolator

        self.arrays, parameters = arrays, arrays["parameters"]
        self._varied = np.ptp(parameters, axis=0) > 0
        self._low = parameters.min(axis=0)[self._varied]
        self._span = np.ptp(parameters, axis=0)[self._varied]
        self._interpolant = RBFInterpolator(self._unit(parameters), arrays["coordinates"], kernel="quintic", degree=2)

    def _unit(self, parameters: Array) -> Array:
        return (parameters[:, self._varied] - self._low) / self._span

    def __call__(self, parameters: Array) -> Ends:
        """Return them at some parameters."""
        (rows,) = self._interpolant(self._unit(parameters.reshape(1, -1)))
        return Ends(rows[0], rows[1:])


def _error(equations: Equations, trial: Trial, ends: Ends, given: Given) -> float:
    """Return by what share some coordinates miss the values on the mesh."""
    pairs = [(ends.prescribed @ trial.on_boundary, given.boundary.values)]
    if not equations.discrete.steady:
        is_fixed = True if equations.discrete.initial is None else ~equations.discrete.initial.mask
        pairs.append((trial.basis.lift(ends.offset[None])[0], given.start * is_fixed))
    squares = total([[np.sum((own - exact) ** 2), np.sum(exact**2)] for own, exact in pairs], equations.space.comm)
    return float(np.sqrt(max(missed / (size or 1.0) for missed, size in squares)))


def interpolated_ends(
    equations: Equations, trial: Trial, samples: Sequence[Array], given: Callable[[Array], Given]
) -> InterpolatedEnds | None:
    """Return an interpolant from the fewest samples that are enough; None if they all are not. Collective."""
    tests, rows = [(values, given(values)) for values in samples[-TESTS:]], []  # type: ignore[var-annotated]
    if max(_error(equations, trial, Ends.of(equations, trial, own), own) for _, own in tests) > ERROR:
        return None
    for count in (count for count in COUNTS if count + TESTS <= len(samples)):
        projected = (Ends.of(equations, trial, given(values)) for values in samples[len(rows) : count])
        rows += [np.vstack([each.offset, each.prescribed]) for each in projected]
        try:
            found = InterpolatedEnds(
                {"parameters": np.reshape(samples[:count], (count, -1)), "coordinates": np.array(rows)}
            )
        except (ValueError, np.linalg.LinAlgError):  # too few for so many parameters
            continue
        if equations.space.comm.bcast(
            max(_error(equations, trial, found(values), own) for values, own in tests) < ERROR
        ):
            return found
    return None
