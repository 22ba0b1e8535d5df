"""The figures that every problem gets. Making them is collective; drawing them is not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.linalg.partition import Split
from hdsa_fe.optimization.objectives.base import history_of
from hdsa_fe.report.page import AFTER, BEFORE, NEUTRAL, Plot, literal
from hdsa_fe.rom.pod import Basis
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.history import is_history
from hdsa_fe.spaces.numbers import TimeSeries
from hdsa_fe.workflow.result.result import Result

#: The most times at which a `Field` is drawn.
MOST_KNOTS = 3
#: A band lies between these percentiles of so many samples.
ENDS, SAMPLES = (2.5, 97.5), 400


def bands(result: Result, shown: Callable[[Array], Array]) -> Array:
    """Return the lower and the upper end of each entry's 95 % interval, in the user's units."""
    space, spread = result.objective.decisions, result.distribution
    if spread is None or not isinstance(partition := spread.projector.partition, Split) or space.constraints:
        return np.percentile(shown(result.decision[None] if spread is None else result.samples(SAMPLES)), ENDS, axis=0)
    own = spread.own_sample(SAMPLES, np.random.default_rng(result.seed))
    ends = partition.whole(np.percentile(own**2 if result.method.square_root else own, ENDS, axis=0))
    return shown(np.clip(ends, space.lower, space.upper).reshape(2, *space.shape))


def decision_plot(result: Result, shown: Callable[[Array], Array] = np.asarray, ends: Array | None = None) -> Plot:
    """Show the decision before and after, with 95 % credible bands; `shown` maps it to the user's units."""
    space = result.objective.decisions
    before = shown(result.rom_decision)
    after = shown(result.decision)
    low, high = bands(result, shown) if ends is None else ends
    labels = {"before": "reduced optimum", "after": "updated"}

    def curves(axes: Any, positions: Array, pick: Any) -> None:
        axes.fill_between(positions, low[pick], high[pick], color=AFTER, alpha=0.25, linewidth=0, label="95 % band")
        axes.plot(positions, before[pick], "--", color=BEFORE, label=labels["before"])
        axes.plot(positions, after[pick], color=AFTER, label=labels["after"])

    channels = min(len(space.names), 20)
    columns = min(channels, 5)
    rows = -(-channels // columns)

    def series(figure: Any) -> None:
        widths = space.width.reshape(space.shape).max(axis=0)  # channels in other units would lie flat
        grid = figure.subplots(rows, columns, sharey=bool(widths.max() < 3 * widths.min()), squeeze=False).ravel()
        for channel, axes in enumerate(grid):
            if channel < channels:
                curves(axes, space.knots, np.s_[:, channel])
                axes.set_title(literal(space.names[channel]))
                for time in result.parameters["times"][1:] if is_history(result.parameters) else ():  # type: ignore[index]
                    axes.axvline(time, color=NEUTRAL, linestyle=":")
            axes.set_visible(channel < channels)
        figure.supxlabel("time", fontsize=9)
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)

    knots = np.unique(np.linspace(0, len(space.knots) - 1, MOST_KNOTS).round().astype(int))

    def field(figure: Any) -> None:
        assert isinstance(space, Field)
        for knot, strip in zip(knots, figure.subfigures(len(knots), squeeze=False)[:, 0], strict=True):
            entries = np.argsort(space.points[:, 0]) if space.points.shape[1] == 1 else np.arange(space.inputs)
            pick = (knot, entries) if len(space.shape) > 1 else entries
            if len(knots) > 1:
                strip.suptitle(f"t = {space.knots[knot]:g}")
            if space.points.shape[1] == 1:
                curves(axes := strip.subplots(), space.points[entries, 0], pick)
                axes.legend()
                continue
            titles = (*labels.values(), "width of the 95 % band")
            for axes, values, title in zip(strip.subplots(1, 3), (before, after, high - low), titles, strict=True):
                picture = axes.scatter(*space.points[:, :2].T, c=values[pick], s=3e4 / space.inputs, marker="s")
                strip.colorbar(picture, shrink=0.8)
                axes.set(title=title, aspect="equal")

    def vector(figure: Any) -> None:
        axes = figure.subplots()
        places = np.arange(space.size)
        axes.vlines(places, low, high, color=AFTER, alpha=0.3, linewidth=8, label="95 % interval")
        axes.plot(places, before, "x", color=BEFORE, label=labels["before"])
        axes.plot(places, after, "o", color=AFTER, label=labels["after"])
        if space.size <= 20:
            axes.set_xticks(places, map(literal, space.names))
        axes.legend()

    caption = "The band is the spread of the optimum along the Hessian's leading modes."
    caption += " The parameters shift at the dotted lines." * is_history(result.parameters)
    if isinstance(space, TimeSeries):
        return Plot("The decision before and after", caption, series, 1.7 * rows + 1)
    return Plot(
        "The decision before and after", caption, field if isinstance(space, Field) else vector, 0.6 + 3 * len(knots)
    )


