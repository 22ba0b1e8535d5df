"""A result as one figure, for a notebook or a paper."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.storage import PathLike, atomic
from hdsa_fe.report.figures import decision_plot
from hdsa_fe.report.page import LOOK, WIDTH, literal
from hdsa_fe.report.posterior import laplace_plots
from hdsa_fe.report.states import state_plots
from hdsa_fe.workflow.result.result import Result


class _Figure(Figure):
    """Jupyter shows it whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def plot_result(result: Result, path: PathLike | None = None) -> Any:
    """Do the work of `Result.plot`."""
    plots = [decision_plot(result), *laplace_plots(result), *state_plots(result)]
    heights = [plot.height for plot in plots]
    with rc_context(LOOK):
        figure = _Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
        for plot, strip in zip(
            plots, figure.subfigures(len(plots), 1, False, height_ratios=heights)[:, 0], strict=True
        ):
            strip.suptitle(literal(plot.title), x=0.01, horizontalalignment="left", fontweight="bold")
            plot.draw(strip)
    if path is not None:
        on_root(result.surrogate.problem.comm, _save, figure, Path(path))
    return figure


def _save(figure: Figure, path: Path) -> None:
    kind = path.suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} must end as a picture does, such as .png, .pdf or .svg")
    with atomic(path) as draft:
        figure.savefig(draft, format=kind)
