"""A full model that is the user's own Firedrake loop."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import set_working_tape, stop_annotating

from hdsa_fe.errors import HdsaError, InputError
from hdsa_fe.fom.base import Identity, takes_keyword
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.forms.meshed import MeshModel, Parameters, is_like
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.fom.reading import watch_files
from hdsa_fe.fom.taped.derivatives import OutputBlock, TapedLinearization, TapedRun
from hdsa_fe.fom.taped.identity import LoopIdentity
from hdsa_fe.fom.taped.inputs import Inputs, Numbers
from hdsa_fe.fom.taped.tape import RunTape
from hdsa_fe.fom.vetting import Vetting
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row

ADVICE = "Look for a step that pyadjoint cannot follow, such as float(z[0]), a write to .dat, or a loose solver"


class TapedModel(MeshModel):
    """Your own Firedrake loop, with any solves and any time stepping. Its derivatives come from pyadjoint.

    A run is taped only if a derivative is wanted, and never on your own tape. The first derivative is checked against
    a difference of runs. If it fails, or the loop does something that pyadjoint cannot follow, the model has no
    adjoint: it says so, and is used without one.

    Parameters
    ----------
    function_space
        That of the state. For separate functions, give the product of their spaces.
    run : callable (z) -> iterable
        Sets the state back to its start, and yields it at each of the `times`: a function, or one function or
        expression for each field. A steady one may return it. `z` is a UFL vector, or the function of a `Field`.
        For a decision in time, `z(t)` is that at a number `t`, or follows a `t` that is a `Constant` or an expression.
        With a further argument `initial=None`, it can begin from a given `Function`.
    decisions
    times : (times,)
        Those of the outputs. The default is one, as for a steady problem.
    parameters
        What the model's parameters set before each run: a `Constant` or a `Function` in the space R, a list of those,
        or a function that takes the values.
    names
        Those of the fields.
    forms : `TransientModel` or `SteadyModel`, optional
        The same equations, on the same space and times. Their projection is then the cheap model, and the runs correct
        it for the difference in time stepping.
    settings
        Whatever else the results depend on, as in `ArrayModel`.
    """

    #: :meta private:
    steps_like_its_forms = False
    vetting: Vetting

    def __init__(
        self,
        function_space: Any,
        run: Callable[[Any], Any],
        decisions: DecisionSpace,
        times: ArrayLike = (0.0,),
        parameters: Parameters = None,
        *,
        names: Sequence[str] | None = None,
        forms: FormModel | None = None,
        settings: Any = None,
    ) -> None:
        if not callable(run):
            raise InputError(
                "run must be a function of the decision that yields the states; pass it without calling it"
            )
        if isinstance(parameters, fd.Function | list | tuple):
            parameters = Numbers(parameters if isinstance(parameters, list | tuple) else [parameters])
        elif not (parameters is None or callable(parameters)):
            raise InputError("parameters must be the objects that hold them, or a function that sets them")
        with stop_annotating():
            super().__init__(function_space, decisions, times, names, parameters)
            self._inputs, self._output = Inputs(decisions, self.mesh), fd.Function(self.function_space)
        if isinstance(parameters, Numbers):
            self._defaults = parameters.values()
        self._holders = parameters.holders if isinstance(parameters, Numbers) else [parameters]
        self.run, self.forms = run, self._checked_forms(forms)
        self._identity = LoopIdentity(run, settings, self.space.comm, self._holders)
        self.vetting = Vetting(self, self._identity.code, ADVICE)
        self._is_taping = self._was_differentiated = False
        self._last: TapedRun | None = None

    def _checked_forms(self, forms: Any) -> FormModel | None:
        if forms is not None and not isinstance(forms, FormModel):
            raise InputError(f"forms must be a TransientModel or a SteadyModel, not a {type(forms).__name__}")
        if forms is not None and not (
            forms.function_space == self.function_space
            and forms.space.has_times(self.space.times)
            and forms.decisions.meaning() == self.decisions.meaning()
        ):
            raise InputError("forms must have the loop's own function space, output times and kind of decision")
        if forms is not None and self.has_parameters and not forms.has_parameters:
            raise InputError("forms must take the loop's parameters too")
        return forms

    def may_change(self, constant: Any) -> bool:
        """:meta private:"""
        if self._defaults is None:
            return super().may_change(constant)
        return any(constant is holder for holder in self._holders)

    def _check_takes_start(self) -> None:
        if not takes_keyword(self.run, "initial"):
            raise InputError("to begin from a given state, the loop must be run(z, initial=None), and take a Function")

    def _set_start(self, start: Array | None) -> None:
        super()._set_start(start)
        self._last = None
        if self.forms is not None:
            self.forms._set_start(start)

    def _functions(self, output: Any) -> list[Any]:
        """Return functions whose entries, one after another, are an output's row."""
        if output is None:
            raise InputError("run must yield its state at each output time, but it gave None")
        fitted = self._fitted(self._output, output)
        return [
            given if is_like(given, part) else fd.Function(part.function_space()).interpolate(given)
            for part, given in fitted
        ]

    def _outputs(self, decision: Array) -> Iterator[list[Any]]:
        given = {} if self.given_start is None else {"initial": self.function(self.given_start)}
        found = self.run(self._inputs.load(decision), **given)
        count = 0
        is_state = isinstance(found, tuple | fd.Function) and len(self.space.times) == 1
        outputs: Iterable[Any] = [found] if is_state or not isinstance(found, Iterable) else found
        for count, output in enumerate(outputs, 1):
            if count > len(self.space.times):
                raise InputError(f"run yields more states than the model's {len(self.space.times)} output times")
            yield self._functions(output)
        if count < len(self.space.times):
            raise InputError(
                f"run yields {count} states, but the model has {len(self.space.times)} output times. "
                "If those begin at the start, yield the initial state too"
            )

    def _states(self, decision: Array, parameters: Array | None, visit: Callable[[list[Any]], None]) -> Array:
        with stop_annotating():
            self.set_parameters(parameters)
        state = np.empty((len(self.space.times), self.space.local_size))
        with named_divergence():
            for number, functions in enumerate(self._outputs(decision)):
                state[number] = np.concatenate(list(map(get_row, functions)))
                visit(functions)
        return state

    def _untaped(self, decision: Array, parameters: Array | None) -> Array:
        with stop_annotating(), set_working_tape(), self._identity.running():
            return self._states(decision, parameters, lambda _: None)

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        self._last = None
        if not self._is_taping or not self.has_adjoint:
            return self._untaped(decision, parameters)
        tape = RunTape(self._inputs.functions, self.space.comm)
        outputs = []

        def visit(functions: list[Any]) -> None:
            outputs.append(OutputBlock(functions))
            tape.add_block(outputs[-1])

        try:
            with stop_annotating(), self._identity.running(), tape.recording():
                state = self._states(decision, parameters, visit)
        except (HdsaError, MemoryError):
            raise
        except Exception as error:
            state = self._untaped(decision, parameters)  # a fault of the loop itself shows here too
            tape.fault = f"pyadjoint cannot record its loop ({type(error).__name__}: {error})"
        if tape.fault is None:
            self._last = TapedRun(decision, parameters, state, tape, outputs)
        else:
            self.vetting.note(tape.fault)
        return state

    @contextmanager
    def _taping(self, wanted: bool) -> Iterator[None]:
        earlier, self._is_taping = self._is_taping, wanted
        try:
            yield
        finally:
            self._is_taping = earlier

    def expecting_adjoint(self) -> AbstractContextManager[None]:
        """:meta private:"""
        return self._taping(True)

    def _taped(self, decision: Array, parameters: Array | None, run: TapedRun | None) -> TapedRun:
        self._was_differentiated = True
        if run is None and self.has_adjoint:
            with self._taping(True):
                self.solve(decision, parameters)
            run, self._last = self._last, None
        self.vetting.require()
        assert run is not None
        return run

    def linearize(self, decision: Array, trajectory: Array, parameters: Array | None) -> Linearization:
        self.vetting.require()
        run = self._last
        parameters = self.checked_parameters(parameters)
        if run is not None and digest(run.decision, run.parameters) == digest(decision, parameters):
            self._last = None
        else:
            run = None
        return TapedLinearization(self, self._inputs, trajectory, partial(self._taped, decision, parameters, run))

    def solve_linearized(self, decision: Array, parameters: Array | None) -> Linearization:
        """:meta private:"""
        # An optimiser wants a gradient after each value, and a Taylor test only after its first.
        with self._taping(self._is_taping or self._was_differentiated):
            self._was_differentiated = False
            return super().solve_linearized(decision, parameters)

    @stop_annotating()
    def _describe(self, parameters: Array | None) -> Identity:
        with self._identity.running():
            self.set_parameters(self.checked_parameters(parameters))
        return self._identity.identity()

    @contextmanager
    def watching_files(self) -> Iterator[dict[str, str]]:
        """:meta private:"""
        if self.space.comm.rank:
            yield {}
            return
        with watch_files(self._identity.words) as found:
            yield found
