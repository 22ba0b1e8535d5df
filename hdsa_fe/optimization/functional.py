"""Objectives given as UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import terminals
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.spaces.finite_elements import get_row, set_row


class Functional(Objective):
    """f_j = form(u, t_j), any twice differentiable functional of the state.

    If it is quadratic in u it is found to be so, and reduced once. The form's other coefficients
    are taken as fixed from then on.

    Parameters
    ----------
    model
        A `SteadyModel` or a `TransientModel`.
    form : callable (u, t) -> form
    regularization, reference, times, weights
        As in `Objective`.
    """

    def __init__(
        self,
        model: FormModel,
        form: Callable[[Any, Any], Any],
        *,
        regularization: float = 0.0,
        reference: ArrayLike | None = None,
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, FormModel):
            raise InputError("a Functional needs a model given as UFL forms; use Tracking for other models")
        super().__init__(model, regularization, reference, times, weights)
        self._state, self._change = fd.Function(model.function_space), fd.Function(model.function_space)
        self._time = fd.Constant(0.0)
        self._form = form(self._state, self._time)
        if not isinstance(self._form, fd.Form) or self._form.arguments() or self._state not in terminals(self._form):
            raise InputError("the objective must be an integral that depends on the state, with no test function")
        self._slope = fd.derivative(self._form, self._state)
        self._curvature = fd.derivative(self._slope, self._state, self._change)
        dependence = terminals(self._curvature)
        self.quadratic = not dependence & {self._state, self._time} and not _has_branches(self._form)
        self._matrix = None
        if self.quadratic and self._change in dependence:
            with stop_annotating():
                self._matrix = fd.assemble(fd.derivative(self._slope, self._state), mat_type="aij").petscmat

    def _assembled(self, form: Any, states: Array, samples: Sequence[int]) -> Iterator[Any]:
        for state, sample in zip(states, samples, strict=True):
            with stop_annotating():
                set_row(self._state, state)
                self._time.assign(self.times[sample])
                result = fd.assemble(form)
            yield result

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        return np.array(list(self._assembled(self._form, states, samples)))

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        return np.array([get_row(dual) for dual in self._assembled(self._slope, states, samples)])

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        if self.quadratic:
            return np.zeros(changes.shape) if self._matrix is None else multiply(self._matrix, changes)
        duals, result = self._assembled(self._curvature, states, samples), np.empty(changes.shape)
        for change, row in zip(changes, result, strict=True):
            set_row(self._change, change)
            row[:] = get_row(next(duals))
        return result


def _has_branches(form: Any) -> bool:
    """Tell whether a form has kinks, such as |u|, which its second derivative would not show."""
    from ufl import algorithms, classes

    kinks = (classes.Abs, classes.Conditional, classes.MaxValue, classes.MinValue)
    return any(algorithms.extract_coefficients(found) for found in algorithms.extract_type(form, kinks))
