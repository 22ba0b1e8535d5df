"""Decisions and states as the Firedrake objects that users put into forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.inputs import assign_inputs, new_inputs
from hdsa_fe.fom.forms.meshed import MeshModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace


def decision_function(decisions: DecisionSpace, decision: Array, time: float | None) -> Any:
    """Return what `new_inputs` makes, with a decision's values at a time, or one for each of its knots. Collective."""
    rows = decision.reshape(len(decisions.knots), -1)
    found = []
    for values in rows if time is None else decisions.interpolation(time) @ rows:
        found.append(new_inputs(decisions))
        assign_inputs(found[-1], decisions.input_partition.own(values))
    return found if len(found) > 1 else found[0]


def state_maker(model: FullModel) -> Callable[[Array], Any]:
    """Return what turns a (local_size,) row of a model's trajectory into a `Function`."""
    if not isinstance(model, MeshModel):
        raise InputError(f"a {type(model).__name__} has no function space; predicted_state() gives the arrays")
    return model.function
