"""A transient model's equations and time steps, which its solver and its taped twin both follow."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import components_used, local_values, nodes, switches, with_lagged_switches
from hdsa_fe.fom.forms.base import FormModel, with_boundary
from hdsa_fe.fom.forms.conditions import contains, is_function, written_in
from hdsa_fe.fom.forms.discrete import AHEAD, RATE, STATE, SWITCH_RATE, SWITCH_STATE, Discrete
from hdsa_fe.fom.forms.failures import Extrapolations
from hdsa_fe.fom.forms.nodal import NodalMap, Piece
from hdsa_fe.fom.forms.time_grid import TimeGrid
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply
from hdsa_fe.spaces.finite_elements import get_row, set_row


def _with_rate(form: Any, state: Any, rate: Any, time: Any) -> Any:
    """Put the rate in the place of Irksome's `Dt` of the state, which only a script that has imported it can hold."""
    if "irksome" not in sys.modules:
        return form
    irksome = sys.modules["irksome"]
    derivative = irksome.Dt(state)
    if not any(isinstance(node, type(derivative)) for node in nodes(form)):
        return form
    form = ufl.replace(irksome.expand_time_derivatives(form, time, (state,)), {derivative: rate})
    if any(isinstance(node, type(derivative)) for node in nodes(form)):
        raise InputError("a residual may hold only first derivatives in time; make the rate a field of its own")
    return form


class Forms:
    """A transient model's residual and explicit terms, on functions that hold the state, its rate and the time.

    Attributes
    ----------
    written
        The residual, and the explicit terms if there are any, as the user wrote them.
    residual, explicit
        The same, as they are solved.
    """

    def __init__(self, model: FormModel, residual: Callable[..., Any], explicit: Callable[..., Any] | None) -> None:
        space = model.function_space
        test = fd.TestFunction(model.function_space)
        self.state = fd.Function(space)
        self.rate = fd.Function(space)
        self.time = fd.Constant(0.0)
        self.variables = [self.state, self.rate, self.time, model.inputs]
        given = [residual(self.state, self.rate, test, model.inputs, self.time)]
        if explicit is not None:
            given.append(explicit(self.state, test))
        given[0] = _with_rate(given[0], self.state, self.rate, self.time)
        prepared = [model.prepared(form, self.variables) for form in given]
        self.written = [each.written for each in prepared]
        self.residual = prepared[0].solved
        self.explicit = None if explicit is None else prepared[1].solved

    @cached_property
    def extrapolated(self) -> Array:
        """The (fields,) mask of those that the explicit terms contain."""
        sizes = [part.value_size for part in self.state.function_space()]
        if len(sizes) == 1:
            return np.ones(1, dtype=bool)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        return np.isin(
            np.arange(len(sizes)), [owners[entry] for (entry,) in components_used(self.explicit, self.state)]
        )

    @property
    def whole(self) -> Any:
        """The residual with the explicit terms."""
        return self.residual if self.explicit is None else self.residual + self.explicit


