import pytest

import hdsa_fe as hdsa
from hdsa_fe.linalg.leading import lead
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel


def test_every_rank_makes_the_first_one_s_calls():
    sums = []

    def solver(add):
        for step in range(3 + WORLD.rank):
            add(step + WORLD.rank)

    lead(WORLD, solver, lambda value: sums.append(WORLD.allreduce(value)))
    assert sums == [0, WORLD.size, 2 * WORLD.size]


def test_a_failure_in_a_call_or_in_the_solver_reaches_every_rank():
    def fail(*_):
        raise hdsa.InputError("no good")

    with pytest.raises(hdsa.InputError, match="no good"):
        lead(WORLD, lambda call: call(), fail)
    with pytest.raises(hdsa.HdsaError, match="no good"):
        lead(WORLD, fail, print)
