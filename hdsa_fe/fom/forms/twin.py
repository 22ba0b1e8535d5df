"""The independent check: an objective through the full model, with pyadjoint's derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import ReducedFunctional, set_working_tape

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.forms.taped_objective import Visitor
from hdsa_fe.fom.forms.taping import Recordable, Recorder
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import get_row, set_row


class Twin:
    """z ↦ J(S(z), z) for a UFL model S. Everything is collective.

    Parameters
    ----------
    model, objective, parameters
    checkpoints
        Keep only this many states in memory, and recompute the others. pyadjoint then has no Hessian.

    Attributes
    ----------
    solves, adjoints, hessians : int
        The forward solves, gradients and Hessian actions so far.
    """

    def __init__(
        self, model: Recordable, objective: Any, parameters: ArrayLike | None = None, checkpoints: int | None = None
    ) -> None:
        if checkpoints is not None and checkpoints < 1:
            raise InputError(f"checkpoints must be positive, got {checkpoints}")
        self.model, self.decisions = model, model.decisions
        self.parameters = model.checked_parameters(parameters)
        self.checkpoints = checkpoints
        self.objective = objective.at(self.parameters)
        self.solves = self.adjoints = self.hessians = 0
        self._functional: _OwnTape | None = None
        self._taped_at: TwinPoint | None = None

    def with_objective(self, objective: Any) -> Twin:
        """Return the twin of another objective.

        :meta private:
        """
        return Twin(self.model, objective, self.parameters, self.checkpoints)

    def reduced_functional(self, decision: ArrayLike) -> _OwnTape:
        """Tape a run at a decision, and return it for use with pyadjoint's own tools.

        Its one control is a function whose data are the flat decision, whole on every rank.
        """
        self.solves += 1
        self.model.set_parameters(self.parameters)
        recorder = Recorder(self.model, self.decisions.flat(decision), Visitor(self.objective), self.checkpoints)
        return _OwnTape(recorder, partial(self.model.set_parameters, self.parameters))

    def at(self, decision: ArrayLike) -> TwinPoint:
        """Solve at a decision."""
        return TwinPoint(self, self.decisions.flat(decision))

    def _as_control(self, values: Array) -> Any:
        assert self._functional is not None
        return set_row(fd.Function(self._functional.controls[0].control.function_space()), values)

    def _moved_to(self, point: TwinPoint) -> _OwnTape:
        """Return the functional with its tape at the point."""
        if self._functional is None or self._taped_at is not point:
            self._taped_at = None
            value = self._replayed(point.decision)
            if value is None:
                self._functional = self.reduced_functional(point.decision)
                value = float(self._functional.functional)
            point.value, self._taped_at = value, point
        assert self._functional is not None
        return self._functional

    def _replayed(self, decision: Array) -> float | None:
        """Return the value from the tape at hand; None if the run needs a new one, perhaps with another scheme."""
        if self._functional is None or not self._functional.replayable:
            return None
        self.solves += 1
        try:
            return float(self._functional(self._as_control(decision)))
        except DivergenceError:
            self._functional = None
            return None


class TwinPoint:
    """The value and derivatives at one decision. Asking for a derivative moves the tape back here if need be."""

    value: float

    def __init__(self, twin: Twin, decision: Array) -> None:
        self.twin, self.decision = twin, decision
        twin._moved_to(self)

    def _derivative(self) -> Array:
        self.twin.adjoints += 1
        return get_row(self.twin._moved_to(self).derivative())

    def trajectory(self) -> Array:
        """Return the (times, local_size) state, which costs a run."""
        return self.twin.model.solve(self.decision, self.twin.parameters)

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        return self._derivative()

    def hessian(self) -> Callable[[Array], Array]:
        """Return the Hessian's action on (count, decision size) directions."""
        twin = self.twin
        if twin.checkpoints is not None:
            raise InputError("pyadjoint has no Hessian under checkpointing; make the twin without checkpoints")

        def action(directions: Array) -> Array:
            functional = twin._moved_to(self)
            twin.adjoints += not functional.has_adjoint
            twin.hessians += len(directions)
            return np.array([get_row(functional.hessian(twin._as_control(row))) for row in directions])

        return action


class _OwnTape(ReducedFunctional):
    """A functional that is right whatever was called before it, on this tape or on another.

    Attributes
    ----------
    has_adjoint
        Whether the tape holds the adjoint at its present point, which the Hessian needs.
    """

    def __init__(self, recorder: Recorder, restore_parameters: Callable[[], None]) -> None:
        super().__init__(recorder.sum, recorder.control, tape=recorder.tape)
        self.replayable, self.has_adjoint = recorder.replayable, False
        self._restore_parameters = restore_parameters

    @contextmanager
    def _in_place(self) -> Iterator[None]:
        # Constants are not taped, and Firedrake's blocks consult the working tape while they replay.
        self._restore_parameters()
        with set_working_tape(self.tape), named_divergence():
            yield

    def __call__(self, values: Any) -> Any:
        self.has_adjoint = False
        with self._in_place():
            return super().__call__(values)

    def derivative(self, adj_input: Any = 1.0, **keywords: Any) -> Any:
        with self._in_place():
            gradient = super().derivative(adj_input, **keywords)
        self.has_adjoint = adj_input == 1.0
        return gradient

    def tlm(self, *arguments: Any, **keywords: Any) -> Any:
        with self._in_place():
            return super().tlm(*arguments, **keywords)

    def hessian(self, *arguments: Any, **keywords: Any) -> Any:
        if not self.has_adjoint:
            self.derivative()
        with self._in_place():
            return super().hessian(*arguments, **keywords)
