"""The contaminant report's pictures."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.contaminant.physics import ContaminantModel, wind_at
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report import figures
from hdsa_fe.report.page import AFTER, Plot
from hdsa_fe.workflow.result.result import Result


class Scene(NamedTuple):
    """The model, the whole mesh as the first rank holds it, and the two winds."""

    model: ContaminantModel
    points: Array
    triangles: Array
    training_wind: Array
    wind: Array


def plots(scene: Scene, result: Result) -> list[Plot]:
    """Return every figure of the report. Collective."""
    model, points, triangles = scene.model, scene.points, scene.triangles
    physics = model.physics
    space = model.space
    nodes = model.nodes()
    moments = np.round(np.array([0.15, 0.35, 0.55, 0.8]) * physics.steps).astype(int)
    runs = {"reduced optimum": result.run_at(result.rom_decision), "updated": result.run_at(result.decision)}
    plumes = {
        label: space.fields[0].layout.gather(run.trajectory[moments, space.slices[0]])
        for label, run in runs.items()
        if run is not None and run.trajectory is not None
    }

    def frame(axes: Any, title: str) -> None:
        from matplotlib.patches import Circle

        axes.add_patch(
            Circle(
                physics.zone_center, np.sqrt(np.log(2) / physics.zone_sharpness), fill=False, color="#009e73", lw=1.5
            )
        )
        limits = np.array([points.min(axis=0), points.max(axis=0)]).T
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=limits[0], ylim=limits[1], facecolor="#b8bcc2")
        axes.spines[:].set_visible(False)

    def setting(figure: Any) -> None:
        from matplotlib.tri import Triangulation

        mesh = Triangulation(points[:, 0], points[:, 1], triangles)
        grid = figure.subplots(1, 3)
        arrows = np.stack(np.meshgrid(*np.linspace(points.min(axis=0), points.max(axis=0), 26)[1:-1].T), -1).reshape(
            -1, 2
        )
        arrows = arrows[np.asarray(mesh.get_trifinder()(*arrows.T)) >= 0]
        winds = [wind_at(arrows, wind, *model.extent) for wind in (scene.training_wind, scene.wind)]
        for axes, title in zip(
            grid, (f"{len(points):,} nodes, injectors", "training wind", "online wind"), strict=True
        ):
            axes.tripcolor(mesh, np.zeros(len(points)), cmap="Greys", vmin=0, vmax=1, shading="gouraud")
            frame(axes, title)
        grid[0].triplot(mesh, linewidth=0.1, color="#555555")
        grid[0].plot(*model.injectors.T, "o", color=AFTER, markersize=11)
        for number, place in enumerate(model.injectors, 1):
            grid[0].text(*place, number, color="white", fontsize=7, ha="center", va="center")
        for axes, wind in zip(grid[1:], winds, strict=True):
            axes.quiver(*arrows.T, *wind.T, scale=22 * max(np.abs(winds).max(), 1e-12))

    def snapshots(figure: Any) -> None:
        from matplotlib.colors import LogNorm
        from scipy.spatial import cKDTree

        order = cKDTree(nodes).query(points)[1]
        grid = figure.subplots(len(plumes), len(moments), squeeze=False)
        top = max(values.max() for values in plumes.values())
        for row, (label, states) in zip(grid, plumes.items(), strict=True):
            for axes, moment, state in zip(row, moments, states, strict=True):
                values = np.maximum(state[order], top / 100)
                image = axes.tripcolor(
                    *points.T, triangles, values, shading="gouraud", cmap="Oranges", norm=LogNorm(top / 100, top)
                )
                frame(axes, f"{label}, t = {space.times[moment]:.3g}")
        figure.colorbar(image, ax=grid, shrink=0.7, label="contaminant")

    shown = [
        Plot(
            "The mesh and both winds",
            "The green circle is where the protected zone's weight falls to one half.",
            setting,
        )
    ]
    shown += figures.spectrum_plots(result)[:1]
    if plumes:
        shown.append(Plot("The plume", "From the full model in the online wind.", snapshots, 2.5 * len(plumes)))
    shown.append(figures.decision_plot(result, np.sqrt)._replace(title="The controls q before and after"))
    shown += figures.history_plots(result, "The contaminant in the protected zone")
    return shown + figures.spectrum_plots(result)[1:] + figures.discrepancy_plots(result)
