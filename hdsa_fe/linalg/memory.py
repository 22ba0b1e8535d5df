"""Refusing early what cannot fit in memory."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from hdsa_fe.errors import InputError

#: Measured peak memory of a whole run, in units of one trajectory and in bytes for each unknown.
TRAJECTORY_COPIES, BYTES_PER_UNKNOWN = 10, 4000
#: Bytes that need no check.
ALWAYS_THERE = 2**26


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control groups. A batch job's is often set on a group further up."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or version 2
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):
                with suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / controllers / level / name).read_text())


def machine_memory(root: Path = Path("/")) -> int:
    """Return the bytes of this machine, or of this job's share of it."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits(root)])


def process_memory() -> int:
    """Return the bytes that this process alone may have; `ulimit` can lower them."""
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([machine_memory(), *(cap for cap in caps if cap != resource.RLIM_INFINITY)])


def _refuse(what: str, needed: float, memory: float, advice: str) -> NoReturn:
    raise InputError(f"{what} needs about {needed / 2**30:.3g} GB, but there are {memory / 2**30:.3g} GB; {advice}")


def require_memory(needed: float, what: str, advice: str) -> None:
    """Raise if this process cannot hold that many bytes. Not collective."""
    if needed > ALWAYS_THERE and needed > process_memory():
        _refuse(what, needed, process_memory(), advice)


def check_memory(unknowns: float, times: int, comm: MPI.Comm, held_runs: int = 0) -> None:
    """Raise if this rank's unknowns, with those of the others on its machine, need more than there is. Collective."""
    own = unknowns * (8.0 * times * (TRAJECTORY_COPIES + held_runs) + BYTES_PER_UNKNOWN)
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    shared = neighbours.allreduce(own)
    neighbours.Free()
    demands = comm.allgather((own, process_memory())) + comm.allgather((shared, machine_memory()))
    needed, memory = max(demands, key=lambda pair: pair[0] / pair[1])
    if needed > memory:
        _refuse("this run", needed, memory, "use a coarser mesh, fewer output times or online runs, or more machines")
