"""Run the scripts in problems/, and save one figure of each one's result in docs/gallery/.

Usage: python make_gallery.py [NAME ...]
"""

import io
import runpy
import sys
import tempfile
from pathlib import Path

from PIL import Image

import hdsa_fe as hdsa
from hdsa_fe.report.figures import decision_plot, laplace_plots
from hdsa_fe.report.page import Plot
from hdsa_fe.report.states import state_plots

ROOT = Path(__file__).resolve().parents[1]
#: Their states say more than their decisions.
SHOWN_BY_STATE = ("contaminant_control", "wildfire_ignition")


def chosen_plot(name: str, result: hdsa.Result) -> Plot:
    if name in SHOWN_BY_STATE:
        return state_plots(result)[0]
    return (laplace_plots(result) or [decision_plot(result)])[0]


def main() -> None:
    scripts = [path for path in sorted(ROOT.glob("problems/*.py")) if "hdsa.train" in path.read_text()]
    for name in sys.argv[1:] or [path.stem for path in scripts]:
        with tempfile.TemporaryDirectory() as folder:
            sys.argv = [name, folder]
            result = runpy.run_path(str(ROOT / "problems" / f"{name}.py"), run_name="__main__")["result"]
        picture = Image.open(io.BytesIO(chosen_plot(name, result).png()))
        picture.convert("RGB").quantize(128).save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
