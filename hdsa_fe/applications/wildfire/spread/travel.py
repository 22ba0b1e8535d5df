"""The cheap fire model: the least travel time along a graph of cells, with its derivatives along the fastest paths.

It has the full model's spread rates, but no wind of the fire's own making.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import dijkstra

from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.fuels import Fuel
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

#: The front's normals at which rates are known, from the wind's direction. A long fire needs most near its flanks.
NORMALS = np.radians([0, 35, -35, 62, -62, 78, -78, 90, -90, 108, -108, 140, -140, 180]).astype(np.float32)
#: Edges reach this many cells in every direction, and the second number within the third, in radians, of the wind.
REACH, FAR_REACH, SECTOR = 2, 5, 1.0
NEIGHBOURS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
BYTES_PER_NODE = 12_000
#: The full model's cells and its own wind slow a fire's head by about this factor.
HEAD = 0.87
#: In m/s, the rate in what does not burn.
STILL = 1e-7
#: The step of a difference in the adjustments, in their own units.
STEPS = np.array(Adjustments(*[1e-3] * 8)._replace(wind_direction=0.05, veering=0.05))


def _steps(headings: Array) -> Array:
    """Return the (count, 2) columns and rows that edges span, given the directions in which the wind blows."""
    span = range(-FAR_REACH, FAR_REACH + 1)
    steps = [(x, y) for x in span for y in span if math.gcd(x, y) == 1]
    # The widest gaps between those directions lie beside the axes.
    steps += [step for far in (9, -9) for near in (1, -1) for step in ((far, near), (near, far))]
    found = np.array(steps)
    is_downwind = np.cos(np.arctan2(found[:, 1], found[:, 0])[:, None] - headings).max(axis=1) > np.cos(SECTOR)
    return found[is_downwind | (np.abs(found).max(axis=1) <= REACH)]


def _crossed(step: Array) -> tuple[Array, Array]:
    """Return the (count, 2) cells that an edge crosses, from its start, and its (count,) lengths in them."""
    cuts = np.unique(np.concatenate([[0, 1], *((np.arange(abs(part)) + 0.5) / abs(part) for part in step)]).round(9))
    middles = (cuts[1:] + cuts[:-1]) / 2
    return np.rint(middles[:, None] * step).astype(int), np.diff(cuts) * np.hypot(*step)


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
        self.cell, self.corner = landscape.cell, np.array(landscape.corner)
        rows, columns = np.nonzero(inside)
        require_memory(BYTES_PER_NODE * len(rows), "the fire's graph", "choose larger cells, or leave out late burns")
        self.places = np.column_stack([columns, rows])
        self.centres, self.size = self.corner + self.cell * (self.places + 0.5), len(rows)
        self._numbers = np.full(np.add(inside.shape, 2), -1)
        self._numbers[rows + 1, columns + 1] = np.arange(self.size)
        self.neighbours = self.number(self.places[:, None] + NEIGHBOURS)
        self.fuel = Fuel(landscape.fuel[inside], moisture)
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
        crossings = [_crossed(step) for step in self.steps]
        most = max(len(lengths) for _, lengths in crossings)
        cells = np.zeros((self.size, len(self.steps), most), dtype=np.int32)
        lengths, ends = np.zeros(cells.shape[1:], dtype=np.float32), np.empty(cells.shape[:2], dtype=np.int32)
        burns = np.append(self.fuel.base_rate > 0, False)
        for index, (offsets, own) in enumerate(crossings):
            crossed = self.number(self.places[:, None] + offsets)
            ends[:, index] = np.where(burns[crossed].all(axis=1), crossed[:, -1], -1)
            cells[:, index, : len(own)], lengths[index, : len(own)] = crossed + index * self.size, own * self.cell
        exists = ends >= 0
        step_of = np.nonzero(exists)[1]
        counted = lengths[step_of] > 0
        pointers = np.append(0, np.cumsum(counted.sum(axis=1)))
        parts = lengths[step_of][counted], cells[exists][counted], pointers
        self.paths = sparse.csr_matrix(parts, (len(step_of), len(self.steps) * self.size))
        self.ends, self.pointers = ends[exists], np.append(0, np.cumsum(exists.sum(axis=1)))
        self._edge_of = np.cumsum(exists).reshape(exists.shape) - 1
        self._step_at = np.zeros((19, 19), dtype=int)
        self._step_at[tuple(self.steps.T)] = np.arange(len(self.steps))

    def edges(self, starts: Array, ends: Array) -> Array:
        """Return the numbers of the edges between nodes."""
        return self._edge_of[starts, self._step_at[tuple((self.places[ends] - self.places[starts]).T)]]


class _Rates:
    """The spread in each node, at the wind that blows when the fire gets there."""

    def __init__(self, graph: Graph, conditions: Conditions, moments: Array) -> None:
        own, (speeds, self.heading) = conditions.adjustments, conditions.polar_wind(moments)
        wind, slope = graph.fuel.drifts(np.array([speeds * graph.reduction, 0 * speeds]), graph.terrain)
        factor, self.flanking = np.exp(own.spread_rate), own.flanking
        self.base = factor * np.exp(own.backing) * graph.fuel.base_rate + STILL
        self.wind, self.slope = HEAD * factor * wind[0], HEAD * factor * np.hypot(*slope)
        self.uphill = np.arctan2(slope[1], slope[0]) - self.heading

    def normal(self, normals: Array, nodes: Array | slice = slice(None)) -> Array:
        """Return the front's rate in some nodes, for normals whose angles count from the wind."""

        def drift(angles: Array) -> Array:
            along = np.cos(angles)
            return (along + np.sqrt(along**2 + self.flanking**2 * np.maximum(1 - along**2, 0))) / 2

        by_slope = self.slope[nodes] * drift(normals - self.uphill[nodes])
        return self.base[nodes] + self.wind[nodes] * drift(normals) + by_slope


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

    Attributes
    ----------
    times : (nodes,)
        Infinite where it never gets.
    """

    def __init__(self, graph: Graph, conditions: Conditions, moments: Array, ignition: Array, radius: float) -> None:
        self.graph, self.conditions, self._moments, self._ignition = graph, conditions, moments, ignition
        self._rates, self._radius = _Rates(graph, conditions, moments), radius
        self._normal = self._rates.normal(NORMALS[:, None])
        # The time along a direction d is the largest of n·d / R(n) over the normals n.
        angles = (NORMALS[:, None] + self._rates.heading).astype(np.float32)
        by_x, by_y = (np.array([np.cos(angles), np.sin(angles)]) / self._normal).astype(np.float32)
        slowness = np.array([(math.cos(angle) * by_x + math.sin(angle) * by_y).max(axis=0) for angle in graph.angles])
        offsets = np.hypot(*(graph.centres - ignition).T) - radius * (1 + conditions.adjustments.ignition_radius)
        burning = np.flatnonzero(graph.fuel.base_rate > 0)
        self._seeds = burning[offsets[burning] <= max(1.5 * graph.cell, offsets[burning].min())]
        lit = self._lit(conditions, self._rates, ignition)
        weights = np.append(graph.paths @ slowness.ravel(), lit - lit.min() + 1)
        pointers = np.append(graph.pointers, len(weights))
        matrix = sparse.csr_matrix((weights, np.append(graph.ends, self._seeds), pointers), (graph.size + 1,) * 2)
        times, self._parents = dijkstra(matrix, indices=graph.size, return_predecessors=True)
        self._ages = times[:-1] + lit.min() - 1
        self.times = self._ages + conditions.start

    def _lit(self, conditions: Conditions, rates: _Rates, ignition: Array) -> Array:
        """Return the times from the first disc to the nodes around it. They are negative within it."""
        x, y = (self.graph.centres[self._seeds] - ignition).T
        angles, radius = NORMALS[:, None] + rates.heading[self._seeds], self._radius
        ahead = x * np.cos(angles) + y * np.sin(angles) - radius * (1 + conditions.adjustments.ignition_radius)
        return (ahead / rates.normal(NORMALS[:, None], self._seeds)).max(axis=0)

    @cached_property
    def slopes(self) -> Array:
        """The (nodes, 2 + adjustments) derivatives of the times in the ignition and the adjustments."""
        graph, conditions, parents = self.graph, self.conditions, self._parents[:-1]
        reached = np.flatnonzero((parents >= 0) & (parents < graph.size))
        paths = graph.paths[graph.edges(parents[reached], reached)]
        steps, nodes = np.divmod(paths.indices, graph.size)
        directions = (graph.angles[steps] - self._rates.heading[nodes]).astype(np.float32)
        normals = NORMALS[(np.cos(directions - NORMALS[:, None]) / self._normal[:, nodes]).argmax(axis=0)].astype(float)

        def costs(conditions: Conditions, rates: _Rates, ignition: Array, moves_edges: bool = True) -> Array:
            """Return each node's time from its parent."""
            found = np.zeros(graph.size + 1)
            found[self._seeds] = self._lit(conditions, rates, ignition) + conditions.start
            found[reached] = 0.0
            if moves_edges:
                slowness = np.cos(graph.angles[steps] - rates.heading[nodes] - normals) / rates.normal(normals, nodes)
                found[reached] = np.add.reduceat(paths.data * slowness, paths.indptr[:-1]) if len(reached) else 0.0
            return found

        usual = {moves: costs(conditions, self._rates, self._ignition, moves) for moves in (False, True)}
        columns = [costs(conditions, self._rates, self._ignition + step, False) - usual[False] for step in np.eye(2)]
        for name, step, change in zip(Adjustments._fields, STEPS, np.diag(STEPS), strict=True):
            changed = replace(conditions, adjustments=Adjustments(*conditions.adjustments + change))
            moves = not name.startswith("ignition")
            rates = _Rates(graph, changed, self._moments) if moves else self._rates
            columns.append((costs(changed, rates, self._ignition, moves) - usual[moves]) / step)
        # Each turn doubles the number of ancestors that a node's sum covers.
        sums, above = np.column_stack(columns), np.where(self._parents < 0, graph.size, self._parents)
        while (above < graph.size).any():
            sums, above = sums + sums[above], above[above]
        return sums[:-1]
