"""Starting another program as the user's own shell would, and ending it."""

from __future__ import annotations

import math
import multiprocessing
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hdsa_fe.errors import SimulatorError
from hdsa_fe.stack import OWN_VARIABLES

#: What a launcher tells each of its ranks. With these, a program that uses MPI itself would try to join this job.
#: The user's own MPI settings stay, and so does the description of a batch job's allocation.
LAUNCHER_VARIABLES = re.compile(
    r"""
    OMPI_(COMM_WORLD_.*|UNIVERSE_SIZE|APP_CTX_.*|NUM_APP_CTX|FIRST_RANKS|FILE_LOCATION|COMMAND|ARGV|WORLD_.*)
    | OMPI_MCA_(ess.*|pmix|initial_wdir|mpi_oversubscribe|num_procs|cpu_type|shmem_RUNTIME_QUERY_hint)
    | OMPI_MCA_orte_(app_num|bound_at_launch|ess_.*|.*_uri|.*session_dir|launch|num_.*|precondition_transports)
    | PMIX_(?!MCA_).* | PMI_.* | ORTE_.* | PRTE_(?!MCA_).* | HYDI_.* | MPI_LOCAL.* | MPIR_CVAR_CH3_INTERFACE_HOSTNAME
    | SLURM_(STEP.*|PROCID|LOCALID|NODEID|GTIDS|TASK_PID|CPU_BIND.*|SRUN_.*|LAUNCH_NODE_IPADDR|PMI.*|MPI_TYPE)
    """,
    re.VERBOSE,
)
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_STEP_ID")
GUARD = 'read group || exit; read end; kill -s TERM -- "-$group" && sleep 3 && kill -s KILL -- "-$group"'
#: A file of this name in a run's folder asks for its end. It is looked for at intervals of so many seconds.
STOP_FILE, POLL = ".hdsa-fe-stop", 0.5


def child_environment() -> dict[str, str]:
    """Return the environment without what hdsa-fe and the launcher have added."""
    return {
        name: value
        for name, value in os.environ.items()
        if not LAUNCHER_VARIABLES.fullmatch(name) and OWN_VARIABLES.get(name) != value
    }


@contextmanager
def _unbound() -> Iterator[None]:
    """Let the processes started in this block use all of the job's cores, where a launcher has bound this rank."""
    own = os.sched_getaffinity(0)
    if any(name in os.environ for name in RANK_VARIABLES):
        with suppress(OSError):
            os.sched_setaffinity(0, range(os.sysconf("SC_NPROCESSORS_CONF")))  # the kernel keeps it within the job
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)


def last_lines(folder: Path) -> str:
    """Return the end of a run's logs, for a message."""
    text = ""
    for name in ("stdout.log", "stderr.log"):
        with suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 4000, 0))
            if lines := log.read().decode(errors="replace").splitlines()[-10:]:
                text += f"\nThe end of {name}:\n  " + "\n  ".join(lines)
    return text


@contextmanager
def _guard() -> Iterator[Callable[[int], object]]:
    """Yield a function that takes a process group, which is then ended if this process dies within the block.

    No handler of ours would see SIGKILL, or a launcher's abort. So a small shell waits for the end of a pipe.
    """
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen(["/bin/sh", "-c", GUARD], stdin=subprocess.PIPE, bufsize=0, **quiet) as guard:
        try:
            yield lambda group: guard.stdin.write(b"%d\n" % group)  # type: ignore[union-attr]
        finally:
            guard.kill()


def ask_to_stop(folder: Path) -> None:
    """Have the program in a run's folder ended, by whichever thread, process or machine has started it."""
    with suppress(OSError):
        (folder / STOP_FILE).touch()


def _is_unwanted(folder: Path) -> bool:
    """Tell whether a stop was asked for, or whether this is an executor's worker whose script has died."""
    script = multiprocessing.parent_process()
    return (folder / STOP_FILE).exists() or (script is not None and not script.is_alive())


def _wait(process: subprocess.Popen[bytes], folder: Path, timeout: float | None) -> str:
    """Return what went wrong with a program, or nothing."""
    deadline = time.monotonic() + (timeout or math.inf)
    while (left := deadline - time.monotonic()) > 0:
        with suppress(subprocess.TimeoutExpired):
            return f"exited with status {status}" if (status := process.wait(min(left, POLL))) else ""
        if _is_unwanted(folder):
            return "was ended, since its run is no longer wanted"
    return f"passed its time limit of {timeout:g} s and was ended"


def run_command(command: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run a program in a folder with its output logged there, and leave none of its processes behind."""
    if _is_unwanted(folder):
        raise SimulatorError(f"{command[0]} was not started, since its run is no longer wanted")
    with (folder / "stdout.log").open("wb") as output, (folder / "stderr.log").open("wb") as errors, _guard() as watch:
        try:
            with _unbound():
                process = subprocess.Popen(
                    command,
                    cwd=folder,
                    env=child_environment(),
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    process_group=0,
                )
        except OSError as error:
            raise SimulatorError(f"cannot start {command[0]!r}: {error.strerror}") from error
        try:
            watch(process.pid)
            problem = _wait(process, folder, timeout)
        finally:
            # A launcher such as mpiexec needs a moment to pass the request on to its own groups.
            for request in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, request)
                    process.wait(3)
    if problem:
        raise SimulatorError(f"{command[0]} {problem}, in {folder}{last_lines(folder)}")