@dataclass(frozen=True)
class Evolution:
    """The arguments of `TransientModel`, with the model that holds their spaces, inputs and parameters."""

    model: FormModel
    forms: Forms
    start: Any
    conditions: Any
    grid: TimeGrid
    dirichlet: NodalMap | None = None

    @property
    def moving_boundary(self) -> bool:
        """Whether the Dirichlet conditions are a function of time."""
        return is_function(self.conditions)

    def bcs(self, time: float) -> list[Any]:
        """Return the Dirichlet conditions at a time. Controlled values follow the model's present inputs."""
        if self.dirichlet is not None:
            self.dirichlet.clock.dat.data_wo[:] = time  # assigning would leave a block on a tape
        if not self.moving_boundary:
            return self.conditions
        conditions = self.model.listed(self.conditions(float(time)))
        if any(contains(condition, {self.model.inputs}) for condition in conditions):
            raise InputError("to let Dirichlet values follow the decision, give bcs as a function of z and t")
        return conditions

    def dirichlet_weights(self, state: int) -> Array:
        """Return the (knots,) weights that give the inputs at a state's own time."""
        return self.model.decisions.interpolation(self.grid.times[state])[0]

    def boundary_row(self, time: float) -> Array:
        """Return a row that holds the Dirichlet values at a time, and NaN elsewhere. Collective."""
        return self.model.boundary_values(self.bcs(time))

    def initial(self, inputs: Any) -> Any:
        """Return the initial expressions for the decision's value at the start."""
        if self.model.given_start is not None:
            return self.model.start_function
        plain = not callable(self.start) or hasattr(self.start, "ufl_shape")
        return self.start if plain else self.start(inputs)

    def initial_row(self) -> Array:
        """Return the initial state for the current inputs, with the boundary values put in. Collective."""
        model = self.model
        row = get_row(model.interpolate(fd.Function(model.function_space), self.initial(model.inputs)))
        return model.nullspace.centered(with_boundary(row, self.boundary_row(self.grid.times[0])))

    def varying_initial(self) -> list[Any] | None:
        """Return the initial expression of each field, if those contain the inputs."""
        initial = self.model.by_field(self.initial(self.model.inputs))
        return initial if any(self.model.inputs in set(nodes(expression)) for expression in initial) else None

    def input_weights(self, step: int | None) -> Array:
        """Return the (knots,) weights that give the inputs at a step's stage, or at the start."""
        return self.model.decisions.interpolation([self.grid.times[0] if step is None else self.grid.stages[step]])[0]

    def inputs(self, decision: Array, step: int | None) -> Array:
        """Return a flat decision's value at a step's stage, or at the start."""
        return self.input_weights(step) @ decision.reshape(len(self.model.decisions.knots), -1)

    def _given(self) -> Iterator[Any]:
        yield self.initial(self.model.inputs)
        for time in self.grid.times if self.moving_boundary else self.grid.times[:1]:
            yield written_in(self.bcs(time))

    def discretized(self) -> Discrete:
        """Return the same equations as a recurrence, with the ways of stepping that the model would try."""
        model, forms, grid = self.model, self.forms, self.grid
        slots = [forms.state, forms.rate, *(fd.Function(model.function_space) for _ in range(3))]
        form = forms.residual
        count = 2 if forms.explicit is None else 3
        lagged = grid.stencils()
        split = lagged.copy()
        split[:, [SWITCH_STATE, SWITCH_RATE]] = split[:, [STATE, RATE]]
        implicit = split.copy()
        implicit[:, AHEAD] = implicit[:, STATE]
        schemes = [split] if forms.explicit is None else [split, implicit]
        if switches(form, slots[:2]):
            form = with_lagged_switches(form, {forms.state: slots[SWITCH_STATE], forms.rate: slots[SWITCH_RATE]})
            count = 5
            schemes.append(lagged)
        if forms.explicit is not None:
            form = form + ufl.replace(forms.explicit, {forms.state: slots[AHEAD]})

        def enter(step: int) -> None:
            model.enter_time(grid.middles[step])
            forms.time.assign(grid.stages[step])
            self.bcs(grid.times[step + 1])

        initial = self.varying_initial()
        free = np.isnan(self.boundary_row(grid.times[0]))
        pieces = [
            Piece(field, expression, free[model.space.slices[field]])
            for field, expression in enumerate(initial or ())
            if model.inputs in set(nodes(expression))
        ]
        return Discrete(
            form,
            slots[:count],
            [scheme[:, :count] for scheme in schemes],
            grid.times,
            model.decisions.interpolation([grid.times[0], *grid.stages]),
            np.arange(0, len(grid.times), grid.substeps),
            enter,
            lambda state: self.boundary_row(grid.times[state]),
            self.moving_boundary,
            self.initial_row,
            NodalMap(model, pieces) if pieces else None,
            forms.time,
            self.dirichlet,
            model.decisions.interpolation(grid.times),
            lambda state: self.bcs(grid.times[state]),
            self._given,
            extrapolated=lambda: forms.extrapolated,
        )

    def extrapolations(self) -> Extrapolations:
        """Return a judge of the explicit terms."""
        return Extrapolations(len(self.grid.lengths), self.model.space, lambda: self.forms.extrapolated)

    def lacks_inertia(self, trajectory: Array, matrix: Any) -> bool:
        """Tell whether some free unknown has no time derivative at the end of a run. Collective.

        `matrix` is the residual's derivative in the rate, or None if that is not constant.
        """
        forms, space = self.forms, self.model.space
        set_row(forms.state, trajectory[-1])
        direction = 2 + space.irregular()
        if matrix is None:
            inertia = get_row(fd.assemble(fd.derivative(forms.residual, forms.rate, self.model.function(direction))))
        else:
            (inertia,) = multiply(matrix, direction[None])
        free = np.isnan(self.boundary_row(self.grid.times[-1]))
        return space.comm.allreduce(bool((inertia[free] == 0).any()), op=MPI.LOR)

    @cached_property
    def boundary_moves_coefficients(self) -> bool:
        """Whether asking for the conditions changes the forms too, as a clock that both share does. Collective."""
        if not self.moving_boundary:
            return False
        seen = set()
        for time in self.grid.times:
            self.bcs(time)
            seen.add(hash(local_values(self.forms.whole, self.forms.variables)))
        return self.model.space.comm.allreduce(len(seen) > 1, op=MPI.LOR)
