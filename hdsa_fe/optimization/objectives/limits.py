"""Limits on the state. They are added to an objective, but add nothing to its value."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import largest, total
from hdsa_fe.optimization.multipliers import Multipliers
from hdsa_fe.optimization.objectives.base import Objective, Stateless, Sum, Summand
from hdsa_fe.spaces.parameters import Joint

#: The default tolerance, as a fraction of the span of what is limited; the least span, as a fraction of its size.
TOLERANCE, LEAST_SPAN = 1e-3, 0.01


class Breach(NamedTuple):
    """The most by which a run passes a limit, that limit's tolerance, and the words that name it."""

    excess: float = 0.0
    tolerance: float = 1.0
    name: str = ""

    @property
    def violation(self) -> float:
        """The excess in tolerances. The limit is broken beyond 1."""
        return self.excess / self.tolerance

    def __str__(self) -> str:
        return f"{self.name} by {self.excess:.3g}, where the tolerance is {self.tolerance:.2g}"


class Limit(Stateless):
    """lower ≤ u ≤ upper at every node and time. Add it to an objective: ``tracking + Limit(model, upper=1.1)``.

    Parameters
    ----------
    limited
        The model. Or a `Functional`, whose form is then limited at each of its times, as a mean or an outflow can be.
        Or a `Cost`, whose value is then limited, such as a peak or a total.
    lower, upper : number, (local entries,) or (times, local entries)
        For this rank's entries of the field. Infinite values leave a node or a component free.
    field
        Its name, if there are several.
    times : (times,), optional
        The default is every output.
    tolerance
        By how much a full run may pass it. The default is a thousandth of the range of its values within the limit,
        or for a `Functional` or a `Cost` of the larger side.
    """

    quadratic = False
    keeps_its_sign = True

    def __init__(
        self,
        limited: FullModel | Objective,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        field: str | None = None,
        times: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> None:
        self._inner = limited if isinstance(limited, Objective) else None
        if self._inner is not None:
            if isinstance(limited, Stateless) or field is not None or times is not None:
                raise InputError(
                    "a Limit of an objective takes a single Functional or Cost, and neither field nor times"
                )
            times = self._inner.times
        ones = np.ones(len(limited.space.times)) if times is None else None
        super().__init__(limited, times=times, weights=ones)  # type: ignore[arg-type]
        self.has_cheap_hessian = self._inner is None
        if tolerance is not None and not 0 < tolerance < np.inf:
            raise InputError(f"a limit's tolerance must be positive, got {tolerance}")
        self.tolerance, self._is_active = tolerance, False
        if self._inner is None:
            self._select(field)
            self._comm, size = self.space.comm, self.support.stop - self.support.start
        else:
            self.fields, self.sees_decision = self._inner.fields, self._inner.sees_decision
            self.spans_times = self._inner.spans_times
            self._comm = MPI.COMM_SELF
            size = 1
            self._name = f"the limit on the {type(limited).__name__}"
        with collective(self.space.comm):
            sides = self._side(lower, -np.inf, size), self._side(upper, np.inf, size)
            if not (sides[0] <= sides[1]).all():
                raise InputError("a limit's lower side must not exceed its upper, and neither may be NaN")
        self.multipliers = Multipliers(*sides, np.broadcast_to(0.0, sides[0].shape))
        self._limited = np.isfinite(sides).any(axis=0)
        self.count = int(total(self._limited.sum(), self._comm))
        if not self.count:
            raise InputError("a limit needs a finite lower or upper side")
        self._size = largest(np.nan_to_num(sides, posinf=0.0, neginf=0.0), self._comm)
        if self._inner is not None and not self._size and tolerance is None:
            raise InputError(f"a limit of zero on a {type(limited).__name__} has no scale; give its tolerance")

    def _select(self, field: str | None) -> None:
        if field is None and len(self.space.fields) > 1:
            raise InputError(f"say which field is limited; the fields are {self.space.names}")
        self.fields = self.space.fields_named(field)
        (chosen,) = self.space.fields[self.fields]
        if not chosen.is_nodal:
            raise InputError(f"the entries of {chosen.name!r} are no values at nodes; limit a Functional of it instead")
        self._name = f"the limit on {chosen.name!r}"

    def _side(self, values: ArrayLike | None, default: float, size: int) -> Array:
        shape = len(self.times), size
        try:
            side = np.asarray(default if values is None else values, dtype=float)
            return np.broadcast_to(side if self._inner is None else side.reshape(-1, 1), shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"a limit's sides must be numbers, or fit (times, local entries) = {shape}") from error

    def at(self, parameters: Array | None) -> Self:
        other = copy.copy(self)
        other._inner = self._inner and self._inner.at(parameters)
        return other

    def widened(self, joint: Joint) -> Objective:
        other: Any = super().widened(joint)
        other._inner = self._inner and self._inner.widened(joint)
        return other

    @property
    def has_peaks(self) -> bool | None:
        return self._inner is not None and self._inner.has_peaks

    @property
    def _spanning(self) -> Objective | None:
        """The limited objective, if it takes all times at once."""
        return self._inner if self.spans_times else None

    def sample(self, trajectories: Array) -> Array:
        return self._spanning.sample(trajectories) if self._spanning else super().sample(trajectories)

    def with_inputs(self, states: Array, decision: Array | None) -> Array:
        return self._spanning.with_inputs(states, decision) if self._spanning else super().with_inputs(states, decision)

    def spread_apart(self, duals: Array) -> tuple[Array, Array | float]:
        return self._spanning.spread_apart(duals) if self._spanning else super().spread_apart(duals)

    def marks(self) -> list[str]:
        return [] if self._inner is None else self._inner.marks()

    def fingerprint(self, state: Array, decision: Array) -> Array:
        sides = np.nan_to_num([self.multipliers.lower, self.multipliers.upper], posinf=0.0, neginf=0.0)
        sums = total([*sides.sum(axis=(1, 2)), *np.square(sides).sum(axis=(1, 2))], self._comm)
        return np.concatenate([sums, self.times if self._inner is None else self._inner.fingerprint(state, decision)])

    def coefficients(self) -> bytes:
        return b"" if self._inner is None else self._inner.coefficients()

    def state_summands(self) -> list[Summand]:
        return [Summand(1.0, self)] if self._is_active else []

    def augmented(self, multipliers: Multipliers) -> Self:
        """Return the limit as a term of the augmented Lagrangian. Collective.

        :meta private:
        """
        other = copy.copy(self)
        other.multipliers = multipliers
        other._is_active = multipliers.penalty > 0 or largest(multipliers.values, self._comm) > 0
        return other

    def _quantities(self, rows: Array, samples: Sequence[int]) -> Array:
        return rows if self._inner is None else self._inner.densities(rows, samples)[:, None]

    def quantities(self, trajectory: Array, decision: Array) -> Array:
        """Return the (times, local entries or 1) values that are limited. Collective.

        :meta private:
        """
        rows = self.with_inputs(self.sample(trajectory[:, self.support]), decision)
        return self._quantities(rows, range(len(self.times)))

    def span(self, quantities: Array) -> float:
        """Return the scale of the limited values. It hardly changes with how far they pass the sides. Collective.

        :meta private:
        """
        if self._inner is not None:
            return self._size or float(self.tolerance or 0.0) / TOLERANCE
        values = np.clip(quantities, self.multipliers.lower, self.multipliers.upper)[self._limited]
        ends = self._comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
        low, high = min(end[0] for end in ends), max(end[1] for end in ends)
        return max(high - low, LEAST_SPAN * abs(high)) or largest(quantities, self._comm) or 1.0

    def breach(self, quantities: Array, excess: Array | None = None) -> Breach:
        """Measure the values' excess over the sides, or any other distances of that shape. Collective.

        :meta private:
        """
        excess = self.multipliers.excess(quantities) if excess is None else excess
        return Breach(largest(excess, self._comm), self.tolerance or TOLERANCE * self.span(quantities), self._name)

    def sensitivity(self, quantities: Array) -> float:
        """Return by how much the objective would fall if the limit gave way by its tolerance. Collective.

        :meta private:
        """
        return float(total(np.abs(self.multipliers.values).sum(), self._comm)) * self.breach(quantities).tolerance

    def _multipliers(self, samples: Sequence[int]) -> Multipliers:
        return self.multipliers if samples == range(len(self.times)) else self.multipliers[list(samples)]

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        return total(self._multipliers(samples).costs(self._quantities(states, samples)).sum(axis=1), self._comm)

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        forces = self._multipliers(samples).slopes(self._quantities(states, samples))
        return forces if self._inner is None else forces * self._inner.slopes(states, samples)

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        multipliers = self._multipliers(samples)
        quantities = self._quantities(states, samples)
        if self._inner is None:
            return multipliers.curvatures(quantities) * changes
        slopes = self._inner.slopes(states, samples)
        size = self._inner.state_size
        products = slopes * changes
        moved = total(products[:, :size].sum(axis=1), self.space.comm) + products[:, size:].sum(axis=1)
        second_order = multipliers.slopes(quantities) * self._inner.curvatures(states, changes, samples)
        return multipliers.curvatures(quantities) * moved[:, None] * slopes + second_order


def limits_of(objective: Any) -> list[Limit]:
    """Return the limits among an objective's summands."""
    summands = objective.summands() if isinstance(objective, Objective) else []
    return [each for _, each in summands if isinstance(each, Limit)]


def has_active_limit(objective: Objective) -> bool:
    """Tell whether any of its limits has a multiplier or a penalty parameter."""
    return any(limit.state_summands() for limit in limits_of(objective))


def with_multipliers(objective: Objective, multipliers: Sequence[Multipliers]) -> Objective:
    """Return the objective with other multipliers for each of its limits. Collective."""
    if not (limits := limits_of(objective)):
        return objective
    others = [summand for summand in objective.summands() if not isinstance(summand.objective, Limit)]
    return Sum(
        [*others, *(Summand(1.0, limit.augmented(each)) for limit, each in zip(limits, multipliers, strict=True))]
    )


def lagrangian(objective: Objective) -> Objective:
    """Return the objective with the multipliers of its limits, but without their penalty terms. Collective."""
    return with_multipliers(objective, [replace(limit.multipliers, penalty=0.0) for limit in limits_of(objective)])


def without_multipliers(objective: Objective) -> Objective:
    """Return the objective to which its limits add nothing. Collective."""
    each = [limit.multipliers for limit in limits_of(objective)]
    return with_multipliers(objective, [replace(own, values=0 * own.values, penalty=0.0) for own in each])


def worst_breach(objective: Objective, trajectory: Array, decision: Array) -> Breach:
    """Return the breach of the limit that a trajectory passes by the most tolerances. Collective."""
    breaches = [limit.breach(limit.quantities(trajectory, decision)) for limit in limits_of(objective)]
    return max(breaches, key=lambda breach: breach.violation, default=Breach())
