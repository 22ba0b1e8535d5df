"""The leading eigenpairs of H v = ρ W v by SLEPc, from the actions alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import Failure, own_errors
from hdsa_fe.linalg.operators import total
from hdsa_fe.linalg.options import NEGLIGIBLE, Options, affecting_results, configure, user_options
from hdsa_fe.linalg.petsc import PETSc, SLEPc
from hdsa_fe.linalg.shell import as_vector, precondition_with, shell_matrix

Action = Callable[[Array], Array]
PREFIX = "hessian_"
#: Eigenvalues within the first fraction of each other are equal, and those below the second of the largest are zero.
CLUSTER, SINGULAR = 1e-3, 1e-13
#: The tolerances of the modes, and of a first look at what lies below them, which takes that many vectors.
ACCURATE, LOOSE, SEARCH_SPACE = 1e-4, 0.02, 8
#: Subspace iteration has this many vectors for each mode, and this tolerance. It is given up after so many blocks.
BLOCK_FACTOR, IN_BLOCKS, MOST_BLOCKS = 3, 0.02, 12
#: It cannot take a singular matrix, so this much is added. Eigenvalues must then be above the second number.
LIFT, LEAST_LIFTED = 1e-9, 1e-7


class Pencil(NamedTuple):
    """The actions on (count, size) blocks of H, and of W and nearly of W⁻¹ unless that is the identity.

    `draw` returns so many random rows. If the entries are spread over `comm`, everything is collective.
    """

    hessian: Action
    draw: Callable[[int], Array]
    size: int
    weigh: Action | None = None
    inverse: Action | None = None
    comm: MPI.Comm = MPI.COMM_SELF
    #: Whether `inverse` needs no iteration around it.
    is_exact: bool = False


class Pairs(NamedTuple):
    """(count,) eigenvalues, and their (count, size) vectors, which are orthonormal in W."""

    values: Array
    vectors: Array


def leading_pairs(pencil: Pencil, modes: int, in_blocks: bool = False) -> Pairs:
    """Return the pairs of largest magnitude, and perhaps an estimate of the next one.

    `in_blocks` suits a Hessian that costs little more for many rows than for one. It needs W to be the identity.
    """
    # SLEPc's tests for a breakdown are absolute.
    probe, comm = pencil.draw(1), pencil.comm
    size, curvature, weight = (
        float(np.sqrt(total(np.sum(rows**2), comm))) or 1.0
        for rows in (probe, pencil.hessian(probe), probe if pencil.weigh is None else pencil.weigh(probe))
    )
    curvature, weight = curvature / size, weight / size
    failure = Failure()
    hessian, weigh, inverse = map(failure.guarded, (pencil.hessian, pencil.weigh, pencil.inverse))
    scaled = pencil._replace(
        hessian=lambda block: hessian(block) / curvature,
        weigh=weigh and (lambda block: weigh(block) / weight),
        inverse=inverse and (lambda block: inverse(block) * weight),
    )
    chosen = affecting_results(user_options(PREFIX))
    may_iterate = in_blocks and weigh is None and pencil.size > 2 * BLOCK_FACTOR * modes and not chosen
    with failure.raised(), own_errors(chosen):
        values, vectors = (may_iterate and _by_subspace(scaled, modes + 1)) or _by_krylov(scaled, modes)
        if chosen:
            _check(scaled, Pairs(values[:modes], vectors[:modes]), chosen)
    return Pairs(values * curvature / weight, vectors / np.sqrt(weight))


def _check(pencil: Pencil, pairs: Pairs, chosen: Options) -> None:
    """Refuse options under which SLEPc has returned something else than eigenpairs."""
    values, vectors = pairs
    duals = vectors if pencil.weigh is None else pencil.weigh(vectors)
    residuals = pencil.hessian(vectors) - values[:, None] * duals
    missed, sizes = np.sqrt(total([np.sum(rows**2, axis=1) for rows in (residuals, duals)], pencil.comm))
    allowed = max(10 * float(chosen.get("eps_tol", 0)), LOOSE) * np.abs(values) + LOOSE**2 * np.abs(values).max()
    if not (missed <= allowed * sizes).all():
        raise InputError(f"with the options {', '.join(PREFIX + name for name in chosen)}, SLEPc's modes are wrong")


def _by_subspace(pencil: Pencil, count: int) -> Pairs | None:
    """Left alone, SLEPc goes on until the values are steady to six digits. So it is asked for one block at a time."""
    block = pencil.draw(BLOCK_FACTOR * count)
    values, residuals = np.zeros(count), np.zeros(count)

    def lifted(rows: Array) -> Array:
        block[:] = pencil.hessian(rows) + LIFT * rows
        return block

    def watch(_: SLEPc.EPS, __: int, ___: int, estimates: list[complex], errors: list[float]) -> None:
        values[:], residuals[:] = np.real(estimates[:count]), errors[:count]

    for _ in range(MOST_BLOCKS):
        solver = _solver(pencil._replace(hessian=lifted))
        solver.setType(SLEPc.EPS.Type.SUBSPACE)
        solver.setDimensions(count, len(block))
        solver.setInitialSpace(list(map(as_vector, np.linalg.qr(block.T)[0].T)))
        solver.setMonitor(watch)
        solver.setStoppingTest(lambda *_: SLEPc.EPS.ConvergedReason.CONVERGED_USER)
        try:
            solver.solve()
            columns = solver.getBV().createMat()
            vectors = columns.getDenseArray(readonly=True)[:, :count].T.copy()
            columns.destroy()
        finally:
            solver.destroy()
        if (residuals < IN_BLOCKS).all():
            is_resolved = np.abs(values).min() > LEAST_LIFTED * max(np.abs(values).max(), 1.0)
            return Pairs(values - LIFT, vectors) if is_resolved else None
    return None


def _by_krylov(pencil: Pencil, modes: int) -> Pairs:
    """One Krylov sequence finds a repeated eigenvalue only once.

    So what was found is deflated, and a new sequence looks at the rest, until that holds nothing above the cut.
    """
    found = _sequence(pencil, modes, np.empty((0, pencil.size)), ACCURATE)
    if len(found.values) < modes:
        text = f"SLEPc found only {len(found.values)} of the {modes} Hessian modes"
        if chosen := affecting_results(user_options(PREFIX)):
            raise InputError(f"{text} with the options {', '.join(PREFIX + name for name in chosen)}")
        raise DivergenceError(text)
    while True:
        order = np.argsort(-np.abs(found.values))[:modes]
        found = Pairs(found.values[order], found.vectors[order])
        cut = abs(found.values[-1])
        if cut <= SINGULAR * abs(found.values[0]):
            return found
        rest = _sequence(pencil, 1, found.vectors, LOOSE, cut)
        if len(rest.values) and abs(rest.values[0]) > (1 - 2 * LOOSE) * cut:
            rest = _sequence(pencil, 1, found.vectors, ACCURATE, cut)
        found = Pairs(np.concatenate([found.values, rest.values]), np.vstack([found.vectors, rest.vectors]))
        if not (np.abs(rest.values) > (1 + CLUSTER) * cut).any():
            return found


def _sequence(pencil: Pencil, count: int, known: Array, tolerance: float, cut: float | None = None) -> Pairs:
    """Return up to `count` pairs beside the known vectors, to a tolerance relative to each or else to `cut`."""
    chosen = affecting_results(user_options(PREFIX))
    comm = pencil.comm
    solver = _solver(_beside(pencil, known) if chosen and len(known) else pencil)
    solver.setInitialSpace(as_vector(pencil.draw(1)[0], comm))
    configure(solver, PREFIX, {"eps_tol": ACCURATE})
    # The options say how to search. What is sought is not theirs to change.
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    if cut is None:
        solver.setDimensions(count, max(int(chosen["eps_ncv"]), count + 2) if "eps_ncv" in chosen else PETSc.DETERMINE)
    else:
        solver.setDimensions(count, min(SEARCH_SPACE, comm.allreduce(pencil.size) - len(known)), PETSc.DETERMINE)
        if not chosen:
            solver.setDeflationSpace([as_vector(row, comm) for row in known])
        is_relative = solver.getType() == SLEPc.EPS.Type.SUBSPACE  # it has no other test
        solver.setConvergenceTest(SLEPc.EPS.Conv.REL if is_relative else SLEPc.EPS.Conv.ABS)
        solver.setTolerances(tolerance if is_relative else tolerance * cut)
    return _solved(solver, pencil, count)


def _beside(pencil: Pencil, known: Array) -> Pencil:
    """Return the pencil in which some of its vectors have the eigenvalue zero. Not all of SLEPc's solvers deflate."""
    duals = known if pencil.weigh is None else pencil.weigh(known)

    def hessian(block: Array) -> Array:
        applied = pencil.hessian(block - total(block @ duals.T, pencil.comm) @ known)
        return applied - total(applied @ known.T, pencil.comm) @ duals

    return pencil._replace(hessian=hessian)


def _solver(pencil: Pencil) -> SLEPc.EPS:
    hessian, _, size, weigh, inverse, comm, _ = pencil
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(*(shell_matrix(size, action, comm) for action in (hessian, weigh) if action is not None))
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP if weigh is None else SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    if inverse is not None:
        inner = solver.getST().getKSP()
        inner.setType("preonly" if pencil.is_exact else "cg")
        inner.setTolerances(rtol=1e-9, atol=NEGLIGIBLE)
        precondition_with(inner, inverse)
    return solver


def _solved(solver: SLEPc.EPS, pencil: Pencil, count: int) -> Pairs:
    try:
        solver.solve()
        vector = as_vector(np.zeros(pencil.size), pencil.comm)
        count = min(count, solver.getConverged())
        values, vectors = np.empty(count), np.empty((count, pencil.size))
        for index in range(count):
            values[index], vectors[index] = solver.getEigenpair(index, vector).real, vector.array_r
    finally:
        solver.destroy()
    duals = vectors if pencil.weigh is None else pencil.weigh(vectors)
    return Pairs(values, vectors / np.sqrt(total(np.einsum("kn,kn->k", vectors, duals), pencil.comm))[:, None])
