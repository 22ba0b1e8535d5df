"""The terms from which operator inference puts each field's equation together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.inference.system import Operators
from hdsa_fe.rom.pod import Basis


class Term:
    """One block of the regression."""

    #: Products take the second regularisation weight, all other terms the first.
    is_product = False

    def fields(self) -> tuple[str, ...]:
        """Return the names of the fields that the term reads."""
        return ()

    def features(self, basis: Basis, states: Array, inputs: Array) -> Array:
        """Return the (samples, features) block for (samples, size) states and (samples, inputs) inputs."""
        raise NotImplementedError

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        """Add a fitted (rows, features) block to the system."""
        raise NotImplementedError


@dataclass(frozen=True)
class Constant(Term):
    """A constant source."""

    def features(self, basis: Basis, states: Array, inputs: Array) -> Array:
        return np.ones((len(states), 1))

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        operators.constant[rows] += block[:, 0]


@dataclass(frozen=True)
class Input(Term):
    """A source that is linear in the decision."""

    def features(self, basis: Basis, states: Array, inputs: Array) -> Array:
        return inputs

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        operators.inputs[rows] += block


@dataclass(frozen=True)
class Linear(Term):
    """A term that is linear in one field."""

    field: str

    def fields(self) -> tuple[str, ...]:
        return (self.field,)

    def features(self, basis: Basis, states: Array, inputs: Array) -> Array:
        return states[:, basis.slices[basis.space.index(self.field)]]

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        operators.linear[rows, basis.slices[basis.space.index(self.field)]] += block


@dataclass(frozen=True)
class Bilinear(Term):
    """A product of two fields."""

    first: str
    second: str
    is_product = True

    def fields(self) -> tuple[str, ...]:
        return (self.first, self.second)

    def features(self, basis: Basis, states: Array, inputs: Array) -> Array:
        first, second = (Linear(name).features(basis, states, inputs) for name in self.fields())
        return (first[:, :, None] * second[:, None, :]).reshape(len(states), -1)

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        pair = basis.space.index(self.first), basis.space.index(self.second)
        tensor = operators.product(basis, *pair)[rows]
        tensor += block.reshape(tensor.shape)


class Quadratic(Bilinear):
    """The product of a field with itself. Each pair of coordinates is one feature."""

    def __init__(self, field: str) -> None:
        super().__init__(field, field)

    def features(self, basis: Basis, states: Array, inputs: Array) -> Array:
        values = Linear(self.first).features(basis, states, inputs)
        left, right = np.triu_indices(values.shape[1])
        return values[:, left] * values[:, right]

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        size = basis.sizes[basis.space.index(self.first)]
        square = np.zeros((len(block), size, size))
        square[:, *np.triu_indices(size)] = block
        super().add_to(operators, basis, rows, square)


@dataclass(frozen=True)
class Pointwise(Term):
    """An unknown multiple of the node-by-node product of two fields, such as a reaction.

    Its tensor follows from the basis, so one number is learned where `Bilinear` learns thousands.
    Both fields must have the same nodes as the field whose equation this enters.
    """

    first: str
    second: str

    def fields(self) -> tuple[str, ...]:
        return (self.first, self.second)


@dataclass(frozen=True)
class Varied(Term):
    """A term times one feature of the parameters. It takes the second regularisation weight."""

    term: Term
    feature: int
    is_product = True

    def add_to(self, operators: Operators, basis: Basis, rows: slice, block: Array) -> None:
        while len(operators.changes) <= self.feature:
            operators.changes.append(Operators.zeros(basis, operators.inputs.shape[1]))
        self.term.add_to(operators.changes[self.feature], basis, rows, block)


def triple_products(blocks: Sequence[Array], comm: MPI.Comm, precision: type = np.float64) -> Array:
    """Return the sums over the nodes of a_i b_j c_k, for three blocks of distributed rows. Collective."""
    order = np.argsort([len(block) for block in blocks])
    small, middle, large = (blocks[index].astype(precision, copy=False) for index in order)
    result = np.zeros((len(small) * len(middle), len(large)))
    for start in range(0, large.shape[1], 256):  # panels of nodes keep the pairs in the cache
        nodes = slice(start, start + 256)
        pairs = small[:, None, nodes] * middle[None, :, nodes]
        result += pairs.reshape(len(result), pairs.shape[2]) @ large[:, nodes].T
    return total(result, comm).reshape(len(small), len(middle), len(large)).transpose(np.argsort(order))
