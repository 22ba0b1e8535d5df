"""A quadratic system as a reduced model, with exact discrete derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array, uniform_step
from hdsa_fe.rom.base import BLOWN_UP, ReducedModel
from hdsa_fe.rom.inference.system import VARIED, Operators, Path, Stepper, extrapolated
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.initial import InitialState
from hdsa_fe.spaces.decisions import DecisionSpace


def midpoint_inputs(decisions: DecisionSpace, times: Array, substeps: int) -> Array:
    """Return the (steps, knots) matrix that gives the inputs in the middle of each step."""
    edges = np.linspace(times[0], times[-1], (len(times) - 1) * substeps + 1)
    return decisions.interpolation((edges[1:] + edges[:-1]) / 2)


class PolynomialModel(ReducedModel):
    """The result of operator inference.

    Parameters
    ----------
    initial : (1 + decision size or 1, size)
        The initial state, then its derivative in the decision if it has one.
    substeps
        Steps between two output times.
    curved
        Adds to the initial state a function of the inputs at the start.
    """

    basis: Basis

    def __init__(
        self,
        basis: Basis,
        decisions: DecisionSpace,
        operators: Operators,
        initial: Array,
        substeps: int,
        diagnostics: dict[str, Any],
        curved: InitialState | None = None,
    ) -> None:
        self.basis, self.decisions, self.operators, self.initial = basis, decisions, operators, initial
        self.substeps, self.diagnostics, self.curved = substeps, diagnostics, curved
        self.sampling = scipy.sparse.csr_matrix(midpoint_inputs(decisions, basis.space.times, substeps))
        self.set_systems([operators], np.zeros(self.sampling.shape[0], dtype=int))

    def set_systems(self, systems: list[Operators], epochs: Array) -> None:
        """Give each epoch its system, and each of the (steps,) steps its epoch."""
        length = uniform_step(self.basis.space.times, "operator inference") / self.substeps
        steppers = [Stepper(each, self.basis.slices, length) for each in systems]
        self.systems = systems
        self.epochs = epochs
        self.steppers = [steppers[epoch] for epoch in epochs]
        spans = [slice(*np.searchsorted(epochs, [epoch, epoch + 1])) for epoch in range(len(systems))]
        self.stages = [(span, each) for span, each in zip(spans, steppers, strict=True) if span.stop > span.start]

    def linearize(self, decision: Array) -> Linearization:
        return _Linearization(self, decision)

    def arrays(self) -> dict[str, Array]:
        parts = self.operators
        products = {f"product_{first}_{second}": tensor for (first, second), tensor in parts.products.items()}
        plain = {
            "constant": parts.constant,
            "linear": parts.linear,
            "inputs": parts.inputs,
            "pointwise": parts.pointwise,
        }
        changes = {f"changes_{name}": np.array([getattr(each, name) for each in parts.changes]) for name in VARIED}
        plain |= changes if parts.changes else {}
        return plain | products | {"initial": self.initial, "substeps": np.array(self.substeps)}

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Array], basis: Basis, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> Self:
        """Undo `arrays`."""
        products = {
            (int(name.split("_")[1]), int(name.split("_")[2])): tensor
            for name, tensor in arrays.items()
            if name.startswith("product_")
        }
        operators = Operators(arrays["constant"], arrays["linear"], arrays["inputs"], products, arrays["pointwise"])
        for constant, linear, inputs in zip(*(arrays.get(f"changes_{name}", ()) for name in VARIED), strict=True):
            operators.changes.append(Operators(constant, linear, inputs, {}, 0 * operators.pointwise))
        return cls(basis, decisions, operators, arrays["initial"], int(arrays["substeps"]), diagnostics)

    def drive(self, decisions: Array) -> tuple[Array, Array]:
        """Map (count, decision size) linearly to (count, size) initial states and (steps, count, inputs) inputs."""
        count, (steps, knots) = len(decisions), self.sampling.shape
        by_knot = decisions.reshape(count, knots, -1).swapaxes(0, 1).reshape(knots, -1)
        initial = decisions @ self.initial[1:] if len(self.initial) > 1 else np.zeros((count, self.basis.size))
        return initial, (self.sampling @ by_knot).reshape(steps, count, -1)

    def drive_transposed(self, initial: Array, inputs: Array) -> Array:
        """Apply the transpose of `drive`."""
        steps, count, channels = inputs.shape
        by_knot = (self.sampling.T @ inputs.reshape(steps, -1)).reshape(-1, count, channels)
        result = by_knot.swapaxes(0, 1).reshape(count, -1)
        return result + initial @ self.initial[1:].T if len(self.initial) > 1 else result


class _Linearization(Linearization):
    """Inside, blocks have shape (steps + 1, count, size), so that each step is one matrix product."""

    def __init__(self, model: PolynomialModel, decision: Array) -> None:
        self.model = model
        initial, inputs = model.drive(decision[None])
        if model.curved is not None:
            self._at_start = model.decisions.interpolation(model.basis.space.times[:1])[0]
            self._first_inputs = self._first(decision[None])[0]
            initial = initial + model.curved.value(self._first_inputs)
            self._start_slope = np.kron(self._at_start, model.curved.slope(self._first_inputs))
        states = np.empty((len(inputs) + 1, model.basis.size))
        states[0] = initial + model.initial[0]
        self._paths: list[Path] = []
        for span, stepper in model.stages:
            start = states[[span.start]]
            before = states[[max(span.start - 1, 0)]]
            self._paths.append(stepper.path(start, inputs[span], before))
            states[span.start : span.stop + 1] = self._paths[-1].states
        if not (np.abs(states) < BLOWN_UP).all():
            raise DivergenceError("the reduced model diverges at this decision")
        self.state = states[:: model.substeps]

    def _first(self, decisions: Array) -> Array:
        """Return the (count, inputs) inputs at the start."""
        return self._at_start @ decisions.reshape(len(decisions), len(self._at_start), -1)

    @cached_property
    def jacobians(self) -> list[Array]:
        """Each step's derivative of the products, transposed."""
        return [jacobian for path in self._paths for jacobian in path.jacobians]

    def _forward(self, directions: Array) -> Array:
        initial, inputs = self.model.drive(directions)
        if self.model.curved is not None:
            initial = initial + directions @ self._start_slope.T
        changes = np.concatenate([initial[None], *(inputs[span] @ each.inputs.T for span, each in self.model.stages)])
        previous = changes[0]
        steps = zip(changes[:-1], changes[1:], self.jacobians, self.model.steppers, strict=True)
        for current, following, jacobian, stepper in steps:
            following += current @ stepper.propagator.T + (1.5 * current - 0.5 * previous) @ jacobian
            previous = current
        return changes

    def _backward(self, duals: Array, sources: Array | None = None) -> Array:
        """Solve the adjoint equation; `sources` are duals of the extrapolated states."""
        multipliers = np.zeros((len(self.jacobians) + 1, len(duals), duals.shape[2]))
        multipliers[:: self.model.substeps] = duals.swapaxes(0, 1)
        for step in reversed(range(len(self.jacobians))):
            pulled = multipliers[step + 1] @ self.jacobians[step].T
            if sources is not None:
                pulled += sources[step]
            multipliers[step] += multipliers[step + 1] @ self.model.steppers[step].propagator + 1.5 * pulled
            multipliers[max(step - 1, 0)] -= 0.5 * pulled
        return multipliers

    def _to_decision(self, multipliers: Array) -> Array:
        inputs = np.concatenate([multipliers[1:][span] @ each.inputs for span, each in self.model.stages])
        result = self.model.drive_transposed(multipliers[0], inputs)
        return result if self.model.curved is None else result + multipliers[0] @ self._start_slope

    def tangent(self, directions: Array) -> Array:
        return self._forward(directions)[:: self.model.substeps].swapaxes(0, 1)

    def adjoint(self, duals: Array) -> Array:
        return self._to_decision(self._backward(duals))

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        first_dual, multipliers = np.split(self._backward(dual[None])[:, 0], [1])
        at_start = (
            None if self.model.curved is None else self.model.curved.hessian_action(self._first_inputs, first_dual[0])
        )
        weighted = [
            (span, first, second, np.tensordot(multipliers[span], tensor, 1))
            for span, stepper in self.model.stages
            for first, second, tensor in stepper.products
        ]

        def action(directions: Array) -> Array:
            changes = self._forward(directions)
            ahead = extrapolated(changes)
            sources = np.zeros_like(ahead)
            for span, first, second, matrices in weighted:
                sources[span, :, first] += ahead[span, :, second] @ matrices.swapaxes(1, 2)
                sources[span, :, second] += ahead[span, :, first] @ matrices
            duals = curvature(changes[:: self.model.substeps].swapaxes(0, 1))
            result = self._to_decision(self._backward(duals, sources))
            return result if at_start is None else result + np.kron(self._at_start, self._first(directions) @ at_start)

        return action
