"""Refusing early what cannot fit in memory."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hdsa_fe.errors import InputError

#: Measured peak memory of a whole run, in units of one trajectory and in bytes for each unknown.
TRAJECTORY_COPIES, BYTES_PER_UNKNOWN = 10, 4000


def available_memory() -> int:
    """Return the bytes of this machine, or of this job's share of it."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        group = Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2]
        memory = min(memory, int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text()))
    return memory


def check_memory(unknowns: float, times: int, comm: MPI.Comm, held_runs: int = 0) -> None:
    """Raise if this rank's unknowns, with those of the others on its machine, need more than there is. Collective."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = neighbours.allreduce(unknowns * (8 * times * (TRAJECTORY_COPIES + held_runs) + BYTES_PER_UNKNOWN))
    neighbours.Free()
    needed, memory = max(comm.allgather((needed, available_memory())), key=lambda pair: pair[0] / pair[1])
    if needed > memory:
        raise InputError(
            f"this run needs about {needed / 2**30:.3g} GB on one machine, which has {memory / 2**30:.3g} GB; "
            "use a coarser mesh, fewer output times or more machines"
        )
