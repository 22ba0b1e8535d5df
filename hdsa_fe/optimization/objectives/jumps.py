"""Whether a functional jumps where one of its conditions switches. Derivatives see nothing of such a change."""

from __future__ import annotations

from typing import Any

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from hdsa_fe.fom.forms.analysis import integrands, switches
from hdsa_fe.fom.forms.discrete import STATE
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.projection.formulas import Formula, is_variable
from hdsa_fe.rom.projection.scalars import INPUTS, NotProjectable, Number, Symbols

#: So many random segments are halved so many times, towards a switch on each.
SEGMENTS, HALVINGS = 400, 60
#: A jump is a change across a switch of more than this share of that along its whole segment.
JUMP = 1e-7


def _jumps(expression: Any, symbols: Symbols, times: Array) -> bool:
    generator = np.random.default_rng(0)
    within = symbols.within(expression)
    conditions = [node for node in unique_post_traversal(expression) if isinstance(node, classes.Condition)]
    formula = Formula([expression, *conditions], within)
    ends = np.empty((2, len(within), SEGMENTS))
    for row, meaning in enumerate(map(symbols.meanings.__getitem__, within)):
        if isinstance(meaning, Number):
            ends[:, row] = generator.choice(
                times if meaning.ticks else [meaning.constant.dat.data_ro.ravel()[meaning.entry]], SEGMENTS
            )
        else:
            shape = 1 + is_variable(meaning), SEGMENTS
            ends[:, row] = generator.normal(size=shape) * 10 ** generator.uniform(-2, 4, shape)

    def at(point: Array) -> tuple[Array, Array]:
        value, *truths = (np.broadcast_to(each, SEGMENTS) for each in formula(list(point)))
        return value, np.array(truths)

    (first, truths), (last, _) = map(at, ends)
    for _ in range(HALVINGS):
        middle = ends.mean(axis=0)
        is_before = (at(middle)[1] == truths).all(axis=0)
        ends[0][:, is_before], ends[1][:, ~is_before] = middle[:, is_before], middle[:, ~is_before]
    with np.errstate(all="ignore"):
        before, after = (at(each)[0] for each in ends)
        return bool((abs(after - before) > JUMP * (abs(last - first) + abs(before))).any())


def has_jumps(form: Any, state: Any, inputs: Any, time: Any, times: Array) -> bool:
    """Try the integrands at random values of their symbols. A hinge has a condition too, but does not jump."""
    if not switches(form, [state, inputs]):
        return False
    symbols = Symbols(state.function_space().mesh().unique(), {state: STATE, inputs: INPUTS}, [time], [])
    try:
        rewritten = [symbols.rewritten(each) for each in integrands(form) if switches(each, [state, inputs])]
        return any(_jumps(each, symbols, times) for each in rewritten)
    except NotProjectable:
        return False
