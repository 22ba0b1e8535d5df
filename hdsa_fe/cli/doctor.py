"""A small solve with each part of the stack."""

from __future__ import annotations

import importlib.util
import shutil
import tempfile
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

import hdsa_fe
from hdsa_fe.errors import on_root
from hdsa_fe.files.runs import read_run, write_run
from hdsa_fe.stack import WILDFIRE_MODULES
from hdsa_fe.workflow.result.summary import versions


def diagnose() -> tuple[list[tuple[str, str]], bool]:
    """Return a table of versions and findings, and whether everything that is required works. Collective."""
    comm = MPI.COMM_WORLD

    def decay() -> hdsa_fe.TransientModel:
        space = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
        rate = hdsa_fe.Vector(1, (0, 2))
        return hdsa_fe.TransientModel(
            space, lambda u, u_t, v, z, t: (u_t + z[0] * u) * v * fd.dx, rate, 1.0, np.linspace(0, 1, 21)
        )

    def stepping() -> bool:
        return bool(np.allclose(decay().solve([1.0])[-1], np.exp(-1), rtol=1e-3))

    def adjoint() -> bool:
        model = decay()
        twin = model.twin(hdsa_fe.Tracking(model, times=[1.0]))
        return bool(np.allclose(twin.at([1.0]).gradient, -np.exp(-2), rtol=1e-2))

    def eigenvalues() -> bool:
        projector = hdsa_fe.hessian_projector(lambda rows: rows * np.arange(1.0, 31), np.ones(30, dtype=bool), 2)
        return bool(np.allclose(projector.values, [30, 29]))

    def files() -> bool:
        model = decay()
        folder = Path(on_root(comm, tempfile.mkdtemp, "", "hdsa-fe-", "." if comm.size > 1 else None))
        try:
            write_run(folder / "run.h5", model.space, np.ones(1), states := model.solve([1.0]))
            return bool(h5py.get_config().mpi and np.array_equal(read_run(folder / "run.h5", model.space), states))
        finally:
            on_root(comm, shutil.rmtree, folder)

    rows, healthy = [*versions().items(), ("MPI ranks", str(comm.size))], True
    parts = {"Firedrake under PETSc TS": stepping, "pyadjoint": adjoint, "SLEPc": eigenvalues, "parallel HDF5": files}
    for name, check in parts.items():
        try:
            finding = "ok" if all(comm.allgather(check())) else "FAILED: wrong result"
        except Exception as error:  # whatever a broken stack raises is the finding
            finding = f"FAILED: {error}"
        rows.append((name, finding))
        healthy &= finding == "ok"
    missing = [name for name in WILDFIRE_MODULES if importlib.util.find_spec(name) is None]
    return [*rows, ("the wildfire extra", f"not installed: {', '.join(missing)}" if missing else "ok")], healthy
