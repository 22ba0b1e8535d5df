"""A pyadjoint tape that records one run of a user's loop, and mends or reports what pyadjoint would miss."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from mpi4py import MPI
from pyadjoint import Block, Tape, continue_annotation, set_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type

from hdsa_fe.fom.taped.conditions import ConditionBlock, holding
from hdsa_fe.fom.taped.inputs import Factors, is_number
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.internals import written_value
from hdsa_fe.spaces.finite_elements import get_row, set_row


@dataclass(eq=False)
class Step:
    """A block, with the values that its constants had, and the knots of the decision that cannot have moved it."""

    block: Any
    constants: list[tuple[Any, Array]] = field(default_factory=list)
    idle: set[Any] = field(default_factory=set)

    def read(self) -> list[tuple[int, Any]]:
        """Return the variables that it reads, under their numbers. A solver's first guess is none."""
        guess = self.block.func if isinstance(self.block, GenericSolveBlock) and not self.block.linear else None
        return [pair for pair in enumerate(self.block.get_dependencies()) if pair[1].output is not guess]


class Unseen(NamedTuple):
    """A block has read a value that is not the one which the tape knew."""

    block: Any
    number: int
    value: Any


def _copied(variable: Any, checkpoint: Any) -> Any:
    other = BlockVariable(variable.output)
    other.checkpoint = checkpoint
    return other


