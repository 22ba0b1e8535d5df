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
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import Field, get_row, set_row
from hdsa_fe.spaces.states import StateSpace


class Recordable(Protocol):
    """What taping asks of a model."""

    space: StateSpace
    decisions: DecisionSpace
    mesh: Any

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None: ...

    def set_parameters(self, values: Array | None) -> None: ...

    def record(self, recorder: Recorder) -> None: ...


class RowMap(NamedTuple):
    """A linear map between rows."""

    forward: Callable[[Array], Array]
    transpose: Callable[[Array], Array]


def as_dual(function: Any, row: Array) -> Any:
    """Return a cofunction for the space of `function` that holds the row."""
    return set_row(fd.Cofunction(function.function_space().dual()), row)


class _AffineBlock(Block):
    """target = offset + Σ forward(source), on rows."""

    def __init__(self, sources: Sequence[Any], maps: Sequence[RowMap], offset: Array | float) -> None:
        super().__init__()
        for source in sources:
            self.add_dependency(source)
        self.maps, self.offset = maps, offset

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


class _SumBlock(Block):
    """total = earlier total + f(function), where `term` has f's `value`, `slope` and `curvature` on rows."""

    def __init__(self, function: Any, earlier: AdjFloat, term: Any) -> None:
        super().__init__()
        self.add_dependency(function)
        self.add_dependency(earlier)
        self.term = term

    def recompute_component(self, inputs: Any, *_: Any) -> Any:
        return AdjFloat(float(inputs[1]) + self.term.value(get_row(inputs[0])))

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *_: Any) -> Any:
        change = float(tlm_inputs[1] or 0.0)
        if tlm_inputs[0] is None:
            return change
        return change + float(total(self.term.slope(get_row(inputs[0])) @ get_row(tlm_inputs[0]), inputs[0].comm))

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, *_: Any) -> Any:
        if idx:
            return float(adj_inputs[0])
        return as_dual(inputs[0], float(adj_inputs[0]) * self.term.slope(get_row(inputs[0])))

    def evaluate_hessian_component(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, *_: Any
    ) -> Any:
        if idx:
            return float(hessian_inputs[0])
        row = get_row(inputs[0])
        result = float(hessian_inputs[0]) * self.term.slope(row)
        if block_variable.tlm_value is not None:
            result += float(adj_inputs[0]) * self.term.curvature(row, get_row(block_variable.tlm_value))
        return as_dual(inputs[0], result)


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
    terms : callable (output number) -> list
        The terms to add up at each output; see `_SumBlock`. It gets None for those of the decision itself.
    checkpoints
        Keep only this many states in memory, and recompute the others.

    Attributes
    ----------
    variable
        The decision, as a function with one cell for each entry, on a mesh that every rank holds.
    states
        The block variables of the output states.
    sum
        The taped sum of the terms.
    replayable
        Whether the tape holds the model's first choice of scheme, and so suits other decisions too.
    """

    def __init__(
        self,
        model: Recordable,
        decision: Array,
        terms: Callable[[int | None], Iterable[Any]] = lambda output: (),
        checkpoints: int | None = None,
    ) -> None:
        self.model, self._terms, self._checkpoints = model, terms, checkpoints
        with stop_annotating():
            self._entries = fd.FunctionSpace(_entry_mesh(len(decision)), "DG", 0)
        self._decision = decision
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
        self.variable = set_row(fd.Function(self._entries), self._decision)
        self.control = Control(self.variable, riesz_map="l2")
        self.states: list[Any] = []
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

    def input_function(self, form: Any) -> Any:
        """Return a function to stand for the decision in a form like this one.

        Firedrake cannot differentiate with respect to a vector of numbers, so every node holds a copy.
        """
        decisions = self.model.decisions
        if isinstance(decisions, Field):
            return fd.Function(decisions.function_space)
        element = ("CG", 1) if form.integrals_by_type("interior_facet") else ("DG", 0)
        return fd.Function(fd.VectorFunctionSpace(self.model.mesh, *element, dim=decisions.inputs))

    def load(self, target: Any, weights: Array) -> None:
        """Set an input function to the combination of the decision's knots with (knots,) weights."""
        decisions, nodes = self.model.decisions, target.function_space().node_set.size

        def forward(decision: Array) -> Array:
            values = weights @ decision.reshape(len(weights), -1)
            return (
                decisions.layout.localize(values[None])[0] if isinstance(decisions, Field) else np.tile(values, nodes)
            )

        def transpose(row: Array) -> Array:
            if isinstance(decisions, Field):
                return decisions.layout.gather(row[None])[0]
            return np.outer(weights, total(np.ones(nodes) @ row.reshape(nodes, decisions.inputs), target.comm)).ravel()

        self._apply(target, [self.variable], [RowMap(forward, transpose)], 0.0)

    def combine(self, target: Any, *terms: tuple[Array | float, Any], offset: Array | float = 0.0) -> None:
        """Set a function to offset + Σ factor ⊙ function. This differentiates far faster than `assign`."""
        scalings = [partial(np.multiply, factor) for factor, _ in terms]
        self._apply(target, [source for _, source in terms], [RowMap(scale, scale) for scale in scalings], offset)

    def _apply(self, target: Any, sources: list[Any], maps: list[RowMap], offset: Array | float) -> None:
        block = _AffineBlock(sources, maps, offset)
        self.tape.add_block(block)
        set_row(target, offset + block.linear_part(sources))
        block.add_output(target.create_block_variable())

    def visit(self, output: int, state: Any) -> None:
        """Take note of an output state."""
        self.states.append(state.block_variable)
        pairs = [(state, term) for term in self._terms(output)]
        if output == len(self.model.space.times) - 1:
            pairs += [(self.variable, term) for term in self._terms(None)]
        for function, term in pairs:
            block = _SumBlock(function, self.sum, term)
            self.tape.add_block(block)
            with stop_annotating():
                self.sum = block.recompute_component([function, self.sum])
            block.add_output(self.sum.create_block_variable())


_ENTRY_MESHES: dict[int, Any] = {}


def _entry_mesh(size: int) -> Any:
    if size not in _ENTRY_MESHES:
        _ENTRY_MESHES[size] = fd.UnitIntervalMesh(size, comm=MPI.COMM_SELF)
    return _ENTRY_MESHES[size]