def prediction_plots(result: Result, interval: tuple[float, float] | None = None) -> list[Plot]:
    """Show each run's objective beside what was predicted for it, and the decision's if it was no run."""
    actual = [run.value for run in result.runs]
    predicted = [np.nan if run.predicted is None else run.predicted for run in result.runs]
    labels = [str(number + 1) for number in range(len(actual))]
    interval = interval or result.objective_interval
    if interval is None or (result.members is not None and len(result.members.weights) > 1):
        return []
    if not result.verified:
        labels.append("decision")
        actual.append(np.nan if result.objective_value is None else result.objective_value)
        predicted.append(np.nan if result.predicted_value is None else result.predicted_value)

    actual, predicted, ends = (list(map(result.objective.shown, each)) for each in (actual, predicted, interval))

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        places = np.arange(len(labels))
        if not result.verified and np.isfinite(ends).all():
            axes.vlines(places[-1], *ends, color=BEFORE, alpha=0.3, linewidth=8, label="95 % interval")
        axes.plot(places, predicted, "x", color=BEFORE, markersize=9, label="predicted")
        axes.plot(places, np.where(np.isfinite(actual), actual, np.nan), "o-", color=AFTER, label="actual")
        shown = np.array([value for value in (*actual, *predicted, *ends) if np.isfinite(value)])
        axes.set(xlabel="online run", ylabel=f"objective {result.objective.unit}", xlim=(-0.5, len(labels) - 0.5))
        axes.set_yscale("log" if shown.max() > 20 * shown.min() > 0 else "linear")
        axes.set_xticks(places, labels)
        axes.legend()

    caption = "Each prediction was made before its run. A run that failed has no mark."
    return [Plot("Predicted against actual objective", caption, draw, 3)]


def member_plots(result: Result) -> list[Plot]:
    """Show each member's objective under the decision, and under the plan for the mean parameters."""
    if (members := result.members) is None:
        return []
    plans = (
        ("the plan for the mean parameters", BEFORE, members.mean_plan_values, members.mean_plan_is_run),
        ("this plan", AFTER, members.values, members.is_run),
    )

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        numbers = np.arange(len(members.values)) + 1
        for label, colour, values, is_run in plans:
            shown = list(map(result.objective.shown, values))
            faces = np.where(is_run, colour, "none")
            axes.scatter(
                numbers, shown, 45, facecolors=np.broadcast_to(faces, len(numbers)), edgecolors=colour, label=label
            )
            axes.axhline(result.objective.shown(members.weights @ values), color=colour, linestyle=":")
        axes.set(xlabel="member", ylabel=f"objective {result.objective.unit}")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()

    caption = "Full marks are full runs, and open ones predictions. The dotted lines are the weighted means."
    return [Plot("The objective across the members", caption, draw, 3.2)]


