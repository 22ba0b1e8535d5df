"""Full models outside Firedrake: a Python function, another program, or stored results alone."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError, SimulatorError, collective, on_root
from hdsa_fe.files.snapshots import whole_trajectory
from hdsa_fe.files.storage import PathLike, write_json
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.identity import describe, file_digest
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


class ArrayModel(FullModel):
    """A Python function on whole arrays. Under MPI it runs on the first rank of the space.

    Parameters
    ----------
    function : callable (decision, parameters) -> snapshots, or None
        It returns anything that `load_trajectory` takes. None is a model that cannot be called:
        its runs come from stored snapshots, or from a `Campaign`.
    space, decisions
    settings
        Whatever else the results depend on, such as a version number or the paths of input files. Stored runs
        are reused only while this, the function's code and the values that it refers to stay the same.
    """

    def __init__(
        self,
        function: Callable[[Array, Array | None], Any] | None,
        space: StateSpace,
        decisions: DecisionSpace,
        settings: Any = None,
    ) -> None:
        super().__init__(space, decisions)
        self.function, self.settings = function, settings

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        if self.function is None:
            raise InputError("this model has no function to call; give train its snapshots, or use a Campaign")
        whole = None
        with collective(self.space.comm):
            if self.space.comm.rank == 0:
                whole = whole_trajectory(self.function(decision.reshape(self.decisions.shape), parameters), self.space)
        return self.space.scatter(whole)

    def _identity(self) -> Any:
        return self.function

    def fingerprint(self, parameters: Array | None) -> str:
        own = on_root(self.space.comm, lambda: describe((self._identity(), self.settings)))
        return digest(own, parameters, self.space.fingerprint(), self.space.times, self.decisions.knots)


def write_inputs(folder: Path, decision: Array, parameters: Array | None) -> None:
    """Write input.json, with the keys "decision" and "parameters"."""
    write_json(folder / "input.json", {"decision": decision, "parameters": parameters})


class CommandModel(ArrayModel):
    """Another program, run without a shell in a new folder for each evaluation.

    Parameters
    ----------
    command
        The program and its arguments. It starts in the run's folder, so give other paths in full.
    space, decisions
    folder
        Where the runs' folders go. Each keeps stdout.log and stderr.log.
    output
        The name of the snapshot file that the program writes, or a function that reads the run's folder.
    prepare : callable (folder, decision, parameters)
        Writes the program's inputs; by default input.json.
    template
        A folder whose content is copied into each run's folder first.
    timeout
        Seconds after which the program and all its children are ended.
    settings
        As in `ArrayModel`. The template, and the files that the command names, count already.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        space: StateSpace,
        decisions: DecisionSpace,
        folder: PathLike,
        *,
        output: str | Callable[[Path], Any] = "snapshots.npy",
        prepare: Callable[[Path, Array, Array | None], None] = write_inputs,
        template: PathLike | None = None,
        timeout: float | None = None,
        settings: Any = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise InputError("the command must be a list: the program, then each argument. No shell reads it.")
        if template is not None and not Path(template).is_dir():
            raise InputError(f"the template {template} is not a folder")
        if timeout is not None and not timeout > 0:
            raise InputError(f"the timeout must be positive, got {timeout}")
        super().__init__(self._evaluate, space, decisions, settings)
        self.command = [os.fspath(word) for word in command]
        self.folder, self.output, self.prepare, self.timeout = Path(folder).absolute(), output, prepare, timeout
        self.template = None if template is None else Path(template).absolute()

    def _identity(self) -> Any:
        named = [shutil.which(self.command[0]) or "", *self.command[1:]]
        files = [file_digest(Path(word)) for word in named if os.path.isabs(word) and os.path.isfile(word)]
        return self.command, files, self.template, self.prepare, self.output

    def stage(self, folder: Path, decision: Array, parameters: Array | None) -> None:
        """Fill a folder with one run's inputs. Not collective."""
        folder.mkdir(parents=True, exist_ok=True)
        for source in [] if self.template is None else sorted(self.template.rglob("*")):
            target = folder / source.relative_to(self.template)  # type: ignore[arg-type]
            if source.is_dir():
                target.mkdir(exist_ok=True)
            else:
                shutil.copyfile(source, target)
                target.chmod(source.stat().st_mode & 0o777 | 0o200)
        self.prepare(folder, np.reshape(decision, self.decisions.shape), parameters)

    def collect(self, folder: Path) -> Any:
        """Return what a finished run left in its folder, for `load_trajectory`. Not collective."""
        if callable(self.output):
            return self.output(folder)
        if not (folder / self.output).is_file():
            raise SimulatorError(f"the program wrote no {self.output} in {folder}{_last_lines(folder)}")
        return folder / self.output

    def _evaluate(self, decision: Array, parameters: Array | None) -> Any:
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"run-{digest(decision, parameters)[:8]}-", dir=self.folder))
        self.stage(folder, decision, parameters)
        run_command(self.command, folder, self.timeout)
        return self.collect(folder)


def _last_lines(folder: Path) -> str:
    text = ""
    for name in ("stdout.log", "stderr.log"):
        with suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 4000, 0))
            if lines := log.read().decode(errors="replace").splitlines()[-10:]:
                text += f"\nThe end of {name}:\n  " + "\n  ".join(lines)
    return text


def run_command(command: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run a program in a folder with its output logged there, and leave none of its processes behind."""
    # With the launcher's variables, a program that uses MPI itself would try to join this job.
    inherited = ("OMPI_", "PMIX_", "PMI_", "ORTE_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited) or k.startswith("OMPI_ALLOW_")}
    with (folder / "stdout.log").open("wb") as output, (folder / "stderr.log").open("wb") as errors:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                process_group=0,
            )
        except OSError as error:
            raise SimulatorError(f"cannot start {command[0]!r}: {error.strerror}") from error
        try:
            problem = f"exited with status {status}" if (status := process.wait(timeout)) else ""
        except subprocess.TimeoutExpired:
            problem = f"passed its time limit of {timeout:g} s and was ended"
        finally:
            # A launcher such as mpiexec needs a moment to pass the request on to its own groups.
            for request in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, request)
                    process.wait(3)
    if problem:
        raise SimulatorError(f"{command[0]} {problem}, in {folder}{_last_lines(folder)}")
