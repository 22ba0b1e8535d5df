"""The terms of a reduced residual, with their first and second derivatives. Nothing here knows a mesh.

*Arguments* are one (count, entries) array for each slot, with the inputs last; count is the number of steps that are
evaluated together. Along that axis, whatever is the same in every step has the length 1.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.fom.forms.discrete import at_step
from hdsa_fe.linalg.accuracy import SINGLE, enough, in_single
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.projection.formulas import Kernel
from hdsa_fe.rom.projection.scalars import INPUTS, TEST

Arguments = Sequence[Array]
#: Tensors with more entries than this do not stay in a core's cache from step to step.
LARGE_TENSOR = 2**17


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


def _contract(tensors: Array, vectors: Array) -> Array:
    """Contract the last axis of (count, ..., size) tensors with (count, size) vectors."""
    if len(tensors) == 1:
        return (vectors @ tensors.reshape(-1, tensors.shape[-1]).T).reshape(len(vectors), *tensors.shape[1:-1])
    flat = tensors.reshape(len(tensors), -1, tensors.shape[-1])
    return (flat @ vectors[:, :, None]).reshape(tensors.shape[:-1])


def _columns(values: Sequence[Any]) -> Array:
    """Return numbers or (count,) arrays as the columns of one array."""
    found = np.empty((max(map(np.size, values)), len(values)))
    for column, each in zip(found.T, values, strict=True):
        column[:] = each
    return found


def _scaled(weights: Array, values: Array) -> Array:
    return np.reshape(weights, (-1, *[1] * (values.ndim - 1))) * values


class TensorTerm(Term):
    """Σ_q factor_q(inputs, time) · profiles[q](time) · tensors[q][:, ...](arguments at up to two places). It is exact.

    Parameters
    ----------
    rows, places
    tensors : (count, equations, *sizes of the places)
    factors, numbers
        A kernel with one test for each, and the (steps,) values of its other symbols.
    profiles : (count, steps or 1)
    """

    def __init__(
        self,
        rows: Place,
        places: Sequence[Place],
        tensors: Array,
        factors: Kernel,
        numbers: list[Array],
        profiles: Array,
    ) -> None:
        self.rows, self.places, self.factors, self.numbers, self.profiles = rows, places, factors, numbers, profiles.T
        self.inputs = [Place(INPUTS, each.entry, each.entry + 1) for each in factors.variables]
        self.slots = {place.slot for place in (*places, *self.inputs)}
        self.affine = sum(place.slot != INPUTS for place in places) <= 1
        self.symmetric = len(places) == 2 and places[0] == places[1]
        self.tensors = np.ascontiguousarray((tensors + tensors.swapaxes(2, 3)) / 2 if self.symmetric else tensors)
        self._is_plain = len(tensors) == 1 and not (numbers or self.inputs) and np.array_equal(profiles, [[1]])
        self._is_plain = self._is_plain and factors.values([])[0] == 1

    def equals(self, other: Term) -> bool:
        if not isinstance(other, TensorTerm) or other.factors is not self.factors:
            return False
        own, theirs = ([each.tensors, each.profiles, *each.numbers] for each in (self, other))
        return (self.rows, self.places) == (other.rows, other.places) and all(map(np.array_equal, own, theirs))

    @cached_property
    def _single(self) -> tuple[Array, float]:
        return in_single(self.tensors)

    def _operands(self, arguments: Arguments) -> tuple[Array, Arguments, list[float]]:
        """Return the (1, count, ...) tensors and the arguments, in single precision if that will do and pays.

        Last come the units of the tensors and of each place.
        """
        if len(self.places) < 2 or self.tensors.size < LARGE_TENSOR or enough() < SINGLE:
            return self.tensors[None], arguments, [1.0] * 3
        converted, units = list(arguments), {}
        for slot in {place.slot for place in self.places}:
            converted[slot], units[slot] = in_single(arguments[slot])
        return self._single[0][None], converted, [self._single[1], *(units[place.slot] for place in self.places)]

    def _symbols(self, arguments: Arguments, steps: Any) -> list[Array]:
        return [place.of(arguments)[:, 0] for place in self.inputs] + [at_step(each, steps) for each in self.numbers]

    def _weights(self, arguments: Arguments, steps: Any) -> Array:
        """Return the (count, tensors) weights."""
        if self._is_plain:
            return self.profiles
        return _columns(self.factors.values(self._symbols(arguments, steps))) * at_step(self.profiles, steps)

    def _changes(self, arguments: Arguments, steps: Any) -> Array:
        """Return their (count, tensors, inputs) derivatives in all the inputs."""
        pairs, formula = self.factors.slopes
        entries = _columns(formula(self._symbols(arguments, steps)))
        changes = np.zeros((len(entries), len(self.tensors), arguments[INPUTS].shape[1]))
        changes[:, [test for test, _ in pairs], [self.inputs[number].start for _, number in pairs]] = entries
        return changes * at_step(self.profiles, steps)[:, :, None]

    def _contracted(self, tensors: Array, arguments: Arguments) -> Array:
        for place in reversed(self.places):
            tensors = _contract(tensors, place.of(arguments))
        return tensors

    def _partial(self, tensors: Array, arguments: Arguments, slots: set[int]) -> Iterator[tuple[Place, Array]]:
        """Yield the derivative in each place of (count, ..., *sizes) tensors' values."""
        if self.places and self.places[0].slot in slots:
            slope = tensors if len(self.places) == 1 else _contract(tensors, self.places[1].of(arguments))
            yield self.places[0], 2 * slope if self.symmetric else slope
        if len(self.places) == 2 and self.places[1].slot in slots and not self.symmetric:
            first, flat = self.places[0].of(arguments), tensors.reshape(len(tensors), -1, *tensors.shape[-2:])
            slope = (
                np.matmul(first, flat[0]).swapaxes(0, 1) if len(flat) == 1 else np.matmul(first[:, None, None], flat)
            )
            yield self.places[1], slope.reshape(len(slope), *tensors.shape[1:-2], -1)

    def _summed(self, weights: Array, values: Array) -> Array:
        """Sum (count, tensors, ...) values with (count, tensors) weights."""
        if self._is_plain:
            return values[:, 0]
        flat = values.reshape(*values.shape[:2], -1)
        sums = weights @ flat[0] if len(flat) == 1 else (weights[:, None] @ flat)[:, 0]
        return sums.reshape(len(sums), *values.shape[2:])

    def residuals(self, arguments: Arguments, steps: Any) -> Iterator[tuple[Place, Array]]:
        tensors, operands, units = self._operands(arguments)
        values = np.multiply(self._contracted(tensors, operands), math.prod(units), dtype=float)
        yield self.rows, self._summed(self._weights(arguments, steps), values)

    def slopes(self, arguments: Arguments, steps: Any, slots: set[int]) -> Iterator[Block]:
        tensors, operands, units = self._operands(arguments)
        for place, slope in self._partial(tensors, operands, slots):
            if tensors.dtype != float:
                slope = np.multiply(slope, units[0] * units[2 - self.places.index(place)], dtype=float)
            yield Block(self.rows, place, self._summed(self._weights(arguments, steps), slope))
        if INPUTS in slots and self.factors.slopes.pairs:
            values, changes = self._contracted(self.tensors[None], arguments), self._changes(arguments, steps)
            yield Block(self.rows, Place(INPUTS, 0, changes.shape[2]), values.swapaxes(1, 2) @ changes)

    def hessians(self, arguments: Arguments, multipliers: Array) -> Iterator[Block]:
        if len(self.places) + 2 * len(self.inputs) < 2:
            return
        flat, steps = self.tensors.reshape(*self.tensors.shape[:2], -1), slice(None)
        tested = np.matmul(multipliers[:, self.rows.entries], flat).swapaxes(0, 1)
        tested = tested.reshape(*tested.shape[:2], *self.tensors.shape[2:])
        if len(self.places) == 2:
            yield Block(self.places[0], self.places[1], self._summed(self._weights(arguments, steps), tested))
        if not self.factors.slopes.pairs:
            return
        changes = self._changes(arguments, steps)
        inputs = Place(INPUTS, 0, changes.shape[2])
        for place, slope in self._partial(tested, arguments, self.slots):
            yield Block(inputs, place, changes.swapaxes(1, 2) @ slope)
        tests, (pairs, formula) = self._contracted(tested, arguments) * self.profiles, self.factors.hessians
        curvatures = np.zeros((len(tests), *[changes.shape[2]] * 2))
        for (first, second), entry in zip(pairs, formula([*self._symbols(arguments, steps), *tests.T]), strict=True):
            curvatures[:, self.inputs[first].start, self.inputs[second].start] = entry
        if pairs:
            yield Block(inputs, inputs, curvatures)


class AffineTerm(Term):
    """(size,) values, plus a (size, entries) matrix times each slot. It is the same in every step."""

    affine = True

    def __init__(self, values: Array, matrices: dict[int, Array]) -> None:
        self.rows, self.values, self.matrices = Place(TEST, 0, len(values)), values, matrices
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
