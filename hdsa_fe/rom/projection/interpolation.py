"""Empirical interpolation of coefficients that follow the parameters in other than an affine way.

Over the training range, a group's coefficients are combinations of those at a few parameters and steps, whose tensors
are projected offline. Online, least squares at a few points give the combination, and their residual checks it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping

import numpy as np
import scipy.linalg

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.layout import scramble
from hdsa_fe.rom.pieces import Piece, marks_of
from hdsa_fe.rom.projection.integrands import Evaluated
from hdsa_fe.rom.projection.monomials import Group
from hdsa_fe.rom.projection.scalars import Datum
from hdsa_fe.rom.projection.tensors import MOST_ENTRIES, coefficient, mesh_operator, projected, shape_of

#: The relative error that is aimed at, and the most that an online combination may leave.
TOLERANCE, ACCEPTED = 1e-6, 1e-3
#: The most tensors of a group with one, two or three jets. Each of the later kinds costs far more to project.
MOST_TENSORS = (300, 60, 12)
#: The coefficients are compared at about this many points, and at so many steps for each set of parameters.
SURVEYED, STEPS = 12_000, 4
#: The first count of parameters. It doubles until there are twice as many snapshots as tensors.
FIRST_COUNT = 24
#: Beside each point that the combination needs, this many more check it.
CHECKS = 3


def _at_points(group: Group, evaluated: Evaluated, data: Mapping[Datum, Array], count: int) -> Array:
    """Return the (steps or 1, terms, count) coefficients from the (count,) values of each datum."""
    found = []
    for term in group.terms:
        formula, meanings = evaluated.integrand.formula(term.coefficient)
        (values,) = formula([data[each][None] if each in data else evaluated.number(each) for each in meanings])
        found.append(np.broadcast_to(values, (evaluated.data.steps if group.timed else 1, count)))
    return np.stack(found, axis=1)


def _data_of(group: Group, evaluated: Evaluated) -> list[Datum]:
    meanings = (each for term in group.terms for each in evaluated.integrand.formula(term.coefficient)[1])
    return list(dict.fromkeys(each for each in meanings if isinstance(each, Datum)))


def _gathered(group: Group, evaluated: Evaluated, chosen: Array) -> dict[Datum, Array]:
    """Return each datum at all ranks' chosen points, in the order of their keys. Collective."""
    values = evaluated.mesh.data(evaluated.data.marks)
    data = _data_of(group, evaluated)
    rows = np.reshape([values[each][chosen] for each in data], (len(data), len(chosen)))
    return dict(zip(data, evaluated.mesh.points.gathered(chosen, rows), strict=True))


def _spanning(rows: Array, most: int) -> Array:
    """Return the numbers of the fewest (count, entries) rows that span them all, by a pivoted Cholesky factor."""
    norms = np.linalg.norm(rows, axis=1)
    units = rows / np.maximum(norms, 1e-3 * norms.max() or 1.0)[:, None]
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(units @ units.T, tol=TOLERANCE**2)
    return order[: min(rank, most)] - 1


def _telling(snapshots: Array) -> Array:
    """Return the points at which (count, terms, points) snapshots are told apart best, and some more."""
    count, _, points = snapshots.shape
    modes = np.linalg.qr(snapshots.reshape(count, -1).T)[0]
    pivots = scipy.linalg.qr(modes.T, mode="r", pivoting=True)[1][:count] % points
    leverage = np.sum(modes**2, axis=1).reshape(-1, points).sum(axis=0)
    lots = np.random.default_rng(0).uniform(size=points)
    return np.union1d(pivots, np.flatnonzero(lots < CHECKS * (leverage + count / points) / 2))


