"""Two species that drift, diffuse and react, and the cost of what reaches the protected zone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.transient import TransientModel
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.operators import largest, multiply, total
from hdsa_fe.optimization.objectives.tracking import Tracking
from hdsa_fe.spaces.finite_elements import node_coordinates, set_row
from hdsa_fe.spaces.numbers import TimeSeries

SPECIES = ("contaminant", "decontaminant")
TRAINING_WIND = (1.0, 1.0, 10.0, 75.0)
TEST_WIND = (1.5, 1.5, 8.0, 50.0)
INJECTORS = (
    *((0.1, 0.5), (0.1, 0.9), (0.1, 1.1), (0.3, 0.7), (0.3, 0.9), (0.3, 1.1), (0.5, 0.3)),
    *((0.5, 0.5), (0.5, 0.7), (0.7, 0.7), (0.9, 0.3), (0.9, 1.1), (1.1, 0.7), (1.1, 0.9)),
)

# One time step reaches only a short way, so local solves with a wide overlap converge at once, and beat MUMPS.
# The overlap is this fraction of the number of nodes across a rank's part of the mesh.
OVERLAP = 0.32
OVERLAPPING_SOLVES = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-7,
    "pc_type": "asm",
    "sub_pc_type": "lu",
    "sub_pc_factor_mat_ordering_type": "nd",
}


@dataclass(frozen=True)
class Physics:
    """The coefficients; the defaults are the paper's. Each bump is height · exp(−sharpness · distance²)."""

    diffusion: tuple[float, float] = (0.1, 0.1)
    reaction: float = 2.0
    duration: float = 0.4
    steps: int = 100
    substeps: int = 1
    release_center: tuple[float, float] = (0.05, 0.85)
    release_height: float = 50.0
    release_sharpness: float = 50.0
    injector_height: float = 50.0
    injector_sharpness: float = 1000.0
    zone_center: tuple[float, float] = (0.9, 0.35)
    zone_sharpness: float = 10.0
    injection_cost: float = 1e-5
    largest_training_control: float = 10.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = np.min(value)
            if not name.endswith("center") and (least < 0 or (least == 0 and name != "reaction")):
                raise InputError(f"physics.{name} must be positive, got {value}")


def wind_at(points: Array, wind: ArrayLike, left: float, width: float) -> Array:
    """Return the (points, 2) velocity.

    Parameters
    ----------
    points : (points, 2)
    wind : (4,) or (samples, 4)
        The paper's ξ, whose last entry is in degrees, or measured rows x, y, u, v. Those are
        interpolated linearly, and continued by the nearest one.
    left, width
        The extent of the mesh along x.
    """
    values = checked_wind(wind)
    if values.ndim == 2:
        from scipy.interpolate import griddata
        from scipy.spatial import QhullError

        nearest = griddata(values[:, :2], values[:, 2:], points, method="nearest")
        try:
            linear = griddata(values[:, :2], values[:, 2:], points)
        except QhullError:  # too few stations to span an area
            return nearest
        return np.where(np.isnan(linear), nearest, linear)
    x = points[:, 0] - left
    along = 4 * values[0]
    across = 2 * values[1] * np.sin(values[2] * np.pi * x)
    turned = (along + 1j * across) * np.exp(-1j * np.radians(values[3]) * x / width)
    return np.column_stack([turned.real, turned.imag])


def checked_wind(wind: ArrayLike | None, name: str = "the wind table") -> Array:
    """Return four numbers, or a table of four columns."""
    values = finite_array(np.empty(0) if wind is None else wind, "the wind")
    if values.ndim not in (1, 2) or values.shape[-1] != 4 or not values.size:
        raise InputError(f"the wind needs 4 numbers (speed, sway, frequency, turn in degrees), got {values.size}")
    if values.ndim == 2:
        places, counts = np.unique(np.unique(values, axis=0)[:, :2], axis=0, return_counts=True)
        if counts.max() > 1:
            x, y = places[counts.argmax()]
            raise InputError(
                f"{name} has {counts.max()} different winds at ({x:g}, {y:g}); keep one time for each station"
            )
    return values


