"""The leading eigenpairs of the reduced Hessian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI

from hdsa_fe.discrepancy.decision_prior import DecisionPrior, OwnPrior
from hdsa_fe.errors import IndefiniteHessianError, InputError, warn
from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import optional_number
from hdsa_fe.linalg.eigenpairs import CLUSTER, SINGULAR, Pairs, Pencil, leading_pairs
from hdsa_fe.linalg.layout import Layout
from hdsa_fe.linalg.leading import lead
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.partition import Partition, Split
from hdsa_fe.linalg.subspace import DEPENDENT, Subspace

DENSE_LIMIT = 5000
#: Up to this many free entries, the metric is factored as a dense matrix.
DENSE_METRIC = 2000
#: The bytes of a result's modes that each rank may hold whole.
MOST_REPLICATED = 2**28


@dataclass(frozen=True)
class Projector:
    """Pairs H v = ρ W v with Vᵀ W V = I, so that V diag(1/ρ) Vᵀ inverts H on their span.

    Of a large `Field`, each rank keeps its own entries, and all but `values` is collective.

    Attributes
    ----------
    values : (modes,)
        Largest first.
    """

    values: Array
    own_vectors: Array = field(repr=False)
    own_duals: Array = field(repr=False)
    partition: Partition = field(default=Partition(), repr=False)

    @property
    def vectors(self) -> Array:
        """The (modes, decision size) rows v."""
        return self.partition.whole(self.own_vectors)

    @property
    def duals(self) -> Array:
        """The (modes, decision size) rows W v."""
        return self.partition.whole(self.own_duals)

    def solve(self, dual: Array) -> Array:
        """Apply the projected inverse Hessian to a (decision size,) dual."""
        return self.partition.whole(self.along(dual) / self.values @ self.own_vectors)

    def along(self, duals: Array) -> Array:
        """Return the (..., modes) products of (..., decision size) duals with the vectors."""
        return self.partition.products(self.partition.own(duals), self.own_vectors)

    def coordinates(self, steps: Array) -> Array:
        """Return the (..., modes) coordinates of (..., decision size) steps."""
        return self.partition.products(self.partition.own(steps), self.own_duals)

    def largest(self, units: Array) -> Array:
        """Return each vector's largest entry, in (decision size,) units."""
        own = np.abs(self.own_vectors / self.partition.own(units)).max(axis=1, initial=0.0)
        return np.max(self.partition.comm.allgather(own), axis=0)

    def in_blocks(self) -> Iterator[Array]:
        """Yield the whole vectors: all at once, or one at a time if they are split."""
        return map(
            self.partition.whole, self.own_vectors[:, None] if isinstance(self.partition, Split) else [self.own_vectors]
        )

    def on_every_rank(self) -> Projector:
        """Return one that needs no other rank, unless that would take too much memory. Collective.

        :meta private:
        """
        if not isinstance(split := self.partition, Split) or split.comm.size == 1:
            return self
        if 16 * len(self.values) * split.size > MOST_REPLICATED:
            return self
        return Projector(self.values, self.vectors, self.duals)

    def own_as(self, partition: Partition) -> Array:
        """Return the entries of the vectors that a partition gives this rank."""
        return self.own_vectors if partition is self.partition else partition.own(self.vectors)


def hessian_projector(
    hessian: Operator,
    free: Array,
    modes: int | None,
    prior: DecisionPrior | None = None,
    strict: bool = True,
    held: Array | None = None,
) -> Projector:
    """Find the Hessian's leading eigenpairs with SLEPc, from its action alone.

    Parameters
    ----------
    hessian
        The action on (count, decision size) blocks.
    free : (decision size,) bool
        The entries that may move. The others are zero in every vector.
    modes
        How many pairs. None takes them all from the dense Hessian, which gives the unprojected update.
    prior
        Its precision is the inner product W; None means the plain one.
    strict
        Raise `IndefiniteHessianError` for an eigenvalue that is not positive; otherwise leave it out.
    held : (rows, decision size), optional
        Combinations of the entries that may not move either.
    """
    modes = optional_number(modes, "modes")
    partition = Partition() if prior is None else prior.partition
    return Search(hessian, free, held, prior, partition).projector(modes, strict)


