"""One self-contained HTML page of tables and figures."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

from hdsa_fe.files.tables import html_table

BEFORE, AFTER, NEUTRAL = "#d55e00", "#0072b2", "#777777"
#: Matplotlib's settings, and a figure's width in inches.
LOOK: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
WIDTH = 10
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 0.2rem; font-size: 1.2rem } p { margin: 0.2rem 0 0.6rem; color: #4a525c }
table { border-collapse: collapse; margin: 1rem 0 }
td { padding: 0.3rem 1.5rem 0.3rem 0; border-bottom: 1px solid #dde }
td + td { font-weight: 600 } img { max-width: 100% } pre { overflow: auto; background: #f5f6f8; padding: 1rem }
.warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: 0.5rem 1rem; color: inherit }
"""


class Plot(NamedTuple):
    """A figure that is drawn later, on one rank: `draw` gets an empty Matplotlib figure and must not communicate."""

    title: str
    caption: str
    draw: Callable[[Any], None]
    height: float = 3.6

    def png(self) -> bytes:
        """Draw the figure."""
        import matplotlib
        from matplotlib.figure import Figure

        with matplotlib.rc_context(LOOK):
            figure = Figure(figsize=(WIDTH, self.height), layout="constrained")
            buffer = io.BytesIO()
            self.draw(figure)
            figure.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def render(
    title: str,
    rows: Sequence[Sequence[str]],
    plots: Sequence[Plot],
    warnings: Sequence[str] = (),
    details: str = "",
    tables: Mapping[str, Sequence[Sequence[str]]] | None = None,
) -> str:
    """Return the page; `tables` follow the first one, under their titles. All text is escaped."""
    parts = [
        f"<h1>{escape(title)}</h1>",
        *(f'<p class="warning">{escape(text)}</p>' for text in warnings),
        html_table(rows),
    ]
    parts += [f"<h2>{escape(name)}</h2>{html_table(table)}" for name, table in (tables or {}).items()]
    for plot in plots:
        picture = base64.b64encode(plot.png()).decode()
        parts.append(f"<h2>{escape(plot.title)}</h2><p>{escape(plot.caption)}</p>")
        parts.append(f'<img alt="{escape(plot.title)}" src="data:image/png;base64,{picture}">')
    if details:
        parts.append(f"<details><summary>Settings and versions</summary><pre>{escape(details)}</pre></details>")
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head><body>\n'
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
