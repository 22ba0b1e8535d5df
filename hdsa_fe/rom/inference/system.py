"""A quadratic system of ODEs, and its time steps."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pod import Basis

#: The operators that may follow the parameters.
VARIED = ("constant", "linear", "inputs")
#: Takes a step's number and (runs, size) extrapolated states, and adds their products to the following states.
AddProducts = Callable[[int, Array, Array], None]


@dataclass(frozen=True)
class Operators:
    """The system dx/dt = constant + linear x + inputs p + Σ products[a, b](x_a, x_b).

    Attributes
    ----------
    constant : (size,)
    linear : (size, size)
    inputs : (size, inputs)
    products : dict of (size, size of field a, size of field b)
        Keyed by the pair of field numbers.
    pointwise : (fields, fields, fields)
        Entry (f, a, b) is the factor with which the node-by-node product of a and b enters the equation
        of f. `products` includes these terms; the factors let them extend to new modes.
    changes
        What each feature of the parameters adds to the first three.
    """

    constant: Array
    linear: Array
    inputs: Array
    products: dict[tuple[int, int], Array]
    pointwise: Array
    changes: list[Operators] = field(default_factory=list)

    def at(self, features: Array) -> Operators:
        """Return the system at the (changes,) features of some parameters."""
        sums = {
            name: getattr(self, name) + np.tensordot(features, [getattr(each, name) for each in self.changes], 1)
            for name in VARIED
        }
        return replace(self, **sums, changes=[])

    @classmethod
    def zeros(cls, basis: Basis, inputs: int) -> Operators:
        """Return the system to which terms are added."""
        size = basis.size
        return cls(
            np.zeros(size), np.zeros((size, size)), np.zeros((size, inputs)), {}, np.zeros((len(basis.sizes),) * 3)
        )

    def product(self, basis: Basis, first: int, second: int) -> Array:
        """Return the tensor of a pair of fields, adding it if it is not there."""
        if (first, second) not in self.products:
            self.products[first, second] = np.zeros((basis.size, basis.sizes[first], basis.sizes[second]))
        return self.products[first, second]


class Product(NamedTuple):
    """Where two fields lie among the coordinates, and the (size, first, second) tensor of their product."""

    first: slice
    second: slice
    tensor: Array


class Slope(NamedTuple):
    """A derivative of the products in one field, as a matrix that their other factors multiply.

    Attributes
    ----------
    part, entries
        Where the field lies among the coordinates, and in a flat transposed Jacobian.
    factors : (count,)
        The coordinates that multiply it.
    matrix : (count, entries)
    """

    part: slice
    entries: slice
    factors: Array
    matrix: Array

    @classmethod
    def of(cls, part: slice, size: int, blocks: list[tuple[slice, Array]]) -> Slope:
        """Join the other factors' coordinates, each with its (other, field, size) tensor."""
        entries = slice(part.start * size, part.stop * size)
        factors = np.concatenate([np.arange(0), *(np.arange(size)[other] for other, _ in blocks)])
        rows = [tensor.reshape(len(tensor), -1) for _, tensor in blocks]
        return cls(part, entries, factors, np.vstack([np.empty((0, entries.stop - entries.start)), *rows]))


class Stepper:
    """The second-order rule that takes the linear part at the midpoint, and extrapolates the products to it.

    One step costs one evaluation of the products, which is nearly all the work, and the stiff linear
    part sets no limit on the step.
    """

    def __init__(self, operators: Operators, slices: list[slice], step: float) -> None:
        identity = np.eye(len(operators.linear))
        self._fields = slices
        inverse = np.linalg.inv(identity - step / 2 * operators.linear)
        self._recent: deque[tuple[tuple[Array, ...], Path]] = deque(maxlen=2)
        self.propagator = 2 * inverse - identity
        self.constant = step * inverse @ operators.constant
        self.inputs = step * inverse @ operators.inputs
        self.products = [
            Product(slices[first], slices[second], np.tensordot(step * inverse, tensor, 1))
            for (first, second), tensor in operators.products.items()
        ]

    @cached_property
    def slopes(self) -> list[tuple[Slope, Slope]]:
        """For each field, the derivative of the products in it as their first factor, and as their second."""
        found, size = [], len(self.propagator)
        for part in self._fields:
            as_first = [(second, tensor.T) for first, second, tensor in self.products if first == part]
            as_second = [
                (first, tensor.transpose(1, 2, 0)) for first, second, tensor in self.products if second == part
            ]
            found.append((Slope.of(part, size, as_first), Slope.of(part, size, as_second)))
        return found

    def path(self, *arguments: Array) -> Path:
        """Return a `Path`, from memory if it is recent. A run's decision and an optimum are asked for many times."""
        for earlier, path in self._recent:
            if all(map(np.array_equal, arguments, earlier)):
                return path
        self._recent.append((arguments, Path(self, *arguments)))
        return self._recent[-1][1]

    def _add_products(self, _: int, ahead: Array, following: Array) -> None:
        for first, second, tensor in self.products:
            pairs = ahead[:, first, None] * ahead[:, None, second]
            following += pairs.reshape(len(ahead), -1) @ tensor.reshape(len(tensor), -1).T

    def rollout(
        self, initial: Array, inputs: Array, before: Array | None = None, add_products: AddProducts | None = None
    ) -> Array:
        """Step (runs, size) states under (steps, runs, inputs) midpoint inputs; return (steps + 1, runs, size).

        `before` are the states a step earlier, if there are any.
        """
        states = np.empty((len(inputs) + 1, *initial.shape))
        states[0] = initial
        states[1:] = inputs @ self.inputs.T + self.constant
        propagator = self.propagator.T
        add_products = add_products or self._add_products
        previous = states[0] if before is None else before
        with np.errstate(all="ignore"):
            for step, (current, following) in enumerate(itertools.pairwise(states)):
                following += current @ propagator
                add_products(step, 1.5 * current - 0.5 * previous, following)
                previous = current
        return states


class Path:
    """One run of a stepper. Taking the products factor by factor leaves half of their derivative at no cost.

    Attributes
    ----------
    states : (steps + 1, size)
    """

    def __init__(self, stepper: Stepper, initial: Array, inputs: Array, before: Array) -> None:
        size = initial.shape[1]
        self._slopes = stepper.slopes
        self._ahead = np.empty((len(inputs), size))
        self._derivatives = np.empty((len(inputs), size * size))
        self.states = stepper.rollout(initial, inputs, before, self._add_products)[:, 0]

    def _add_products(self, step: int, ahead: Array, following: Array) -> None:
        self._ahead[step] = state = ahead[0]
        for (part, entries, factors, matrix), _ in self._slopes:
            if len(factors):
                half = np.matmul(state[factors], matrix, out=self._derivatives[step, entries])
                following += state[part] @ half.reshape(-1, len(state))

    @cached_property
    def jacobians(self) -> Array:
        """The (steps, size, size) derivatives of the products, transposed."""
        for as_first, (_, entries, factors, matrix) in self._slopes:
            if not len(as_first.factors):
                np.matmul(self._ahead[:, factors], matrix, out=self._derivatives[:, entries])
            elif len(factors):
                self._derivatives[:, entries] += self._ahead[:, factors] @ matrix
        return self._derivatives.reshape(*self._ahead.shape, -1)


def extrapolated(states: Array) -> Array:
    """Return the states at which each step evaluates the products; time is the first axis."""
    return 1.5 * states[:-1] - 0.5 * np.concatenate([states[:1], states[:-2]])
