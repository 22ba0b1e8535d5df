"""The full fire model: a level set under PETSc TS, with a fire-induced wind. It is not WRF-SFIRE."""

from __future__ import annotations

import itertools
from dataclasses import asdict, dataclass

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions, checked_winds
from hdsa_fe.applications.wildfire.spread.fronts import signed_distance
from hdsa_fe.applications.wildfire.spread.fuels import Fuel
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.operators import LinearSolver, largest, multiply
from hdsa_fe.linalg.options import affecting_results, configure, user_options
from hdsa_fe.linalg.petsc import PETSc

HOUR = 3600.0
TRAINING_WIND, TEST_WIND = (0.1, 0.1), (4.33, 2.5)
#: In cells: the half-width of the band in which the level set moves, and how far it may between two rebuilds.
BAND, LEG = 7.0, 4.0
#: The longest time in seconds for which the fire-induced wind is held, and the fastest that it blows in m/s.
LONGEST_LEG, FASTEST_DRAFT = 600.0, 5.0
COURANT = 0.7
#: A year in hours.
LONGEST_FIRE, MOST_OUTPUTS = 8760, 100_000


@dataclass(frozen=True)
class FirePhysics:
    """The fire's settings.

    Parameters
    ----------
    hours, outputs_per_hour
        How long the fire burns, and how often its state is kept.
    moisture
        The fraction of water in the dead fuel.
    ignition_radius
        In metres. The default is one and a half cells, since a smaller fire could fall between the cells' centres.
    wind_reduction
        Scale the wind down to the flame by each fuel's factor.
    feedback
        k in −Δψ = k Q, in m/s for each kW/m; ∇ψ adds to the wind. It is a modelling choice, and 0 switches it off.
    """

    hours: float = 8.0
    outputs_per_hour: int | float = 1
    moisture: float = 0.08
    ignition_radius: float | None = None
    wind_reduction: bool = True
    feedback: float = 3e-4

    @property
    def times(self) -> Array:
        """The output times in seconds."""
        if not (self.hours > 0 and self.outputs_per_hour > 0 and self.feedback >= 0):
            raise InputError("hours and outputs_per_hour must be positive, and feedback must not be negative")
        if self.hours > LONGEST_FIRE or self.hours * self.outputs_per_hour > MOST_OUTPUTS:
            raise InputError(f"a fire may last {LONGEST_FIRE} hours, and have {MOST_OUTPUTS} output times")
        return np.linspace(0, HOUR * self.hours, int(np.ceil(self.hours * self.outputs_per_hour - 1e-9)) + 1)

    def radius(self, cell: float) -> float:
        """Return the ignition's radius on cells of this size."""
        radius = 1.5 * cell if self.ignition_radius is None else self.ignition_radius
        if radius < cell:
            raise InputError(
                f"an ignition radius of {radius:g} m would stall on cells of {cell:g} m; use at least one cell"
            )
        return radius

    def ignite(self, grid: Grid, point: Array) -> Array:
        """Return the (local cells,) signed distance at the start."""
        return np.hypot(*(grid.centres - point).T) - self.radius(grid.cell)


class _Draft:
    """The wind ∇ψ that the fire's heat draws towards it, with ψ = 0 on the edge of the map."""

    def __init__(self, grid: Grid, strength: float) -> None:
        nodal = fd.FunctionSpace(grid.mesh, "CG", 1)
        cell_test = fd.TestFunction(grid.function_space)
        trial = fd.TrialFunction(nodal)
        test = fd.TestFunction(nodal)
        edge = fd.DirichletBC(nodal, 0, "on_boundary")
        self.solver = LinearSolver(
            fd.assemble(fd.dot(fd.grad(trial), fd.grad(test)) * fd.dx, bcs=edge).petscmat, "draft_"
        )
        self.source = fd.assemble(fd.TrialFunction(grid.function_space) * test * fd.dx).petscmat
        self.factor = fd.Function(nodal).assign(strength)
        edge.apply(self.factor)
        self.gradients = [
            fd.assemble(trial.dx(axis) * cell_test / fd.CellVolume(grid.mesh) * fd.dx).petscmat for axis in (0, 1)
        ]

    def __call__(self, flux: Array, cells: Array) -> Array:
        """Return the (2, cells) wind for a (local cells,) heat flux in kW/m²."""
        potential = self.solver.solve(multiply(self.source, flux[None]) * self.factor.dat.data_ro)
        wind = np.array([multiply(matrix, potential)[0, cells] for matrix in self.gradients])
        return wind * FASTEST_DRAFT / np.maximum(np.hypot(*wind), FASTEST_DRAFT)