class ContaminantModel(TransientModel):
    """The full model. Its decision is the injection rate p = q² ≥ 0, and its parameters are the wind.

    Parameters
    ----------
    mesh
    physics
    injectors : (injectors, 2)
    """

    def __init__(
        self,
        mesh: Any,
        physics: Physics = Physics(),
        injectors: Sequence[Sequence[float]] | Array = INJECTORS,
    ) -> None:
        self.physics = physics
        self.injectors = finite_array(injectors, "the injectors")
        scalar = fd.FunctionSpace(mesh, "CG", 1)
        self.points = points = node_coordinates(scalar)
        extents = mesh.comm.allgather([points[:, 0].min(initial=np.inf), points[:, 0].max(initial=-np.inf)])
        self.extent = np.min(extents), np.max(extents) - np.min(extents)
        # Linear elements would flatten the wind's short waves enough to move the objective by 0.3 %.
        self.wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        stations = node_coordinates(self.wind.function_space())[::2]
        shapes = [self._bump(place, physics.injector_sharpness, "an injector") for place in self.injectors]
        self.sources = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(shapes)))
        set_row(self.sources, physics.injector_height * np.column_stack(shapes).ravel())
        release = physics.release_height * self._bump(physics.release_center, physics.release_sharpness, "the release")
        self.zone = self._bump(physics.zone_center, physics.zone_sharpness, "the protected zone")
        diffusion, reaction = fd.Constant(physics.diffusion), fd.Constant(physics.reaction)

        def transport(u: Any, u_t: Any, v: Any, rates: Any, t: Any) -> Any:
            form = -fd.dot(rates, self.sources) * v[1] * fd.dx
            for k in range(2):
                form += (u_t[k] + fd.dot(self.wind, fd.grad(u[k]))) * v[k] * fd.dx
                form += diffusion[k] * fd.dot(fd.grad(u[k]), fd.grad(v[k])) * fd.dx
            return form

        times = np.linspace(0, physics.duration, physics.steps + 1)
        names = [f"q{number + 1}" for number in range(len(shapes))]
        super().__init__(
            scalar * scalar,
            transport,
            TimeSeries(times[1:], names, (0, None), (0, physics.largest_training_control**2), start=0.0),
            [set_row(fd.Function(scalar), release), 0.0],
            times,
            explicit=lambda u, v: reaction * u[0] * u[1] * (v[0] + v[1]) * fd.dx,
            substeps=physics.substeps,
            parameters=lambda wind: set_row(self.wind, wind_at(stations, wind, *self.extent).ravel()),
            names=SPECIES,
        )
        if mesh.comm.size > 1:
            overlap = int(OVERLAP * np.sqrt(self.space.fields[0].layout.size / mesh.comm.size)) + 1
            self.stepping_options = OVERLAPPING_SOLVES | {"pc_asm_overlap": overlap}

    def _bump(self, center: ArrayLike, sharpness: float, name: str) -> Array:
        values = np.exp(-sharpness * ((self.points - center) ** 2).sum(axis=1))
        if largest(values, self.wind.comm) < 1e-6:
            place = ", ".join(f"{value:g}" for value in np.ravel(center))
            raise InputError(f"{name} at ({place}) lies off the mesh, or the mesh is too coarse to see it")
        return values

    def checked_parameters(self, parameters: ArrayLike | None) -> Array:
        return checked_wind(parameters)

    def nodes(self) -> Array:
        """Return the (nodes, 2) places of a field's entries, in stored order. Collective."""
        return self.space.fields[0].layout.gather(self.points.T).T

    def amounts(self) -> Array:
        """Return the (knots, injectors) weights of the rates in the dose ∫∫ source dx dt. Collective."""
        field = self.space.fields[1]
        volumes = multiply(field.mass, field.ones()[None])[0]
        strengths = total(
            volumes @ self.sources.dat.data_ro.reshape(len(volumes), len(self.injectors)), self.space.comm
        )
        return self.decisions.total * strengths

    def exposure(self) -> Tracking:
        """Return the objective: ½ ∫ ‖zone ⊙ contaminant‖² + injection_cost ‖p‖² dt."""
        return Tracking(self, weight=self.zone, field=SPECIES[0], regularization=self.physics.injection_cost)
