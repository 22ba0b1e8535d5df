"""A full model's run on a pyadjoint tape, with the whole decision as the one control."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import continue_annotation, stop_annotating
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, Block, Control, Tape, set_working_tape

from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.forms.inputs import InputFunction
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row
from hdsa_fe.spaces.states import StateSpace


class Recordable(Protocol):
    """What taping asks of a model."""

    space: StateSpace
    decisions: DecisionSpace
    mesh: Any
    nullspace: Any

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None: ...

    def set_parameters(self, values: Array | None) -> None: ...

    def solve(self, decision: ArrayLike, parameters: ArrayLike | None = None) -> Array: ...

    def record(self, recorder: Recorder) -> None: ...


class RowMap(NamedTuple):
    """A linear map between rows."""

    forward: Callable[[Array], Array]
    transpose: Callable[[Array], Array]


def as_dual(function: Any, row: Array) -> Any:
    """Return a cofunction for the space of `function` that holds the row."""
    return set_row(fd.Cofunction(function.function_space().dual()), row)


class AffineBlock(Block):
    """target = offset + Σ forward(source), on rows."""

    def __init__(self, sources: Sequence[Any], maps: Sequence[RowMap], offset: Array | float) -> None:
        super().__init__()
        for source in sources:
            self.add_dependency(source)
        self.maps, self.offset = maps, offset

    def record(self, tape: Tape, sources: Sequence[Any], target: Any) -> None:
        """Set the target, and put that step on a tape."""
        tape.add_block(self)
        set_row(target, self.offset + self.linear_part(sources))
        self.add_output(target.create_block_variable())

    def linear_part(self, sources: Sequence[Any]) -> Any:
        pairs = zip(self.maps, sources, strict=True)
        return sum(each.forward(get_row(source)) for each, source in pairs if source is not None)

    def recompute_component(self, inputs: Any, block_variable: Any, *_: Any) -> Any:
        return set_row(fd.Function(block_variable.output.function_space()), self.offset + self.linear_part(inputs))

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, block_variable: Any, *_: Any) -> Any:
        return set_row(fd.Function(block_variable.output.function_space()), self.linear_part(tlm_inputs))

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, *_: Any) -> Any:
        return as_dual(inputs[idx], self.maps[idx].transpose(get_row(adj_inputs[0])))

    def evaluate_hessian_component(self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, *rest: Any) -> Any:
        return self.evaluate_adj_component(inputs, hessian_inputs, *rest)


class Term(Protocol):
    """A function of the rows of some functions. Its derivatives have one row for each."""

    def value(self, rows: list[Array]) -> float: ...

    def slope(self, rows: list[Array]) -> list[Array]: ...

    def curvature(self, rows: list[Array], changes: list[Array]) -> list[Array]: ...


class _SumBlock(Block):
    """total = earlier total + term(functions)."""

    def __init__(self, functions: Sequence[Any], earlier: AdjFloat, term: Term) -> None:
        super().__init__()
        for each in (*functions, earlier):
            self.add_dependency(each)
        self.term = term

    def recompute_component(self, inputs: Any, *_: Any) -> Any:
        return AdjFloat(float(inputs[-1]) + self.term.value(_rows(inputs)))

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *_: Any) -> Any:
        change = float(tlm_inputs[-1] or 0.0)
        for slope, moved in zip(self.term.slope(_rows(inputs)), tlm_inputs, strict=False):
            change += 0.0 if moved is None else float(total(slope @ get_row(moved), moved.comm))
        return change

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, *_: Any) -> list[Array]:
        return [float(adj_inputs[0]) * slope for slope in self.term.slope(_rows(inputs))]

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, _: Any, idx: int, prepared: list[Array]) -> Any:
        return float(adj_inputs[0]) if idx == len(prepared) else as_dual(inputs[idx], prepared[idx])

    def prepare_evaluate_hessian(self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, *_: Any) -> list[Array]:
        rows = _rows(inputs)
        moved = [each.tlm_value for each in self.get_dependencies()]
        changes = [0 * row if each is None else get_row(each) for row, each in zip(rows, moved, strict=False)]
        pairs = zip(self.prepare_evaluate_adj(inputs, hessian_inputs), self.term.curvature(rows, changes), strict=True)
        return [slope + float(adj_inputs[0]) * curvature for slope, curvature in pairs]

    def evaluate_hessian_component(
        self, inputs: Any, hessian_inputs: Any, _: Any, variable: Any, idx: int, __: Any, prepared: list[Array]
    ) -> Any:
        return self.evaluate_adj_component(inputs, hessian_inputs, variable, idx, prepared)


def _rows(inputs: Sequence[Any]) -> list[Array]:
    return [get_row(function) for function in inputs[:-1]]


class _CheckBlock(Block):
    """Calls a test that may raise. It has no output, and so no derivative."""

    def __init__(self, test: Callable[..., None], functions: Sequence[Any]) -> None:
        super().__init__()
        self.test = test
        for function in functions:
            self.add_dependency(function)

    def recompute(self, *_: Any, **__: Any) -> None:
        self.test(*(get_row(each.saved_output) for each in self.get_dependencies()))


class Recorder:
    """Tapes one run. The model's `record` drives it.

    Parameters
    ----------
    model
    decision : (decision size,)
    visitor : callable (recorder, output number, state)
        Adds the terms of each output.
    checkpoints
        Keep only this many states in memory, and recompute the others.

    Attributes
    ----------
    variable
        The decision, as a function with one cell for each entry, on a mesh that every rank holds.
    sum
        The taped sum of the terms.
    replayable
        Whether the tape holds the model's first choice of scheme, and so suits other decisions too.
    """

    def __init__(
        self,
        model: Recordable,
        decision: Array,
        visitor: Callable[[Recorder, int, Any], None],
        checkpoints: int | None = None,
    ) -> None:
        self.model, self._visitor, self._checkpoints = model, visitor, checkpoints
        with stop_annotating():
            self._entries = fd.FunctionSpace(_entry_mesh(len(decision)), "DG", 0)
        self.decision = decision
        self._borrowed: dict[Any, Any] = {}
        self.tape = Tape()
        self.restart(replayable=True)
        try:
            with stop_annotating(), set_working_tape(self.tape), named_divergence():
                continue_annotation()
                model.record(self)
        finally:
            for function, block_variable in self._borrowed.items():
                function.block_variable = block_variable

    def restart(self, replayable: bool) -> None:
        """Empty the tape, for another attempt at the run."""
        self.tape.clear_tape()
        self.replayable = replayable
        self.variable = set_row(fd.Function(self._entries), self.decision)
        self.control = Control(self.variable, riesz_map="l2")
        self.sum = AdjFloat(0.0)

    def steps(self, count: int) -> Iterable[int]:
        """Number the time steps, and tell the tape of them if it keeps checkpoints."""
        if self._checkpoints is None or count == 1:
            return range(count)
        from checkpoint_schedules import Revolve

        self.tape.enable_checkpointing(Revolve(count, self._checkpoints))
        return self.tape.timestepper(iter(range(count)))

    def borrow(self, expression: Any) -> Any:
        """Return a form or expressions, whose coefficients belong to this tape until the run is recorded.

        A coefficient remembers the value that a tape saved of it. This tape must save today's, and the user's own
        tape must keep what it has.
        """
        for item in expression if isinstance(expression, list | tuple) else [expression]:
            if isinstance(item, ufl.BaseForm | ufl.core.expr.Expr):
                for coefficient in ufl.algorithms.extract_coefficients(item):
                    self._borrowed.setdefault(coefficient, coefficient.block_variable)
                    coefficient.create_block_variable()
        return expression

    def check(self, test: Callable[..., None], *functions: Any) -> None:
        """Call a test with the rows of some functions, now and in every replay."""
        block = _CheckBlock(test, functions)
        self.tape.add_block(block)
        test(*map(get_row, functions))

    def load(self, target: InputFunction, weights: Array) -> None:
        """Set an input function to the combination of the decision's knots with (knots,) weights."""

        def forward(decision: Array) -> Array:
            return target.row(weights @ decision.reshape(len(weights), -1))

        def transpose(row: Array) -> Array:
            return np.outer(weights, target.transposed(row)).ravel()

        self.apply(target.function, [self.variable], [RowMap(forward, transpose)], 0.0)

    def combine(self, target: Any, *terms: tuple[Array | float, Any], offset: Array | float = 0.0) -> None:
        """Set a function to offset + Σ factor ⊙ function. This differentiates far faster than `assign`."""
        scalings = [partial(np.multiply, factor) for factor, _ in terms]
        self.apply(target, [source for _, source in terms], [RowMap(scale, scale) for scale in scalings], offset)

    def apply(self, target: Any, sources: list[Any], maps: list[RowMap], offset: Array | float) -> None:
        """Set a function to offset + Σ map(source)."""
        AffineBlock(sources, maps, offset).record(self.tape, sources, target)

    def visit(self, output: int, state: Any) -> None:
        """Take note of an output state."""
        if nullspace := self.model.nullspace:
            shift = RowMap(nullspace.centered, partial(nullspace.centered, transposed=True))
            self.apply(centered := fd.Function(state.function_space()), [state], [shift], 0.0)
            state = centered
        self._visitor(self, output, state)

    def add(self, term: Term, *functions: Any) -> None:
        """Add a term of some functions to the sum."""
        block = _SumBlock(functions, self.sum, term)
        self.tape.add_block(block)
        with stop_annotating():
            self.sum = block.recompute_component([*functions, self.sum])
        block.add_output(self.sum.create_block_variable())


_ENTRY_MESHES: dict[int, Any] = {}


def _entry_mesh(size: int) -> Any:
    if size not in _ENTRY_MESHES:
        _ENTRY_MESHES[size] = fd.UnitIntervalMesh(size, comm=MPI.COMM_SELF)
    return _ENTRY_MESHES[size]