def _minmod(first: Array, second: Array) -> Array:
    return np.maximum(np.minimum(first, second), 0) + np.minimum(np.maximum(first, second), 0)


def _upwind_ellipses(drifts: Array, flanking: float, backward: Array, forward: Array) -> Array:
    """Return the largest v·∇φ, upwinded, for v in the ellipses that have (2, 2, cells) drifts as their long axes."""
    # Single precision halves the time, and is far finer than the cells.
    drifts, backward, forward = (each.astype(np.float32) for each in (drifts, backward, forward))
    long_x, long_y = drifts[:, 0] / 2, drifts[:, 1] / 2
    short_x = -np.float32(flanking) * long_y
    short_y = np.float32(flanking) * long_x
    best = np.zeros(long_x.shape, np.float32)
    for by_x, by_y in itertools.product(*zip(backward, forward, strict=True)):
        along, beside = long_x * by_x + long_y * by_y, short_x * by_x + short_y * by_y
        lengths = np.sqrt(along * along + beside * beside) + np.float32(1e-18)
        along = 1 + along / lengths
        beside = beside / lengths
        velocity = along * long_x + beside * short_x, along * long_y + beside * short_y
        by_axis = [
            np.maximum(part, 0) * before + np.minimum(part, 0) * after
            for part, before, after in zip(velocity, backward, forward, strict=True)
        ]
        np.maximum(best, by_axis[0] + by_axis[1], out=best)
    return best.sum(axis=0)


