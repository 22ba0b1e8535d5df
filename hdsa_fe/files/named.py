"""An array as a file describes it, and how its axes fit a grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError, warn
from hdsa_fe.linalg.arrays import Array

#: Coordinates agree within this fraction of their least spacing, or within single precision.
AGREEMENT, SINGLE = 0.01, 3e-7


class Axis(NamedTuple):
    """A dimension's name, its kind of X, Y, Z and T if that is known, and its coordinates if there are any."""

    name: str
    kind: str
    values: Any


class Named(NamedTuple):
    """An array and its name with any groups. The rest is set where the file tells it."""

    name: str
    values: Any
    time_axis: int | None = None
    axes: tuple[Axis, ...] = ()
    is_clock: bool = False
    unit: str = ""
    alias: str = ""

    @property
    def leaf(self) -> str:
        """The name without the groups."""
        return self.name.rpartition("/")[2]


def _places(axis: Axis) -> Array | None:
    """Return an axis' coordinates, unless they only count its entries."""
    if axis.values is None or np.ma.is_masked(axis.values):
        return None
    values = np.asarray(axis.values)
    is_count = values.dtype.kind in "iu" and values[0] in (0, 1) and (np.diff(values) == 1).all()
    return None if is_count else values.astype(float)


def _order(axis: Axis, wanted: Array, is_exact: bool) -> Array | None:
    """Return the order in which an axis' entries lie at the wanted places, or at a scaled and shifted copy of those."""
    if (places := _places(axis)) is None:
        return np.arange(len(wanted))
    slack = AGREEMENT * np.diff(wanted).min()
    candidates = [places]
    if axis.kind == "X" and axis.name.lower().startswith("lon"):  # from 0 to 360, or from −180 to 180
        candidates.append((places - wanted[0] + slack) % 360 + wanted[0] - slack)
    for candidate in candidates:
        scale = 1.0 if is_exact else np.ptp(wanted) / (np.ptp(candidate) or 1.0)
        moved = candidate if is_exact else wanted[0] + scale * (candidate - candidate.min())
        order = np.argsort(moved)
        if np.abs(moved[order] - wanted).max() <= slack + SINGLE * scale * np.abs(places).max():
            return order
    return None


def on_grid(array: Array, axes: Sequence[Axis], grid: Sequence[Array], label: str) -> Array:
    """Put a (times, ...) array in a grid's order, by the coordinates and the kinds of its other axes.

    Axes beyond the grid's, such as one of fields, come first. Where the file says nothing, nothing is changed.
    """
    long = [number for number, length in enumerate(array.shape[1:]) if length > 1]
    grid = [each for each in grid if len(each) > 1]
    shape = array.shape[1:]
    choices = [
        chosen
        for chosen in itertools.permutations(long, len(grid))
        if [shape[number] for number in chosen] == list(map(len, grid))
    ]
    if not grid or not choices or not any(axes[number].kind or _places(axes[number]) is not None for number in long):
        return array
    for is_exact in (True, False):
        orders = {
            chosen: [_order(axes[number], wanted, is_exact) for number, wanted in zip(chosen, grid, strict=True)]
            for chosen in choices
        }
        if fitting := [chosen for chosen in choices if all(order is not None for order in orders[chosen])]:
            break
    else:
        names = ", ".join(axes[number].name for number in long)
        raise InputError(f"{label} lie at other coordinates ({names}) than the grid; give the grid the file's own")

    def preference(chosen: tuple[int, ...]) -> tuple[int, bool, int]:
        kinds = [axes[number].kind for number in chosen if axes[number].kind]
        return -sum(_places(axes[number]) is not None for number in chosen), kinds != sorted(kinds), -min(chosen)

    chosen = min(fitting, key=preference)
    names = ", ".join(axes[number].name for number in chosen)
    if not is_exact:
        text = "are a scaled or shifted copy of the grid's, and are taken as those, in rising order"
        warn("other_coordinates", f"the coordinates ({names}) of {label} {text}")
    elif list(chosen) != sorted(chosen) and tuple(sorted(chosen)) in fitting:
        warn("transposed_grid", f"{label} fit the grid either way round; its axes are taken as ({names})")
    for number, order in zip(chosen, orders[chosen], strict=True):
        array = array.take(order, axis=number + 1)  # type: ignore[arg-type]
    return np.moveaxis(array, [number + 1 for number in chosen], range(-len(chosen), 0))
