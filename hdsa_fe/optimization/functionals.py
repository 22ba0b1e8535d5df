"""A ready pyadjoint `ReducedFunctional`, as a problem for `minimize` and `check_derivatives`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import OverloadedType, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.linearization import Operator
from hdsa_fe.fom.vetting import LATER_STEPS, TOLERANCE
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.numbers import Vector

#: A replay may differ from the recorded value by this fraction, as iterative solvers make it.
REPLAYED = 1e-5
NEEDS_STATES = (
    "a ReducedFunctional gives one number, but a reduced model learns from states. Put the loop that you taped into a "
    "function run(z) that yields them, and use Problem(model, objective) with "
    "model = TapedModel(function_space, run, decisions, times). minimize and check_derivatives take it as it is"
)
MISSED = (
    "pyadjoint misses a Constant that changes, a Dirichlet value that is an expression, a limiter and any write to "
    ".dat; a TapedModel follows the first two"
)


def is_functional(item: Any) -> bool:
    """Tell whether something is one of pyadjoint's reduced functionals."""
    return isinstance(item, AbstractReducedFunctional)


class TapedFunctional:
    """Its flat decision has the controls one after another, each in the order of the ranks. Everything is collective.

    Attributes
    ----------
    start : (decision size,)
        The controls' values on the tape.
    """

    def __init__(self, functional: Any) -> None:
        self._own = functional.rf if isinstance(functional, ReducedFunctionalNumPy) else functional
        self._flat = ReducedFunctionalNumPy(self._own)
        self._controls = Enlist(self._own.controls)
        if any(isinstance(each.control, fd.Constant) for each in self._controls):
            raise InputError("pyadjoint cannot differentiate in a Constant; make the control a Function in the space R")
        with self._in_place():
            pieces = [np.array(each.fetch_numpy(each.tape_value()), dtype=float) for each in self._controls]
        self.start = np.concatenate(pieces)
        reach = np.concatenate([np.full(len(each), np.abs(each).max() or 1.0) for each in pieces]) / 2
        self.decisions: DecisionSpace = Vector(len(self.start), training_range=(self.start - reach, self.start + reach))
        held = [each.control.comm for each in self._controls if isinstance(each.control, fd.Function)]
        self.comm = held[0] if held else MPI.COMM_SELF
        self._replayed_at: FunctionalPoint | None = None

    @contextmanager
    def _in_place(self) -> Iterator[None]:
        with stop_annotating(), set_working_tape(getattr(self._own, "tape", None)), named_divergence():
            yield

    def flat(self, given: Any) -> Any:
        """Return values that have the controls' types as an array, and anything else as it is."""
        items = given if isinstance(given, list | tuple) else [given]
        if not any(isinstance(each, OverloadedType) for each in items):
            return given
        if len(items) != len(self._controls):
            raise InputError(f"the functional has {len(self._controls)} controls, but got values for {len(items)}")
        with self._in_place():
            pairs = zip(self._controls, items, strict=True)
            return np.concatenate([np.ravel(control.fetch_numpy(each)) for control, each in pairs])

    def controls(self, decision: Array) -> Any:
        """Return a flat decision in the controls' types: one, or a list."""
        with self._in_place():
            found = self._flat.set_local([each.copy_data() for each in self._controls], decision)
        return self._own.controls.delist(found)

    def replay_error(self) -> float:
        """Return by what fraction a replay misses the value that the tape holds."""
        if not hasattr(self._own, "functional"):
            return 0.0
        recorded = self._own.scale * float(self._own.functional.block_variable.saved_output)
        return abs(self.at(self.start).value - recorded) / (abs(recorded) or 1.0)

    def require_sound(self, start: Array, bounds: tuple[Array, Array]) -> None:
        """Refuse a tape whose replay or whose gradient is seen to be wrong."""
        if (error := self.replay_error()) > REPLAYED:
            raise InputError(f"a replay of the tape misses its recorded value by {100 * error:.2g} %. {MISSED}")
        point, width = self.at(start), self.decisions.width
        # Downhill in every entry, so that nothing cancels.
        direction = -np.sign(point.gradient) * width * np.random.default_rng(0).uniform(0.5, 1, len(start))
        far = start + 2 * max(LATER_STEPS) * direction
        direction[(far < bounds[0]) | (far > bounds[1])] = 0.0
        predicted, misses = point.gradient @ direction, []
        for step in (*LATER_STEPS[::-1], 1e-5):
            near, farther = (self.at(start + length * direction).value - point.value for length in (step, 2 * step))
            misses.append(abs((4 * near - farther) / (2 * step) - predicted))
            if misses[-1] <= TOLERANCE * abs(predicted) + 1e-8 * abs(point.value):
                return
        percent = 100 * min(misses) / (abs(predicted) or min(misses))
        raise InputError(f"the tape's gradient misses a difference of replays by {percent:.2g} %. {MISSED}")

    def at(self, decision: Array) -> FunctionalPoint:
        """Replay the tape at a flat decision."""
        if self._replayed_at is not None and np.array_equal(self._replayed_at.decision, decision):
            return self._replayed_at
        return FunctionalPoint(self, np.array(decision, dtype=float))

    def moved_to(self, point: FunctionalPoint) -> None:
        """Replay the tape at a point, unless it is there, and give the point its value."""
        if self._replayed_at is not point:
            self._replayed_at = None
            with self._in_place():
                point.value = float(self._own(self.controls(point.decision)))
            self._replayed_at = point

    def derivative(self, point: FunctionalPoint, direction: Array | None = None) -> Array:
        """Return the dual gradient, or after that the Hessian's action on a direction."""
        self.moved_to(point)
        with self._in_place():
            found = self._own.derivative()  # the Hessian needs this adjoint on the tape
            if direction is not None:
                found = self._own.hessian(self.controls(direction))
            pairs = zip(self._controls, Enlist(found), strict=True)
            return np.concatenate([np.ravel(control.fetch_numpy(each)) for control, each in pairs])


class FunctionalPoint:
    """The value and derivatives at one decision. Asking for a derivative moves the tape back here if need be."""

    value: float

    def __init__(self, functional: TapedFunctional, decision: Array) -> None:
        self._functional, self.decision = functional, decision
        functional.moved_to(self)

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        return self._functional.derivative(self)

    def hessian(self) -> Operator:
        """Return the Hessian's action on (count, decision size) directions."""
        return lambda directions: np.array([self._functional.derivative(self, row) for row in directions])
