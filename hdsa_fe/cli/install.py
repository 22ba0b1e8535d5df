"""Build PETSc, SLEPc and Firedrake into the running environment.

This file uses the standard library alone, because it runs before anything else is installed.
"""

from __future__ import annotations

import fcntl
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

PETSC_VERSION = "3.26.0"
FIREDRAKE_VERSION = "2026.10.0"
SYSTEM_PACKAGES = (
    *("build-essential", "gfortran", "pkg-config", "flex", "bison", "zlib1g-dev", "openmpi-bin", "libopenmpi-dev"),
    *("libhdf5-openmpi-dev", "libopenblas-dev", "libscalapack-openmpi-dev", "libmumps-dev", "libptscotch-dev"),
    "libsuitesparse-dev",
)
PINS = Path(__file__).with_name("tested-versions.txt")


class InstallError(Exception):
    """The stack could not be built; the message says what to do."""


class Step(NamedTuple):
    """One resumable piece of the build."""

    title: str
    minutes: float
    is_done: Callable[[], bool]
    action: Callable[[], None]


def cache_directory() -> Path:
    """Return the folder, outside any checkout, that holds what is built once."""
    if chosen := os.environ.get("HDSA_FE_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hdsa-fe"


def _succeeds(statement: str) -> bool:
    return subprocess.run([sys.executable, "-c", statement], capture_output=True).returncode == 0


def _missing_system_packages() -> list[str]:
    if not shutil.which("dpkg-query"):
        raise InstallError(
            "the builder needs Debian's packages. On other systems install Firedrake and slepc4py "
            "yourself (docs/installing.md); hdsa-fe then uses them as they are."
        )
    needed = list(SYSTEM_PACKAGES)
    if not (Path(sysconfig.get_paths()["include"]) / "Python.h").exists():
        needed.append("python3-dev")
    listing = subprocess.run(
        ["dpkg-query", "-W", "-f=${Package} ${db:Status-Status}\n", *needed], capture_output=True, text=True
    ).stdout.splitlines()
    return [name for name in needed if f"{name} installed" not in listing]


class Builder:
    """The build's steps. PETSc, SLEPc and their wheels are shared by every environment."""

    def __init__(self, cache: Path) -> None:
        self.root = cache / f"petsc-{PETSC_VERSION}"
        self.prefix = self.root / "install"
        self.sources = self.root / "sources"
        self.wheels = self.root / f"wheels-{sys.implementation.cache_tag}"
        self.log = cache / "install.log"
        self.started = time.monotonic()
        self.environment = {
            **{k: v for k, v in os.environ.items() if k not in ("PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR")},
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}",
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        }
        self.make = ["make", f"MAKE_NP={len(os.sched_getaffinity(0))}", "MAKE_LOAD=1000"]

    def steps(self) -> list[Step]:
        """Return the steps in order, each with its duration on two cores."""

        def stamped(name: str) -> Callable[[], bool]:
            return (self.root / f"{name}.done").exists

        tools = "import Cython, mpi4py, numpy, pkgconfig, pybind11, wheel, petsctools, libsupermesh, rtree"
        return [
            Step("system packages", 1, lambda: not _missing_system_packages(), self._system_packages),
            Step("Python build tools", 1, lambda: _succeeds(tools), self._build_tools),
            Step(f"PETSc {PETSC_VERSION}", 6, stamped("petsc"), self._petsc),
            Step(f"SLEPc {PETSC_VERSION}", 1, stamped("slepc"), self._slepc),
            Step(
                "petsc4py, slepc4py and parallel h5py",
                5,
                lambda: _succeeds("import petsc4py, slepc4py, h5py; assert h5py.get_config().mpi"),
                self._bindings,
            ),
            Step(f"Firedrake {FIREDRAKE_VERSION}", 3, lambda: _succeeds("import firedrake"), self._firedrake),
        ]

    def _run(self, *commands: Sequence[object], folder: Path | None = None, **variables: object) -> None:
        """Run the commands side by side, and show a sign of life while they do."""
        environment = self.environment | {name: str(value) for name, value in variables.items()}
        with self.log.open("a") as log:
            jobs = []
            for command in commands:
                words = [str(word) for word in command]
                print("$", shlex.join(words), file=log, flush=True)
                jobs.append(subprocess.Popen(words, cwd=folder, env=environment, stdout=log, stderr=log))
            for job in jobs:
                while job.poll() is None:
                    try:
                        job.wait(30)
                    except subprocess.TimeoutExpired:
                        print(f"      still working, {self.elapsed()} in all", flush=True)
        if any(job.returncode for job in jobs):
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
            raise InstallError(f"a build command failed; run again to resume. The end of {self.log}:\n{tail}")

    def elapsed(self) -> str:
        """Return the time since the start as minutes:seconds."""
        return "{}:{:02d}".format(*divmod(int(time.monotonic() - self.started), 60))

    @staticmethod
    def _pip(verb: str, *arguments: object) -> list[object]:
        return [sys.executable, "-m", "pip", verb, "--constraint", PINS, *arguments]

    def _system_packages(self) -> None:
        missing = _missing_system_packages()
        elevate = [] if os.geteuid() == 0 else ["sudo"]
        if elevate and not shutil.which("sudo"):
            raise InstallError("ask an administrator to run: apt-get install " + " ".join(missing))
        apt = [*elevate, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=600"]
        self._run([*apt, "update", "-q"])
        self._run([*apt, "install", "-qy", "--no-install-recommends", *missing])

    def _build_tools(self) -> None:
        self._run(self._pip("install", "--upgrade", "pip", "setuptools", "wheel"))
        names = "numpy Cython pybind11 pkgconfig mpi4py libsupermesh firedrake-rtree rtree petsctools"
        self._run(self._pip("install", *names.split()))

    def _source(self, name: str) -> Path:
        """Unpack a source tree, or find the half-built one that an interrupted run left."""
        tree = self.sources / f"{name}-{PETSC_VERSION}"
        if not tree.exists():
            download = self.sources / "download"
            shutil.rmtree(download, ignore_errors=True)
            self._run(
                self._pip("download", "--no-deps", "--no-build-isolation", "-d", download, f"{name}=={PETSC_VERSION}")
            )
            with tarfile.open(next(download.glob("*.tar.gz"))) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(download)
            (download / tree.name).rename(tree)
        return tree

    def _compile(self, name: str, options: list[str], **variables: object) -> None:
        tree = self._source(name)
        variables[f"{name.upper()}_DIR"] = tree
        if not (tree / "configured").exists():
            self._run([sys.executable, "configure", f"--prefix={self.prefix}", *options], folder=tree, **variables)
            (tree / "configured").touch()
        self._run([*self.make, "all"], folder=tree, **variables)
        self._run(["make", "install-lib"], folder=tree, **variables)
        (self.root / f"{name}.done").touch()
        shutil.rmtree(self.sources)

    def _petsc(self) -> None:
        multiarch = subprocess.check_output(["gcc", "-print-multiarch"], text=True).strip()
        settings = {
            "cc": "mpicc",
            "cxx": "mpicxx",
            "fc": "mpif90",
            # CUDA is named because configure would otherwise enable it wherever nvcc exists.
            **dict.fromkeys(["fortran-bindings", "debugging", "c2html", "x", "cuda", "hip"], "0"),
            **dict.fromkeys(["zlib", "mumps"], "1"),
            "blaslapack-lib": "-lopenblas",
            "scalapack-lib": "-lscalapack-openmpi",
            "hdf5-include": "/usr/include/hdf5/openmpi",
            "hdf5-lib": f"-L/usr/lib/{multiarch}/hdf5/openmpi -lhdf5_hl -lhdf5",
            "ptscotch-include": "/usr/include/scotch",
            "ptscotch-lib": "-lptesmumps -lptscotch -lptscotcherr -lscotch -lscotcherr",
            "suitesparse-include": "/usr/include/suitesparse",
            "suitesparse-lib": "-lspqr -lumfpack -lamd -lcholmod -lklu -lsuitesparseconfig",
        }
        options = [f"--with-{name}={value}" for name, value in settings.items()]
        options += [f"--{language}OPTFLAGS=-O2" for language in ("C", "CXX", "F")]
        self._compile("petsc", options, PETSC_ARCH="arch-opt")

    def _slepc(self) -> None:
        self._compile("slepc", [], PETSC_DIR=self.prefix)

    def _build_wheels(self, folder: Path, *requirements: str) -> list[Path]:
        """Build against this PETSc and this HDF5, which rules out isolation and pip's wheel cache."""

        def built(requirement: str) -> list[Path]:
            return sorted(folder.glob(requirement.partition("=")[0] + "-*.whl"))

        flags = ["--no-build-isolation", "--no-deps", "--no-cache-dir", "--no-binary", "h5py", "-w", folder]
        self._run(
            *(self._pip("wheel", *flags, name) for name in requirements if not built(name)),
            PETSC_DIR=self.prefix,
            SLEPC_DIR=self.prefix,
            CC="mpicc",
            HDF5_MPI="ON",
            HDF5_PKGCONFIG_NAME="hdf5-openmpi",
            CFLAGS="-O1 -g0",  # the generated C is huge, and Python's own -O3 -g triples the time
        )
        return [built(name)[-1] for name in requirements]

    def _bindings(self) -> None:
        # slepc4py compiles against the installed petsc4py, so it comes second.
        for group in ([f"petsc4py=={PETSC_VERSION}", "h5py"], [f"slepc4py=={PETSC_VERSION}"]):
            wheels = self._build_wheels(self.wheels, *group)
            self._run(self._pip("install", "--no-deps", "--force-reinstall", *wheels))

    def _firedrake(self) -> None:
        # This wheel records the paths of the environment that built it, so it cannot be shared.
        folder = Path(sys.prefix) / "firedrake-wheel"
        (wheel,) = self._build_wheels(folder, f"firedrake=={FIREDRAKE_VERSION}")
        self._run(self._pip("install", wheel))
        shutil.rmtree(folder)


def install_firedrake(dry_run: bool = False) -> None:
    """Build whatever is missing of the stack. A working Firedrake is left exactly as it is.

    Parameters
    ----------
    dry_run
        Only say what would be installed.
    """
    if _succeeds("import firedrake"):
        if not _succeeds("import firedrake, slepc4py"):
            raise InstallError(
                "this Firedrake has no slepc4py, and hdsa-fe does not alter an existing stack. "
                "Install the slepc4py that matches its PETSc (docs/installing.md)."
            )
        print("Firedrake and SLEPc already work in this environment; nothing to do.")
        return
    if sys.prefix == sys.base_prefix:
        raise InstallError("activate a virtual environment first: python3 -m venv ENV && . ENV/bin/activate")
    builder = Builder(cache_directory())
    steps = [step for step in builder.steps() if not step.is_done()]
    print(f"Building the Firedrake stack for {sys.prefix}: about {sum(s.minutes for s in steps)} minutes on two cores.")
    for step in steps:
        print(f"  - {step.title}")
    if missing := _missing_system_packages():
        print("System packages that apt-get will install:", " ".join(missing))
    print(f"Log: {builder.log}. If this is interrupted, the same command resumes it.", flush=True)
    if dry_run:
        return
    builder.root.mkdir(parents=True, exist_ok=True)
    with (builder.root / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for number, step in enumerate(steps, 1):
            print(f"[{number}/{len(steps)}] {step.title} (about {step.minutes} min)", flush=True)
            if not step.is_done():  # another build may have finished it while we waited for the lock
                step.action()
    if not _succeeds("import firedrake, slepc4py"):
        raise InstallError(f"the build finished but Firedrake does not import; see {builder.log}")
    print(f"The stack is ready after {builder.elapsed()}.")
