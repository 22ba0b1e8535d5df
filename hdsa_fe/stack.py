"""What hdsa-fe asks of its environment, and sets in it. This file uses the standard library alone."""

from __future__ import annotations

import functools
import os
import re
from contextlib import suppress
from importlib import metadata

from hdsa_fe.errors import HdsaError, warn

#: The oldest versions that work. Firedrake needs this NumPy, but does not say so to pip.
OLDEST = {"firedrake": (2026, 10), "numpy": (2, 1), "scipy": (1, 13, 1)}
#: The latest Firedrake that was tested. `linalg/internals.py` uses names that a later one may drop.
TESTED_FIREDRAKE = (2026, 10)
WILDFIRE_MODULES = ("torch", "rasterio", "pyproj", "shapely", "pyogrio", "f90nml")
#: The environment variables that hdsa-fe has set for itself. The programs that it starts do not get them.
OWN_VARIABLES: dict[str, str] = {}


def limit_threads() -> None:
    """Give each rank one thread, as Firedrake wants. The BLAS libraries read this as they load."""
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = OWN_VARIABLES["OMP_NUM_THREADS"] = "1"


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


@functools.cache
def check_versions() -> None:
    """Raise if an installed part of the stack is too old, and warn if Firedrake is newer than the tested one."""
    for name, oldest in OLDEST.items():
        with suppress(metadata.PackageNotFoundError):
            version = metadata.version(name)
            numbers = tuple(map(int, re.findall(r"\d+", version)[:3]))
            if name == "firedrake" and numbers[:2] > TESTED_FIREDRAKE:
                warn(
                    "untested_firedrake",
                    f"hdsa-fe was tested with Firedrake {_dotted(TESTED_FIREDRAKE)}, and this environment has "
                    f"{version}; check your problem with hdsa.verify before you trust a result",
                )
            if numbers < oldest:
                raise HdsaError(
                    f"hdsa-fe needs {name} {_dotted(oldest)} or later, but this environment has {version}. "
                    "Upgrade it, or run hdsa-fe install-firedrake in a new environment"
                )