class RunTape(Tape):
    """Everything is collective.

    Parameters
    ----------
    controls
        The functions that hold the decision.
    comm

    Attributes
    ----------
    variables
        Those of the controls.
    steps
        In the order of the run.
    fault
        Why the tape is no use, if the recording has shown that.
    """

    def __init__(self, controls: Sequence[Any], comm: MPI.Comm) -> None:
        super().__init__()
        self._controls, self._comm = set(controls), comm
        self.variables = [control.create_block_variable() for control in controls]
        for variable in self.variables:
            variable.is_control_dependent = True
        self.steps: list[Step] = []
        self.fault: str | None = None
        self._marked = 0
        self._unseen: list[Unseen] = []
        self._pending: dict[int, list[Unseen]] = {}
        self._forms: dict[int, tuple[Any, list[Any], Factors | None]] = {}
        self._conditions: dict[Any, ConditionBlock] = {}
        self._holding: dict[tuple[Any, ...], list[Array]] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Tape what happens within the block. Afterwards, none of the user's objects refers to this tape."""
        try:
            with stop_annotating(), set_working_tape(self), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Could not find overloaded class")  # as after u.assign(0)
                continue_annotation()
                yield
        finally:
            own = {*self.variables, *(each for step in self.steps for each in step.block.get_outputs())}
            for variable in own:
                if hasattr(variable.output, "clear_block_variable"):
                    variable.output.clear_block_variable()
        self._mark()
        self._settle_unseen()
        # Other variables may belong to the user's own tape as well, and hold its derivatives.
        copies: dict[Any, Any] = {}
        for variables in (step.block.get_dependencies() for step in self.steps):
            for number, variable in enumerate(variables):
                if variable not in own:
                    variables[number] = copies.setdefault(variable, _copied(variable, variable.checkpoint))

    def add_block(self, block: Block) -> int:
        self.steps.append(step := Step(block))
        forms: list[Any] = [getattr(block, name, None) for name in ("lhs", "rhs", "form")]
        forms = [form for form in forms if isinstance(form, ufl.BaseForm) and not isinstance(form, fd.Cofunction)]
        idle = []
        for _, constants, factors in map(self._analysed, forms):
            step.constants += [(constant, get_row(constant)) for constant in constants]
            idle.append(factors.idle() if factors else set())
        step.idle = {
            knot
            for knot in set().union(*idle)
            if all(knot in own or knot not in form.coefficients() for form, own in zip(forms, idle, strict=True))
        }
        self._compare(step)
        if isinstance(block, GenericSolveBlock):
            self._order_conditions(block)
        return len(self.steps) - 1

    def add_to_adjoint_dependencies(self, block_var: Any, last_used: int) -> None:
        """pyadjoint calls this for each new output."""
        if isinstance(block_var.output, fd.DirichletBC):
            self._follow_condition(block_var)
        elif isinstance(block_var.output, fd.Function | fd.Constant):
            # pyadjoint would save it only at its first use, with whatever has been done to it by then.
            block_var.save_output()
            # `+=` and `interpolate` are taped after they have written. So what they seem to have read is their output.
            pending = self._pending.pop(id(block_var.output), [])
            differs = self._differ([(each.value, block_var.output) for each in pending])
            self._unseen += [each for each, stays in zip(pending, differs, strict=True) if stays]

    def add_to_checkpointable_state(self, block_var: Any, last_used: int) -> None:
        """This tape has no schedule of checkpoints."""

    def _analysed(self, form: Any) -> tuple[Any, list[Any], Factors | None]:
        if id(form) not in self._forms:
            knots = [each for each in form.coefficients() if each in self._controls]
            factors = Factors(form, knots) if len(knots) > 2 and isinstance(form, ufl.Form) else None
            self._forms[id(form)] = form, list(extract_type(form, fd.Constant)), factors
        return self._forms[id(form)]

    def _differ(self, pairs: list[tuple[Any, Any]]) -> Array:
        """Tell which pairs of functions or constants differ on any rank."""
        differs = np.array([(get_row(one) != get_row(other)).any() for one, other in pairs], dtype=np.int8)
        if pairs:
            self._comm.Allreduce(MPI.IN_PLACE, differs, MPI.MAX)
        return differs

    @stop_annotating()
    def _compare(self, step: Step) -> None:
        """Take note of all that a block reads, and that was changed without the tape."""
        read = [
            (number, variable.saved_output, variable.output)
            for number, variable in step.read()
            if isinstance(variable.output, fd.Function | fd.Constant) and variable.output not in self._controls
        ]
        # A function that was assigned a number is saved as that number.
        read = [each for each in read if is_number(each[1]) == is_number(each[2])]
        for (number, _, item), differs in zip(read, self._differ([each[1:] for each in read]), strict=True):
            if differs:
                pending = self._pending.setdefault(id(item), [])
                is_known = pending and not self._differ([(pending[-1].value, item)])[0]
                value = pending[-1].value if is_known else item._ad_create_checkpoint()
                pending.append(Unseen(step.block, number, value))

    def _mark(self) -> None:
        """Mark what depends on the decision, in the steps since the last call."""
        for step in self.steps[self._marked :]:
            if any(variable.is_control_dependent for _, variable in step.read()):
                for variable in step.block.get_outputs():
                    variable.is_control_dependent = True
                    if isinstance(variable.output, fd.Constant):
                        self.fault = "its loop puts the decision into a Constant; use a Function in the space R"
        self._marked = len(self.steps)

    def _settle_unseen(self) -> None:
        """Data such as a forcing may be set in any way. What follows the decision may not."""
        for block, number, value in (*self._unseen, *(each for own in self._pending.values() for each in own)):
            variable = block.get_dependencies()[number]
            if variable.is_control_dependent:
                self.fault = (
                    f"its loop changes the Function {variable.output.name()!r} where pyadjoint cannot see it, "
                    "as a limiter, bc.apply or a write to .dat does"
                )
            block.get_dependencies()[number] = _copied(variable, value)
        self._unseen, self._pending = [], {}

    def _follow_condition(self, variable: Any) -> None:
        """Take the place of pyadjoint's own block for a Dirichlet condition."""
        condition = variable.output
        condition.block.get_dependencies().clear()
        condition.block.get_outputs().clear()
        value = written_value(condition)
        self._mark()
        held = ufl.algorithms.extract_coefficients(value) if isinstance(value, ufl.core.expr.Expr) else []
        # A part of a mixed function gets its variable only when it is used.
        wholes = [whole for each in held for whole in (each, *(each._ad_outputs or ()))]
        if any(each.block_variable.is_control_dependent for each in wholes):
            self._conditions[variable] = block = ConditionBlock(variable, value)
            self.add_block(block)

    def _order_conditions(self, block: Any) -> None:
        used = [each for each in block.get_dependencies() if isinstance(each.output, fd.DirichletBC)]
        if any(each in self._conditions for each in used):
            if (conditions := tuple(each.output for each in used)) not in self._holding:
                self._holding[conditions] = holding(conditions, block.function_space)
            for variable, holds in zip(used, self._holding[conditions], strict=True):
                if variable in self._conditions:
                    self._conditions[variable].holds = holds

    @contextmanager
    def _sweeping(self) -> Iterator[None]:
        """Leave the user's objects as they are now. pyadjoint's adjoint solvers write into their coefficients."""
        solves = [step.block for step in self.steps if isinstance(step.block, GenericSolveBlock)]
        held = {constant for step in self.steps for constant, _ in step.constants}
        held |= {each for block in solves for each in block.lhs.coefficients()}
        present = [(item, get_row(item)) for item in sorted(held, key=lambda item: (item.count(), is_number(item)))]
        caches = [block._ad_solvers for block in solves if hasattr(block, "_ad_solvers")]
        try:
            for cache in caches:  # a matrix that is constant in time may still differ from run to run
                cache["update_adjoint"] = True
            with stop_annotating(), set_working_tape(self):
                yield
        finally:
            for cache in caches:
                cache["update_adjoint"] = True
            for item, row in present:
                set_row(item, row)
            for step in self.steps:
                step.block.reset_variables(("adjoint", "tlm"))
            for variable in self.variables:
                variable.reset_variables(("adjoint", "tlm"))

    @contextmanager
    def _at(self, step: Step) -> Iterator[None]:
        """Forms do not tape their constants, so one that holds the time would keep its last value."""
        for constant, row in step.constants:
            set_row(constant, row)
        idle = [each for each in step.block.get_dependencies() if each.output in step.idle] if step.idle else []
        tangents = [each.tlm_value for each in idle]
        for variable in idle:
            variable.is_control_dependent, variable.tlm_value = False, None
        try:
            yield
        finally:
            for variable, tangent in zip(idle, tangents, strict=True):
                variable.is_control_dependent, variable.tlm_value = True, tangent

    def backward(self) -> list[Any]:
        """Return the controls' cofunctions, from the blocks that give duals of their own."""
        with self._sweeping():
            for step in reversed(self.steps):
                with self._at(step):
                    step.block.evaluate_adj(markings=True)
                step.block.reset_adjoint_state()
                for variable in step.block.get_outputs():
                    variable.adj_value = None
            return [variable.adj_value for variable in self.variables]

    def forward(self, directions: Sequence[Any]) -> None:
        """Carry one function for each control through all blocks."""
        with self._sweeping():
            for variable, direction in zip(self.variables, directions, strict=True):
                variable.tlm_value = direction
            for step in self.steps:
                with self._at(step):
                    step.block.evaluate_tlm(markings=True)
