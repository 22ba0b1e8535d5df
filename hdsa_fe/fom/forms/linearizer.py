"""The derivatives of a UFL model's form, and the solvers of their sums. They are made once, and serve any states."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import is_zero, terminals
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.derivative_solver import DerivativeSolver
from hdsa_fe.fom.forms.derivatives import Bilinear, Kept, RowAssembler, along_each_input
from hdsa_fe.fom.forms.discrete import Discrete
from hdsa_fe.fom.forms.inputs import InputFunction, along, new_inputs
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import set_row


class Derivative:
    """One derivative of the form, at the present values of its functions.

    Attributes
    ----------
    varies
        Whether it changes within a run, with the states, the inputs or the time.
    assemble : callable ()
        Returns it as a matrix; in a few inputs, as (inputs, local_size) rows.
    kept
        Does the same only if its data have changed.
    act : callable (rows, transposed)
        Applies it without assembling it.
    """

    def __init__(
        self, linearizer: Linearizer, form: Any, assemble: Callable[[], Any], act: Callable[[Array, bool], Array]
    ) -> None:
        model, discrete = linearizer.model, linearizer.discrete
        self.form, self.assemble, self.act = form, assemble, act
        # A steady model has but one step, in which an action can cost less than a matrix.
        is_lasting = len(model.decisions.knots) == 1 and not discrete.steady
        self.varies = bool(terminals(form) & {*discrete.slots, discrete.clock, *([] if is_lasting else [model.inputs])})
        self.kept = Kept(form, assemble, model.space.comm, [linearizer.direction])


class Linearizer:
    """Everything is collective.

    Attributes
    ----------
    in_slots, in_inputs
        The derivatives that are not zero.
    shared
        Who has last written a matrix into the solver that is shared, and that solver.
    """

    @stop_annotating()
    def __init__(self, model: FormModel, discrete: Discrete | None = None) -> None:
        self.model = model
        self.discrete = discrete or model.discretized()
        form = self.discrete.form
        self.field = model.decisions if isinstance(model.decisions, Field) else None
        self.direction = (
            new_inputs(model.decisions) if self.field is None else fd.TrialFunction(self.field.function_space)
        )
        slopes = [expand_derivatives(fd.derivative(form, each)) for each in self.discrete.slots]
        self.in_slots = {slot: self._bilinear(slope) for slot, slope in enumerate(slopes) if not is_zero(slope)}
        by_inputs = along(form, model.inputs, self.direction)
        self.in_inputs = None if is_zero(by_inputs) else (self._bilinear if self.field else self._sources)(by_inputs)
        self.residual = RowAssembler(form)
        self.shared: tuple[Any, DerivativeSolver | None] = None, None

    def _bilinear(self, form: Any) -> Derivative:
        matrix = Bilinear(form)
        return Derivative(self, form, matrix.assemble, matrix.act)

    def _sources(self, form: Any) -> Derivative:
        assemble = RowAssembler(form)
        ones = np.ones(self.model.decisions.inputs)

        def act(rows: Array, transposed: bool) -> Array:
            results = []
            for row in rows:
                if transposed:
                    multiplier, inputs, slope = self._tested
                    set_row(multiplier, row)
                    set_row(inputs.function, inputs.own_row(self.model.inputs.dat.data_ro))
                    results.append(inputs.own_transposed(slope()))
                else:
                    self.direction.dat.data_wo[:] = row
                    results.append(assemble())
            return np.array(results)

        return Derivative(self, form, lambda: along_each_input(self.direction, assemble, ones), act)

    @cached_property
    def _tested(self) -> tuple[Any, InputFunction, RowAssembler]:
        """A multiplier, a function for the inputs, and the derivative in that of the residual times the multiplier."""
        model, form = self.model, self.discrete.form
        multiplier = fd.Function(model.function_space)
        inputs = InputFunction.within(form, model.decisions, model.mesh)
        slope = fd.derivative(inputs.tested(form, model.inputs, multiplier), inputs.function)
        return multiplier, inputs, RowAssembler(expand_derivatives(slope))

    def solver(self, matrix: PETSc.Mat, slots: Iterable[int]) -> DerivativeSolver:
        """Return a solver for a sum of some slots' derivatives."""
        slopes = {slot: self.in_slots[slot].form for slot in slots}
        return DerivativeSolver(self.model, matrix, slopes, self.discrete.pivots())


def linearizer_of(model: FormModel) -> Linearizer:
    """Return the one that all users of a model share. Collective."""
    return model.derived(Linearizer)
