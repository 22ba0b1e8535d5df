"""The fire model against the exact front in uniform fuel and wind."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from hdsa_fe.applications.wildfire.spread.fuels import Fuel
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import HOUR, FireModel, FirePhysics
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.checks import Check, Checks

UNIFORM = FirePhysics(hours=2, ignition_radius=120, wind_reduction=False, feedback=0)


def uniform_front(cell: float, angle: float, comm: MPI.Comm) -> tuple[Array, Array]:
    """Burn fuel 2 for two hours in 2 m/s; return the computed and the exact head, back and flank in metres."""
    from scipy.interpolate import RegularGridInterpolator

    shape = (round(3000 / cell),) * 2
    landscape = Landscape(np.zeros(shape), np.full(shape, 2), cell=cell)
    model = FireModel(Grid(landscape, comm), UNIFORM)
    ignition = np.array([570.0, 570.0])
    along = np.array([np.cos(angle), np.sin(angle)])
    final = model.space.gather(model.solve(ignition, 2 * along)[-1:]).reshape(shape)
    distance = RegularGridInterpolator(landscape.axes, final.T, bounds_error=False)
    reach = np.arange(0, 2400, 0.1)
    rays = along, -along, np.array([-along[1], along[0]])
    computed = [reach[np.argmax(distance(ignition + reach[:, None] * ray) > 0)] for ray in rays]
    fuel = Fuel([2])
    by_wind = fuel.drifts(np.array([[2.0], [0.0]]), np.zeros((2, 1)))[0][0, 0]
    return np.array(computed), 120 + 2 * HOUR * (fuel.base_rate[0] + np.array([by_wind, 0, 0]))


def front_checks(comm: MPI.Comm) -> Checks:
    """Check the front's position, and that its error falls as the cells and the time steps are halved. Collective."""
    errors = [np.abs(np.subtract(*uniform_front(cell, np.pi / 6, comm))) for cell in (60, 30)]
    checks = Checks([Check.below("head of a uniform fire at 30° to the grid, error in m", errors[0][0], 120)])
    checks.append(Check.below("its back and flank, error in m", errors[0][1:].max(), 30))
    checks.append(
        Check.rate("its convergence rate in space and time", np.log2(errors[0].max() / errors[1].max()), 2, 0.5)
    )
    return checks
