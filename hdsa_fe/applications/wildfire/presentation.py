"""The wildfire's answer: in map coordinates, in degrees, as GeoJSON and as pictures."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs.observations import Observations, feature, perimeter_features
from hdsa_fe.applications.wildfire.inversion import Ellipse, burns_of, overlaps, relative_misfit
from hdsa_fe.applications.wildfire.locating.baselines import baselines, burnt_centres
from hdsa_fe.applications.wildfire.spread import fuels
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.applications.wildfire.wrf.model import WrfModel
from hdsa_fe.files.storage import FORMAT_VERSION, to_json
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report import figures
from hdsa_fe.report.output import Presentation
from hdsa_fe.report.page import AFTER, BEFORE, NEUTRAL, Plot
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.workflow.result import Result

FUEL_COLOURS = (
    *("#f4efb0", "#dfe28a", "#f0d264", "#e09a4c", "#d9b278", "#b98f5c", "#9fb97a"),
    *("#79b389", "#a5cf8d", "#3f8f62", "#cdb3d6", "#a98bc0", "#7d5c9e", "#9db8d9"),
)
#: Each baseline's label and mark.
BASELINES = {
    "centroid": ("centroid of the first burn", "s"),
    "upwind_end": ("upwind end of the first burn", "^"),
    "extrapolated": ("centroids carried back to the start", "D"),
}
#: The intersection over union below which a model does not explain a fire.
POOR_OVERLAP = 0.7


class Inversion(NamedTuple):
    """What was inverted: the model on its grid, the burns, a twin's (2,) ignition, the given wind and the estimates."""

    model: FullModel
    grid: Grid
    observations: Observations
    truth: Array | None
    wind: Array
    estimated: dict[str, dict[str, Any]]


