"""The command line's grammar. It needs the standard library alone."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path

from hdsa_fe import __version__

PROBLEMS = ("contaminant", "wildfire")
MOST_CASES = 10_000
COMMANDS = {
    "run": "train, solve and validate",
    "train": "the offline phase: write DIR/surrogate.h5",
    "solve": "the online phase, from a trained folder",
    "ask": "list the full runs that are wanted next, for a simulator that runs as a batch job",
    "tell": "hand in the result of a run that ask wanted",
    "verify": "derivative and convergence checks",
    "study": "the comparison over seeds, fires and methods; it resumes where it stopped",
    "doctor": "check the stack",
    "install-firedrake": "build PETSc, SLEPc and Firedrake into the current environment",
}


def numbers(text: str) -> list[float]:
    """Read numbers with commas between them."""
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers with commas between them")
    return values


def wind(text: str) -> list[float] | Path:
    """Read a wind's numbers, or take the name of its table."""
    return Path(text) if Path(text).is_file() or text.lower().endswith(".csv") else numbers(text)


def count(text: str) -> int:
    """Read a count that may be zero."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither zero nor a positive whole number")
    return int(text)


def positive(text: str) -> int:
    """Read a count."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def cases(text: str) -> int:
    """Read the size of a study."""
    if positive(text) > MOST_CASES:
        raise argparse.ArgumentTypeError(f"a study may have {MOST_CASES} cases")
    return int(text)


def _add_settings(command: argparse.ArgumentParser, study: bool) -> None:
    add = command.add_argument
    add("--config", type=Path, metavar="FILE.toml", help="every setting; the flags below override it")
    add("--preset", choices=("default", "paper"), help="'paper' is the paper's method and settings")
    add("--seed", type=int)
    add(
        "--wind",
        type=wind,
        metavar="A,B,..",
        action="append" if study else "store",
        help="the online wind, or a CSV file of it" + "; repeat it for several" * study,
    )
    add("--fom-runs", type=count, metavar="N", help="the most full runs online (default 1); 0 decides at once")
    add("--adjoint", action="store_true", default=None, help="also use the full model's gradient")
    add("--deadline", type=float, metavar="SECONDS", help="start no online run that would end later")
    add("--groups", type=positive, default=1, metavar="N", help="split the ranks into N groups that share out the runs")
    add = command.add_argument_group("contaminant").add_argument
    add("--mesh", type=Path, metavar="FILE", help="a Gmsh mesh of triangles")
    add("--wind-ensemble", type=Path, metavar="FILE.csv", help="plan for several winds: columns xi1 to xi4, and weight")
    add("--risk", type=float, metavar="LEVEL", help="minimise the mean of the worst 1 - LEVEL of them (default 0)")
    add("--replan", type=Path, metavar="DIR", help="keep this earlier result's controls until the wind shifts")
    add("--at", type=float, metavar="TIME", help="when it shifts")
    add = command.add_argument_group("wildfire").add_argument
    add(
        "--landscape",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a landscape, or an elevation raster and a fuel raster",
    )
    add("--window", type=numbers, metavar="XMIN,YMIN,XMAX,YMAX")
    add("--cell-size", type=float, metavar="METRES")
    add("--fuel-table", type=Path, metavar="FILE.csv", help="gives each code of the raster an American fuel")
    add("--ignition", type=numbers, metavar="X,Y", help="the truth of a twin experiment")
    add("--observations", type=Path, nargs="+", metavar="FILE[@TIME]", help="perimeters, detections, masks or wrfout")
    add("--ignition-time", metavar="TIME", help="about when the fire started; by default it is unknown")
    add("--ignition-time-error", type=float, metavar="HOURS", help="the standard deviation of that time")
    add("--fire", metavar="NAME", help="which fire, if the files hold several")
    add("--time-field", metavar="PROPERTY", help="where a perimeter's time stands")
    add("--observation-times", type=Path, metavar="FILE.csv", help="the perimeters' times, if they have none")
    add("--wind-unit", metavar="UNIT", help="of a station's speeds, if its file does not say: mph, km/h, knots or m/s")
    add("--fix", nargs="+", metavar="NAME", help="do not estimate these: wind, shape, spread_rate, ignition_time, all")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hdsa-fe",
        description="Optimise with a reduced model, then correct the optimum from a few full runs.",
        epilog="Options with one dash go to PETSc, for example -full_ksp_type gmres.",
    )
    parser.add_argument("--version", action="version", version=f"hdsa-fe {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {name: subparsers.add_parser(name, help=text, description=text) for name, text in COMMANDS.items()}
    for name in ("run", "train", "verify", "study"):
        commands[name].add_argument("problem", choices=PROBLEMS)
    commands["solve"].add_argument(
        "source", type=Path, metavar="DIR", help="the folder that train wrote, or its surrogate file"
    )
    commands["solve"].add_argument(
        "--validate", action="store_true", help="spend one more full run to score the result"
    )
    commands["ask"].add_argument(
        "source", metavar="PROBLEM|DIR", help="a problem to start on, or the folder of one under way"
    )
    commands["tell"].add_argument("source", type=Path, metavar="DIR")
    commands["tell"].add_argument("name", metavar="RUN", help="the name that ask printed")
    commands["tell"].add_argument(
        "files", type=Path, nargs="*", metavar="FILE", help="its snapshots, or its wrfout files"
    )
    commands["study"].add_argument("--cases", type=cases, metavar="N", help="seeds (default 5), or fires (default 20)")
    commands["install-firedrake"].add_argument(
        "--dry-run", action="store_true", help="only say what would be installed"
    )
    for name in ("run", "solve"):
        commands[name].add_argument("--no-report", action="store_true", help="skip report.html and the fields")
    for name in ("run", "train", "solve", "ask", "study"):
        commands[name].add_argument("--out", type=Path, metavar="DIR", help="default: out/PROBLEM, or the folder given")
    for name in ("run", "train", "solve", "ask", "verify", "study"):
        _add_settings(commands[name], study=name == "study")
    return parser


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the command's own arguments, and those that are PETSc's."""
    own: list[str] = []
    petsc: list[str] = []
    after_petsc_option = False
    for word in words:
        negative = re.match(r"-[\d.]", word)
        if re.fullmatch(r"-[A-Za-z]\w+", word) or (after_petsc_option and (negative or not word.startswith("-"))):
            petsc.append(word)
            after_petsc_option = word.startswith("-") and not negative
            continue
        after_petsc_option = False
        if negative and own and own[-1].startswith("--") and "=" not in own[-1]:
            own[-1] += f"={word}"  # argparse would take -3,1 for an option
        else:
            own.append(word)
    return _parser().parse_args(own), petsc
