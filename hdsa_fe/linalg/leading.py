"""A serial solver whose callbacks are collective.

If every rank ran its own copy, rounding would sooner or later give one of them another iteration than the others.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

from hdsa_fe.errors import HdsaError


def lead(comm: MPI.Comm, solver: Callable[..., None], *callbacks: Callable[..., Any]) -> None:
    """Run solver(*callbacks) on the first rank, while the others repeat each of its calls. Collective."""
    if comm.size == 1:
        return solver(*callbacks)
    if comm.rank:
        while isinstance(request := comm.bcast(None), tuple):
            callbacks[request[0]](*request[1])
        if request is not None:
            raise HdsaError(request)
        return None
    failures: list[BaseException] = []

    def call(index: int, *arguments: Any) -> Any:
        if not failures:  # after one, the others have left with the same error
            comm.bcast((index, arguments))
            try:
                return callbacks[index](*arguments)
            except BaseException as error:
                failures.append(error)
        raise failures[0]

    try:
        solver(*(partial(call, index) for index in range(len(callbacks))))
    except Exception as error:
        if not failures:
            comm.bcast(f"the solver failed on the first rank: {error}")
            raise
    if failures:
        raise failures[0]
    return comm.bcast(None)
