"""Objectives given as UFL forms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import crosses_facets, data_of, local_values, nodes
from hdsa_fe.fom.forms.definition import describe_form
from hdsa_fe.fom.forms.inputs import InputFunction, required_arguments
from hdsa_fe.fom.forms.marks import Marker
from hdsa_fe.fom.forms.meshed import MeshModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.optimization.objectives.base import Objective, Owner
from hdsa_fe.optimization.objectives.integral import Integral
from hdsa_fe.optimization.objectives.jumps import has_jumps
from hdsa_fe.spaces.finite_elements import set_row
from hdsa_fe.spaces.history import epochs


class Functional(Objective):
    """f_j = form(u, t_j) or form(u, z, t_j), any twice differentiable functional of the state and the decision.

    If it is quadratic in u and free of z, it is found to be so, and reduced once. It may interpolate the state.
    If it contains the model's parameters, each phase evaluates it at its own;
    `at` does the same for calls of your own, which otherwise see the parameters of the last run.

    Parameters
    ----------
    model
        A `SteadyModel` or a `TransientModel`.
    form : callable (u, t) -> form, or (u, z, t) -> form
        z is the decision at time t, as in the residual.
    regularization, reference, times, weights
        As in `Objective`.
    """

    #: Whether it contains parameters that shift in time.
    #:
    #: :meta private:
    shifts = False

    def __init__(
        self,
        model: MeshModel,
        form: Callable[..., Any],
        *,
        regularization: float = 0.0,
        reference: ArrayLike | None = None,
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, MeshModel):
            raise InputError(
                "a Functional needs a model given as UFL forms, or a TapedModel; use Tracking for other models"
            )
        super().__init__(model, regularization, reference, times, weights)
        self._model = model
        self._parameters: Array | None = None
        self._state = fd.Function(model.function_space)
        self._time = fd.Constant(0.0)
        decision = [model.inputs] if required_arguments(form) == 3 else []
        self._written = written = form(self._state, *decision, self._time)
        if (
            not isinstance(written, ufl.Form)
            or written.arguments()
            or not {self._state, model.inputs} & {*nodes(written)}
        ):
            raise InputError(
                "the objective must be an integral that depends on the state or the decision, with no test function"
            )
        self._functions = [self._state]
        self.sees_decision = model.inputs in set(nodes(written))
        if self.sees_decision:
            continuous = crosses_facets(written) or bool(written.base_form_operators())
            self._inputs = InputFunction(model.decisions, model.mesh, continuous)
            self._functions.append(self._inputs.function)
            written = ufl.replace(written, {model.inputs: self._inputs.function})
        self._integral = Integral(written, self._functions, self._time)
        self.quadratic = self._integral.quadratic and not self.sees_decision
        self.owner = Owner() if type(self) is Functional else None
        self._is_expanded = False
        self._data = data_of(self._written, [self._state, model.inputs])
        self._marker = Marker(
            [model.mesh.coordinates, *(each for each in self._data if each is not self._time)], self.space.comm
        )
        #: What it and its copies have derived from the form.
        #:
        #: :meta private:
        self.shared: dict[str, Any] = {}

    @property
    def written(self) -> tuple[Any, Any, Any]:
        """The form, and the function and the constant in it that stand for the state and the time.

        :meta private:
        """
        return self._written, self._state, self._time

    @property
    def has_parameters(self) -> bool:
        """Whether its form has a constant that the model's parameters may set.

        :meta private:
        """
        constants = (each for each in self._data if isinstance(each, fd.Constant) and each is not self._time)
        return any(map(self._model.may_change, constants))

    def marks(self) -> list[str]:
        if self._parameters is not None:
            self._model.set_parameters(self._parameters)
        own = dict(zip(self._marker.items, marks := self._marker(), strict=True))
        return [marks[0], "", *(own.get(each, "") for each in self._data)]

    def fingerprint(self, state: Array, decision: Array) -> Array:
        """The form's structure and data stand in for its values at most times."""
        self.marks()
        described = describe_form(self._written, [self._state, self._time, self._model.inputs], self.space.comm)
        sample = len(self.times) * 2 // 3
        rows = self.with_inputs(np.broadcast_to(state, (len(self.times), len(state))), decision)
        value = self.densities(rows[[sample]], [sample])
        return np.concatenate([self.times, self.weights, value, list(bytes.fromhex(described))])

    def jumps(self) -> bool:
        if "jumps" not in self.shared:
            self.shared["jumps"] = has_jumps(self._written, self._state, self._model.inputs, self._time, self.times)
        return self.shared["jumps"]

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        """Return what a function assembles, for as long as the form's data stay the same."""
        if self.shared.get(name, [None])[0] != (marks := self.marks()):
            self.shared[name] = marks, make()
        return self.shared[name][1]

    def at_zero(self) -> tuple[Array, Array]:
        if self.owner is None:  # a subclass may have data of its own
            return super().at_zero()
        plain = copy.copy(self)
        plain._is_expanded = False
        return self._kept("at zero", partial(Objective.at_zero, plain))

    def keep_at_zero(self, densities: Array, slopes: Array) -> None:
        """Take what `at_zero` would assemble.

        :meta private:
        """
        self._kept("at zero", lambda: (densities, slopes))

    def expanded(self) -> Objective:
        """A quadratic form is expanded around zero, if that has been assembled. Products then replace its assembly."""
        other = copy.copy(self)
        is_known = self.shared.get("at zero", [None])[0] == self.marks()
        other._is_expanded = self.quadratic and self._integral.has_matrix and is_known
        return other

    def at(self, parameters: ArrayLike | None) -> Self:
        """Return the objective at the given model parameters, whatever ran last."""
        other = copy.copy(self)
        other._parameters = self._model.checked_history(parameters)
        values = epochs(other._parameters)
        other.shifts = len(values) > 1 and len({tuple(self.at(each).marks()) for each in values}) > 1
        other.quadratic = self._integral.quadratic and not self.sees_decision and not other.shifts
        return other

    def coefficients(self) -> bytes:
        if self._parameters is not None:
            self._model.set_parameters(self._parameters)
        return local_values(self._written, [self._state, self._time, self._model.inputs])

    def _apart(self, row: Array) -> list[Array]:
        """Return the local entries of each function of the form."""
        size = self.space.local_size
        return [row[:size], self._inputs.row(row[size:])] if self.sees_decision else [row]

    def _joined(self, duals: list[Array]) -> Array:
        return np.concatenate([duals[0], self._inputs.transposed(duals[1])]) if self.sees_decision else duals[0]

    def _each(self, states: Array, samples: Sequence[int]) -> Iterator[None]:
        """Put one state after the other into the form."""
        if self._parameters is not None:
            self._model.set_parameters(self._parameters)
        for state, sample in zip(states, samples, strict=True):
            for function, row in zip(self._functions, self._apart(state), strict=True):
                set_row(function, row)
            self._time.assign(self.times[sample])
            self._model.enter_time(self.times[sample])
            yield

    @stop_annotating()
    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        if self._is_expanded:
            values, slopes = (each[list(samples)] for each in self.at_zero())
            slopes += multiply(self._matrix(), states) / 2
            return values + total(np.einsum("tn,tn->t", states, slopes), self.space.comm)
        return np.array([self._integral.value() for _ in self._each(states, samples)])

    @stop_annotating()
    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        if self._is_expanded:
            return self.at_zero()[1][list(samples)] + multiply(self._matrix(), states)
        return np.array([self._joined(self._integral.slope()) for _ in self._each(states, samples)])

    @stop_annotating()
    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        if self.quadratic and self._integral.has_matrix:
            return multiply(self._matrix(), changes)
        each = zip(self._each(states, samples), changes, strict=True)
        return np.array([self._joined(self._integral.curvature(self._apart(change))) for _, change in each])

    def _matrix(self) -> Any:
        return self._kept("matrix", self._integral.matrix)
