"""A term of a reduced residual that is a polynomial in its arguments, stored as tensors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_fe.fom.forms.discrete import at_step
from hdsa_fe.linalg.accuracy import SINGLE, enough, in_single
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.projection.formulas import Kernel
from hdsa_fe.rom.projection.scalars import INPUTS
from hdsa_fe.rom.projection.terms import Arguments, Block, Place, Term

#: Tensors with more entries than this do not stay in a core's cache from step to step.
LARGE_TENSOR = 2**17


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
            first = self.places[0].of(arguments)
            flat = tensors.reshape(len(tensors), -1, *tensors.shape[-2:])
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
            values = self._contracted(self.tensors[None], arguments)
            changes = self._changes(arguments, steps)
            yield Block(self.rows, Place(INPUTS, 0, changes.shape[2]), values.swapaxes(1, 2) @ changes)

    def hessians(self, arguments: Arguments, multipliers: Array) -> Iterator[Block]:
        if len(self.places) + 2 * len(self.inputs) < 2:
            return
        flat = self.tensors.reshape(*self.tensors.shape[:2], -1)
        steps = slice(None)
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
        tests = self._contracted(tested, arguments) * self.profiles
        pairs, formula = self.factors.hessians
        curvatures = np.zeros((len(tests), *[changes.shape[2]] * 2))
        for (first, second), entry in zip(pairs, formula([*self._symbols(arguments, steps), *tests.T]), strict=True):
            curvatures[:, self.inputs[first].start, self.inputs[second].start] = entry
        if pairs:
            yield Block(inputs, inputs, curvatures)