def _collection(features: list[dict[str, Any]]) -> str:
    return to_json({"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features})


def present(inversion: Inversion, result: Result) -> Presentation:
    """Return the wildfire's part of the output. Collective."""
    import shapely

    landscape, truth = inversion.grid.landscape, inversion.truth
    observations, ellipse = inversion.observations, Ellipse.of(result)
    first = inversion.grid.field.layout.gather(observations.distances[:2]).reshape(-1, *landscape.fuel.shape)
    simple = baselines(landscape, observations.times, first, inversion.wind)
    points = {"rom": result.rom_decision, "updated": result.decision, **simple}
    extra = Presentation(
        plots=lambda: _plots(inversion, result, points),
        function_space=inversion.grid.function_space,
        origin=landscape.corner,
    )
    extra.lines.append(("ignition in map coordinates", "x {:.0f} m, y {:.0f} m".format(*result.decision)))
    runs = {name: result.run_at(points[name]) for name in ("rom", "updated")}
    extra.summary["relative_misfit"] = {
        name: None
        if run is None or run.trajectory is None
        else relative_misfit(inversion.model, observations, run.trajectory)
        for name, run in runs.items()
    }
    extra.summary.update(
        baselines=simple, centroid=points["centroid"], crs=landscape.crs or None, longitude_latitude=None
    )
    if landscape.crs:
        degrees = {name: landscape.to_degrees(point) for name, point in points.items()}
        extra.summary["longitude_latitude"] = degrees
        extra.lines.append(("longitude, latitude", "{:.5f}, {:.5f}".format(*degrees["updated"])))
        shapes = {name: shapely.Point(point) for name, point in points.items()}
        shapes |= {} if ellipse is None else {"95 % ellipse": shapely.Polygon(ellipse.outline())}
        extra.files["ignition.geojson"] = _collection(
            [feature(shape, landscape, name=name) for name, shape in shapes.items()]
        )
        if truth is not None:
            whole = inversion.model.space.gather(observations.distances)
            extra.files["synthetic_observations.geojson"] = _collection(
                perimeter_features(observations.times, whole, landscape)
            )
    else:
        extra.warnings.append("The landscape has no coordinate system, so there is no GeoJSON; set landscape.crs.")
    if ellipse is not None:
        extra.summary["ellipse"] = {"semi_axes": ellipse.semi_axes, "directions": ellipse.directions}
        extra.lines.append(("95 % ellipse, semi-axes", "{:.0f} m and {:.0f} m".format(*ellipse.semi_axes)))
    for name, point in simple.items():
        apart = float(np.linalg.norm(point - result.decision))
        extra.lines.append(
            (BASELINES[name][0], "x {:.0f} m, y {:.0f} m; {:.0f} m from the estimate".format(*point, apart))
        )
    _add_fit(extra, inversion, result)
    if truth is not None:
        errors = {name: float(np.linalg.norm(point - truth)) for name, point in points.items()}
        extra.summary.update(truth=truth, location_error=errors)
        text = "{updated:.0f} m (reduced optimum {rom:.0f} m, centroid of the first burn {centroid:.0f} m)"
        extra.lines.append(("distance from the synthetic truth", text.format(**errors)))
    return extra


def _add_fit(extra: Presentation, inversion: Inversion, result: Result) -> None:
    """Add what was estimated beside the ignition, and how well the model then explains the burns."""
    extra.summary.update(estimated=inversion.estimated, overlap=None, overlaps=None)
    for name, found in inversion.estimated.items():
        text = "{:.3g} {} (95 % interval {:.3g} to {:.3g})".format(found["value"], found["unit"], *found["interval"])
        extra.lines.append((name.replace("_", " "), text + (f": {found['date']}" if "date" in found else "")))
    if not result.runs and result.validation is None:
        return
    each = overlaps(inversion.model, inversion.observations, result)
    extra.summary.update(overlap=each.mean(), overlaps=np.column_stack([inversion.observations.times / HOUR, each]))
    extra.lines.append(
        ("overlap of modelled and observed burns", f"{each.mean():.2f}, from {each.min():.2f} to {each.max():.2f}")
    )
    if each.mean() < POOR_OVERLAP and inversion.truth is None:
        extra.warnings.append(
            f"Poor overlap: the modelled and the observed burns share {each.mean():.0%} of their area, so the model "
            "does not explain this fire. Check the wind, the times and the fuels, and compare with the baselines."
        )


def _plots(inversion: Inversion, result: Result, points: dict[str, Any]) -> list[Plot]:
    landscape, surrogate, space = inversion.grid.landscape, result.surrogate, inversion.model.space
    observations, ellipse, truth = inversion.observations, Ellipse.of(result), inversion.truth
    shown = np.unique(np.linspace(0, len(observations.times) - 1, 3).round().astype(int))
    burns = {"observed": ("black", space.gather(observations.distances[shown]))}
    for label, colour, decision in (
        ("reduced optimum", BEFORE, result.rom_decision),
        ("updated", AFTER, result.decision),
    ):
        if (run := result.run_at(decision)) is not None and run.trajectory is not None:
            burns[f"full model, {label}"] = (
                colour,
                space.gather(burns_of(inversion.model, observations, run.trajectory)[shown]),
            )
    diagnostics, decisions = surrogate.model.diagnostics, inversion.model.decisions
    has_flow_map = surrogate.kind == FlowMap.kind

    def backdrop(axes: Any, opacity: float) -> None:
        from matplotlib.colors import LightSource, to_rgba_array

        relief = LightSource().hillshade(landscape.elevation[::-1], dx=landscape.cell, dy=landscape.cell)[::-1]
        colours = to_rgba_array(FUEL_COLOURS)[landscape.fuel - 1, :3] * (0.55 + 0.45 * relief[..., None])
        axes.imshow(colours, origin="lower", extent=landscape.bounds.T.ravel(), alpha=opacity)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=4)

    def terrain(figure: Any) -> None:
        from matplotlib.patches import Patch

        axes = figure.subplots()
        backdrop(axes, 1)
        if has_flow_map:
            training(axes)
        patches = [
            Patch(color=FUEL_COLOURS[fuel - 1], label=fuels.NAMES[fuel - 1]) for fuel in np.unique(landscape.fuel)
        ]
        axes.legend(handles=axes.get_legend_handles_labels()[0] + patches, loc="center left", bbox_to_anchor=(1, 0.5))

    def training(axes: Any) -> None:
        from matplotlib.patches import Rectangle

        fitted = diagnostics["fitted_runs"]
        axes.add_patch(
            Rectangle(
                tuple(decisions.low), *(decisions.high - decisions.low), fill=False, linestyle=":", label="training box"
            )
        )
        axes.plot(*surrogate.points[:fitted].T, "k.", label="training ignition")
        axes.plot(
            *surrogate.points[fitted:].T, "o", color="white", markeredgecolor="black", label="validation ignition"
        )

    def fronts(figure: Any) -> None:
        burnt = np.min([distances.min(axis=0) for _, distances in burns.values()], axis=0).reshape(landscape.fuel.shape)
        centres = burnt_centres(landscape, burnt)
        reach = 0.65 * np.ptp(centres, axis=0).max() + 3 * landscape.cell
        limits = np.add.outer((centres.min(axis=0) + centres.max(axis=0)) / 2, [-reach, reach])
        for index, axes in enumerate(figure.subplots(1, len(shown), squeeze=False, sharey=True)[0]):
            backdrop(axes, 0.45)
            for label, (colour, distances) in burns.items():
                axes.contour(
                    *landscape.axes, distances[index].reshape(landscape.fuel.shape), [0], colors=colour, linewidths=1.1
                )
                axes.plot([], [], color=colour, label=label)
            axes.set(title=f"hour {observations.times[shown[index]] / HOUR:.3g}", xlim=limits[0], ylim=limits[1])
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)

    def estimates(figure: Any) -> None:
        axes, marks = figure.subplots(), [*points.values()]
        backdrop(axes, 0.45)
        axes.contour(
            *landscape.axes, burns["observed"][1][0].reshape(landscape.fuel.shape), [0], colors="black", linewidths=1
        )
        axes.plot([], [], "k-", linewidth=1, label="first observed front")
        for name, (label, mark) in BASELINES.items():
            if name in points:
                axes.plot(*points[name], mark, color=NEUTRAL, label=label)
        axes.plot(*points["rom"], "X", color=BEFORE, markersize=9, label="reduced optimum")
        axes.plot(*points["updated"], "o", color=AFTER, label="updated")
        if ellipse is not None:
            axes.plot(*ellipse.outline().T, "--", color=AFTER, label="95 % ellipse")
            marks += list(ellipse.outline())
        if truth is not None:
            axes.plot(*truth, "k+", markersize=12, label="synthetic truth")
            marks.append(truth)
        limits = np.array([np.min(marks, axis=0) - 6 * landscape.cell, np.max(marks, axis=0) + 6 * landscape.cell]).T
        axes.set(xlim=limits[0], ylim=limits[1])
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    def losses(figure: Any) -> None:
        axes, curves = figure.subplots(), diagnostics["losses"]
        for name, colour in (("training", AFTER), ("validation", BEFORE)):
            axes.semilogy(curves["epoch"], curves[name], color=colour, label=name)
        axes.set(xlabel="epoch", ylabel="recurrent loss")
        axes.legend()

    model = (
        "WRF-SFIRE"
        if isinstance(inversion.model, WrfModel)
        else "hdsa-fe's own level-set model, which is not WRF-SFIRE"
    )
    learning = Plot("Training the flow map", "The validation runs are in neither the basis nor the fit.", losses, 3)
    return [
        Plot("The estimates", "Axes are map coordinates in metres.", estimates, 4.5),
        Plot("Observed against predicted fronts", f"The full model is {model}.", fronts, 3.3),
        Plot("Terrain and fuels", "Shaded by the terrain.", terrain, 5.5),
        *([learning, *figures.spectrum_plots(result)[:1]] if has_flow_map else []),
    ]