def interpolated(group: Group, at: Callable[[int], Evaluated], samples: int, varied: Collection[int]) -> Piece | None:
    """Return the piece from which `combined` works; None if that would take too many tensors. Collective.

    Parameters
    ----------
    group
    at : callable (number) -> Evaluated
        Puts one of the samples of the parameters into the forms.
    samples
        How many there are.
    varied
        The items that change with them.
    """
    evaluated = at(0)
    generator = np.random.default_rng(0)
    evaluated.load()
    points = evaluated.mesh.points
    shape = shape_of(group, evaluated)
    steps = evaluated.data.steps
    lots = (scramble(points.keys) >> np.uint64(12)) / 2**52
    chosen = np.flatnonzero(lots * evaluated.mesh.size < SURVEYED)
    (keys,) = points.gathered(chosen, points.keys[None, chosen])
    most = min(MOST_TENSORS[len(shape) - 1], 2 * MOST_ENTRIES // math.prod(shape))
    data, rows, origins, count = _gathered(group, evaluated, chosen), [], [], 0
    has_varied_data = any(set(varied) & evaluated.integrand.names.items_of(each) for each in data)
    while True:
        for sample in range(count, count := min(max(2 * count, FIRST_COUNT), samples)):
            own = at(sample)
            values = _at_points(group, own, _gathered(group, own, chosen) if has_varied_data else data, len(keys))
            taken = generator.permutation(len(values))[: STEPS if samples > FIRST_COUNT else steps]
            rows += list(values[taken])
            origins += [(sample, step) for step in taken]
        snapshots = np.array(rows)
        if not np.isfinite(snapshots).all():
            return None
        sizes = np.sqrt(np.mean(snapshots**2, axis=(0, 2)))
        sizes[sizes == 0] = 1.0
        snapshots /= sizes[:, None]
        spanning = evaluated.comm.bcast(_spanning(snapshots.reshape(len(rows), -1), most))
        if 2 * len(spanning) <= len(rows) or count == samples:
            break
    if len(spanning) == 0:
        return None
    telling = evaluated.comm.bcast(_telling(snapshots[spanning]))
    flat = snapshots[:, :, telling].reshape(len(rows), -1)
    modes, triangle = np.linalg.qr(flat[spanning].T)
    misses = np.linalg.norm(flat - flat @ modes @ modes.T, axis=1)
    if np.median(misses / np.maximum(np.linalg.norm(flat, axis=1), 1e-300)) > ACCEPTED:
        return None
    operators = []
    for sample, step in (origins[number] for number in spanning):
        (own := at(sample)).load()
        coefficients = [coefficient(term, own, step=step)[0] for term in group.terms]
        operator = mesh_operator(group.jets, coefficients, own)
        operators.append(operator if len(shape) == 1 else projected(group.jets, [operator], own)[0])
    tensors = projected(group.jets, operators, own) if len(shape) == 1 else np.array(operators)
    arrays = {"tensors": tensors, "modes": modes, "triangle": triangle, "sizes": sizes, "keys": keys[telling]}
    arrays |= {evaluated.integrand.names.of_meaning(datum): values[telling] for datum, values in data.items()}
    arrays["has_varied_data"] = np.array(int(has_varied_data))
    return Piece(arrays, marks_of(group.items - set(varied), evaluated.data.marks))


def combined(group: Group, evaluated: Evaluated, piece: Piece) -> dict[str, Array] | None:
    """Return today's `tensors` and `profiles`; None if the coefficients are no such combination. Collective.

    Only functions that the parameters have rewritten are read on the mesh.
    """
    arrays, names = piece.arrays, evaluated.integrand.names
    if not arrays["has_varied_data"]:
        data = {each: arrays[names.of_meaning(each)] for each in _data_of(group, evaluated)}
    elif (chosen := evaluated.mesh.points.located(arrays["keys"])) is not None:
        data = _gathered(group, evaluated, chosen)
    else:
        return None
    values = _at_points(group, evaluated, data, len(arrays["keys"])) / arrays["sizes"][:, None]
    values = values.reshape(len(values), -1)
    coordinates = values @ arrays["modes"]
    miss = np.linalg.norm(values - coordinates @ arrays["modes"].T)
    if not evaluated.comm.bcast(miss <= ACCEPTED * np.linalg.norm(values)):
        return None
    shares, sizes, profiles = np.linalg.svd(coordinates.T, full_matrices=False)
    kept = sizes > TOLERANCE * sizes[0]
    shares = scipy.linalg.solve_triangular(arrays["triangle"], (shares * sizes)[:, kept])
    return {"tensors": np.tensordot(shares.T, arrays["tensors"], 1), "profiles": profiles[kept]}
