"""The entry point: parse, dispatch, and turn errors into messages."""

from __future__ import annotations

import gc
import importlib.util
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from types import ModuleType

from hdsa_fe.cli.arguments import parse
from hdsa_fe.cli.install import InstallError, install_firedrake
from hdsa_fe.errors import HdsaError
from hdsa_fe.stack import WILDFIRE_MODULES, check_versions


def _fail(message: object, status: int = 1) -> int:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print(f"hdsa-fe: error: {message}", file=sys.stderr, flush=True)
    return status


def _has_other_ranks() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.COMM_WORLD.size > 1


def _commands() -> ModuleType:
    """Import the stack. Its many objects live for ever, and the garbage collector need not walk them."""
    if "firedrake" not in sys.modules:
        # A command touches most of its large arrays once, and a virtual machine is slow to supply fresh huge pages.
        os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
        gc.disable()
        try:
            importlib.import_module("hdsa_fe.cli.commands")
        finally:
            gc.freeze()
            gc.enable()
    return importlib.import_module("hdsa_fe.cli.commands")


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments, petsc = parse(sys.argv[1:] if words is None else words)
    try:
        check_versions()
        if arguments.command == "install-firedrake":
            install_firedrake(arguments.dry_run)
            return 0
        if importlib.util.find_spec("firedrake") is None:
            return _fail("Firedrake is not installed in this environment. Build it with: hdsa-fe install-firedrake")
        sys.argv = [sys.argv[0], *petsc]  # PETSc reads these as it starts
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"hdsa-fe: warning: {message}", file=sys.stderr)
            return getattr(_commands(), arguments.command)(arguments) or 0
    except (HdsaError, InstallError) as error:
        return _fail(error)
    except KeyboardInterrupt:
        return _fail("interrupted; finished work is kept, and the same command goes on from there", 130)
    except Exception as error:
        if isinstance(error, MemoryError) and not _has_other_ranks():
            return _fail(f"out of memory ({error}); use a coarser mesh, fewer output times or more machines")
        if isinstance(error, ModuleNotFoundError) and error.name in WILDFIRE_MODULES:
            return _fail(f"{error.name} is missing; install hdsa-fe with its extra, as in: pip install '.[wildfire]'")
        if os.environ.get("HDSA_FE_TRACEBACK"):
            traceback.print_exc()
        print(
            f"hdsa-fe: error: {type(error).__name__}: {error} (HDSA_FE_TRACEBACK=1 shows where)",
            file=sys.stderr,
            flush=True,
        )
        # The other ranks may not know, and would wait for this one for ever.
        if _has_other_ranks():
            sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(1)
        return 1
