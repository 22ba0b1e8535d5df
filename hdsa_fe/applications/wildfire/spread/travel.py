"""The cheap fire model: the least travel time along a graph of cells.

It has the full model's spread rates, but no wind of the fire's own making.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import dijkstra

from hdsa_fe.applications.wildfire.spread.conditions import Conditions
from hdsa_fe.applications.wildfire.spread.fuels import Fuel
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

#: The front's normals at which rates are known, from the wind's direction. A long fire needs most near its flanks.
NORMALS = np.radians([0, 35, -35, 62, -62, 78, -78, 90, -90, 108, -108, 140, -140, 180]).astype(np.float32)
#: Edges reach this many cells in every direction, and the second number within the third, in radians, of the wind.
REACH, FAR_REACH, SECTOR = 2, 5, 1.0
NEIGHBOURS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
BYTES_PER_NODE = 20_000
#: The full model's cells and its own wind slow a fire's head by about this factor.
HEAD = 0.87
#: In m/s, the rate in what does not burn.
STILL = 1e-7
#: An edge lies this share of a cell ahead of its nodes, since a level set enters a cell at that cell's rate.
AHEAD = 0.25


def _steps(headings: Array) -> Array:
    """Return the (count, 2) columns and rows that edges span, given the directions in which the wind blows."""
    span = range(-FAR_REACH, FAR_REACH + 1)
    steps = [(x, y) for x in span for y in span if math.gcd(x, y) == 1]
    # The widest gaps between those directions lie beside the axes.
    steps += [step for far in (9, -9) for near in (1, -1) for step in ((far, near), (near, far))]
    found = np.array(steps)
    is_downwind = np.cos(np.arctan2(found[:, 1], found[:, 0])[:, None] - headings).max(axis=1) > np.cos(SECTOR)
    return found[is_downwind | (np.abs(found).max(axis=1) <= REACH)]


@cache
def _crossed(columns: int, rows: int) -> tuple[Array, Array]:
    """Return the (count, 2) cells under an edge, from its start, and its (count,) lengths in them. Its end is last.

    An edge is a strip one cell wide. A line would slip between slow cells, where no front of the full model can.
    """
    step = np.array([columns, rows])
    along = (np.arange(200) + 0.5) / 200 + AHEAD / np.abs(step).max()
    length = np.hypot(*step)
    across = (np.arange(21) - 10) / 21
    samples = along[:, None, None] * step + across[:, None] * np.array([-step[1], step[0]]) / length
    cells, counts = np.unique(np.rint(samples).astype(int).reshape(-1, 2), axis=0, return_counts=True)
    order = np.argsort((cells == step).all(axis=1), kind="stable")
    return cells[order], length * counts[order] / counts.sum()


class Graph:
    """Some cells of a landscape, and the straight edges between them.

    Parameters
    ----------
    landscape
    inside : (rows, columns)
        Which cells.
    moisture, wind_reduction
        As in `FirePhysics`.
    headings : (count,)
        The directions in which the wind may blow. The edges are finest there.
    """

    def __init__(
        self, landscape: Landscape, inside: Array, moisture: float, wind_reduction: bool, headings: Array
    ) -> None:
        self.cell = landscape.cell
        self.corner = np.array(landscape.corner)
        rows, columns = np.nonzero(inside)
        require_memory(BYTES_PER_NODE * len(rows), "the fire's graph", "choose larger cells, or leave out late burns")
        self.places = np.column_stack([columns, rows])
        self.centres = self.corner + self.cell * (self.places + 0.5)
        self.size = len(rows)
        self._numbers = np.full(np.add(inside.shape, 2), -1)
        self._numbers[rows + 1, columns + 1] = np.arange(self.size)
        self.neighbours = self.number(self.places[:, None] + NEIGHBOURS)
        self.categories, self.moisture = landscape.fuel[inside], moisture
        self.fuel = Fuel(self.categories, moisture)
        self.reduction = self.fuel.wind_reduction if wind_reduction else np.ones(self.size)
        self.terrain = np.array([each[inside] for each in np.gradient(landscape.elevation, self.cell)[::-1]])
        self.steps = _steps(headings)
        self.angles = np.arctan2(self.steps[:, 1], self.steps[:, 0])
        self._join()

    def number(self, places: Array) -> Array:
        """Return the nodes at (..., 2) columns and rows, or -1."""
        columns, rows = np.moveaxis(np.clip(places + 1, 0, np.array(self._numbers.shape[::-1]) - 1), -1, 0)
        return self._numbers[rows, columns]

    def _join(self) -> None:
        """Find the edges, and the matrix that sums (steps, nodes) slownesses into their travel times."""
        crossings = [_crossed(*step) for step in self.steps.tolist()]
        most = max(len(lengths) for _, lengths in crossings)
        cells = np.zeros((self.size, len(self.steps), most), dtype=np.int32)
        lengths = np.zeros(cells.shape[1:], dtype=np.float32)
        ends = np.empty(cells.shape[:2], dtype=np.int32)
        burns = np.append(self.fuel.base_rate > 0, False)
        for index, (offsets, own) in enumerate(crossings):
            crossed = self.number(self.places[:, None] + offsets)
            ends[:, index] = np.where(burns[crossed].all(axis=1), crossed[:, -1], -1)
            cells[:, index, : len(own)] = crossed + index * self.size
            lengths[index, : len(own)] = own * self.cell
        exists = ends >= 0
        step_of = np.nonzero(exists)[1]
        counted = lengths[step_of] > 0
        pointers = np.append(0, np.cumsum(counted.sum(axis=1)))
        parts = lengths[step_of][counted], cells[exists][counted], pointers
        self.paths = sparse.csr_matrix(parts, (len(step_of), len(self.steps) * self.size))
        self.ends, self.pointers = ends[exists], np.append(0, np.cumsum(exists.sum(axis=1)))


def _slownesses(graph: Graph, conditions: Conditions, moments: Array) -> Array:
    """Return the (2, normals, nodes) normals over the front's rates, in the wind at the nodes' moments."""
    own = conditions.adjustments
    speeds, heading = conditions.polar_wind(moments)
    fuel = Fuel(graph.categories, conditions.moisture(graph.moisture))
    wind, slope = fuel.drifts(np.array([speeds * graph.reduction, 0 * speeds]), graph.terrain)
    angles = NORMALS[:, None] + heading.astype(np.float32)

    def drift(along: Array) -> Array:
        return (along + np.sqrt(along**2 + own.flanking**2 * np.maximum(1 - along**2, 0))) / 2

    uphill = np.cos(angles - np.arctan2(slope[1], slope[0]).astype(np.float32))
    driven = wind[0] * drift(np.cos(NORMALS[:, None])) + np.hypot(*slope) * drift(uphill)
    rates = np.exp(own.spread_rate) * (np.exp(own.backing) * fuel.base_rate + HEAD * driven) + STILL
    return np.array([np.cos(angles), np.sin(angles)]) / rates.astype(np.float32)


class Arrivals:
    """When a fire reaches each node.

    Parameters
    ----------
    graph, conditions
    moments : (nodes,)
        Roughly those times. They only select the wind.
    ignition : (2,)
    radius
        Of the first disc, before its adjustment.
    pace : (nodes,)
        Factors on the times from the start.

    Attributes
    ----------
    times : (nodes,)
        Infinite where it never gets.
    """

    def __init__(
        self,
        graph: Graph,
        conditions: Conditions,
        moments: Array,
        ignition: Array,
        radius: float,
        pace: Array | float = 1.0,
    ) -> None:
        self.graph, self.conditions = graph, conditions
        by_x, by_y = _slownesses(graph, conditions, moments)
        # The time along a direction d is the largest of n·d / R(n) over the normals n.
        slowness = np.array([(math.cos(angle) * by_x + math.sin(angle) * by_y).max(axis=0) for angle in graph.angles])
        radius *= 1 + conditions.adjustments.ignition_radius
        offsets = graph.centres - ignition
        burning = np.flatnonzero(graph.fuel.base_rate > 0)
        gaps = np.hypot(*offsets[burning].T) - radius
        seeds = burning[gaps <= max(graph.cell, gaps.min())]
        (x, y), by_x, by_y = offsets[seeds].T, by_x[:, seeds], by_y[:, seeds]
        lit = (x * by_x + y * by_y - radius * np.hypot(by_x, by_y)).max(axis=0)
        # Within the disc these times are negative, but a slow cell there must give no head start to its neighbours.
        weights = np.append(graph.paths @ slowness.ravel(), np.maximum(lit, 0) + 1)
        pointers = np.append(graph.pointers, len(weights))
        matrix = sparse.csr_matrix((weights, np.append(graph.ends, seeds), pointers), (graph.size + 1,) * 2)
        ages = dijkstra(matrix, indices=graph.size)[:-1] - 1
        ages[seeds[lit < 0]] = lit[lit < 0]
        self.times = pace * ages + conditions.start