@dataclass(frozen=True)
class Search:
    """The arguments of `hessian_projector`, and how to go about it.

    Attributes
    ----------
    partition
        The decision's.
    comm
        The ranks that apply the Hessian together.
    in_blocks
        As in `leading_pairs`.
    """

    hessian: Operator
    free: Array
    held: Array | None
    prior: DecisionPrior | None
    partition: Partition
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    in_blocks: bool = False

    def projector(self, modes: int | None, strict: bool) -> Projector:
        """Find the modes."""
        if modes is not None and modes < 1:
            raise InputError(f"the number of Hessian modes must be positive, got {modes}")
        partition = self.partition
        metric = None if self.prior is None else self.prior.own
        least = int(self.free.sum()) - (0 if self.held is None else len(self.held))
        is_split = isinstance(partition, Split)
        if (is_split or least > DENSE_METRIC) and modes is not None and least > 2 * modes + 2:
            # The prior that is held at the bounds has an exact inverse, which the whole one's restriction lacks.
            metric = metric if self.prior is None or self.free.all() else OwnPrior(self.prior, partition.own(self.free))
            values, vectors = self._split(modes, partition, metric) if is_split else self._whole(modes, metric)
        else:
            values, vectors = self._whole(modes)
            vectors = partition.own(vectors)
        kept = _chosen(values, modes, strict)
        values, vectors = values[kept], vectors[kept]
        # A fixed sign lets a seed repeat its samples.
        signs = partition.products(vectors, partition.own(np.cos(np.arange(len(self.free)))))
        vectors *= np.where(signs < 0, -1, 1)[:, None]
        duals = metric.precision(vectors) * partition.own(self.free) if metric and len(values) else vectors
        return Projector(values, vectors, duals, partition)

    def _whole(self, modes: int | None, held_prior: OwnPrior | None = None) -> Pairs:
        """Return pairs with whole vectors. The first rank leads, since rounding could send others another way."""
        subspace = Subspace(self.free, self.held)
        if modes is None and subspace.size > DENSE_LIMIT:
            raise InputError(
                f"the unprojected update is limited to {DENSE_LIMIT} decision variables; give a number of modes"
            )

        def restricted(action: Operator) -> Operator:
            return lambda block: subspace.restrict(action(subspace.embed(block)))

        found = [Pairs(np.empty(0), np.empty((0, 0)))]
        prior = held_prior or self.prior
        is_exact = held_prior is not None and subspace.size == self.free.sum()

        def search(hessian: Operator, *metric: Operator) -> None:
            found[0] = _pairs(subspace.size, modes, self.in_blocks, is_exact, *map(restricted, (hessian, *metric)))

        if subspace.size:
            metric = () if prior is None else (prior.precision, prior.covariance)
            lead(self.comm, search, self.hessian, *metric)
        values, vectors = self.comm.bcast(found[0])
        return Pairs(values, subspace.embed(vectors))

    def _split(self, modes: int, partition: Any, metric: OwnPrior | None) -> Pairs:
        """Return pairs with own entries, from a search in which no rank holds more than one whole vector."""
        free = partition.own(self.free)
        generator = np.random.default_rng(0)
        held = np.empty((0, free.sum())) if self.held is None else partition.own(self.held)[:, free]
        if len(held):
            lengths = np.sqrt(np.diag(partition.products(held, held)))
            held = held / np.where(lengths > 0, lengths, np.inf)[:, None]
            held, _ = leading_modes(held, lambda block: block, partition.comm, DEPENDENT**2)

        def projected(block: Array) -> Array:
            return block - partition.products(block, held) @ held if len(held) else block

        def embedded(block: Array) -> Array:
            return _spread(projected(block), free)

        def restricted(action: Operator, elsewhere: float) -> Operator:
            return lambda block: projected(action(embedded(block))[:, free]) + elsewhere * (block - projected(block))

        def draw(count: int) -> Array:
            return projected(Layout.from_indices(partition.positions, partition.comm).normal(count, generator)[:, free])

        hessian = restricted(lambda rows: partition.own(self.hessian(partition.whole(rows))), 0.0)
        pencil = Pencil(hessian, draw, int(free.sum()), comm=partition.comm)
        if metric is not None:
            # Along the held rows the metric must be definite too, and of a like size.
            size = abs(np.trace(partition.products(held, metric.precision(_spread(held, free))[:, free]))) or 1.0
            actions = restricted(metric.precision, size), restricted(metric.covariance, 1 / size)
            pencil = pencil._replace(weigh=actions[0], inverse=actions[1], is_exact=not len(held))
        values, vectors = leading_pairs(pencil, modes)
        return Pairs(values, embedded(vectors))


