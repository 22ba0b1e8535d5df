"""The leading eigenpairs of the reduced Hessian."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hdsa_fe.discrepancy.priors import DecisionPrior
from hdsa_fe.errors import DivergenceError, IndefiniteHessianError, InputError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.options import NEGLIGIBLE, configure
from hdsa_fe.linalg.petsc import PETSc, SLEPc
from hdsa_fe.linalg.subspace import Subspace
from hdsa_fe.optimization.solvers import shell_matrix
from hdsa_fe.rom.base import Operator

DENSE_LIMIT = 5000
#: Eigenvalues within the first fraction of each other are equal, and those below the second of the largest are zero.
CLUSTER, SINGULAR = 1e-3, 1e-13
#: The tolerances of the modes, and of a first look at what lies below them, which takes that many vectors.
ACCURATE, ROUGH, SEARCH_SPACE = 1e-4, 0.02, 8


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
    subspace = Subspace(free, held)
    size, embed = subspace.size, subspace.embed
    if modes is not None and modes < 1:
        raise InputError(f"the number of Hessian modes must be positive, got {modes}")
    if modes is None and size > DENSE_LIMIT:
        raise InputError(
            f"the unprojected update is limited to {DENSE_LIMIT} decision variables; give a number of modes"
        )

    def restricted(action: Operator) -> Operator:
        return lambda block: subspace.restrict(action(embed(block)))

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
        pencil, curvature, weight = _unit_sized(_Pencil(restricted(hessian), restricted(weigh), inverse, size))
        values, vectors = _leading(pencil, modes)
        values, vectors = values * curvature / weight, vectors / np.sqrt(weight)
    ranking = np.argsort(-np.abs(values), kind="stable")
    order = ranking[:modes]
    beyond = values[ranking[len(order) :]]
    positive = values[order] > SINGULAR * np.abs(values).max(initial=0.0)
    if len(beyond) and positive[-1] and beyond[0] > (1 - CLUSTER) * values[order[-1]]:
        warn(
            f"the cut after {modes} Hessian modes falls among equal eigenvalues ({beyond[0]:.4g}), so which of their "
            "directions are kept is arbitrary; ask for more modes, or for fewer"
        )
    if strict and not positive.all():
        raise IndefiniteHessianError(
            f"the reduced Hessian is indefinite or singular: it has the eigenvalue {values[order].min():.3g} beside "
            f"{values.max():.3g}. This is no strict minimum; use fewer modes, more regularization or the re-solve."
        )
    values, vectors = values[order[positive]], embed(vectors[order[positive]])
    # A fixed sign lets a seed repeat its samples.
    vectors *= np.where(vectors @ np.cos(np.arange(len(free))) < 0, -1, 1)[:, None]
    return Projector(values, vectors, weigh(vectors) * free if len(values) else vectors)


class _Pencil(NamedTuple):
    """The actions of H, W and W⁻¹ on the free entries; the last is None if W is the identity."""

    hessian: Operator
    weigh: Operator
    inverse: Operator | None
    size: int


class _Pairs(NamedTuple):
    """(count,) eigenvalues, and their (count, size) vectors."""

    values: Array
    vectors: Array


def _leading(pencil: _Pencil, modes: int) -> _Pairs:
    """Return the pairs of largest magnitude, and an estimate of the next one.

    One Krylov sequence finds a repeated eigenvalue only once. So what was found is deflated, and a new sequence
    looks at the rest, until that holds nothing above the cut.
    """
    generator = np.random.default_rng(0)
    found = _krylov(pencil, modes, np.empty((0, pencil.size)), generator, ACCURATE)
    if len(found.values) < modes:
        raise DivergenceError(f"SLEPc found only {len(found.values)} of the {modes} Hessian modes")
    while True:
        order = np.argsort(-np.abs(found.values))[:modes]
        found = _Pairs(found.values[order], found.vectors[order])
        cut = abs(found.values[-1])
        if cut <= SINGULAR * abs(found.values[0]):
            return found
        rest = _krylov(pencil, 1, found.vectors, generator, ROUGH, cut)
        if len(rest.values) and abs(rest.values[0]) > (1 - 2 * ROUGH) * cut:
            rest = _krylov(pencil, 1, found.vectors, generator, ACCURATE, cut)
        found = _Pairs(np.concatenate([found.values, rest.values]), np.vstack([found.vectors, rest.vectors]))
        if not (np.abs(rest.values) > (1 + CLUSTER) * cut).any():
            return found


def _krylov(
    pencil: _Pencil,
    count: int,
    known: Array,
    generator: np.random.Generator,
    tolerance: float,
    cut: float | None = None,
) -> _Pairs:
    """Return up to `count` pairs beside the known vectors, to a tolerance relative to each or else to `cut`."""
    hessian, weigh, inverse, size = pencil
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
        inner.setTolerances(rtol=1e-9, atol=NEGLIGIBLE)
        inner.getPC().setType("python")
        inner.getPC().setPythonContext(SimpleNamespace(apply=precondition))
    start, *deflated = (
        PETSc.Vec().createWithArray(row.copy(), comm=PETSc.COMM_SELF) for row in (generator.normal(size=size), *known)
    )
    solver.setInitialSpace(start)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    if cut is None:
        solver.setDimensions(count)
    else:
        solver.setDimensions(count, min(SEARCH_SPACE, size - len(known)))
        solver.setDeflationSpace(deflated)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    configure(solver, "hessian_", {"eps_tol": ACCURATE})
    if cut is not None:
        solver.setTolerances(tolerance * cut)
    solver.solve()
    vector, count = matrix.createVecRight(), min(count, solver.getConverged())
    values, vectors = np.empty(count), np.empty((count, size))
    for index in range(count):
        values[index] = solver.getEigenpair(index, vector).real
        vectors[index] = vector.array_r / np.sqrt(vector.array_r @ weigh(vector.array_r[None])[0])
    solver.destroy()
    return _Pairs(values, vectors)


def _unit_sized(pencil: _Pencil) -> tuple[_Pencil, float, float]:
    """Divide H and W by their sizes, and return those too. SLEPc's tests for a breakdown are absolute."""
    probe = np.cos(np.arange(1.0, pencil.size + 1) ** 2)[None]
    probe /= np.linalg.norm(probe)
    curvature, weight = (float(np.linalg.norm(action(probe))) or 1.0 for action in (pencil.hessian, pencil.weigh))
    hessian, weigh, inverse, size = pencil
    scaled = _Pencil(
        lambda block: hessian(block) / curvature,
        lambda block: weigh(block) / weight,
        inverse and (lambda block: inverse(block) * weight),
        size,
    )
    return scaled, curvature, weight
