"""What steady and transient UFL models share."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import annotate_tape, stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FormerKey, FullModel, Identity
from hdsa_fe.fom.forms.conditions import Conditions
from hdsa_fe.fom.forms.definition import Definition, describe, former_key
from hdsa_fe.fom.forms.discrete import Discrete
from hdsa_fe.fom.forms.inputs import assign_inputs, new_inputs
from hdsa_fe.fom.forms.loads import Loads, has_moving_factor
from hdsa_fe.fom.forms.newton import for_tape, newton_options
from hdsa_fe.fom.forms.nullspace import Nullspace
from hdsa_fe.fom.forms.quadrature import with_fixed_quadrature
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.fom.forms.twin import Twin
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.counts import optional_number
from hdsa_fe.linalg.options import Options, user_options
from hdsa_fe.linalg.scalable import TOLERANCE, is_large, scaled_up
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row, state_space, unrestricted
from hdsa_fe.spaces.history import epoch_at, epochs, is_history

#: A Firedrake `Constant`, a function of the parameters' values, or None.
Parameters = Any
Value = TypeVar("Value")


class Prepared(NamedTuple):
    """A residual as it identifies the model, and as it is solved."""

    written: Any
    solved: Any


def with_boundary(row: Array, boundary: Array) -> Array:
    """Return a row with the Dirichlet values of `FormModel.boundary_values` put in."""
    return np.where(np.isnan(boundary), row, boundary)


def _filled(shape: tuple[int, ...], entries: Iterator[Any]) -> Any:
    return fd.as_tensor([_filled(shape[1:], entries) for _ in range(shape[0])]) if shape else next(entries)


def filled(shape: tuple[int, ...], expression: Any) -> Any:
    """Return an expression, or a scalar one in every component of a shape."""
    return expression if expression.ufl_shape else _filled(shape, itertools.repeat(expression))


def _is_like(expression: Any, function: Any) -> bool:
    return isinstance(expression, fd.Function) and expression.function_space() == function.function_space()


class FormModel(FullModel):
    """Base of `SteadyModel` and `TransientModel`."""

    def __init__(
        self,
        function_space: Any,
        decisions: DecisionSpace,
        times: ArrayLike,
        names: Sequence[str] | None,
        parameters: Parameters,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str,
        nullspace: Any,
    ) -> None:
        self._conditions, self._loads = Conditions(function_space), Loads()
        function_space = unrestricted(function_space)
        super().__init__(state_space(function_space, times, names), decisions)
        self.function_space, self.mesh = function_space, function_space.mesh().unique()
        self._parameters, self.options_prefix = parameters, options_prefix.removesuffix("_") + "_"
        self._defaults = parameters.dat.data_ro.copy() if isinstance(parameters, fd.Constant) else None
        self._history: Array | None = None
        self._epoch = 0
        self.solver_parameters = dict(solver_parameters or {})
        self.inputs = new_inputs(decisions)
        self.nullspace = Nullspace(function_space, self.space, nullspace)
        #: What others have derived from the forms, and keep for as long as the model lives.
        self._derived: dict[Any, Any] = {}

    def derived(self, make: Callable[[Self], Value]) -> Value:
        """Return what a function makes of this model. It is called only once.

        :meta private:
        """
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None:
        values = super().checked_parameters(parameters)
        if values is not None and self._parameters is None:
            raise InputError("parameters were given, but the model was made without any")
        if values is None and self._parameters is not None and self._defaults is None:
            raise InputError("this model needs its parameters")
        if values is not None and self._defaults is not None and values.size != self._defaults.size:
            raise InputError(f"the model takes {self._defaults.size} parameters, got {values.size}")
        return self._defaults if values is None else values

    def set_parameters(self, values: Array | None) -> None:
        """Put checked parameters into the forms; of a history, the first. Collective."""
        self._history, self._epoch = values, 0
        self._assign(epochs(values)[0])

    def enter_time(self, time: float) -> int:
        """Put a history's parameters at a time into the forms, and return the number of their epoch. Collective.

        :meta private:
        """
        if is_history(self._history) and (epoch := int(epoch_at(self._history, time))) != self._epoch:
            self._epoch = epoch
            self._assign(epochs(self._history)[epoch])
        return self._epoch

    @stop_annotating()
    def _assign(self, values: Array | None) -> None:
        if isinstance(self._parameters, fd.Constant):
            self._parameters.assign(np.reshape(values, self._parameters.ufl_shape))  # type: ignore[arg-type]
        elif self._parameters is not None and values is not None:
            self._parameters(values)
        self._loads.refresh()
        self._conditions.refresh()

    def listed(self, conditions: Any, is_fixed: bool = False) -> list[Any]:
        """Return the user's boundary conditions as Dirichlet conditions on this model's space. Collective.

        :meta private:
        """
        if not is_fixed:  # the function that has returned them may have changed a load too
            self._loads.refresh()
        return self._conditions.listed(conditions, is_fixed)

    def prepared(self, form: Any, variables: Sequence[Any]) -> Prepared:
        """Make the user's residual ready for a solver. A run sets the `variables`. Collective.

        :meta private:
        """
        plain = self._loads.as_integrals(form, fd.TestFunction(self.function_space), variables)
        return Prepared(plain if has_moving_factor(form, variables) else form, with_fixed_quadrature(plain))

    def set_inputs(self, values: Array) -> None:
        """Put the decision's (inputs,) values at one time into the forms. Collective."""
        assign_inputs(self.inputs, self.decisions.input_partition.own(values))

    def function(self, row: Array) -> Any:
        """Return one row of a trajectory as a Firedrake function. Collective."""
        return set_row(fd.Function(self.function_space), row)

    def row(self, *expressions: Any) -> Array:
        """Interpolate an expression, or one for each field, into a (local_size,) row. Collective."""
        with stop_annotating():
            return get_row(self.interpolate(fd.Function(self.function_space), expressions))

    def interpolate(self, function: Any, expressions: Any) -> Any:
        """Interpolate into a function on the model's space, and return it. One number fills every component."""
        for part, expression in self._fitted(function, expressions):
            if annotate_tape() or not _is_like(expression, part):
                part.interpolate(expression)
            else:  # setting up an interpolation takes as long as several time steps
                set_row(part, get_row(expression))
        return function

    def by_field(self, expressions: Any) -> list[Any]:
        """Return what `interpolate` would put into each field.

        :meta private:
        """
        function = fd.Function(self.function_space)
        fitted = [expression for _, expression in self._fitted(function, expressions)]
        if len(fitted) == len(self.function_space):
            return fitted
        entries = iter(fitted[0])
        shapes = [part.ufl_shape for part in function.subfunctions]
        return [_filled(shape, entries) for shape in shapes]

    def _fitted(self, function: Any, expressions: Any) -> list[tuple[Any, Any]]:
        """Return the function, or each of its fields, with an expression of its shape."""
        listed = list(expressions) if isinstance(expressions, list | tuple) else [expressions]
        if len(self.function_space) == 1 and (len(listed),) == function.ufl_shape:
            listed = [fd.as_vector(listed)] if len(listed) > 1 else listed
        if len(listed) not in (1, len(self.function_space)):
            raise InputError(f"give one expression, or one for each of {self.space.names}")
        pairs = []
        for part, expression in zip(function.subfunctions if len(listed) > 1 else [function], listed, strict=True):
            if not isinstance(expression, ufl.core.expr.Expr):
                expression = fd.Constant(expression)
            expression = filled(part.ufl_shape, expression)
            if expression.ufl_shape != part.ufl_shape:
                raise InputError(f"a field of shape {part.ufl_shape} got an expression of shape {expression.ufl_shape}")
            pairs.append((part, expression))
        return pairs

    def boundary_values(self, conditions: Iterable[Any]) -> Array:
        """Return a row that holds the Dirichlet values, and NaN elsewhere. Collective."""
        with stop_annotating():
            marked = self.function(np.full(self.space.local_size, np.nan))
            for condition in conditions:
                condition.apply(marked)
            return get_row(marked)

    def chosen_options(self) -> Options:
        """Return the solver options that the user has chosen, in the code or on the command line."""
        given, chosen = self.solver_parameters, user_options(self.options_prefix, self.solver_parameters)
        # As in Firedrake: what cannot be factored gets Jacobi's preconditioner, and a Krylov method alone PETSc's own.
        if chosen.get("pmat_type", chosen.get("mat_type")) in ("matfree", "nest"):
            return {"pc_type": "jacobi"} | chosen
        return {"pc_type": "bjacobi"} | chosen if given.get("ksp_type", "preonly") != "preonly" else chosen

    def with_linear_solver(self, chosen: Options, tolerance: float = TOLERANCE) -> Options:
        """Return the options, with an iterative solver if the model is large and they name none.

        :meta private:
        """
        if not is_large(self.space.size, self.mesh.topological_dimension):
            return chosen
        return scaled_up(chosen, tolerance, fields=[field.layout.local_size for field in self.space.fields])

    def taped_options(self, pivoting: bool) -> Options:
        """Return the options of the solver that pyadjoint records.

        :meta private:
        """
        chosen = for_tape(self.chosen_options(), is_large(self.space.size, self.mesh.topological_dimension))
        return newton_options(self.with_linear_solver(chosen), self.space.comm, pivoting)

    @stop_annotating()
    def _describe(self, parameters: Array | None) -> Identity:
        self.set_parameters(parameters)
        return describe(self._definition(), self.space)

    @stop_annotating()
    def _former_key(self, parameters: Array | None) -> FormerKey:
        self.set_parameters(parameters)
        definition = self._definition()
        return FormerKey(former_key(definition, self.space, self.decisions, self.solver_parameters), blind=True)

    @abstractmethod
    def _definition(self) -> Definition:
        """Return the model's discrete equations."""

    @abstractmethod
    def discretized(self) -> Discrete:
        """Return the model's equations as a recurrence. Collective.

        :meta private:
        """

    @abstractmethod
    def all_states(self, decision: Array, parameters: Array | None) -> tuple[Array, int]:
        """Run, and return the (steps + 1, local_size) states with the number of the stencils that they solve.

        :meta private:
        """

    @abstractmethod
    def states_of(self, trajectory: Array, decision: Array, parameters: Array | None) -> tuple[Array, int]:
        """Do the same for a run that was made already. It is made again only if its outputs do not show enough.

        :meta private:
        """

    def follows(self, other: FullModel) -> bool:
        """Tell whether another model sets its parameters through the same object.

        :meta private:
        """
        return self._parameters is not None and self._parameters is getattr(other, "_parameters", None)

    def may_change(self, constant: Any) -> bool:
        """Tell whether the parameters may set a constant. A function of theirs may set any.

        :meta private:
        """
        return constant is self._parameters if self._defaults is not None else self._parameters is not None

    def definition(self, parameters: Array | None) -> str | None:
        return digest({name: part for name, part in self.identity(parameters).parts.items() if "solver" not in name})

    @property
    def has_parameters(self) -> bool:
        """Whether it was made with any.

        :meta private:
        """
        return self._parameters is not None

    @abstractmethod
    def record(self, recorder: Recorder) -> None:
        """Solve on pyadjoint's tape, handing each output state to the recorder. Collective."""

    def twin(self, objective: Any, parameters: ArrayLike | None = None, checkpoints: int | None = None) -> Twin:
        """Return the objective through this model, with pyadjoint's derivatives.

        It is the independent check of `FullProblem`, which is faster, and which `minimize` takes in its place.

        Parameters
        ----------
        objective
        parameters
            The model parameters.
        checkpoints
            Keep only this many states in memory, and recompute the others. There is then no Hessian.
        """
        checkpoints = optional_number(checkpoints, "checkpoints")
        if is_history(parameters):
            raise InputError("the taped adjoint cannot follow parameters that shift; a FullProblem can")
        return Twin(self, objective, parameters, checkpoints)
