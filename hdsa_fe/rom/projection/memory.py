"""The runs that a projection remembers, and the examples that they give its empirical quadrature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdsa_fe.fom.forms.discrete import Discrete, slot_values
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.sampling import Examples
from hdsa_fe.rom.projection.stepping import Compression
from hdsa_fe.spaces.decisions import DecisionSpace

#: How many states a sampled term is fitted to.
EXAMPLES = 160


@dataclass(frozen=True)
class Memory:
    """Runs at (runs, decision size) points, as (runs, times, size) coordinates. The last `recent` matter most."""

    basis: Basis
    points: Array
    coordinates: Array
    recent: int = 0

    def within(self, basis: Basis, shared: Sequence[int] | None = None) -> Memory:
        """Return the same runs in another basis, which may begin with so many of each field's modes. Collective."""
        if basis is self.basis:
            return self
        change = np.zeros((self.basis.size, basis.size))
        parts = zip(self.basis.slices, basis.slices, strict=True)
        for (old, new), count in zip(parts, shared or [0] * len(basis.sizes), strict=True):
            change[old, new][:count, :count] = np.eye(count)
        if (others := ~change.any(axis=1)).any():
            change[others] = basis.project(self.basis.lift(np.eye(self.basis.size)[others]))
        return Memory(basis, self.points, self.coordinates @ change, self.recent)

    def with_runs(self, snapshots: Sequence[Snapshot], recent: int) -> Memory:
        """Return it with more runs. Collective."""
        if not snapshots:
            return self
        added = [self.basis.project(each.trajectory) for each in snapshots]
        points = np.vstack([self.points, *(each.decision for each in snapshots)])
        return Memory(self.basis, points, np.concatenate([self.coordinates, added]), recent)

    def drawn(self, generator: np.random.Generator) -> Array:
        """Return the numbers of some runs, half of them of the recent ones."""
        chances = np.ones(len(self.points))
        if self.recent:
            chances[-self.recent :] += len(chances) / self.recent
        return generator.choice(len(chances), EXAMPLES, p=chances / chances.sum())

    def examples(self, discrete: Discrete, decisions: DecisionSpace, compression: Compression | None) -> Examples:
        """Draw steps of the runs, and move every other one's decision. Collective."""
        generator = np.random.default_rng(0)
        runs = self.drawn(generator)
        steps = generator.integers(discrete.steps, size=EXAMPLES)
        states = np.empty((len(discrete.slots), EXAMPLES, self.basis.size))
        for run in np.unique(runs):
            values = slot_values(discrete.stencils[0], discrete.all_states(self.coordinates[run]))
            states[:, runs == run] = values[:, steps[runs == run]]
        scatter = (np.arange(EXAMPLES) % 2 + 0.05)[:, None]
        known = decisions.partition.own(self.points)[runs]
        moves = decisions.own_design(EXAMPLES, generator) - known
        points = known + generator.uniform(size=scatter.shape) * scatter / 1.05 * moves
        if compression is None:
            points = decisions.partition.whole(points)
        else:
            points = compression.of_own(points.reshape(EXAMPLES, len(decisions.knots), -1)).reshape(EXAMPLES, -1)
        inputs = discrete.inputs(points)
        return Examples([*states, inputs[(steps + 1) % len(inputs), np.arange(EXAMPLES)]], steps)
