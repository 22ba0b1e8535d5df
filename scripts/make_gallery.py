"""Run the scripts in problems/, and save one figure of each one's result in docs/gallery/.

Usage: python make_gallery.py [NAME ...]
"""

import io
import runpy
import sys
import tempfile
from pathlib import Path

import irksome  # noqa: F401  (it must come before any form is compiled)
import numpy as np
from PIL import Image

from hdsa_fe.applications.wildfire.presentation import present
from hdsa_fe.report.figures import decision_plot
from hdsa_fe.report.page import Plot
from hdsa_fe.report.posterior import laplace_plots
from hdsa_fe.report.states import state_plots
from hdsa_fe.report.twin import estimates_plot

ROOT = Path(__file__).resolve().parents[1]


def chosen_plot(name: str, variables: dict) -> Plot:
    if "location" in variables:
        return present(variables["location"], variables["truth"]).plots()[0]
    if "twin" in variables:
        twin = variables["twin"]
        return estimates_plot(twin, np.array([variables["truth"](cycle.time) for cycle in twin.cycles]))
    result = variables["result"]
    if name == "contaminant_control":  # its state says more than its decision
        return state_plots(result)[0]
    return (laplace_plots(result) or [decision_plot(result)])[0]


def main() -> None:
    scripts = [path for path in sorted(ROOT.glob("problems/*.py")) if "hdsa_fe" in path.read_text()]
    for name in sys.argv[1:] or [path.stem for path in scripts]:
        with tempfile.TemporaryDirectory() as folder:
            sys.argv = [name, folder]
            variables = runpy.run_path(str(ROOT / "problems" / f"{name}.py"), run_name="__main__")
        picture = Image.open(io.BytesIO(chosen_plot(name, variables).png()))
        picture.convert("RGB").quantize(128).save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
