"""What steady and transient UFL models share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FormerKey, Identity
from hdsa_fe.fom.forms.conditions import Conditions
from hdsa_fe.fom.forms.definition import Definition, describe, former_key
from hdsa_fe.fom.forms.discrete import Discrete
from hdsa_fe.fom.forms.inputs import assign_inputs
from hdsa_fe.fom.forms.loads import Loads, has_moving_factor
from hdsa_fe.fom.forms.meshed import MeshModel, Parameters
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
from hdsa_fe.spaces.finite_elements import get_row
from hdsa_fe.spaces.history import is_history

Value = TypeVar("Value")


class Prepared(NamedTuple):
    """A residual as it identifies the model, and as it is solved."""

    written: Any
    solved: Any


def with_boundary(row: Array, boundary: Array) -> Array:
    """Return a row with the Dirichlet values of `FormModel.boundary_values` put in."""
    return np.where(np.isnan(boundary), row, boundary)


class FormModel(MeshModel):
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
        self._conditions = Conditions(function_space)
        self._loads = Loads()
        super().__init__(function_space, decisions, times, names, parameters)
        self.options_prefix = options_prefix.removesuffix("_") + "_"
        self.solver_parameters = dict(solver_parameters or {})
        self.nullspace = Nullspace(self.function_space, self.space, nullspace)
        #: What others have derived from the forms, and keep for as long as the model lives.
        self._derived: dict[Any, Any] = {}

    def derived(self, make: Callable[[Self], Value]) -> Value:
        """Return what a function makes of this model. It is called only once.

        :meta private:
        """
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    @stop_annotating()
    def _assign(self, values: Array | None) -> None:
        super()._assign(values)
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

    def boundary_values(self, conditions: Iterable[Any]) -> Array:
        """Return a row that holds the Dirichlet values, and NaN elsewhere. Collective."""
        with stop_annotating():
            marked = self.function(np.full(self.space.local_size, np.nan))
            for condition in conditions:
                condition.apply(marked)
            return get_row(marked)

    def chosen_options(self) -> Options:
        """Return the solver options that the user has chosen, in the code or on the command line."""
        given = self.solver_parameters
        chosen = user_options(self.options_prefix, self.solver_parameters)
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

    def definition(self, parameters: Array | None) -> str | None:
        return digest({name: part for name, part in self.identity(parameters).parts.items() if "solver" not in name})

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
