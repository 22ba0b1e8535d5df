"""Points on the observed fronts, and how far a modelled front lies from them."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import cKDTree

from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.travel import NEIGHBOURS, Arrivals, Graph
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
        length = sum(counts[-1] for *_, counts in lines)
        points = []
        burns = []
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


def residuals(fronts: Fronts, arrivals: Arrivals) -> Array:
    """Return the (points,) signed distances from the fronts of the cheap model, positive where it falls short."""
    graph = arrivals.graph
    times = np.append(arrivals.times, np.inf)
    values = np.zeros(len(fronts.points))
    for burn in np.unique(fronts.burns):
        time = float(arrivals.conditions.times[burn])
        own = np.flatnonzero(fronts.burns == burn)
        crossings, outward = _crossings(graph, times, time)
        tree = cKDTree(crossings, balanced_tree=False)
        _, nearest = tree.query(fronts.points[own])
        offsets = fronts.points[own] - crossings[nearest]
        normals = _normals(tree, outward, nearest, graph.cell)
        across = np.sum(offsets * normals, axis=1)
        beside = np.hypot(*(offsets - across[:, None] * normals).T)
        lengths = np.hypot(across, np.maximum(beside - graph.cell / 2, 0))
        homes = graph.number(((fronts.points[own] - graph.corner) // graph.cell).astype(int))
        values[own] = np.where(np.where(lengths > graph.cell, times[homes] > time, across >= 0), lengths, -lengths)
    return values


def _crossings(graph: Graph, times: Array, time: float) -> tuple[Array, Array]:
    """Return the (count, 2) places at which a front cuts the lines between nodes, and those lines' outward steps.

    The last of the (nodes + 1,) times is infinite, and stands for what lies outside the graph.
    """
    reached = max(time, times.min())  # the first node stands in for a fire that is smaller than a cell
    burnt = np.flatnonzero(times <= reached)
    rows, sides = np.nonzero(times[graph.neighbours[burnt]] > reached)
    inner, outer = times[burnt[rows]], times[graph.neighbours[burnt[rows], sides]]
    shares = np.where(np.isfinite(outer), np.maximum(time - inner, 0) / (outer - inner), 0.5)
    return graph.centres[burnt[rows]] + graph.cell * shares[:, None] * NEIGHBOURS[sides], NEIGHBOURS[sides]


def _normals(crossings: cKDTree, outward: Array, chosen: Array, cell: float) -> Array:
    """Return the (chosen, 2) unit normals of a front: the mean direction of the edges that it cuts nearby."""
    apart, near = crossings.query(crossings.data[chosen], range(1, min(7, crossings.n) + 1))
    normals = np.einsum("ck,ckd->cd", np.exp(-((apart / cell) ** 2)), outward[near]) + 1e-3 * outward[chosen]
    return normals / np.hypot(*normals.T)[:, None]


def value_at(landscape: Landscape, raster: Array, points: Array) -> Array:
    """Interpolate a (rows, columns) array at (count, 2) points."""
    from scipy.ndimage import map_coordinates

    return map_coordinates(
        raster, ((points - landscape.corner) / landscape.cell - 0.5).T[::-1], order=1, mode="nearest"
    )
