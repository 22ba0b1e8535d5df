"""Parameters that change at given times.

A *history* is a structured array with a row for each *epoch*: `times` says when it begins, `values` what holds.
Whatever takes one takes plain parameters too, as a single epoch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array


def is_history(parameters: Any) -> bool:
    """Tell a history from plain parameters."""
    return isinstance(parameters, np.ndarray) and parameters.dtype.names == ("times", "values")


def history(times: ArrayLike, values: Sequence[Any]) -> Array:
    """Return the history of (epochs,) increasing times, and the parameters from each on."""
    if len(shapes := {np.shape(each) for each in values}) > 1:
        raise InputError(f"the parameters must keep their shape when they shift, but have {sorted(shapes)}")
    rows = np.empty(len(values), [("times", float), ("values", float, shapes.pop())])
    rows["times"], rows["values"] = times, values
    return rows


def epochs(parameters: Any) -> list[Any]:
    """Return the parameters of each epoch."""
    return [np.array(each) for each in parameters["values"]] if is_history(parameters) else [parameters]


def epoch_at(parameters: Any, times: ArrayLike) -> Array:
    """Return the number of the epoch that each time lies in."""
    return np.searchsorted(parameters["times"][1:] if is_history(parameters) else [], np.asarray(times), "right")


def step_epochs(parameters: Any, times: Array) -> Array:
    """Return the epoch of each step between (steps + 1,) times. A shift within a step counts at its nearer end."""
    return epoch_at(parameters, (times[1:] + times[:-1]) / 2)


def parameters_at(parameters: Any, time: float) -> Any:
    """Return the parameters that hold at a time. A simulator that asks this in each step can be replanned."""
    return epochs(parameters)[epoch_at(parameters, time)]


def from_json(content: Any) -> Array | None:
    """Return the parameters, or their history, that JSON data stand for."""
    if isinstance(content, dict):
        return history(content["times"], content["values"])
    return None if content is None else np.array(content, dtype=float)
