"""Typed errors, coded warnings, and the means to raise errors on every rank."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from mpi4py import MPI

Value = TypeVar("Value")
#: The seconds after which a rank that waits for the others says so.
PATIENCE = 20.0


class HdsaError(Exception):
    """Base of the toolkit's errors. Each is raised on every rank of the call that failed."""


class InputError(HdsaError, ValueError):
    """An argument, setting or file cannot be used."""


class DivergenceError(HdsaError):
    """A solve failed to converge or produced values that are not finite."""


class NotFiniteError(DivergenceError, InputError):
    """NaN or infinite values: bad input, or the output of a run that diverged."""


class NoAdjointError(InputError):
    """A derivative was asked of a model whose adjoint has turned out to be wrong or missing."""


class IndefiniteHessianError(HdsaError):
    """The reduced Hessian is not positive on the directions of the update."""


class SimulatorError(HdsaError):
    """An outside simulator failed or ran out of time."""


class Diagnostic(str):
    """A warning about a result: a sentence for people, with a `code` for programs that outlasts any rewording."""

    code: str

    def __new__(cls, code: str, text: str) -> Diagnostic:
        made = super().__new__(cls, text)
        made.code = code
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnostic, (self.code, str(self))


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Turn a failure on any rank into the same error on all of them.

    The block must not communicate over `comm`: a rank that fails would skip the call.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    summary: tuple[type[HdsaError], str] | None = None
    if isinstance(failure, HdsaError):
        summary = (type(failure), str(failure))
    elif isinstance(failure, OSError):
        summary = (InputError, f"{failure.filename}: {failure.strerror}" if failure.filename else str(failure))
    elif failure is not None:
        if comm.size == 1:
            raise failure
        summary = (HdsaError, f"{type(failure).__name__} on rank {comm.rank}: {failure}")
    for found in comm.allgather(summary):
        if found is not None:
            raise found[0](found[1]) from failure


def unlimited(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator with messages of Python objects that may exceed MPI's 2 GB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)  # type: ignore[arg-type]


def on_root(comm: MPI.Comm, function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function on rank 0, and give its result or its error to every rank."""
    value = None
    with collective(comm):
        if comm.rank == 0:
            value = function(*arguments)
    return unlimited(comm).bcast(value) if comm.size > 1 else value  # type: ignore[return-value]


def warn(code: str, message: str, comm: MPI.Comm | None = None) -> None:
    """Give a `UserWarning` that has a `code`. Of the ranks that share the finding, only the first does."""
    if comm is None or comm.rank == 0:
        warning: Any = UserWarning(str(message))
        warning.code = code
        warnings.warn(warning, stacklevel=3)


def wait_for_all(comm: MPI.Comm, what: str) -> None:
    """Wait for the other ranks. If they are long in coming, say why this one hangs."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            warn("waiting_for_ranks", f"{what} is collective, and rank {comm.rank} still waits for the others")
            request.Wait()
        time.sleep(1e-3)
