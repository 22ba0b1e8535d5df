"""Dirichlet conditions whose values follow the decision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.conditions import contains
from hdsa_fe.fom.forms.meshed import filled
from hdsa_fe.fom.forms.newton import agree
from hdsa_fe.fom.forms.nodal import NodalMap, Piece
from hdsa_fe.linalg.internals import written_value


@stop_annotating()
def controlled(model: FormModel, function: Callable[..., Any], timed: bool) -> tuple[list[Any], NodalMap | None]:
    """Return the conditions that a function of z, or of z and t, gives; and the map to the values that follow those."""
    clock = fd.Constant(0.0) if timed else None
    decisions = model.decisions
    times = model.space.times
    arguments = [model.inputs, clock] if timed else [model.inputs]
    made = []
    for share in (0.31, 0.67):
        model.set_inputs((decisions.low + share * decisions.width)[: decisions.inputs])
        if clock is not None:
            clock.assign(times[0] + share * np.ptp(times))
        try:
            made.append(model.listed(function(*arguments)))
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"bcs must return Dirichlet conditions, built from its arguments in UFL ({error})"
            ) from error
    first, second = (np.nan_to_num(model.boundary_values(conditions)) for conditions in made)
    if not agree(first, second, model.space, 1e-12):
        raise InputError(
            "bcs turns the decision or the time into plain numbers; write its values in UFL, as in fd.sin(t)"
        )
    return made[0], _map(model, made[0], clock)


def _map(model: FormModel, conditions: list[Any], clock: Any) -> NodalMap | None:
    pieces = []
    overridden = np.zeros(model.space.local_size, dtype=bool)
    for condition in reversed(conditions):  # where two meet, the later one wins
        held = ~np.isnan(model.boundary_values([condition]))
        if contains(condition, {model.inputs, clock}):
            space = condition.function_space()
            field = (space if space.component is None else space.parent).index or 0
            if not model.space.fields[field].is_nodal:
                raise InputError(
                    f"Dirichlet values that follow the decision need Lagrange elements, which "
                    f"{model.space.names[field]!r} has not; impose them weakly"
                )
            expression = filled(model.function_space[field].value_shape, written_value(condition))
            pieces.append(Piece(field, expression, (held & ~overridden)[model.space.slices[field]]))
        overridden |= held
    return NodalMap(model, pieces, clock) if pieces else None
