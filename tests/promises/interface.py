"""What a program can rely on, as plain data: signatures, members, flags and settings."""

import contextlib
import dataclasses
import inspect
import io
import re
import tempfile
import zlib
from pathlib import Path

import hdsa_fe
from hdsa_fe.applications import wildfire
from hdsa_fe.cli.main import main

COMMANDS = ("run", "train", "solve", "ask", "tell", "verify", "study", "doctor", "install-firedrake")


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


def shown_names(manual):
    """Return every name and member that the reference shows, from the index of the manual that Sphinx builds."""
    from sphinx.cmd.build import build_main

    with tempfile.TemporaryDirectory() as folder:
        assert build_main(["--quiet", str(manual), folder]) == 0
        packed = Path(folder, "objects.inv").read_bytes().split(b"\n", 4)[4]
    entries = [line.split()[:2] for line in zlib.decompress(packed).decode().splitlines()]
    names = [name for name, role in entries if role.startswith("py:") and role != "py:module"]
    names = [name.removeprefix("hdsa_fe.").removeprefix("applications.") for name in names]
    public = {*hdsa_fe.__all__, *(f"wildfire.{name}" for name in wildfire.__all__)}
    return sorted(public | {name for name in names if name.rpartition(".")[0] in public})


def is_field(name):
    """Tell whether a name is a data class's field, which only an instance needs to have."""
    owner, _, member = name.rpartition(".")
    return owner not in ("", "wildfire") and member in getattr(find(owner), "__dataclass_fields__", ())


def signatures(names):
    """Return the arguments under each name. Annotations without a value are left to `attributes`."""
    return {name: arguments(find(name)) for name in names if not is_field(name) and exists(name)}


def exists(name):
    with contextlib.suppress(AttributeError):
        find(name)
        return True
    return False


def fields(names):
    classes = {name: find(name) for name in signatures(names) if dataclasses.is_dataclass(find(name))}
    return {name: [field.name for field in dataclasses.fields(item)] for name, item in classes.items()}


def attributes(names):
    """Return the members that only instances have: those shown without a value, and under "Attributes"."""
    found = [name for name in names if not (is_field(name) or exists(name))]
    for name in filter(lambda name: inspect.isclass(find(name)), signatures(names)):
        section = (inspect.getdoc(find(name)) or "").partition("Attributes\n----------\n")[2].partition("\n\n")[0]
        entries = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", section, re.MULTILINE)
        found += [f"{name}.{member}" for entry in entries for member in entry.split(", ")]
    return sorted({name for name in found if not (is_field(name) or exists(name))})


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
