"""Where to put sensors, by the reduced model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.optimization.metric import metric_of
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.penalties import Prior
from hdsa_fe.optimization.objectives.sensors import Sensors
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.selection import Linear, choose
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.surrogate import Surrogate

#: The step of a difference in a parameter, in its deviations.
STEP = 0.02
#: The most unknown directions of a decision that are kept. Each is one that all candidates together inform most.
DIRECTIONS = 200
#: A block of tangents or adjoints holds about so many numbers.
BLOCK = 2**22


def _in_parameters(
    surrogate: Surrogate, read: Callable[[Array], Array], prior: Uncertain, decision: Array, goal: Objective | None
) -> list[tuple[Array, Array]]:
    """Return the slopes and the weights at the prior's mean, and one deviation to each side in each parameter."""
    full = surrogate.problem.model
    steps = np.diag(prior.deviation.ravel())[prior.free.ravel()]
    steps = steps.reshape(-1, *prior.mean.shape)

    def outputs(values: Array) -> Array:
        checked = full.checked_parameters(values)
        states = surrogate.model.at(full, checked).predict(decision)
        return np.append(read(states), 0.0 if goal is None else goal.at(checked)(states, decision))

    found = []
    for center in np.clip([prior.mean, *(prior.mean + steps), *(prior.mean - steps)], prior.lower, prior.upper):
        lengths = [STEP if (center + STEP * step <= prior.upper).all() else -STEP for step in steps]
        with suppress(DivergenceError):
            known = outputs(center)
            slopes = np.array(
                [(outputs(center + own * step) - known) / own for own, step in zip(lengths, steps, strict=True)]
            )
            found.append(
                (slopes[:, :-1].T, np.eye(len(steps)) if goal is None else np.outer(slopes[:, -1], slopes[:, -1]))
            )
    if not found or not any(slopes.any() for slopes, _ in found):
        raise InputError(f"the reduced model ({surrogate.kind}) does not respond to the parameters; train it over them")
    return found


def _jacobian(model: ReducedModel, sensors: Sensors, decision: Array) -> Array:
    """Return the (readings, decision size) derivative of the whitened readings, by whichever solves are fewer."""
    point = model.linearize(decision)
    basis = model.basis
    count = len(sensors.values)
    require_memory(24.0 * count * len(decision), "the readings' slopes", "take fewer candidates or times")
    together = max(BLOCK // (len(sensors.space.times) * sensors.space.size), 1)
    rows = []
    for first in range(0, min(count, len(decision)), together):
        units = np.eye(min(together, min(count, len(decision)) - first), min(count, len(decision)), first)
        if len(decision) <= count:
            rows += [sensors.whitened(each if basis is None else basis.lift(each)) for each in point.tangent(units)]
        else:
            duals = map(sensors.whitened_transposed, units)
            rows += list(point.adjoint(np.array([each if basis is None else basis.restrict(each) for each in duals])))
    return np.transpose(rows) if len(decision) <= count else np.array(rows)


def _in_decision(model: ReducedModel, sensors: Sensors, prior: Prior, goal: Objective | None) -> tuple[Array, Array]:
    """Return the slopes and the weights in the directions that the candidates inform. No other can gain."""
    decisions = sensors.decisions
    slopes = _jacobian(model, sensors, center := decisions.feasible(prior.reference))
    metric = metric_of(decisions, prior.penalty_matrix)
    moved = metric.solve(slopes)
    values, vectors = np.linalg.eigh(slopes @ moved.T)
    kept = np.flatnonzero(values > 1e-10 * values.max())[-DIRECTIONS:]
    directions = (vectors[:, kept] / np.sqrt(values[kept])).T @ moved
    if goal is None:
        weights = np.array([decisions.matrices.mass @ row for row in directions]) @ directions.T
    else:
        weights = np.outer(*[directions @ ReducedProblem(model, goal).at(center).gradient] * 2)
    return vectors[:, kept] * np.sqrt(values[kept]), weights


def place_sensors(
    surrogate: Surrogate,
    candidates: ArrayLike,
    count: int,
    noise: ArrayLike,
    unknown: Uncertain | Prior,
    goal: Objective | None = None,
    *,
    times: ArrayLike | None = None,
    decision: ArrayLike | None = None,
    field: str | None = None,
    component: int | None = None,
) -> Array:
    """Return the (count,) numbers of the candidates whose readings leave the least variance. Collective.

    Parameters
    ----------
    surrogate
    candidates : (candidates, dimension)
    count
    noise : number or (candidates,)
        The standard deviation of a reading.
    unknown
        `Uncertain` parameters, whose variances count as shares of their prior's. Or the `Prior` of a decision that is
        to be estimated, whose variance is integrated.
    goal
        An objective whose variance is to be least, in the place of the unknowns'.
    times
        When the sensors read. The default is every output.
    decision
        The controls meanwhile, if parameters are unknown. The default is the optimum of training.
    field, component
        As in `Sensors`.
    """
    full = surrogate.problem.model
    count = whole_number(count, "the count of sensors")
    places = np.atleast_1d(finite_array(candidates, "the candidates"))
    if not 1 <= count <= len(places):
        raise InputError(f"the count of sensors must lie between 1 and the {len(places)} candidates, got {count}")
    if goal is not None and goal.space is not full.space:
        raise InputError("the goal was made for another model")
    moments = np.atleast_1d(full.space.times if times is None else finite_array(times, "the times"))
    sensors = Sensors(
        full, places, np.zeros((len(moments), len(places))), noise, moments, field=field, component=component
    )
    if isinstance(unknown, Uncertain):
        known: Any = surrogate.hint(unknown.mean) if decision is None else decision
        plan = full.decisions.flat((full.decisions.low + full.decisions.high) / 2 if known is None else known)
        found = _in_parameters(surrogate, sensors.whitened, unknown, plan, goal)
    elif isinstance(unknown, Prior):
        found = [_in_decision(surrogate.model, sensors, unknown, goal and goal.at(surrogate.parameters))]
    else:
        raise InputError(f"the unknown must be Uncertain parameters or a Prior, not a {type(unknown).__name__}")
    if not any(weights.any() for _, weights in found):
        raise InputError("the goal does not change with anything that the candidates could read")
    models = [Linear(_blocks(slopes, len(places)), weights) for slopes, weights in found]
    return np.array(surrogate.problem.comm.bcast(choose(models, count)))


def _blocks(slopes: Array, candidates: int) -> Array:
    """Sort (times · candidates, unknowns) slopes by candidate. Each needs no more rows than there are unknowns."""
    return np.linalg.qr(slopes.reshape(-1, candidates, slopes.shape[1]).swapaxes(0, 1)).R
