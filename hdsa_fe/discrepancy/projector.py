"""The leading eigenpairs of the reduced Hessian."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from hdsa_fe.discrepancy.priors import DecisionPrior
from hdsa_fe.errors import DivergenceError, IndefiniteHessianError, InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import configure
from hdsa_fe.linalg.petsc import PETSc, SLEPc
from hdsa_fe.optimization.solvers import shell_matrix
from hdsa_fe.rom.base import Operator

DENSE_LIMIT = 5000


@dataclass(frozen=True)
class Projector:
    """Pairs H v = ρ W v with Vᵀ W V = I, so that V diag(1/ρ) Vᵀ inverts H on their span.

    Attributes
    ----------
    values : (modes,)
        Largest first.
    vectors, duals : (modes, decision size)
        The rows v and W v.
    """

    values: Array
    vectors: Array
    duals: Array

    def solve(self, dual: Array) -> Array:
        """Apply the projected inverse Hessian to a (decision size,) dual."""
        return (self.vectors @ dual / self.values) @ self.vectors


def hessian_projector(
    hessian: Operator, free: Array, modes: int | None, prior: DecisionPrior | None = None, strict: bool = True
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
    """
    size = int(free.sum())
    if modes is not None and modes < 1:
        raise InputError(f"the number of Hessian modes must be positive, got {modes}")
    if modes is None and size > DENSE_LIMIT:
        raise InputError(
            f"the unprojected update is limited to {DENSE_LIMIT} decision variables; give a number of modes"
        )

    def embed(block: Array) -> Array:
        whole = np.zeros((len(block), len(free)))
        whole[:, free] = block
        return whole

    def restricted(action: Operator) -> Operator:
        return lambda block: action(embed(block))[:, free]

    weigh: Operator = (lambda block: block) if prior is None else prior.precision
    if size == 0:
        values, vectors = np.empty(0), np.empty((0, 0))
    elif modes is None or size <= 2 * modes + 2:
        panels = np.array_split(np.eye(size), 1 + size // 200)
        matrix = np.vstack([restricted(hessian)(panel) for panel in panels])
        values, columns = scipy.linalg.eigh((matrix + matrix.T) / 2, restricted(weigh)(np.eye(size)))
        vectors = columns.T
    else:
        inverse = None if prior is None else restricted(prior.covariance)
        values, vectors = _krylov(restricted(hessian), restricted(weigh), inverse, size, modes)
    order = np.argsort(-np.abs(values))[:modes]
    positive = values[order] > 1e-13 * np.abs(values).max(initial=0.0)
    if strict and not positive.all():
        raise IndefiniteHessianError(
            f"the reduced Hessian is indefinite or singular: it has the eigenvalue {values[order].min():.3g} beside "
            f"{values.max():.3g}. This is no strict minimum; use fewer modes, more regularization or the re-solve."
        )
    values, vectors = values[order[positive]], embed(vectors[order[positive]])
    # A fixed sign lets a seed repeat its samples.
    vectors *= np.where(vectors @ np.cos(np.arange(len(free))) < 0, -1, 1)[:, None]
    return Projector(values, vectors, weigh(vectors) * free if len(values) else vectors)


def _krylov(hessian: Operator, weigh: Operator, inverse: Operator | None, size: int, modes: int) -> tuple[Array, Array]:
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    matrix = shell_matrix(size, hessian)
    if inverse is None:
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    else:
        solver.setOperators(matrix, shell_matrix(size, weigh))
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)

        def precondition(_: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
            target.array[:] = inverse(source.array_r[None])[0]

        # The covariance inverts W exactly unless some entries are held, hence conjugate gradients around it.
        inner = solver.getST().getKSP()
        inner.setType("cg")
        inner.setTolerances(rtol=1e-9)
        inner.getPC().setType("python")
        inner.getPC().setPythonContext(SimpleNamespace(apply=precondition))
    solver.setDimensions(modes)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    configure(solver, "hessian_", {"eps_tol": 1e-4})
    solver.solve()
    if solver.getConverged() < modes:
        raise DivergenceError(f"SLEPc found only {solver.getConverged()} of the {modes} Hessian modes")
    vector = matrix.createVecRight()
    values, vectors = np.empty(modes), np.empty((modes, size))
    for index in range(modes):
        values[index] = solver.getEigenpair(index, vector).real
        vectors[index] = vector.array_r
    solver.destroy()
    return values, vectors / np.sqrt(np.einsum("kn,kn->k", vectors, weigh(vectors)))[:, None]
