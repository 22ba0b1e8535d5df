"""The wildfire's answer: in map coordinates, in degrees, as GeoJSON and as pictures."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.forecast import arrival_times, geotiff
from hdsa_fe.applications.wildfire.inputs.observations import feature, perimeter_features
from hdsa_fe.applications.wildfire.inversion import QUANTILE, burns_of, relative_misfit
from hdsa_fe.applications.wildfire.locating.baselines import baselines, burnt_centres
from hdsa_fe.applications.wildfire.locating.findings import Findings
from hdsa_fe.applications.wildfire.spread import fuels
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.applications.wildfire.wrf.model import WrfModel
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.errors import Diagnostic
from hdsa_fe.files.storage import FORMAT_VERSION, to_json
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report import figures
from hdsa_fe.report.output import Presentation
from hdsa_fe.report.page import AFTER, BEFORE, NEUTRAL, Plot
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.workflow.result.summary import (
    cost_lines,
    interval_summary,
    model_lines,
    objective_lines,
    surrogate_summary,
)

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


def _collection(features: list[dict[str, Any]]) -> str:
    return to_json({"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features})


def present(findings: Findings, truth: Array | None) -> Presentation:
    """Return the wildfire's part of the output. `truth` is a synthetic fire's (2,) ignition. Collective."""
    import shapely

    landscape, result = findings.grid.landscape, findings.result
    observations, ellipse = findings.observations, findings.ellipse
    first = findings.grid.field.layout.gather(observations.distances[:2]).reshape(-1, *landscape.fuel.shape)
    simple = baselines(landscape, observations.times, first, findings.wind)
    points = {"rom": result.rom_decision, "updated": result.decision, **simple}
    states = {name: findings.states_at(points[name]) for name in ("rom", "updated")}
    extra = Presentation(
        plots=lambda: _plots(findings, truth, points),
        table=[
            *objective_lines(result, findings.misfit_interval),
            *cost_lines(result.fom_runs, findings.seconds),
            *model_lines(findings.surrogate),
        ],
        entries=_entries(findings),
        states=(findings.model.space, {name: each for name, each in states.items() if each is not None}),
        interval=findings.misfit_interval,
        hidden_warnings=findings.hidden_warnings,
        warnings=[*findings.overlap_warnings(), *landscape.warnings],
        function_space=findings.grid.function_space,
        origin=landscape.corner,
    )
    extra.lines.append(("ignition in map coordinates", "x {:.0f} m, y {:.0f} m".format(*result.decision)))
    extra.summary.update(
        surrogate_summary(findings.surrogate) | interval_summary(result.objective, findings.misfit_interval),
        seconds=findings.seconds,
        settings={"parameters": findings.wind},
        laplace=None,
    )
    extra.summary["relative_misfit"] = {
        name: None if each is None else relative_misfit(findings.model, observations, each)
        for name, each in states.items()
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
        if findings.is_twin:
            whole = findings.model.space.gather(observations.distances)
            extra.files["synthetic_observations.geojson"] = _collection(
                perimeter_features(observations.times, whole, landscape)
            )
    else:
        text = "The landscape has no coordinate system, so there is no GeoJSON; set landscape.crs."
        extra.warnings.append(Diagnostic("no_coordinate_system", text))
    if ellipse is not None:
        extra.summary["ellipse"] = {"semi_axes": ellipse.semi_axes, "directions": ellipse.directions}
        extra.lines.append(("95 % ellipse, semi-axes", "{:.0f} m and {:.0f} m".format(*ellipse.semi_axes)))
    for name, point in simple.items():
        apart = float(np.linalg.norm(point - result.decision))
        extra.lines.append(
            (BASELINES[name][0], "x {:.0f} m, y {:.0f} m; {:.0f} m from the estimate".format(*point, apart))
        )
    _add_fit(extra, findings)
    _add_forecast(extra, findings)
    if truth is not None:
        errors = {name: float(np.linalg.norm(point - truth)) for name, point in points.items()}
        extra.summary.update(truth=truth, location_error=errors)
        text = "{updated:.0f} m (reduced optimum {rom:.0f} m, centroid of the first burn {centroid:.0f} m)"
        extra.lines.append(("distance from the synthetic truth", text.format(**errors)))
    return extra


def _add_fit(extra: Presentation, findings: Findings) -> None:
    """Add what was estimated beside the ignition, and how well the model then explains the burns."""
    extra.summary.update(estimated=findings.estimated, overlap=None, overlaps=None)
    for name, found in findings.estimated.items():
        text = "{:.3g} {} (95 % interval {:.3g} to {:.3g})".format(found["value"], found["unit"], *found["interval"])
        text += f": {found['date']}" if "date" in found else ""
        extra.lines.append(
            (name.replace("_", " "), text + "; the burns do not determine it" * (not found["determined"]))
        )
    if (each := findings.overlaps) is None:
        return
    extra.summary.update(overlap=each.mean(), overlaps=np.column_stack([findings.observations.times / HOUR, each]))
    extra.lines.append(
        ("overlap of modelled and observed burns", f"{each.mean():.2f}, from {each.min():.2f} to {each.max():.2f}")
    )


def _add_forecast(extra: Presentation, findings: Findings) -> None:
    """Add the modelled fronts and their arrival times."""
    if findings.burns is None:
        return
    landscape, observations, (start, radius) = findings.grid.landscape, findings.observations, findings.first_disc
    disc = np.hypot(*(findings.grid.centres - findings.ignition).T) - radius
    whole = findings.grid.field.layout.gather(np.vstack([disc, findings.burns]))
    arrivals = arrival_times(np.append(start, observations.times), whole, findings.cheap_arrivals)
    extra.files["arrival_times.tif"] = geotiff(arrivals, landscape, observations.start)
    if landscape.crs:
        fronts = perimeter_features(observations.times, whole[1:], landscape, observations.start)
        extra.files["fronts.geojson"] = _collection(fronts)


def _entries(findings: Findings) -> list[list[str]]:
    """Return the table of the two coordinates, with the intervals that the ellipse implies."""
    result, ellipse = findings.result, findings.ellipse
    rows = [["entry", "reduced optimum", "updated", "95 % interval"]]
    for axis, (name, before, after) in enumerate(zip("xy", result.rom_decision, result.decision, strict=True)):
        interval = ""
        if ellipse is not None:
            reach = NORMAL / np.sqrt(QUANTILE) * np.linalg.norm(ellipse.semi_axes * ellipse.directions[:, axis])
            interval = f"{after - reach:.7g} to {after + reach:.7g}"
        rows.append([name, f"{before:.7g}", f"{after:.7g}", interval])
    return rows


def _plots(findings: Findings, truth: Array | None, points: dict[str, Any]) -> list[Plot]:
    landscape, surrogate, space = findings.grid.landscape, findings.surrogate, findings.model.space
    observations, ellipse, result = findings.observations, findings.ellipse, findings.result
    shown = np.unique(np.linspace(0, len(observations.times) - 1, 3).round().astype(int))
    burns = {"observed": ("black", space.gather(observations.distances[shown]))}
    for label, colour, decision in (
        ("reduced optimum", BEFORE, result.rom_decision),
        ("updated", AFTER, result.decision),
    ):
        if (states := findings.states_at(decision)) is not None:
            burns[f"full model, {label}"] = (
                colour,
                space.gather(burns_of(findings.model, observations, states)[shown]),
            )
    diagnostics, decisions = surrogate.model.diagnostics, findings.model.decisions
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
        axes = figure.subplots()
        marks = [*points.values()]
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
        "WRF-SFIRE" if isinstance(findings.model, WrfModel) else "hdsa-fe's own level-set model, which is not WRF-SFIRE"
    )
    learning = Plot("Training the flow map", "The validation runs are in neither the basis nor the fit.", losses, 3)
    return [
        Plot("The estimates", "Axes are map coordinates in metres.", estimates, 4.5),
        Plot("Observed against predicted fronts", f"The full model is {model}.", fronts, 3.3),
        Plot("Terrain and fuels", "Shaded by the terrain.", terrain, 5.5),
        *([learning, *figures.pod_plots(surrogate.model.basis)] if has_flow_map else []),
    ]
