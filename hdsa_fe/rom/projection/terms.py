"""The terms of a reduced residual, with their first and second derivatives. Nothing here knows a mesh.

*Arguments* are one (count, entries) array for each slot, with the inputs last; count is the number of steps that are
evaluated together. Along that axis, whatever is the same in every step has the length 1.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.fom.forms.discrete import at_step
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.projection.formulas import Kernel
from hdsa_fe.rom.projection.scalars import TEST

Arguments = Sequence[Array]


class Place(NamedTuple):
    """Some consecutive entries of one slot."""

    slot: int
    start: int
    stop: int

    @property
    def entries(self) -> slice:
        """Their slice."""
        return slice(self.start, self.stop)

    def of(self, arguments: Arguments) -> Array:
        """Return their values."""
        return arguments[self.slot][..., self.start : self.stop]


class Block(NamedTuple):
    """(count, first, second) matrices between two places.

    In a first derivative, `first` are the equations. In a second one, the block counts together with its transpose.
    """

    first: Place
    second: Place
    matrices: Array


class Term(ABC):
    """Part of a residual. `steps` says which steps the arguments belong to.

    Attributes
    ----------
    slots
        Those that it depends on.
    affine
        Whether it is affine in the states, for given inputs.
    """

    slots: set[int]
    affine: bool

    def equals(self, other: Term) -> bool:
        """Tell whether another term is known to be the same."""
        return other is self

    def in_rows(self, rows: Place) -> Term:
        """Return a term of one place of equations at another."""
        other: Any = copy.copy(self)
        other.rows = rows
        return other

    @abstractmethod
    def residuals(self, arguments: Arguments, steps: Any) -> Iterator[tuple[Place, Array]]:
        """Yield some equations, each with its (count, equations) values."""

    @abstractmethod
    def slopes(self, arguments: Arguments, steps: Any, slots: set[int]) -> Iterator[Block]:
        """Yield the first derivative in some of the slots."""

    @abstractmethod
    def hessians(self, arguments: Arguments, multipliers: Array) -> Iterator[Block]:
        """Yield the second derivative of the product with (steps, equations) multipliers, for all steps."""


def _scaled(weights: Array, values: Array) -> Array:
    return np.reshape(weights, (-1, *[1] * (values.ndim - 1))) * values


class AffineTerm(Term):
    """(size,) values, plus a (size, entries) matrix times each slot. It is the same in every step."""

    affine = True

    def __init__(self, values: Array, matrices: dict[int, Array]) -> None:
        self.rows = Place(TEST, 0, len(values))
        self.values = values
        self.matrices = matrices
        self.slots = set(matrices)

    def residuals(self, arguments: Arguments, steps: Any) -> Iterator[tuple[Place, Array]]:
        yield self.rows, self.values[None] + sum(arguments[slot] @ matrix.T for slot, matrix in self.matrices.items())

    def slopes(self, arguments: Arguments, steps: Any, slots: set[int]) -> Iterator[Block]:
        for slot in self.slots & slots:
            yield Block(self.rows, Place(slot, 0, self.matrices[slot].shape[1]), self.matrices[slot][None])

    def hessians(self, arguments: Arguments, multipliers: Array) -> Iterator[Block]:
        return iter(())


class During(Term):
    """A term that holds only in the steps of a (steps,) mask."""

    def __init__(self, term: Term, mask: Array) -> None:
        self.term, self.mask, self.slots, self.affine = term, mask, term.slots, term.affine

    def residuals(self, arguments: Arguments, steps: Any) -> Iterator[tuple[Place, Array]]:
        for place, values in self.term.residuals(arguments, steps) if self.mask[steps].any() else ():
            yield place, _scaled(self.mask[steps], values)

    def slopes(self, arguments: Arguments, steps: Any, slots: set[int]) -> Iterator[Block]:
        for block in self.term.slopes(arguments, steps, slots) if self.mask[steps].any() else ():
            yield block._replace(matrices=_scaled(self.mask[steps], block.matrices))

    def hessians(self, arguments: Arguments, multipliers: Array) -> Iterator[Block]:
        return self.term.hessians(arguments, self.mask[:, None] * multipliers)


def over_epochs(each: Sequence[Sequence[Term]], epochs: Array) -> list[Term]:
    """Join the terms of each epoch, given the (steps,) epoch of each step. One that all have is kept once."""
    if len(each) == 1:
        return list(each[0])
    rest, common = [list(terms) for terms in each], []
    for term in each[0]:
        twins = [next((other for other in terms if term.equals(other)), None) for terms in rest]
        if all(twins):
            common.append(term)
            rest = [[other for other in terms if other is not twin] for terms, twin in zip(rest, twins, strict=True)]
    return common + [During(term, epochs == epoch) for epoch, terms in enumerate(rest) for term in terms]


class Tabulated(NamedTuple):
    """The (entries, points) values of one part of the modes at a place."""

    place: Place
    values: Array


class PointTerm(Term):
    """Any kernel, summed over some points.

    Parameters
    ----------
    kernel
    tests, variables
        One for each of the kernel's.
    others
        The values of its other symbols, which broadcast to (steps, points).
    weights : (points,)
    affine
    """

    def __init__(
        self,
        kernel: Kernel,
        tests: list[Tabulated],
        variables: list[Tabulated],
        others: list[Array],
        weights: Array,
        affine: bool,
    ) -> None:
        self.kernel, self.tests, self.variables, self.others = kernel, tests, variables, others
        self.weights, self.affine = weights, affine
        self.slots = {each.place.slot for each in variables}

    def in_rows(self, rows: Place) -> Term:
        tests = [each._replace(place=rows) for each in self.tests]
        return PointTerm(self.kernel, tests, self.variables, self.others, self.weights, self.affine)

    def _values(self, arguments: Arguments, steps: Any) -> list[Array]:
        variables = [place.of(arguments) @ values for place, values in self.variables]
        return variables + [at_step(each, steps) for each in self.others]

    def factors(self, arguments: Arguments, steps: Any) -> list[Array]:
        """Return the (count, points) weighted factor of each test."""
        return [np.atleast_2d(each * self.weights) for each in self.kernel.values(self._values(arguments, steps))]

    def residuals(self, arguments: Arguments, steps: Any) -> Iterator[tuple[Place, Array]]:
        for (place, values), factor in zip(self.tests, self.factors(arguments, steps), strict=True):
            yield place, factor @ values.T

    def _blocks(self, left: list[Tabulated], pairs: list[tuple[int, int]], entries: list[Array]) -> Iterator[Block]:
        """Sum left[i] diag(entry) variables[j]ᵀ. Those that share a left factor and a place share one product."""
        groups: dict[tuple[int, Place], list[tuple[Array, Array]]] = {}
        for (first, second), entry in zip(pairs, entries, strict=True):
            place, values = self.variables[second]
            groups.setdefault((first, place), []).append((np.atleast_2d(entry * self.weights), values))
        for (first, place), members in groups.items():
            if len(left[first].values) == 1:
                rows = sum((entry * left[first].values) @ values.T for entry, values in members)
                yield Block(left[first].place, place, np.asarray(rows)[:, None])
                continue
            steps = range(max(len(entry) for entry, _ in members))
            sums = (sum(at_step(entry, step) * values for entry, values in members) for step in steps)
            yield Block(left[first].place, place, np.array([left[first].values @ np.transpose(each) for each in sums]))

    def slopes(self, arguments: Arguments, steps: Any, slots: set[int]) -> Iterator[Block]:
        pairs, formula = self.kernel.slopes
        entries = formula(self._values(arguments, steps))
        wanted = [index for index, (_, number) in enumerate(pairs) if self.variables[number].place.slot in slots]
        return self._blocks(self.tests, [pairs[index] for index in wanted], [entries[index] for index in wanted])

    def hessians(self, arguments: Arguments, multipliers: Array) -> Iterator[Block]:
        pairs, formula = self.kernel.hessians
        tests = [multipliers[:, place.entries] @ values for place, values in self.tests]
        return self._blocks(self.variables, pairs, formula(self._values(arguments, slice(None)) + tests))


class Terms:
    """A sum of terms, for `size` equations."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.terms, self.size = list(terms), size
        self.slots = set().union(*(term.slots for term in terms))

    def residual(self, arguments: Arguments, steps: Any = slice(None)) -> Array:
        """Return the (count, size) values."""
        result = np.zeros((1, self.size))
        for term in self.terms:
            for place, values in term.residuals(arguments, steps):
                result = _grown(result, len(values))
                result[:, place.entries] += values
        return result

    def slopes(self, arguments: Arguments, slots: set[int], steps: Any = slice(None)) -> dict[int, Array]:
        """Return the (count, size, entries) derivative in each of some slots, unless it is zero."""
        found: dict[int, Array] = {}
        for term in self.terms:
            for rows, place, matrices in term.slopes(arguments, steps, slots) if term.slots & slots else ():
                if place.slot not in found:
                    found[place.slot] = np.zeros((len(matrices), self.size, arguments[place.slot].shape[1]))
                found[place.slot] = _grown(found[place.slot], len(matrices))
                found[place.slot][:, rows.entries, place.entries] += matrices
        return found

    def hessians(self, arguments: Arguments, multipliers: Array) -> list[Block]:
        """Return the second derivative of the product with (steps, size) multipliers."""
        found: dict[tuple[Place, Place], Any] = {}
        for term in self.terms:
            for first, second, matrices in term.hessians(arguments, multipliers):
                found[first, second] = found.get((first, second), 0) + matrices
        return [Block(*places, matrices) for places, matrices in found.items()]


def _grown(values: Array, count: int) -> Array:
    return np.repeat(values, count, axis=0) if len(values) < count else values


def apply_hessians(blocks: Sequence[Block], changes: Arguments, steps: int) -> dict[int, Array]:
    """Return the (steps, directions, entries) action in each slot, for changes of that shape."""
    found: dict[int, Array] = {}
    for first, second, matrices in blocks:
        for source, target, applied in ((first, second, matrices), (second, first, matrices.swapaxes(1, 2))):
            if target.slot not in found:
                found[target.slot] = np.zeros((steps, *changes[target.slot].shape[1:]))
            found[target.slot][:, :, target.entries] += source.of(changes) @ applied
    return found
