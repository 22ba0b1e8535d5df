"""What a program can rely on, as plain data: signatures, members, flags and settings."""

import contextlib
import dataclasses
import inspect
import io
import re

import hdsa_fe
from hdsa_fe.applications import wildfire
from hdsa_fe.cli.main import main

COMMANDS = ("run", "train", "solve", "ask", "tell", "verify", "study", "doctor", "install-firedrake")
#: The members that the manual names, beside the fields of data classes.
MEMBERS = {
    "Surrogate": "solve save load session",
    "Result": "samples validate summary report rom_objective_value",
    "Session": "ask tell tell_gradient result",
    "Campaign": "ask_training train ask tell result",
    "Hyperparameters": "state_prior decision_prior noise_variance",
    "Vector": "design",
    "TimeSeries": "design",
    "Field": "design function values",
    "StateSpace": "from_arrays norm gather scatter apply_mass",
    "FullModel": "solve",
    "SteadyModel": "solve twin function row",
    "TransientModel": "solve twin function row",
    "ArrayModel": "solve",
    "CommandModel": "solve",
    "Objective": "__call__ history",
    "POD": "fit",
    "ReducedProblem": "at",
    "Posterior": "mean prior sample",
    "wildfire.Ellipse": "of contains",
    "wildfire.FirePhysics": "ignite",
}


def arguments(item):
    """Return [name, kind, has a default] for each argument; None for what cannot be called."""
    try:
        parameters = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, each.default is not each.empty] for each in parameters]


def find(name):
    """Return the object with a dotted name such as Surrogate.solve or wildfire.Grid."""
    item = wildfire if name.startswith("wildfire.") else hdsa_fe
    for part in name.removeprefix("wildfire.").split("."):
        item = getattr(item, part)
    return item


def signatures():
    names = [*hdsa_fe.__all__, *(f"wildfire.{name}" for name in wildfire.__all__)]
    names += [f"{owner}.{member}" for owner, members in MEMBERS.items() for member in members.split()]
    return {name: arguments(find(name)) for name in names}


def fields():
    classes = {name: find(name) for name in signatures() if dataclasses.is_dataclass(find(name))}
    return {name: [field.name for field in dataclasses.fields(item)] for name, item in classes.items()}


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.MULTILINE)))


def keys(table, prefix=""):
    """Return the dotted keys of nested dictionaries."""
    found = []
    for name, value in table.items():
        found += keys(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]
    return found
