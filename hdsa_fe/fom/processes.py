"""Starting another program as the user's own shell would, and ending it."""

from __future__ import annotations

import os
import re
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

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


def run_command(command: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run a program in a folder with its output logged there, and leave none of its processes behind."""
    with (folder / "stdout.log").open("wb") as output, (folder / "stderr.log").open("wb") as errors:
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
        raise SimulatorError(f"{command[0]} {problem}, in {folder}{last_lines(folder)}")
