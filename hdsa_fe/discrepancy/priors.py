"""Gaussian priors on trajectories, from finite-element Laplacians."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

from hdsa_fe.discrepancy import chebyshev
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, trapezoid_weights
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.lowrank import Factored, leading_modes
from hdsa_fe.linalg.operators import LinearSolver, interval_stiffness, largest, multiply, total
from hdsa_fe.linalg.petsc import PETSc, SLEPc
from hdsa_fe.linalg.scalable import TOLERANCE, is_large
from hdsa_fe.spaces.states import FieldSpace, StateSpace

#: On a large mesh, the shape of a spread loses this share of its duals' squares, and its solves are this accurate.
SHAPE_ENERGY, SHAPE_ACCURACY = 0.03, 0.15


class _TimeModes(NamedTuple):
    """Eigenvalues γ and columns Ψ with C_t = Ψ diag(γ) Ψᵀ and Ψᵀ M_t Ψ = I."""

    values: Array
    vectors: Array


class _ScaledMass(NamedTuple):
    """M scaled by its diagonal, which is well conditioned on any mesh; the scaling; bounds on its spectrum."""

    matrix: PETSc.Mat
    scaling: Array
    low: float
    high: float


class FieldPrior:
    """The covariance W⁻¹ = variance · C_t ⊗ (E⁻¹ M E⁻¹) of one field in time.

    Here E = smoothness A + M, and C_t = T^½ E_t⁻¹ T^½ with T = diag(profile). The methods also serve
    (W + τ M_u)⁻¹, which is the covariance left once data of precision τ have been seen. In the
    eigenvectors of C_t that is one function of M⁻¹E for each time mode, and a Chebyshev expansion in
    a shifted inverse gives them all from one factorisation. No fine scale is cut off. All methods are collective.

    Parameters
    ----------
    field, times
    smoothness, time_smoothness
        β in space and in time.
    profile : (times,), optional
    variance
        If None, it is set so that the expected squared norm of a sample is `expected_square`.
    expected_square
    accuracy
        That of the solves with E, where a large mesh makes them iterative.
    """

    def __init__(
        self,
        field: FieldSpace,
        times: Array,
        smoothness: float,
        time_smoothness: float = 0.0,
        profile: Array | None = None,
        variance: float | None = 1.0,
        expected_square: float = 1.0,
        accuracy: float = TOLERANCE,
    ) -> None:
        if min(smoothness, time_smoothness, variance or 0.0) < 0:
            raise InputError("the prior's smoothness and variance must not be negative")
        self.field, self.times, self.comm = field, times, field.layout.comm
        self.smoothness, self.time_smoothness = smoothness, time_smoothness
        self.profile = np.ones(len(times)) if profile is None else profile
        self.time_weights = trapezoid_weights(times)
        self._variance, self._expected_square = variance, expected_square
        self._accuracy = accuracy
        self._is_large = is_large(field.layout.size, field.dimension)
        self._solvers: dict[tuple[float, float], LinearSolver] = {}

    @cached_property
    def _time_modes(self) -> _TimeModes:
        elliptic = self.time_smoothness * interval_stiffness(self.times) + scipy.sparse.diags(self.time_weights)
        scale = 1 / np.sqrt(self.profile * self.time_weights)
        values, vectors = scipy.linalg.eigh_tridiagonal(
            elliptic.diagonal() * scale**2, elliptic.diagonal(1) * scale[1:] * scale[:-1]
        )
        return _TimeModes(1 / values, vectors * np.sign(vectors[0] + 1e-300) / np.sqrt(self.time_weights)[:, None])

    @cached_property
    def variance(self) -> float:
        """The factor a. It costs a factorisation, which a field that the objective ignores never needs."""
        if self._variance is not None:
            return self._variance
        return self._expected_square / (self._time_modes.values.sum() * self._trace())

    def _trace(self) -> float:
        """Estimate the trace of (E⁻¹M)². The constant, its largest mode by far, is counted exactly."""
        layout, mass = self.field.layout, self.field.mass
        size = mass.getSize()[0]
        if self.smoothness == 0:
            return size
        if size <= 200:
            probes = np.eye(size)[:, slice(*mass.getOwnershipRange())]
            weight = 1.0
        else:
            probes = np.sign(layout.normal(8, np.random.default_rng(0)))
            weight = 1 / 8
        ones = self.field.ones()
        volumes = multiply(mass, ones[None])[0]
        constant = total(probes @ volumes, self.comm) @ total(probes @ ones, self.comm) / self.field.volume()
        twice = probes
        for _ in range(2):  # a probe is nearly all fine scales, which its residual must not hide the others behind
            twice = self._solve(multiply(mass, twice), accuracy=min(self._accuracy, 0.01 / np.sqrt(size)))
        return max(1 + weight * float(total(np.vdot(probes, twice), self.comm) - constant), 1.0)

    def _solve(self, duals: Array, shift: float = 0.0, accuracy: float | None = None) -> Array:
        """Apply (E + shift M)⁻¹ to a block."""
        accuracy = accuracy if accuracy and self._is_large else self._accuracy
        if (shift, accuracy) not in self._solvers:
            matrix = self.field.mass.copy()
            matrix.scale(1 + shift)
            matrix.axpy(self.smoothness, self.field.stiffness, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            solver = LinearSolver(matrix, "prior_", definite=True, dimension=self.field.dimension, tolerance=accuracy)
            self._solvers[shift, accuracy] = solver
        return self._solvers[shift, accuracy].solve(duals)

    def _expansion(
        self, duals: Array, precision: float, power: float, tolerance: float
    ) -> Iterator[tuple[Array, Array]]:
        """Yield (time modes,) factors and blocks whose products sum to (L²/(aγ) + τ)^-power M⁻¹ duals, L = M⁻¹E."""
        variances = self.variance * self._time_modes.values
        if precision == 0:
            once = self._solve(duals)
            yield variances**power, once if power == 0.5 else self._solve(multiply(self.field.mass, once))
            return
        # Each function has its poles at L = ±i√(τaγ); a shift between the extremes keeps the degree low.
        poles = np.maximum(np.sqrt(precision * variances), 1.0)
        shift = float(np.sqrt(poles.min() * poles.max()))
        top = shift / (1 + shift)

        def functions(points: Array) -> Array:
            values = shift / points - shift
            return (values + shift) * (values**2 / variances[:, None] + precision) ** -power

        def operator(rows: Array) -> Array:
            return shift * self._solve(multiply(self.field.mass, rows), shift)

        blocks = chebyshev.polynomials(operator, top, self._solve(duals, shift))
        yield from zip(chebyshev.coefficients(functions, top, tolerance), blocks, strict=False)

    def is_seen_by(self, duals: Factored) -> bool:
        """Tell whether dual trajectories have any variance."""
        return self._variance != 0 and largest(duals.rows, self.comm) > 0

    def _unit_gram(self, modal: Array, rows: Array, accuracy: float | None = None) -> Array:
        """Do the work of `gram` without data and for the variance 1. Symmetry halves the solves."""
        once = self._solve(rows, accuracy=accuracy)
        products = total(once @ multiply(self.field.mass, once).T, self.comm)
        weighted = self._time_modes.values[:, None] * modal @ products
        return weighted.reshape(len(modal), -1) @ modal.reshape(len(modal), -1).T

    def shape(self, duals: Factored) -> Array:
        """Return `gram` without data, up to a factor. On a large mesh it is right to a few per cent."""
        modal = self._time_modes.vectors.T @ duals.coefficients
        rows = duals.rows
        if not self._is_large:
            return self._unit_gram(modal, rows)
        # Each row costs a solve, so only those are kept that some functional needs.
        overlaps = total(rows @ rows.T, self.comm)
        weighted = np.sqrt(self._time_modes.values)[:, None] * modal
        norms = np.sqrt(np.abs(np.sum(weighted @ overlaps * weighted, axis=(1, 2))))
        units = (weighted / np.where(norms > 0, norms, np.inf)[:, None, None]).reshape(-1, len(rows))
        (triangle,) = scipy.linalg.qr(units, mode="r")
        kept, _ = leading_modes(triangle[: len(rows)], lambda block: block @ overlaps, MPI.COMM_SELF, SHAPE_ENERGY)
        kept = self.comm.bcast(kept)
        return self._unit_gram(modal @ overlaps @ kept.T, kept @ rows, SHAPE_ACCURACY)

    def gram(self, duals: Factored, precision: float, tolerance: float) -> Array:
        """Return the (count, count) products of dual trajectories under (W + τ M_u)⁻¹."""
        result = np.zeros((len(duals.coefficients),) * 2)
        if np.isinf(precision) or largest(duals.rows, self.comm) == 0 or self.variance == 0:
            return result
        modal = self._time_modes.vectors.T @ duals.coefficients
        if precision == 0:
            return self.variance * self._unit_gram(modal, duals.rows)
        flat = modal.reshape(len(modal), -1)
        terms = ((f, block @ duals.rows.T) for f, block in self._expansion(duals.rows, precision, 1, tolerance))
        weighted = sum(factors[:, None] * modal @ total(products, self.comm) for factors, products in terms)
        return np.reshape(weighted, flat.shape) @ flat.T

    def smooth(self, trajectory: Array, precision: float, tolerance: float) -> Array:
        """Return (W + τ M_u)⁻¹ τ M_u d: what the prior keeps of data d of precision τ."""
        if np.isinf(precision):
            return trajectory
        result = np.zeros(trajectory.shape)
        if largest(trajectory, self.comm) == 0 or self.variance == 0:
            return result
        vectors = self._time_modes.vectors
        (coefficients,), rows = Factored.compress(trajectory[None], self.comm, tolerance**2)
        modal = precision * vectors.T @ (self.time_weights[:, None] * coefficients)
        for factors, block in self._expansion(multiply(self.field.mass, rows), precision, 1, tolerance):
            result += vectors @ (factors[:, None] * modal) @ block
        return result

    def sample(self, generator: np.random.Generator, precision: float, tolerance: float) -> Array:
        """Draw a (times, local entries) trajectory with covariance (W + τ M_u)⁻¹."""
        noise = self.field.layout.normal(len(self.times), generator)
        if np.isinf(precision) or self.variance == 0:
            return 0 * noise
        terms = self._expansion(self._mass_root(noise), precision, 0.5, tolerance)
        return self._time_modes.vectors @ np.asarray(sum(factors[:, None] * block for factors, block in terms))

    @cached_property
    def _scaled_mass(self) -> _ScaledMass:
        scaled, scaling = self.field.mass.copy(), self.field.mass.getDiagonal()
        scaling.array[:] **= -0.5
        scaled.diagonalScale(scaling, scaling)
        solver = SLEPc.EPS().create(self.comm)
        solver.setOperators(scaled)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        solver.setTolerances(1e-2)
        with own_errors():
            solver.solve()
        if not solver.getConverged() or (least := solver.getEigenvalue(0).real) <= 0:
            raise InputError(f"the mass matrix of {self.field.name!r} is not positive definite")
        return _ScaledMass(scaled, scaling.array_r.copy(), least / 2, 1.01 * scaled.norm(PETSc.NormType.INFINITY))

    def _mass_root(self, rows: Array) -> Array:
        """Give white noise the covariance M."""
        scaled, scaling, low, high = self._scaled_mass
        factors = chebyshev.coefficients(lambda points: np.sqrt(points[None] + low), high - low, 1e-8)
        blocks = chebyshev.polynomials(lambda block: multiply(scaled, block) - low * block, high - low, rows)
        return sum(map(np.multiply, factors, blocks)) / scaling


class StatePrior:
    """Independent priors on the fields of a trajectory; see `FieldPrior` for the methods.

    `tolerance` is the relative accuracy of whatever involves noise of finite precision.
    """

    def __init__(self, space: StateSpace, blocks: Sequence[FieldPrior], tolerance: float = 1e-12) -> None:
        self.space = space
        self.blocks = list(blocks)
        self.tolerance = tolerance

    def _each(self, action: Callable[[FieldPrior, slice], Array]) -> list[Array]:
        return [action(block, part) for block, part in zip(self.blocks, self.space.slices, strict=True)]

    def gram(self, duals: Factored, precision: float = 0.0) -> Array:
        """Return the (count, count) covariance of linear functionals of a trajectory."""
        coefficients, rows = duals
        grams = self._each(
            lambda block, part: block.gram(Factored(coefficients, rows[:, part]), precision, self.tolerance)
        )
        return np.sum(grams, axis=0)

    def shape(self, duals: Factored, precision: float) -> Array:
        """Return `gram` up to a factor, for data without noise. If only one field is seen, that spares its variance."""
        parts = [Factored(duals.coefficients, duals.rows[:, part]) for part in self.space.slices]
        seen = [(block, part) for block, part in zip(self.blocks, parts, strict=True) if block.is_seen_by(part)]
        return seen[0][0].shape(seen[0][1]) if len(seen) == 1 and precision == 0 else self.gram(duals, precision)

    def smooth(self, trajectory: Array, precision: float) -> Array:
        """Return the mean after seeing a (times, local_size) trajectory with the given precision."""
        if np.isinf(precision):
            return trajectory
        return np.hstack(self._each(lambda block, part: block.smooth(trajectory[:, part], precision, self.tolerance)))

    def sample(self, generator: np.random.Generator, precision: float = 0.0) -> Array:
        """Draw a (times, local_size) trajectory."""
        return np.hstack(self._each(lambda block, _: block.sample(generator, precision, self.tolerance)))
