"""The test of an adjoint that is not the toolkit's own: a tape's, or the user's. It is used only once it has passed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NoReturn, Protocol

import numpy as np

from hdsa_fe.errors import DivergenceError, InputError, NoAdjointError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: The adjoint and a difference of runs must agree to this fraction of the change in the state.
TOLERANCE = 2e-3
#: The step of the first difference, as a fraction of the training range. One run gives it.
FIRST_STEP = 1e-4
#: If that disagrees, those of second order follow: a long one against a solver's noise, and a short one against kinks.
LATER_STEPS = (1e-2, 1e-3)
#: A field that changes by less than this fraction of its size over the whole range counts for less.
LEAST_RESPONSE = 1e-3
#: Two runs at one decision may differ by this fraction.
REPEATABLE = 1e-6


class Vetted(Protocol):
    """What the test asks of a full model."""

    space: StateSpace
    decisions: DecisionSpace

    def solve(self, decision: Array, parameters: Array | None) -> Array: ...

    def doubt(self, code: str, text: str) -> None: ...


def _direction(decisions: DecisionSpace, decision: Array) -> Array:
    """Return a flat step about as long as the training range in every free entry, whose start keeps the bounds."""
    generator = np.random.default_rng(0)
    (drawn,) = decisions.unconstrained_design(1, generator)
    step = np.where(drawn < decision, -1, 1) * decisions.width * generator.uniform(0.5, 1, decisions.size)
    for sign in (-1, 0):
        far = decision + 2 * max(LATER_STEPS) * step
        step = np.where((far < decisions.lower) | (far > decisions.upper), sign * step, step)
    return step


class Vetting:
    """Everything is collective.

    Parameters
    ----------
    model
    code : callable () -> str
        Identifies the code behind the runs and the adjoint, without its data. It is empty if it cannot.
    advice
        Where to look, if the adjoint disagrees with the runs.

    Attributes
    ----------
    fault
        Why the model has no adjoint; None until something has shown that.
    has_passed
    runs
        Those that the tests have made.
    """

    def __init__(self, model: Vetted, code: Callable[[], str], advice: str) -> None:
        self._model, self._code, self._advice = model, code, advice
        self.fault: str | None = None
        self.has_passed, self.runs = False, 0

    def _refusal(self) -> str:
        return f"this {type(self._model).__name__} has no adjoint, since {self.fault}"

    def require(self) -> None:
        """Raise an error if the adjoint is known to be at fault."""
        if self.fault is not None:
            raise NoAdjointError(self._refusal())

    def note(self, fault: str) -> None:
        """Give up the adjoint for good, and say so."""
        self.fault = self.fault or fault
        self._model.doubt("no_adjoint", f"{self._refusal()}. Its runs are used without one")

    def refuse(self, fault: str, cause: Exception | None = None) -> NoReturn:
        """Do the same, and raise an error."""
        self.note(fault)
        raise NoAdjointError(self._refusal()) from cause

    def verdict(self) -> dict[str, Any] | None:
        """Return what is known as JSON data, if anything is."""
        return {"code": self._code(), "fault": self.fault} if self.has_passed or self.fault else None

    def recall(self, verdict: dict[str, Any] | None) -> None:
        """Take over an earlier verdict, unless the code has changed since."""
        if self.has_passed or self.fault or not verdict or not verdict["code"] or verdict["code"] != self._code():
            return
        self.fault, self.has_passed = verdict["fault"], verdict["fault"] is None

    def test(self, adjoint: Callable[[Array], Array], decision: Array, parameters: Array | None, state: Array) -> None:
        """Compare an adjoint at a flat decision with differences of runs, unless that has been done.

        `state` is the (times, local_size) run there, and `adjoint` maps a dual of that shape to a flat gradient.
        """
        self.require()
        if self.has_passed:
            return
        comm = self._model.space.comm
        direction = _direction(self._model.decisions, decision)

        def change(length: float) -> Array:
            self.runs += 1
            return self._model.solve(decision + length * direction, parameters) - state

        def slopes(first: Array) -> Iterator[Array]:
            yield first
            for step in LATER_STEPS:
                yield (4 * change(step) - change(2 * step)) / (2 * step)

        try:
            first = change(FIRST_STEP) / FIRST_STEP
            dual, misses = self._dual(first, state), []
            predicted = comm.bcast(float(adjoint(dual) @ direction))
            for slope in slopes(first):
                actual = float(total(np.vdot(dual, slope), comm))
                if abs(predicted - actual) <= TOLERANCE * abs(actual):
                    self.has_passed = actual != 0  # a state that does not respond here has shown nothing
                    return
                misses.append(np.nan_to_num(abs(predicted - actual) / (abs(actual) or abs(predicted)), nan=1.0))
            repeated = change(0.0)
        except DivergenceError as error:
            self.refuse(f"a run that was to check it failed ({error})", error)
        if self._model.space.norm(repeated) > REPEATABLE * self._model.space.norm(state):
            raise InputError(
                "two runs at the same decision differ; each run must set its state and its time back to the start"
            )
        self.refuse(f"its derivative misses a difference of runs by {100 * min(misses):.2g} %. {self._advice}")

    def _dual(self, slope: Array, state: Array) -> Array:
        """Return the dual that adds up the size of every entry's change, so that nothing that is missed can cancel."""
        space, dual = self._model.space, np.sign(slope)
        for part in space.slices:
            moved, size = total([np.abs(each[:, part]).sum() for each in (slope, state)], space.comm)
            dual[:, part] /= max(moved, LEAST_RESPONSE * size) or 1.0
        return dual
