"""Points on the observed fronts, and how far a modelled front lies from them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import cKDTree

from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.travel import NEIGHBOURS, Arrivals
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.observation import on_grid

#: Points lie this many cells apart, plus this share of their distance from the fire's origin.
CLOSEST, THINNING = 1.0, 0.1
FEWEST_POINTS, MOST_POINTS = 16, 400


def outlines(distance: Array, landscape: Landscape) -> list[Array]:
    """Return the (points, 2) lines of a (rows, columns) signed distance's front. The map's edge is none."""
    import contourpy

    return list(contourpy.contour_generator(*landscape.axes, distance, line_type="Separate").lines(0.0))  # type: ignore[arg-type]


class Fronts:
    """Points along the fronts of some burns. They lie closest near the origin, of which they say most.

    Parameters
    ----------
    landscape
    distances : (burns, rows, columns)
    chosen
        The numbers of those that get points.
    origin : (2,)

    Attributes
    ----------
    points : (points, 2)
    burns : (points,)
        The number of each one's burn.
    """

    def __init__(self, landscape: Landscape, distances: Array, chosen: Array, origin: Array) -> None:
        from scipy.ndimage import binary_fill_holes

        self.landscape, lines = landscape, []
        for burn, distance in zip(chosen, distances[chosen], strict=True):
            # Islands within a burn are mapped or not as it happens.
            whole = np.where(binary_fill_holes(distance < 0), -np.abs(distance), distance)
            for line in outlines(whole, landscape):
                spacing = CLOSEST * landscape.cell + THINNING * np.hypot(*(line[1:] - origin).T)
                lines.append((burn, line, np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T) / spacing))))
        length, points, burns = sum(counts[-1] for *_, counts in lines), [], []
        stride = np.clip(1.0, length / MOST_POINTS, length / FEWEST_POINTS)
        for burn, line, counts in lines:
            wanted = np.arange(stride / 2, counts[-1], stride)
            points += [np.column_stack([np.interp(wanted, counts, column) for column in line.T])]
            burns += [burn] * len(wanted)
        self.points, self.burns = np.vstack(points), np.array(burns)

    def reader(self, indices: Array) -> sparse.csr_matrix:
        """Return the (points, cells) matrix that interpolates from some cells of the flattened landscape."""
        (matrix,) = on_grid(self.landscape.axes[::-1], slice(None), self.points[:, ::-1])
        return sparse.csr_matrix(sparse.csc_matrix(matrix)[:, indices])


class Residuals:
    """The signed distances of the points from the fronts of the cheap model, positive where it falls short.

    Attributes
    ----------
    values : (points,)
    """

    def __init__(self, fronts: Fronts, arrivals: Arrivals) -> None:
        graph, self._arrivals, count = arrivals.graph, arrivals, len(fronts.points)
        times, neighbours = np.append(arrivals.times, np.inf), graph.neighbours
        self.values = np.zeros(count)
        self._nodes, self._factors = np.zeros((2, count), dtype=int), np.zeros((2, count))
        for burn in np.unique(fronts.burns):
            time, own = float(arrivals.conditions.times[burn]), np.flatnonzero(fronts.burns == burn)
            # The first node stands in for a fire that is smaller than a cell.
            burnt = np.flatnonzero(times <= max(time, times.min()))
            rows, sides = np.nonzero(times[neighbours[burnt]] > max(time, times.min()))
            inner, outer = burnt[rows], neighbours[burnt[rows], sides]
            shares, factors = _crossing(times, inner, outer, time)
            crossings = graph.centres[inner] + graph.cell * shares[:, None] * NEIGHBOURS[sides]
            _, nearest = cKDTree(crossings, balanced_tree=False).query(fronts.points[own])
            offsets = fronts.points[own] - crossings[nearest]
            normals = _normals(crossings, NEIGHBOURS[sides], nearest, graph.cell)
            across = np.sum(offsets * normals, axis=1)
            beside = offsets - across[:, None] * normals
            beside *= np.maximum(1 - graph.cell / 2 / np.maximum(np.hypot(*beside.T), 1e-9), 0)[:, None]
            gaps = across[:, None] * normals + beside
            lengths = np.maximum(np.hypot(*gaps.T), 1e-9)
            homes = graph.number(((fronts.points[own] - graph.corner) // graph.cell).astype(int))
            signs = np.where(lengths > graph.cell, np.where(times[homes] > time, 1, -1), np.where(across < 0, -1, 1))
            self.values[own] = signs * lengths
            pulls = -signs * np.sum(gaps * NEIGHBOURS[sides[nearest]], axis=1) / lengths * graph.cell
            self._nodes[:, own] = inner[nearest], outer[nearest]
            self._factors[:, own] = pulls * factors[:, nearest]

    @cached_property
    def slopes(self) -> Array:
        """The (points, 2 + adjustments) derivatives in the ignition and the adjustments."""
        return np.einsum("kp,kpv->pv", self._factors, self._arrivals.slopes[self._nodes])


def _crossing(times: Array, inner: Array, outer: Array, time: float) -> tuple[Array, Array]:
    """Return how far the front is from burnt nodes to their neighbours, and the (2, count) slopes in their times."""
    is_open = np.isfinite(times[outer])
    spans = np.where(is_open, times[outer] - times[inner], np.inf)
    shares = np.maximum(time - times[inner], 0) / spans
    return np.where(is_open, shares, 0.5), np.array([shares - 1, -shares]) / spans


def _normals(crossings: Array, outward: Array, chosen: Array, cell: float) -> Array:
    """Return the (chosen, 2) unit normals of a front: the mean direction of the edges that it cuts nearby."""
    squares = np.sum((crossings[chosen, None] - crossings) ** 2, axis=2)
    normals = np.exp(-squares / cell**2) @ outward + 1e-3 * outward[chosen]
    return normals / np.hypot(*normals.T)[:, None]


def value_at(landscape: Landscape, raster: Array, points: Array) -> Array:
    """Interpolate a (rows, columns) array at (count, 2) points."""
    from scipy.ndimage import map_coordinates

    return map_coordinates(
        raster, ((points - landscape.corner) / landscape.cell - 0.5).T[::-1], order=1, mode="nearest"
    )
