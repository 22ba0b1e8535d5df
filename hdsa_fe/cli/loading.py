"""From the command line, a TOML file and a stored folder to an application."""

from __future__ import annotations

import importlib
import json
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from hdsa_fe.applications.base import Application
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.settings import checked, merged, read_toml, updated
from hdsa_fe.files.storage import Archive, to_json
from hdsa_fe.linalg.arrays import Array

WORLD = MPI.COMM_WORLD
SHARED_FLAGS = ("preset", "seed", "wind", "fom_runs", "adjoint", "deadline")
OWN_FLAGS = {
    "contaminant": ("mesh", "wind_ensemble", "risk", "replan", "at"),
    "wildfire": (
        "landscape",
        "window",
        "cell_size",
        "fuel_table",
        "ignition",
        "observations",
        "ignition_time",
        "ignition_time_error",
        "fire",
        "time_field",
        "observation_times",
        "wind_unit",
        "fix",
    ),
}


def application_class(problem: str) -> type[Application]:
    """Import one application, and with it only the libraries that it needs."""
    if problem not in OWN_FLAGS:
        raise InputError(f"{problem!r} is neither a folder to go on in, nor one of the problems {list(OWN_FLAGS)}")
    return getattr(importlib.import_module(f"hdsa_fe.applications.{problem}.application"), problem.capitalize())


def given_settings(problem: str, arguments: Namespace) -> dict[str, Any]:
    """Return what the TOML file and the flags say, checked."""
    schema = type(application_class(problem).presets["default"])
    names = [*SHARED_FLAGS, *(name for own in OWN_FLAGS.values() for name in own)]
    flags = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    if foreign := [name for name in flags if name not in (*SHARED_FLAGS, *OWN_FLAGS[problem])]:
        raise InputError(f"--{foreign[0].replace('_', '-')} does not apply to the {problem} problem")
    if "wind" in flags and "wind_ensemble" in flags:
        raise InputError("give either --wind or --wind-ensemble")
    if len(files := flags.pop("landscape", [])) > 2:
        raise InputError("--landscape takes one file, or an elevation raster and a fuel raster")
    landscape = dict(zip(("file", "fuel"), files, strict=False))
    landscape |= {name: flags.pop(name) for name in ("window", "cell_size", "fuel_table") if name in flags}
    from_file = (
        {} if getattr(arguments, "config", None) is None else on_root(WORLD, read_toml, arguments.config, schema)
    )
    return combined(from_file, checked(flags | ({"landscape": landscape} if landscape else {}), schema, Path.cwd()))


def combined(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two layers of settings. New observations replace a twin experiment, and a wind an ensemble; and back."""
    replaced = ["ignition", "observations"] if {"ignition", "observations"} & set(later) else []
    replaced += ["wind_ensemble", "risk"] if "wind" in later else []
    return merged({name: value for name, value in earlier.items() if name not in replaced}, later)


def build(
    problem: str, given: Mapping[str, Any], groups: int = 1, attachments: Mapping[str, Array] | None = None
) -> Application:
    """Make the application from a preset and the given settings."""
    kind = application_class(problem)
    if WORLD.size % groups:
        raise InputError(f"--groups {groups} does not divide the {WORLD.size} ranks")
    settings = updated(kind.presets.get(given.get("preset", ""), kind.presets["default"]), given)
    return kind(settings, attachments, None if groups == 1 else fd.Ensemble(WORLD, WORLD.size // groups))


def to_store(application: Application) -> dict[str, Any]:
    """Return the settings that rebuild an application beside its attachments, whatever later defaults may be."""
    settings = {name: value for name, value in asdict(application.settings).items() if name not in application.attached}
    return {"problem": application.name, "values": json.loads(to_json(settings))}


def from_store(
    stored: Mapping[str, Any], attachments: Mapping[str, Array], kind: str, arguments: Namespace
) -> Application:
    """Rebuild an application, with the command line on top. Another preset brings its own online method."""
    if "problem" not in stored:
        raise InputError("this surrogate was saved by a script; open it there with Surrogate.load")
    problem = stored["problem"]
    values = checked(stored["values"], type(application_class(problem).presets["default"]), Path.cwd())
    given = given_settings(problem, arguments)
    # Only a campaign that is asked again goes on with the same replanning.
    if kind == "surrogate" or {"wind", "wind_ensemble"} & set(given):
        values = {name: value for name, value in values.items() if name not in ("replan", "at")}
    if given.get("preset", values["preset"]) != values["preset"]:
        del values["method"]
    return build(problem, combined(values, given), getattr(arguments, "groups", 1), attachments)


def from_archive(path: Path, kind: str, arguments: Namespace) -> Application:
    """Rebuild the application that wrote a surrogate or campaign file."""
    archive = Archive.open(path, kind, WORLD)
    return from_store(archive.metadata["settings"], archive.group("attachments/"), kind, arguments)
