"""Proper orthogonal decomposition in the mass inner product."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import settle_counts
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import largest, multiply, total
from hdsa_fe.rom.pieces import Pieces
from hdsa_fe.spaces.states import StateSpace, consecutive_slices

#: Snapshots wait in panels until they are about this many numbers on a rank; a low-rank sketch then replaces them.
PANEL, HELD_NUMBERS = 128, 2**24


def _joined(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.vstack(blocks)


class Basis:
    """One orthonormal basis for each field of a state space.

    Parameters
    ----------
    space
    modes : list of (modes, local entries of the field)
    singular_values : list of (values,)
        The spectrum of each field's snapshots.

    Attributes
    ----------
    slices : list of slice
        Where each field lies in a vector of reduced coordinates.
    """

    def __init__(self, space: StateSpace, modes: Sequence[Array], singular_values: Sequence[Array]) -> None:
        self.space = space
        self.modes = list(modes)
        self.singular_values = list(singular_values)
        self.sizes = [len(block) for block in modes]
        self.slices = consecutive_slices(self.sizes)
        self.size = sum(self.sizes)
        self._pieces: WeakKeyDictionary[Any, Pieces] = WeakKeyDictionary()

    def pieces(self, owner: Any) -> Pieces:
        """Return what has been projected onto it for some equations or an objective, while that lives.

        :meta private:
        """
        return self._pieces.setdefault(owner, Pieces())

    def inherit(self, earlier: Basis, shared: tuple[int, ...]) -> None:
        """Take over the pieces of a basis with which it has so many leading modes of each field in common.

        :meta private:
        """
        self._pieces.update({owner: pieces.extended(shared) for owner, pieces in earlier._pieces.items()})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pieces": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pieces=WeakKeyDictionary())

    def restrict(self, duals: Array) -> Array:
        """Test (count, local_size) dual rows against the modes, giving (count, size). Collective."""
        blocks = [duals[:, part] @ modes.T for part, modes in zip(self.space.slices, self.modes, strict=True)]
        return total(np.hstack(blocks), self.space.comm)

    def project(self, rows: Array) -> Array:
        """Return the (count, size) coordinates of (count, local_size) states. Collective."""
        return self.restrict(self.space.apply_mass(rows))

    def lift(self, coordinates: Array) -> Array:
        """Return the (count, local_size) states with the given (count, size) coordinates."""
        rows = np.empty((len(coordinates), self.space.local_size))
        for reduced, part, modes in zip(self.slices, self.space.slices, self.modes, strict=True):
            np.matmul(coordinates[:, reduced], modes, out=rows[:, part])
        return rows

    def rows(self, chosen: Array | None = None) -> Array:
        """Return the (size, local_size) modes, or those of a (size,) mask. They must not be written to."""
        chosen = np.ones(self.size, dtype=bool) if chosen is None else chosen
        if len(self.modes) == 1:
            return self.modes[0] if chosen.all() else self.modes[0][chosen]
        rows = np.zeros((chosen.sum(), self.space.local_size))
        start = 0
        for reduced, part, modes in zip(self.slices, self.space.slices, self.modes, strict=True):
            rows[start : (start := start + chosen[reduced].sum()), part] = modes[chosen[reduced]]
        return rows

    def fieldwise_error(self, predicted: Array, coordinates: Array) -> float:
        """Sum the fields' relative errors in (..., size) coordinates, so that each counts alike, whatever its units."""
        with np.errstate(all="ignore"):
            errors = [np.linalg.norm((predicted - coordinates)[..., part]) for part in self.slices]
            sizes = [np.linalg.norm(coordinates[..., part]) or 1.0 for part in self.slices]
            return float(np.sum(np.array(errors) / np.array(sizes)))

    def of_fields(self, fields: slice) -> Basis:
        """Return the basis of some of the fields."""
        return Basis(self.space.subspace(fields), self.modes[fields], self.singular_values[fields])


@dataclass(frozen=True)
class POD:
    """How to size the basis of each field.

    Parameters
    ----------
    energy
        Keep the fewest modes that leave out less than this fraction of the squared singular values.
    modes
        Keep this many instead: one count for all fields, or one for each.
    """

    energy: float = 1e-5
    modes: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        settle_counts(self, "modes")

    def counts(self, space: StateSpace) -> list[Any]:
        """Check the settings, and return the number of modes of each field, or None.

        :meta private:
        """
        if not 0 < self.energy < 1:
            raise InputError(f"the POD's residual energy must lie between 0 and 1, got {self.energy}")
        counts = [None] * len(space.fields) if self.modes is None else np.atleast_1d(self.modes).tolist()
        if len(counts) not in (1, len(space.fields)) or any(count is not None and count < 1 for count in counts):
            raise InputError(f"modes must be a positive count, or one for each of {space.names}")
        return counts * (len(space.fields) // len(counts))

    def fit(self, space: StateSpace, snapshots: Iterable[Array]) -> Basis:
        """Build the basis from blocks of (count, local_size) snapshots, holding only a few at a time. Collective."""
        counts = self.counts(space)
        weighers = [partial(multiply, field.mass) for field in space.fields]
        # What the sketch drops must be far below what the basis may leave out.
        dropped = 1e-3 * self.energy if self.modes is None else 0.0
        held: list[list[Array]] = [[] for _ in space.fields]
        waiting = 0
        limit = int(np.clip(HELD_NUMBERS * space.comm.size / space.size, PANEL, 4 * PANEL))
        for block in snapshots:
            if not np.isfinite(largest(block, space.comm)):
                raise InputError("NaN or infinite values in the snapshots")
            for start in range(0, len(block), PANEL):
                panel = block[start : start + PANEL]
                if waiting and waiting + len(panel) > limit:
                    for blocks, weigh, count in zip(held, weighers, counts, strict=True):
                        modes, values = leading_modes(
                            _joined(blocks), weigh, space.comm, dropped, count and 3 * count + 50
                        )
                        blocks[:] = [values[: len(modes), None] * modes]
                    waiting = 0
                for blocks, part in zip(held, space.slices, strict=True):
                    blocks.append(panel[:, part])
                waiting += len(panel)
        if not waiting:
            raise InputError("there are no snapshots")
        found = []
        for name, blocks, weigh, count in zip(space.names, held, weighers, counts, strict=True):
            modes, values = leading_modes(_joined(blocks), weigh, space.comm, 0.0 if count else self.energy, count)
            if len(modes) == 0:
                raise InputError(f"the snapshots of {name!r} are all zero")
            if count and len(modes) < count:
                raise InputError(f"{count} modes were asked for {name!r}, but its snapshots have rank {len(modes)}")
            found.append((modes, values))
        return Basis(space, *zip(*found, strict=True))
