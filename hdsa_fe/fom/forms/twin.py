"""The yardstick: an objective through the full model, with pyadjoint's derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import ReducedFunctional, set_working_tape

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.failures import named_divergence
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
        if (np.diff(objective.sampling.indptr) != 1).any():
            raise InputError("the adjoint needs an objective whose times are among the model's output times")
        if checkpoints is not None and checkpoints < 1:
            raise InputError(f"checkpoints must be positive, got {checkpoints}")
        self.model, self.objective, self.decisions = model, objective, model.decisions
        self.parameters, self.checkpoints = model.checked_parameters(parameters), checkpoints
        self.solves = self.adjoints = self.hessians = 0
        self._functional: ReducedFunctional | None = None
        self._taped_at: TwinPoint | None = None
        self._adjoint_at: TwinPoint | None = None

    def _terms(self, output: int | None) -> Iterator[Any]:
        objective = self.objective
        if output is None:
            yield SimpleNamespace(
                value=lambda row: objective.penalty(row).value,
                slope=lambda row: objective.penalty(row).gradient,
                curvature=lambda row, change: objective.penalty_matrix @ change,
            )
        for sample in np.flatnonzero(objective.sampling.indices == output):
            yield _Sample(objective, int(sample))

    def reduced_functional(self, decision: ArrayLike) -> ReducedFunctional:
        """Tape a run at a decision, and return it for use with pyadjoint's own tools.

        Its one control is a function whose data are the flat decision, whole on every rank.
        """
        self.solves += 1
        self.model.set_parameters(self.parameters)
        recorder = Recorder(self.model, self.decisions.flat(decision), self._terms, self.checkpoints)

        def restore(argument: Any) -> Any:
            """Constants are not taped, and another run may have changed them."""
            self.model.set_parameters(self.parameters)
            return argument

        hooks = dict.fromkeys(("eval_cb_pre", "derivative_cb_pre", "hessian_cb_pre", "tlm_cb_pre"), restore)
        return _OwnTape(recorder.sum, recorder.control, tape=recorder.tape, **hooks)

    def at(self, decision: ArrayLike) -> TwinPoint:
        """Solve at a decision."""
        return TwinPoint(self, self.decisions.flat(decision))

    def _as_control(self, values: Array) -> Any:
        assert self._functional is not None
        return set_row(fd.Function(self._functional.controls[0].control.function_space()), values)

    @contextmanager
    def _moved_to(self, point: TwinPoint) -> Iterator[ReducedFunctional]:
        """Yield the functional with its tape at the point."""
        with named_divergence():
            if self._functional is None:
                self._functional = self.reduced_functional(point.decision)
                point.value = float(self._functional.functional)
            elif self._taped_at is not point:
                self._taped_at = self._adjoint_at = None
                self.solves += 1
                point.value = float(self._functional(self._as_control(point.decision)))
            self._taped_at = point
            yield self._functional


class TwinPoint:
    """The value and derivatives at one decision. Asking for a derivative moves the tape back here if need be."""

    value: float

    def __init__(self, twin: Twin, decision: Array) -> None:
        self.twin, self.decision = twin, decision
        with twin._moved_to(self):
            pass

    def _derivative(self) -> Array:
        with self.twin._moved_to(self) as functional:
            self.twin.adjoints += 1
            gradient = get_row(functional.derivative())
        self.twin._adjoint_at = self
        return gradient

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
            if twin._adjoint_at is not self:
                self._derivative()
            twin.hessians += len(directions)
            with twin._moved_to(self) as functional:
                return np.array([get_row(functional.hessian(twin._as_control(row))) for row in directions])

        return action


class _Sample:
    """One time's term of an objective, on single rows."""

    def __init__(self, objective: Any, sample: int) -> None:
        self.objective, self.samples, self.weight = objective, [sample], objective.weights[sample]
        self.support = objective.support

    def _padded(self, duals: Array) -> Array:
        result = np.zeros(self.objective.space.local_size)
        result[self.support] = self.weight * duals[0]
        return result

    def value(self, row: Array) -> float:
        return float(self.weight * self.objective.densities(row[None, self.support], self.samples)[0])

    def slope(self, row: Array) -> Array:
        return self._padded(self.objective.slopes(row[None, self.support], self.samples))

    def curvature(self, row: Array, change: Array) -> Array:
        return self._padded(
            self.objective.curvatures(row[None, self.support], change[None, self.support], self.samples)
        )


class _OwnTape(ReducedFunctional):
    """Firedrake's blocks consult the working tape while they replay, so this makes its own the working one."""

    def __call__(self, values: Any) -> Any:
        with set_working_tape(self.tape):
            return super().__call__(values)

    def derivative(self, *arguments: Any, **keywords: Any) -> Any:
        with set_working_tape(self.tape):
            return super().derivative(*arguments, **keywords)
