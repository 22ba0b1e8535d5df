"""The state at the reduced optimum and at the updated decision. Making the figures is collective."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.meshed import MeshModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report.page import AFTER, BEFORE, Plot, literal
from hdsa_fe.spaces.finite_elements import Positions, nodal_space, node_coordinates
from hdsa_fe.workflow.result.result import Result

#: The most fields and nodes that are drawn.
FIELDS, NODES = 4, 40_000


def _places(result: Result, index: int) -> tuple[Array, int]:
    """Return the (nodes, dimension) places of a field in stored order, and its components at each."""
    model = result.surrogate.problem.model
    field = model.space.fields[index]
    if isinstance(model, MeshModel):
        space = nodal_space(model.function_space.subspaces[index].collapse())
        layout = field.layout if field.is_nodal else Positions(model.mesh).layout(space)
        return layout.gather(node_coordinates(space).T).T, space.block_size
    if field.places is not None and not field.grid_shape:
        return field.layout.gather(field.places().T).T, 1
    return np.indices(field.grid_shape or (field.layout.size,)).reshape(-1, field.layout.size).T.astype(float), 1


def _nodal(places: Array, rows: Array, components: int) -> tuple[Array, Array]:
    """Return distinct places with one number each: the mean of a scalar's values there, or a vector's length.

    Of a solid, the nodes near its middle plane are kept.
    """
    distinct, owners, counts = np.unique(
        np.round(places / (np.ptp(places) or 1.0), 9) * (np.ptp(places) or 1.0),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    sums = np.array([np.bincount(owners.ravel(), row if components == 1 else row**2) / counts for row in rows])
    values = sums if components == 1 else np.sqrt(components * sums)
    kept = np.arange(len(distinct))
    if distinct.shape[1] > 2:
        heights = np.abs(distinct[:, 2] - np.median(distinct[:, 2]))
        kept = np.flatnonzero(heights <= np.quantile(heights, len(distinct) ** (-1 / 3)))
    kept = kept[:: 1 + len(kept) // NODES]
    return distinct[kept, :2], values[:, kept]


def _plot(name: str, caption: str, labels: list[str], places: Array, values: Array) -> Plot:
    def curves(figure: Any) -> None:
        axes = figure.subplots()
        for row, label, colour, style in zip(values, labels, (BEFORE, AFTER), ("--", "-"), strict=False):
            axes.plot(places[:, 0], row, style, color=colour, label=label)
        axes.set_ylabel(literal(name))
        axes.legend()

    def maps(figure: Any) -> None:
        panels = figure.subplots(1, len(labels), squeeze=False)[0]
        for axes, row, label in zip(panels, values, labels, strict=True):
            limits = {"vmin": values.min(), "vmax": values.max()}
            picture = axes.scatter(*places.T, c=row, s=9e4 / len(places), marker="s", linewidths=0, **limits)
            axes.set(title=label, aspect="equal")
        figure.colorbar(picture, ax=panels, shrink=0.8, label=literal(name))

    return Plot(f"The state before and after: {name}", caption, curves if places.shape[1] == 1 else maps)


def state_plots(result: Result) -> list[Plot]:
    """Show each field at the objective's last time. Where the decision has no run, its prediction stands in."""
    space, states = result.objective.space, {}
    for label, decision in (("reduced optimum", result.rom_decision), ("updated", result.decision)):
        if (run := result.run_at(decision)) is not None and run.trajectory is not None:
            states[label] = run.trajectory
        elif label == "updated" and result.predicted_state is not None:
            with suppress(DivergenceError):
                states["updated, as predicted"] = result.predicted_state()
    if not states:
        return []
    last = result.objective.times.max() if len(result.objective.times) else space.times[-1]
    output = int(np.argmin(np.abs(space.times - last)))
    rows = np.array([trajectory[output] for trajectory in states.values()])
    plots = []
    for index, (field, part) in enumerate(space.parts()[:FIELDS]):
        places, components = _places(result, index)
        notes = [f"At t = {space.times[output]:g}."] * (len(space.times) > 1) + ["Its length."] * (components > 1)
        notes += ["Near the middle plane."] * (places.shape[1] > 2)
        nodal = _nodal(places, field.layout.gather(rows[:, part]), components)
        plots.append(_plot(field.name, " ".join(notes), list(states), *nodal))
    return plots
