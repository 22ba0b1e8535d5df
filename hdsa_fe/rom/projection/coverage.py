"""The parameters and the data that a projection's training has covered."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pieces import marks_of
from hdsa_fe.rom.projection.equations import Equations
from hdsa_fe.rom.projection.given import Given
from hdsa_fe.spaces.history import epochs
from hdsa_fe.spaces.parameters import Box, Members, Spread

#: How many sets of parameters an interpolation may draw on, and how many show which data follow them.
SAMPLES, PROBES = 400, 4


def spread_arrays(spread: Spread | None) -> dict[str, Array]:
    """Return a spread as a file holds it."""
    if isinstance(spread, Members):
        return {"members": spread.values}
    return {} if spread is None else {"range": spread.range}


def spread_from(arrays: Mapping[str, Array]) -> Spread | None:
    """Undo `spread_arrays`."""
    return Members(arrays["members"]) if "members" in arrays else Box(*arrays["range"]) if "range" in arrays else None


def samples_of(equations: Equations, spread: Spread) -> list[Array]:
    """Return checked parameters that fill a spread. So do the first few of them."""
    generator = np.random.default_rng(0)
    low, high = spread.range
    if isinstance(spread, Members):
        drawn = generator.permutation(spread.values)[:SAMPLES]
    else:  # they gather at the ends, as the training runs do
        drawn = low + (high - low) * (1 - np.cos(np.pi * generator.uniform(size=(SAMPLES, *low.shape)))) / 2
    return [equations.model.checked_parameters(each) for each in drawn]  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class Coverage:
    """See the module.

    Attributes
    ----------
    equations
    parameters, spread
        Those of training: one set, or their middle and their spread.
    marks
        Those of the items that do not change over the spread.
    given, given_varies
        The initial and Dirichlet values at those parameters, and whether they change over the spread.
    """

    equations: Equations
    parameters: Array | None
    spread: Spread | None
    marks: Mapping[int, str]
    given: Given
    given_varies: bool

    @classmethod
    def of(
        cls,
        equations: Equations,
        parameters: Array | None,
        spread: Spread | None,
        own: Given,
        given: Callable[[Array], Given],
    ) -> Coverage:
        """Take the forms' present data as training's. `own` is what `given` gives for `parameters`. Collective."""
        probes = [] if spread is None else samples_of(equations, spread)[:PROBES]
        others = [equations.data(each).marks for each in probes]
        differing = [each for each in probes if equations.given_mark(each) != own.mark]
        is_fixed = all(own.equals(given(each), equations.space.comm) for each in differing)
        marks = equations.data(parameters).marks
        fixed = [item for item, mark in enumerate(marks) if all(each[item] == mark for each in others)]
        return cls(equations, parameters, spread, marks_of(fixed, marks), own, not is_fixed)

    @cached_property
    def samples(self) -> list[Array]:
        """Parameters all over the spread."""
        return [] if self.spread is None else samples_of(self.equations, self.spread)

    def varied(self, marks: Sequence[str]) -> set[int]:
        """Return the items that follow the parameters."""
        return set(range(len(marks))) - set(self.marks)

    def has_data(self, marks: Sequence[str]) -> bool:
        """Tell whether the other items are as they were."""
        return all(marks[item] == mark for item, mark in self.marks.items())

    def has_given(self) -> bool:
        """Tell whether the initial and Dirichlet values are still written as they were. Collective."""
        return self.equations.given_mark(self.parameters) == self.given.mark

    def has_parameters(self, parameters: Array | None) -> bool:
        """Tell whether it holds all of some parameters, which may shift."""
        if self.spread is None:
            return all(np.array_equal(np.ravel(each), np.ravel(self.parameters)) for each in epochs(parameters))  # type: ignore[arg-type]
        return all(each is not None and self.spread.covers(each) for each in epochs(parameters))