def history_plots(result: Result, title: str = "The objective over time") -> list[Plot]:
    """Show the integrand of each summand that looks at several times, for the full runs at the two decisions."""
    summands = [each for each in result.objective.state_summands() if len(each.objective.times) > 1]
    pairs = ((result.rom_decision, "reduced optimum", BEFORE), (result.decision, "updated", AFTER))
    runs = [(result.run_at(decision), label, colour) for decision, label, colour in pairs]
    curves = [
        ([factor * history_of(each, run.trajectory, run.decision) for factor, each in summands], label, colour)
        for run, label, colour in runs
        if run and run.trajectory is not None
    ]
    if not summands or not curves:
        return []

    def draw(figure: Any) -> None:
        for index, axes in enumerate(figure.subplots(1, len(summands), squeeze=False)[0]):
            summand = summands[index].objective
            for histories, label, colour in curves:
                axes.plot(summand.times, histories[index], color=colour, label=label)
            axes.set(xlabel="time", ylabel="integrand", title=type(summand).__name__ if len(summands) > 1 else "")
        axes.legend()

    return [Plot(title, "From the full model with the online parameters.", draw, 3)]


def pod_plots(basis: Basis | None) -> list[Plot]:
    """Show the POD's singular values."""
    if basis is None:
        return []

    def snapshots(figure: Any) -> None:
        axes = figure.subplots()
        for name, values, size in zip(basis.space.names, basis.singular_values, basis.sizes, strict=True):
            shown = values[: 2 * size][values[: 2 * size] > 0] / values[0]
            (line,) = axes.semilogy(np.arange(len(shown)) + 1, shown, label=f"{literal(name)}: {size} modes kept")
            axes.plot(min(size, len(shown)), shown[:size][-1], "o", color=line.get_color())
        axes.set(xlabel="mode", ylabel="singular value, relative")
        axes.legend()

    return [Plot("POD spectra", "The training snapshots in the mass inner product.", snapshots, 3)]


def spectrum_plots(result: Result) -> list[Plot]:
    """Show the POD's singular values and the Hessian's eigenvalues."""
    plots = pod_plots(result.surrogate.model.basis)

    def hessian(figure: Any) -> None:
        assert result.distribution is not None
        axes = figure.subplots()
        values = result.distribution.projector.values
        axes.semilogy(np.arange(len(values)) + 1, values, "o-", color=AFTER)
        axes.set(xlabel="mode", ylabel="eigenvalue")
        axes.xaxis.get_major_locator().set_params(integer=True)

    if result.distribution is not None and len(result.distribution.projector.values):
        plots.append(Plot("Hessian spectrum", "The objective's curvature along the modes of the samples.", hessian, 3))
    return plots


def discrepancy_plots(result: Result) -> list[Plot]:
    """Show each field's mean discrepancy over time at the updated decision, under the prior and the posterior."""
    posterior, space = result.posterior, result.objective.space
    if posterior is None:
        return []
    decision = np.sqrt(result.decision.ravel()) if result.method.square_root else result.decision.ravel()
    picked = space.some_outputs(51)
    mean = posterior.mean(decision)[picked]
    panels: list[tuple[Any, ...]] = []
    for field, part in space.parts():
        average = np.zeros((1, space.local_size))
        average[:, part] = multiply(field.mass, field.ones()[None]) / field.volume()
        duals = Factored(np.eye(len(space.times))[picked, :, None], average)
        spreads = [
            NORMAL * np.sqrt(np.abs(np.diag(belief.covariance(decision, duals))))
            for belief in (posterior.prior(), posterior)
        ]
        panels.append((field.name, total(mean @ average[0], space.comm), *spreads))

    def draw(figure: Any) -> None:
        times = space.times[picked]
        for axes, (name, centre, prior, spread) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            for label, colour, middle, half in (("prior", NEUTRAL, 0, prior), ("posterior", AFTER, centre, spread)):
                band, width = (axes.fill_between, 0) if len(times) > 1 else (axes.vlines, 30)
                band(
                    times,
                    middle - half,
                    middle + half,
                    color=colour,
                    alpha=0.3,
                    linewidth=width,
                    label=f"{label}, 95 %",
                )
            axes.plot(times, centre, "-" if len(times) > 1 else "o", color=AFTER, label="posterior mean")
            axes.set(title=literal(name), xlabel="time")
        axes.legend()

    caption = (
        "Full minus reduced model at the updated decision, averaged over the domain; after the refit, if there was one."
    )
    return [Plot("Prior against posterior discrepancy", caption, draw, 3.2)]
