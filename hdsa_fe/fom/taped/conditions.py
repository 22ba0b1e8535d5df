"""Dirichlet values on a tape.

pyadjoint follows a condition only if its value is a plain function. It loses an expression in silence, sums a
number's derivative over one rank alone, and counts a node twice where two conditions meet.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks.solving import extract_subfunction
from pyadjoint import Block, stop_annotating

from hdsa_fe.fom.forms.taping import as_dual
from hdsa_fe.fom.taped.inputs import is_number
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.internals import fixed_nodes
from hdsa_fe.spaces.finite_elements import get_row


class ConditionBlock(Block):
    """Links a condition, as one solve uses it, to a taped function of its values.

    Attributes
    ----------
    holds : (local entries,)
        Where no later condition of that solve overrides it.
    """

    def __init__(self, variable: Any, value: Any) -> None:
        super().__init__()
        if not isinstance(value, fd.Function) or is_number(value):
            value = fd.Function(variable.output.function_space()).interpolate(value)
        self.add_dependency(value)
        self.get_outputs().append(variable)
        self.holds: Array | float = 1.0

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *_: Any) -> Any:
        return as_dual(inputs[0], self.holds * np.sum([get_row(each.function_arg) for each in adj_inputs[0]], axis=0))

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, variable: Any, *_: Any) -> Any:
        return variable.output.reconstruct(g=tlm_inputs[0])


@stop_annotating()
def holding(conditions: Sequence[Any], function_space: Any) -> list[Array]:
    """Return, for each of a solve's conditions, where on its own space it is the last one. Collective."""
    marker = fd.Function(function_space)
    parts = [extract_subfunction(marker, condition.function_space()) for condition in conditions]
    for number, (condition, part) in enumerate(zip(conditions, parts, strict=True)):
        part.assign(number + 1, subset=fixed_nodes(condition))
    return [get_row(part) == number + 1 for number, part in enumerate(parts)]
