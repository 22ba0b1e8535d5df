"""Checks and digests of plain arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdsa_fe.errors import InputError, NotFiniteError

Array = NDArray[Any]


def finite_array(values: ArrayLike, name: str) -> Array:
    """Return a float64 copy of real, finite values, or raise an error that names them."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers") from error
    if np.ma.is_masked(values):
        raise InputError(f"missing values (masked, or equal to a fill value) in {name}")
    if not np.isfinite(array).all():
        raise NotFiniteError(f"NaN or infinite values in {name}")
    return array


def increasing_times(values: ArrayLike, name: str) -> Array:
    """Return the values as a strictly increasing vector."""
    times = np.atleast_1d(finite_array(values, name))
    if times.ndim != 1 or times.size == 0 or (np.diff(times) <= 0).any():
        raise InputError(f"{name} must be a strictly increasing list of numbers")
    return times


def uniform_step(times: Array, user: str) -> float:
    """Return the spacing of evenly spaced times; `user` names what needs them so."""
    if len(times) < 2:
        raise InputError(f"{user} needs a transient model; for a steady one use ResponseSurface or SimplifiedPhysics")
    steps = np.diff(times)
    if np.ptp(steps) > 1e-6 * steps.mean():
        raise InputError(
            f"{user} needs evenly spaced times, but these are non-uniform (steps from {steps.min():g} to "
            f"{steps.max():g}). Declare even times; snapshots that carry their own times are resampled onto them."
        )
    return float(steps.mean())


def _positions(knots: Array, points: ArrayLike) -> Array:
    position = np.interp(np.atleast_1d(points), knots, np.arange(len(knots)))
    return np.where(np.abs(position - np.round(position)) < 1e-9, np.round(position), position)


def interpolation_matrix(knots: Array, points: ArrayLike) -> Array:
    """Return the (points, knots) weights of linear interpolation, constant beyond the ends."""
    return np.maximum(0.0, 1.0 - np.abs(_positions(knots, points)[:, None] - np.arange(len(knots))))


def sparse_interpolation(knots: Array, points: ArrayLike) -> Any:
    """Return the same as a sparse matrix."""
    import scipy.sparse

    position = _positions(knots, points)
    columns = np.floor(position).astype(int)[:, None] + np.arange(2)
    weights = 1.0 - np.abs(position[:, None] - columns)
    rows, sides = np.nonzero(weights > 0)
    return scipy.sparse.csr_matrix((weights[rows, sides], (rows, columns[rows, sides])), (len(position), len(knots)))


def trapezoid_weights(points: Array) -> Array:
    """Return the weights of the trapezoid rule; a single point has weight 1."""
    if len(points) == 1:
        return np.ones(1)
    return np.convolve(np.diff(points), [0.5, 0.5])


def digest(*items: Any) -> str:
    """Return a short hash of nested arrays, numbers, strings and containers."""
    state = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray):
            state.update(f"{item.shape}{item.dtype}".encode() + item.tobytes())
        elif isinstance(item, Mapping):
            state.update(digest(*sorted(item.items(), key=lambda pair: str(pair[0]))).encode())
        elif isinstance(item, list | tuple):
            state.update(digest(*item).encode())
        else:
            state.update(item if isinstance(item, bytes) else repr(item).encode())
        state.update(b"|")
    return state.hexdigest()[:20]