class FireModel(FullModel):
    """φ_t + R(n) ‖∇φ‖ = 0. The decision is the ignition point, the parameters are the wind, and φ is a signed distance.

    R ‖∇φ‖ is the sum of R₀ ‖∇φ‖, max(0, W·∇φ) and max(0, S·∇φ). Each is upwinded on its own to second order,
    so no viscosity is needed and a small ignition grows. Time steps are Heun's, at the CFL limit of
    the fuel near the front.

    The wind is its two components, or (rows, 3) rows of a time in seconds and the components then.

    Parameters
    ----------
    grid
    physics
    box
        See `Grid.ignitions`.
    """

    def __init__(self, grid: Grid, physics: FirePhysics = FirePhysics(), box: ArrayLike | None = None) -> None:
        super().__init__(grid.space(physics.times), grid.ignitions(box))
        self.grid, self.physics = grid, physics
        physics.radius(grid.cell)
        self.fuel = Fuel(grid.local(grid.landscape.fuel), physics.moisture)
        self._terrain = grid.differences(grid.local(grid.landscape.elevation)).mean(axis=1) / grid.cell
        self._draft = _Draft(grid, physics.feedback) if physics.feedback else None
        self._level = grid.field.mass.createVecRight()
        self._solver = PETSc.TS().create(grid.comm)
        self._solver.setRHSFunction(self._rate, self._level.duplicate())
        self._solver.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        configure(self._solver, "fire_", {"ts_type": "rk", "ts_rk_type": "2a", "ts_adapt_type": "none"})
        self._options = [affecting_results(user_options(prefix)) for prefix in ("fire_", "draft_")]
        if self._options[0].get("ts_adapt_type", "none") != "none":
            raise InputError("the fire model sets its own time steps, so -fire_ts_adapt_type must be none")

    def checked_parameters(self, parameters: ArrayLike | None) -> Array:
        return checked_winds(parameters)

    def fingerprint(self, parameters: Array | None) -> str:
        scheme = "level set", BAND, LEG, COURANT
        chosen = [self._options] if any(self._options) else []
        return digest(*scheme, self.grid.landscape.arrays(), asdict(self.physics), parameters, *chosen)

    def _rate(self, _: PETSc.TS, time: float, level: PETSc.Vec, result: PETSc.Vec) -> None:
        grid, band = self.grid, self._band
        first = np.diff(grid.reach(level).take(self._lines), axis=1)
        second = np.diff(first, axis=1)
        own = second[:, 1]
        backward = first[:, 1] + _minmod(own, np.where(self._at_edge[:, 0], own, second[:, 0])) / 2
        forward = first[:, 2] - _minmod(own, np.where(self._at_edge[:, 1], own, second[:, 2])) / 2
        upwind = np.maximum(np.maximum(backward, -forward), 0)
        speed = self._base * np.sqrt(upwind[0] ** 2 + upwind[1] ** 2)
        if self._flanking:
            speed += _upwind_ellipses(self._drifts, self._flanking, backward, forward)
        else:
            speed += np.maximum((self._along * backward + self._against * forward).sum(axis=1), 0).sum(axis=0)
        result.zeroEntries()
        result.array[band] = -speed / grid.cell

    def _prepare_leg(self, level: Array, wind: Array, flux: Array, fuel: Fuel, adjustments: Adjustments) -> float:
        """Fix the band and its spread rates, and return the fastest rate."""
        grid = self.grid
        self._band = band = np.flatnonzero((np.abs(level) < BAND * grid.cell) & (fuel.base_rate > 0))
        self._lines = grid.lines(band)
        self._at_edge = self._lines[:, [1, 3]] == self._lines[:, [2]]
        winds = wind[:, None] + (np.zeros(len(band)) if self._draft is None else self._draft(flux, band))
        if self.physics.wind_reduction:
            winds *= fuel.wind_reduction[band]
        factor = np.exp(adjustments.spread_rate)
        self._flanking = adjustments.flanking
        drifts = factor * np.array(fuel.drifts(winds, self._terrain[:, band], band))
        base = factor * np.exp(adjustments.backing) * fuel.base_rate[band]
        speeds = np.sqrt(2) * base + np.abs(drifts).sum(axis=(0, 1)) * (1 + self._flanking / 2)
        # Fuel that the front has passed, or cannot reach in this leg, must not set the time step.
        reachable = (level[band] > -1.5 * grid.cell) & (level[band] < LEG * grid.cell)
        fastest = largest(speeds[reachable], grid.comm)
        share = np.minimum(1, fastest / speeds)
        self._base, self._drifts = share * base, share * drifts
        self._along, self._against = np.maximum(self._drifts, 0), np.minimum(self._drifts, 0)
        return fastest

    def _rebuild(self, level: Array, reach: float) -> tuple[Array, Array]:
        """Return the signed distance within reach of the front, and the level set to go on with."""
        grid, differences = self.grid, self.grid.differences(level)
        cells = np.flatnonzero(np.abs(level) < reach)
        distance = level.copy()
        distance[cells] = signed_distance(level, differences, grid.centres, grid.cell, grid.comm, cells)
        # Cells beside the front keep their values, or each rebuild would nudge it.
        neighbours = level + differences * np.array([[-1], [1]])
        beside = ((neighbours < 0) != (level < 0)).any(axis=(0, 1))
        return distance, np.where(beside, np.clip(level, -grid.cell, grid.cell), distance)

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        later = self.burn(decision, Conditions(checked_winds(parameters), self.space.times[1:]))
        return np.vstack([self.physics.ignite(self.grid, decision), later])

    def burn(self, ignition: Array, conditions: Conditions) -> Array:
        """Return the (times, local cells) signed distances at the conditions' times. Collective.

        :meta private:
        """
        grid, solver, adjustments = self.grid, self._solver, conditions.adjustments
        moisture = conditions.moisture(self.physics.moisture)
        fuel = self.fuel if moisture == self.physics.moisture else Fuel(grid.local(grid.landscape.fuel), moisture)
        # A disc that the cells cannot hold burns as a larger one, whose fronts are then drawn back by the difference.
        wanted = self.physics.radius(grid.cell) * (1 + adjustments.ignition_radius)
        radius = max(wanted, grid.cell)
        level = np.hypot(*(grid.centres - ignition).T) - radius
        outputs, time = [], conditions.start
        ignited = burning = np.clip(0.5 - level / grid.cell, 0, 1)
        flux, travelled = np.zeros(len(level)), 0.0
        for end in conditions.times:
            while time < end:
                wind = conditions.wind_vector(time + min(LONGEST_LEG, end - time) / 2)
                fastest = self._prepare_leg(level, wind, flux, fuel, adjustments)
                legs = np.ceil((end - time) * max(fastest / (LEG * grid.cell), 1 / LONGEST_LEG) - 1e-9)
                length = (end - time) / legs
                steps = max(int(np.ceil(length * fastest / (COURANT * grid.cell))), 1)
                self._level.array[:] = level
                solver.setStepNumber(0)
                solver.setMaxSteps(steps)
                solver.setTime(time)
                solver.setTimeStep(length / steps)
                solver.solve(self._level)
                time = end if legs == 1 else time + length
                # Values beyond the band date from the last output, and the front has since come nearer.
                travelled = 0.0 if time == end else travelled + fastest * length
                reach = np.inf if time == end else (BAND + 1) * grid.cell + travelled
                distance, level = self._rebuild(self._level.array_r.copy(), reach)
                fresh = np.maximum(np.clip(0.5 - level / grid.cell, 0, 1) - ignited, 0)
                left = (
                    burning * np.exp(-length / fuel.burn_time)
                    - fresh * np.expm1(-length / fuel.burn_time) * fuel.burn_time / length
                )
                flux = fuel.heat * (burning + fresh - left) / length / 1e3
                ignited, burning = ignited + fresh, left
            outputs.append(distance + (radius - wanted))
        return np.array(outputs)
