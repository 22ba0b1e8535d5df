"""A ready pyadjoint ReducedFunctional."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pyadjoint
import pytest

import hdsa_fe as hdsa
from hdsa_fe.spaces.finite_elements import get_row

pytestmark = pytest.mark.parallel


@contextmanager
def taping():
    pyadjoint.continue_annotation()
    try:
        with pyadjoint.set_working_tape():
            yield
    finally:
        pyadjoint.pause_annotation()


def functional(spoil=lambda u: None):
    """Its minimum is at m = x / 2 and a = 3."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 1)
    (x,), m, u = fd.SpatialCoordinate(V.mesh()), fd.Function(V).assign(1.0), fd.Function(V)
    a = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=1.0)
    with taping():
        u.assign(2 * m)
        u.interpolate(u - x)
        spoil(u)
        value = fd.assemble((u**2 + u**4 + (a - 3) ** 2) * fd.dx)
        return pyadjoint.ReducedFunctional(value, [pyadjoint.Control(m), pyadjoint.Control(a)]), V, x


def test_it_is_minimised_and_its_controls_come_back():
    reduced, V, x = functional()
    m, a = hdsa.minimize(reduced).controls
    assert np.allclose(get_row(m), get_row(fd.Function(V).interpolate(x / 2)), atol=1e-4)
    assert float(a) == pytest.approx(3, abs=1e-4)
    m, a = hdsa.minimize(reduced, [m, a], (0.0, 2.0)).controls
    assert float(a) == 2


def test_its_taylor_rates():
    checks = hdsa.check_derivatives(functional()[0])
    assert checks.passed and [round(check.value) for check in checks[1:3]] == [2, 3]


def test_a_step_that_the_tape_has_missed_is_found():
    def clip(u):
        u.dat.data[:] = np.minimum(u.dat.data_ro, 1.5)

    assert not hdsa.check_derivatives(functional(clip)[0]).passed
    with pytest.raises(hdsa.InputError, match="replay of the tape misses"):
        hdsa.minimize(functional(clip)[0])


def test_training_says_how_to_give_it_states():
    for call in (hdsa.train, hdsa.Problem):
        with pytest.raises(hdsa.InputError, match="TapedModel"):
            call(functional()[0])