def _spread(block: Array, free: Array) -> Array:
    rows = np.zeros((len(block), len(free)))
    rows[:, free] = block
    return rows


def _pairs(
    size: int,
    modes: int | None,
    in_blocks: bool,
    is_exact: bool,
    hessian: Operator,
    weigh: Operator | None = None,
    inverse: Operator | None = None,
) -> Pairs:
    """Solve on one rank, given the actions of H, W and nearly W⁻¹ on so many coordinates."""

    def dense(action: Operator) -> Array:
        return np.vstack([action(np.eye(min(100, size - start), size, start)) for start in range(0, size, 100)])

    def draw(count: int) -> Array:
        return generator.normal(size=(count, size))

    generator = np.random.default_rng(0)
    if modes is None or size <= 2 * modes + 2:
        matrix = dense(hessian)
        values, columns = scipy.linalg.eigh((matrix + matrix.T) / 2, weigh and dense(weigh))
        return Pairs(values, columns.T)
    if weigh is None or size > DENSE_METRIC:
        return leading_pairs(Pencil(hessian, draw, size, weigh, inverse, is_exact=is_exact), modes, in_blocks)
    # In the coordinates of W's Cholesky factor the problem is a plain one. A time series' has few diagonals.
    metric = dense(weigh)
    diagonals = range(scipy.linalg.bandwidth(metric)[0] + 1)
    factor = scipy.linalg.cholesky_banded([np.pad(metric.diagonal(-each), (0, each)) for each in diagonals], lower=True)

    def solve(block: Array, transposed: bool) -> Array:
        return scipy.linalg.lapack.dtbtrs(factor, block.T, "L", "T" if transposed else "N")[0].T

    plain = Pencil(lambda block: solve(hessian(solve(block, True)), False), draw, size)
    values, vectors = leading_pairs(plain, modes, in_blocks)
    return Pairs(values, solve(vectors, True))


def _chosen(values: Array, modes: int | None, strict: bool) -> Array:
    """Return the numbers of the largest positive eigenvalues, the largest first."""
    ranking = np.argsort(-np.abs(values), kind="stable")
    order = ranking[:modes]
    beyond = values[ranking[len(order) :]]
    positive = values[order] > SINGULAR * np.abs(values).max(initial=0.0)
    if len(beyond) and positive[-1] and beyond[0] > (1 - CLUSTER) * values[order[-1]]:
        warn(
            "equal_eigenvalues",
            f"the cut after {modes} Hessian modes falls among equal eigenvalues ({beyond[0]:.4g}), so which of their "
            "directions are kept is arbitrary; ask for more modes, or for fewer",
        )
    if strict and not positive.all():
        raise IndefiniteHessianError(
            f"the reduced Hessian is indefinite or singular: it has the eigenvalue {values[order].min():.3g} beside "
            f"{values.max():.3g}. This is no strict minimum; use fewer modes, more regularization or the re-solve."
        )
    return order[positive]
