"""The figures of a Laplace posterior."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.report.figures import decision_plot
from hdsa_fe.report.page import Plot
from hdsa_fe.spaces.fields import Field
from hdsa_fe.workflow.result.result import Result

TITLE = "What the readings determine"
CAPTION = "the Laplace posterior's: what the sensors' noise and the prior leave open if the model is right."


def laplace_plots(result: Result) -> list[Plot]:
    """Show the 95 % intervals, or for a field without knots in two or three dimensions its deviation and samples."""
    if (laplace := result.laplace) is None:
        return []
    space, estimate, deviation = result.objective.decisions, result.decision, laplace.deviation
    if not isinstance(space, Field) or space.points.shape[1] == 1 or len(space.shape) > 1:
        ends = estimate + NORMAL * np.multiply.outer([-1, 1], deviation)
        return [decision_plot(result, ends=ends)._replace(title=TITLE, caption=f"The band is {CAPTION}")]
    samples = laplace.samples(4, result.seed)
    places = space.points[:, :2].T
    low, high = min(samples.min(), estimate.min()), max(samples.max(), estimate.max())
    panels = {"estimate": estimate, "standard deviation": deviation}
    panels |= {f"sample {number}": sample for number, sample in enumerate(samples, 1)}

    def draw(figure: Any) -> None:
        for axes, (title, values) in zip(figure.subplots(2, 3).ravel(order="F"), panels.items(), strict=True):
            colours = {"cmap": "magma"} if values is deviation else {"vmin": low, "vmax": high}
            picture = axes.scatter(*places, c=values, s=3e4 / len(values), marker="s", **colours)
            figure.colorbar(picture, shrink=0.8)
            axes.set(title=title, aspect="equal")

    return [Plot(TITLE, f"The deviation and the samples are {CAPTION}", draw, 5.6)]
