"""Newton's method for a few variables within bounds and constraints, with the Hessian from one block of actions.

That block costs a reduced model about as much as a gradient or two. BFGS updates carry it from step to step.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from hdsa_fe.linalg.arrays import Array

DENSE = "dense"
#: Up to this many variables the Hessian is formed.
MOST_DENSE = 150
#: The Hessian is formed anew when a step's actual decrease is off the predicted one by more than this share.
STALE = 0.5
#: A curvature counts as at least this share of the largest.
LEAST_CURVATURE = 1e-11


def _definite(matrix: Array) -> Array:
    """Return a symmetric matrix with the magnitudes of its eigenvalues."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.maximum(np.abs(values), LEAST_CURVATURE * np.abs(values).max() or 1e-9) @ vectors.T


def box_minimum(matrix: Array, slope: Array, lower: Array, upper: Array) -> Array:
    """Minimise slope · s + ½ s · matrix · s in a box around zero, by projected Newton steps on the free entries."""
    step, value = np.zeros(len(slope)), 0.0
    for _ in range(10 * len(slope)):
        gradient = slope + matrix @ step
        free = ~(((step <= lower) & (gradient >= 0)) | ((step >= upper) & (gradient <= 0)))
        direction = np.zeros(len(slope))
        while free.any():
            factor = scipy.linalg.cho_factor(matrix[np.ix_(free, free)], check_finite=False)
            direction[:] = 0.0
            direction[free] = -scipy.linalg.cho_solve(factor, gradient[free], check_finite=False)
            blocked = ((step <= lower) & (direction < 0)) | ((step >= upper) & (direction > 0))
            if not blocked.any():
                break
            free &= ~blocked
        if not free.any():
            break
        with np.errstate(all="ignore"):
            rooms = np.where(direction > 0, upper - step, lower - step) / direction
        first = min(rooms[direction != 0].min(initial=1.0), 1.0)
        # Beyond the first bound that it meets, the clipped path may fall further.
        lengths = np.geomspace(first * (1 + 1e-12), 1.0, 8) if first < 1 else np.ones(1)
        trials = np.clip(step + lengths[:, None] * direction, lower, upper)
        values = trials @ slope + np.sum(trials @ matrix * trials, axis=1) / 2
        if not values.min() < value - 1e-14 * abs(value) and first == 1:
            break
        step = trials[values.argmin()]
        value = values.min()
    return step


def polytope_minimum(matrix: Array, slope: Array, rows: Array, sides: Array) -> Array:
    """Minimise the same under rows @ s ≤ sides, which zero keeps. That is a least distance, which NNLS finds."""
    factor = scipy.linalg.cholesky(matrix, lower=True)
    free = -scipy.linalg.cho_solve((factor, True), slope)
    normals = scipy.linalg.solve_triangular(factor, rows.T, lower=True)
    lengths = np.linalg.norm(normals, axis=0)
    size = np.sqrt(-slope @ free)
    if not size > 0 or ((excesses := rows @ free - np.maximum(sides, 0.0)) <= 0).all():
        return free
    system = np.vstack([normals, excesses / size]) / np.where(lengths > 0, lengths, 1.0)
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=30 * len(rows))[0]
    # Ill conditioning blurs that solution, but not which sides hold. So the step is solved for on those.
    held = weights > 0
    step = scipy.linalg.lstsq(rows[held], np.maximum(sides[held], 0.0), cond=1e-11)[0]
    if (along := scipy.linalg.null_space(rows[held], 1e-11)).size:
        step -= along @ np.linalg.solve(along.T @ matrix @ along, along.T @ (slope + matrix @ step))
    moves = rows @ step
    return step * (np.maximum(sides, 0.0) / np.maximum(moves, 1e-300))[moves > sides + 1e-11].min(initial=1.0)


def _step(matrix: Array, slope: Array, box: Array, inequalities: tuple[Array, Array] | None, point: Array) -> Array:
    if inequalities is None:
        return box_minimum(matrix, slope, *box)
    (rows, sides), identity = inequalities, np.eye(len(slope))
    return polytope_minimum(
        matrix, slope, np.vstack([rows, identity, -identity]), np.concatenate([sides - rows @ point, box[1], -box[0]])
    )


def dense_newton(
    evaluate: Callable[[Array], tuple[float, Array]],
    hessian: Callable[[Array], Array],
    has_stalled: Callable[[], bool],
    limits: Array,
    negligible: float,
    iterations: int,
    inequalities: tuple[Array, Array] | None = None,
) -> bool:
    """Search from zero, in a trust region. Tell whether the quadratic model's own minimum is no longer worth a step.

    Parameters
    ----------
    evaluate, hessian
        The value and the gradient at a point of order one; the (size, size) Hessian there.
    has_stalled
        Is called after each step that is taken.
    limits : (2, size)
    negligible, iterations
    inequalities
        The rows and sides of rows @ point ≤ sides, which zero keeps.
    """
    point, radius = np.zeros(limits.shape[1]), 1.0
    value, gradient = evaluate(point)
    matrix = None
    is_fresh = False
    for _ in range(iterations):
        if matrix is None:
            if not np.isfinite(matrix := hessian(point)).all():
                return False
            matrix, is_fresh = _definite(matrix), True
        step = _step(matrix, gradient, np.clip(limits - point, -radius, radius), inequalities, point)
        curved = matrix @ step
        length = np.abs(step).max()
        if not (predicted := -step @ (gradient + curved / 2)) > negligible:
            return bool(length < radius and np.isfinite(predicted))
        trial = np.clip(point + step, *limits)
        trial_value, trial_gradient = evaluate(trial)
        ratio = (value - trial_value) / predicted
        change = trial_gradient - gradient
        if ratio < 0.25 and is_fresh:
            radius = length / (2 if ratio > 0 else 4)
        elif ratio > 0.75:
            radius = max(radius, 2 * length)
        if not ratio > 0:
            matrix = matrix if is_fresh else None
            continue
        point, value, gradient, is_fresh = trial, trial_value, trial_gradient, False
        if abs(ratio - 1) > STALE or not change @ step > 0.2 * curved @ step:
            matrix = None
        else:
            update = np.outer(change, change) / (change @ step) - np.outer(curved, curved) / (curved @ step)
            matrix = _definite(matrix + update)
        if has_stalled():
            break
    return False
