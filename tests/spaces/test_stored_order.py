"""Each mesh is made twice: on all ranks, and on each rank alone."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import hdsa_fe as hdsa
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel


def on_a_map(comm):
    return fd.RectangleMesh(7, 5, 712_790.1, 5_170_708.3, originX=712_783.1, originY=5_170_703.3, comm=comm)


@pytest.mark.parametrize("make", [lambda comm: fd.PeriodicUnitSquareMesh(6, 6, comm=comm), on_a_map])
@pytest.mark.parametrize("element", [("CG", 3), ("DG", 1)])
def test_the_order_does_not_depend_on_the_ranks(make, element):
    whole, spread = (hdsa.Field(fd.FunctionSpace(make(comm), *element), (0, 1)) for comm in (MPI.COMM_SELF, WORLD))
    assert whole.meaning() == spread.meaning()
    assert np.allclose(whole.points, spread.points, rtol=0, atol=1e-6)
    assert abs(whole.mass - spread.mass).max() < 1e-7 * whole.mass.max()
