"""The Laplace posterior of a decision, from the sensitivities of noisy readings and a quadratic prior."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import scipy.sparse.linalg

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.linalg.subspace import Subspace
from hdsa_fe.spaces.decisions import DecisionSpace

#: A decision of up to this many entries gets dense algebra; a larger one's deviations come from that many samples.
DENSE_ENTRIES, SAMPLES = 2000, 1000
#: The most solves that give the Jacobian exactly, or that each half of its approximation takes, and a block of them.
MOST_SOLVES, BLOCK = 500, 25
#: An approximation is complete if the eigenvalues that it leaves out sum to less than this, relative to the prior.
LEFT_OUT = 0.05
#: What nothing determines gets a deviation of this many training ranges.
VAGUE = 1e4


class Jacobian(NamedTuple):
    """The map from (count, decision size) directions to (count, readings) changes in units of noise; its transpose.

    `rows` are (count, decision size) rows with the map's own Gram matrix, if those are known.
    """

    forward: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    rows: Array | None = None


def _in_blocks(action: Callable[[Array], Array], size: int) -> Array:
    return np.vstack([action(np.eye(min(BLOCK, size - start), size, start)) for start in range(0, size, BLOCK)])


class Laplace:
    """The Gaussian around a decision with covariance (GᵀG + R)⁻¹, within any equality constraints.

    G is the derivative of the readings in units of their noise, and R the Hessian of the penalties.

    Attributes
    ----------
    mean
        The decision, in its shape.
    readings, misfit
        Their number, and the root mean square of their residuals in units of their noise.
    is_complete
        False if there were too many informed directions to find them all. The spread is then too wide.
    """

    def __init__(self, decisions: DecisionSpace, mean: Array, jacobian: Jacobian, prior: Any, residuals: Array) -> None:
        self.mean = mean.reshape(decisions.shape)
        self._decisions = decisions
        # Several scenarios each give a row of residuals, weighted so that their squares sum to one set's.
        self.readings, self._row_count = residuals.shape[-1], residuals.size
        self.misfit = float(np.sqrt(np.sum(residuals**2) / self.readings))
        # All algebra is in units of the training range. An entry whose bounds are equal has no spread.
        self._width = decisions.width * (decisions.lower < decisions.upper)
        scaling = sparse.diags(self._width)
        self._prior = sparse.csc_matrix(scaling @ prior @ scaling + sparse.identity(decisions.size) / VAGUE**2)
        self._equalities = decisions.constraints.equalities * self._width
        self.is_complete = True
        if jacobian.rows is not None:
            self._known = jacobian
        elif decisions.size <= min(self._row_count, MOST_SOLVES):
            self._rows = np.asarray(np.linalg.qr(_in_blocks(jacobian.forward, decisions.size).T * self._width, "r"))
        elif self._row_count <= MOST_SOLVES:
            self._rows = _in_blocks(jacobian.transposed, self._row_count) * self._width
        else:
            self._rows, self.is_complete = self._informed(jacobian)

    @cached_property
    def _rows(self) -> Array:
        """Rows with G's Gram matrix. Of many that are known, fewer are found when the spread is first asked for."""
        assert self._known.rows is not None
        if len(self._known.rows) > MOST_SOLVES:
            rows, is_complete = self._informed(self._known)
            if is_complete:
                return rows
        return self._known.rows * self._width

    def of_decision(self, decisions: DecisionSpace) -> Laplace:
        """Return the marginal of the leading entries, which are a decision of that space.

        :meta private:
        """
        other = copy.copy(self)
        kept = slice(decisions.size)
        other.mean = self.mean[kept].reshape(decisions.shape)
        other._decisions = decisions
        other.deviation = self.deviation[kept].reshape(decisions.shape)
        return other

    @cached_property
    def _factors(self) -> Any:
        return scipy.sparse.linalg.splu(self._prior, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    @cached_property
    def _prior_root(self) -> Any:
        factors = self._factors
        return sparse.csr_matrix(factors.L @ sparse.diags(np.sqrt(np.abs(factors.U.diagonal()))))[factors.perm_r]

    @cached_property
    def _correction(self) -> tuple[Array, Array, Array]:
        """The rows that are read, which of them have noise, and the change of a sample for a unit of each."""
        rows = np.vstack([self._rows, self._equalities])
        noisy = np.arange(len(rows)) < len(self._rows)
        responses = self._factors.solve(rows.T).T
        return rows, noisy, scipy.linalg.pinvh(rows @ responses.T + np.diag(1.0 * noisy), rtol=1e-15) @ responses

    def _from_prior(self, count: int, generator: np.random.Generator) -> Array:
        return self._factors.solve(self._prior_root @ generator.standard_normal((count, len(self._width))).T).T

    def _informed(self, jacobian: Jacobian) -> tuple[Array, bool]:
        """Return G's rows along the readings that samples of the prior change most, and whether those are enough."""
        generator = np.random.default_rng(0)
        found = np.empty((0, self._row_count if jacobian.rows is None else len(jacobian.rows)))
        rows: list[Array] = []
        while len(found) < MOST_SOLVES:
            changes = jacobian.forward(self._from_prior(BLOCK, generator) * self._width)
            changes -= changes @ found.T @ found
            if rows and np.sum(changes**2) / BLOCK < LEFT_OUT:
                return np.vstack(rows), True
            fresh = np.linalg.qr(np.vstack([found, changes]).T)[0].T[len(found) :]
            found = np.vstack([found, fresh])
            rows.append(jacobian.transposed(fresh) * self._width)
        return np.vstack(rows), False

    @cached_property
    def _root(self) -> Array:
        """The (directions, decision size) rows whose Gram matrix is the covariance."""
        subspace = Subspace(np.ones(len(self._width), dtype=bool), self._equalities)
        hessian = subspace.restrict(subspace.restrict(self._prior.toarray() + self._rows.T @ self._rows).T)
        values, vectors = scipy.linalg.eigh(hessian)
        # An eigenvalue that rounding has drowned belongs to a direction that nothing determines.
        values = np.where(values > 1e-14 * values.max(initial=0.0), values, VAGUE**-2.0)
        return subspace.embed(vectors.T / np.sqrt(values)[:, None]) * self._width

    def _steps(self, count: int, generator: np.random.Generator) -> Array:
        if len(self._width) <= DENSE_ENTRIES:
            return generator.standard_normal((count, len(self._root))) @ self._root
        # Samples of the prior are corrected by what they would have read. Equalities are readings without noise.
        rows, noisy, changes = self._correction
        drawn = self._from_prior(count, generator)
        read = drawn @ rows.T + noisy * generator.standard_normal((count, len(rows)))
        return (drawn - read @ changes) * self._width

    @cached_property
    def deviation(self) -> Array:
        """Each entry's standard deviation, in the decision's shape. Bounds and inequalities do not narrow it."""
        if len(self._width) <= DENSE_ENTRIES:
            return np.linalg.norm(self._root, axis=0).reshape(self.mean.shape)
        generator = np.random.default_rng(0)
        squares = sum(np.sum(self._steps(100, generator) ** 2, axis=0) for _ in range(SAMPLES // 100))
        return np.sqrt(squares / SAMPLES).reshape(self.mean.shape)

    def covariance(self) -> Array:
        """Return the dense (decision size, decision size) covariance."""
        require_memory(48.0 * self.mean.size**2, "the dense covariance", "use deviation or samples")
        return self._root[:, : self.mean.size].T @ self._root[:, : self.mean.size]

    def samples(self, count: int, seed: int = 0) -> Array:
        """Draw an array of `count` decisions, each moved to the nearest that keeps the bounds and constraints."""
        count = whole_number(count, "the count of samples", 0)
        seed = whole_number(seed, "the seed", 0)
        require_memory(32.0 * count * self.mean.size, f"drawing {count} samples", "ask for fewer")
        drawn = self.mean.ravel() + self._steps(count, np.random.default_rng(seed))[:, : self.mean.size]
        return np.reshape([self._decisions.feasible(row) for row in drawn], (count, *self.mean.shape))

    def summary(self) -> dict[str, Any]:
        """Return its part of summary.json.

        :meta private:
        """
        return {"readings": self.readings, "misfit": self.misfit, "deviation": self.deviation.tolist()}
