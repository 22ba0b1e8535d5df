"""The cheap model's discrepancy from a full run, as a factor on the time that the fire needs to reach each cell.

On patchy fuel a front's place is far from linear in anything, so a run's residuals less the cheap model's hold only at
that run. Travel times are nearly linear. With their factors the cheap fronts lie on the run's, and move on through the
fuel that is really there.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

from hdsa_fe.applications.wildfire.spread.travel import Arrivals
from hdsa_fe.linalg.arrays import Array

#: The fronts are matched to this share of a cell, and the time across one cell is wrong by about this share.
MATCH, LOCAL_ERROR = 0.03, 0.3


def _across_a_cell(arrivals: Arrivals) -> Array:
    """Return the (nodes,) seconds in which the front advances by one cell."""
    times = np.append(arrivals.times, np.inf)
    earlier = times[arrivals.graph.neighbours].reshape(-1, 2, 2).min(axis=2)
    own = np.where(np.isfinite(arrivals.times), arrivals.times, 0.0)
    spans = np.hypot(*np.maximum(own[:, None] - earlier, 0).T)
    return np.maximum(spans, np.quantile(spans[spans > 0], 0.02) if spans.any() else 1.0)


def pace(arrivals: Arrivals, distances: Array) -> Array:
    """Return the smoothest (nodes,) factors on the travel times that give a run's (times, nodes) signed distances."""
    graph = arrivals.graph
    burn_ages = arrivals.conditions.times - arrivals.conditions.start
    is_reached = np.append(np.isfinite(arrivals.times), False)
    spans = _across_a_cell(arrivals)
    ages = np.where(is_reached[:-1], arrivals.times - arrivals.conditions.start, 0.0)
    first, sides = np.nonzero(is_reached[:-1, None] & is_reached[graph.neighbours[:, ::2]])
    pairs = np.column_stack([first, graph.neighbours[first, 2 * sides]])
    pair_spans = spans[pairs].max(axis=1)

    def rows(nodes: Array, weights: Array) -> sparse.csr_matrix:
        pointers = 2 * np.arange(len(nodes) + 1)
        return sparse.csr_matrix((weights.ravel(), nodes.ravel(), pointers), (len(nodes), graph.size))

    steepness = np.maximum(ages[pairs].mean(axis=1) / pair_spans, 1) / LOCAL_ERROR
    roughness = rows(pairs, np.outer(steepness, [1, -1]))
    burns, cut = np.nonzero(np.diff(distances[:, pairs] < 0, axis=2)[..., 0])
    ends = np.abs(distances[burns[:, None], pairs[cut]])
    scales = 1 / (MATCH * pair_spans[cut])
    fronts = rows(pairs[cut], ends[:, ::-1] / ends.sum(axis=1, keepdims=True) * ages[pairs[cut]] * scales[:, None])
    # The last term only settles the cells that no front is joined to.
    matrix = fronts.T @ fronts + roughness.T @ roughness + 1e-3 * sparse.identity(graph.size)
    misses = burn_ages[burns] * scales - fronts @ np.ones(graph.size)
    factors = 1 + scipy.sparse.linalg.spsolve(matrix.tocsc(), fronts.T @ misses)

    # Islands and spurs that only one model has would be fronts too.
    limits = burn_ages[:, None] + np.clip(distances / graph.cell, -1, 1) * spans.min()
    earliest = np.where(distances >= 0, limits, 0.0).max(axis=0)
    latest = np.where(distances < 0, limits, np.inf).min(axis=0)
    has_travelled = ages > spans.min()
    corrected = np.clip(factors * ages, earliest, np.maximum(latest, earliest))
    return np.where(has_travelled, corrected / np.where(has_travelled, ages, 1.0), 1.0)
