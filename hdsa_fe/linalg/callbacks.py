"""Errors that pass through PETSc, which wraps whatever a Python callback raises in one of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.petsc import PETSc


def _innermost(error: BaseException) -> BaseException:
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__ is not None:
        error = error.__cause__
    return error


@contextmanager
def own_errors(chosen: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Let a callback's error, or Ctrl-C, come out as itself. PETSc's own errors name the user's options."""
    try:
        yield
    except (PETSc.Error, SystemError) as wrapper:
        error = _innermost(wrapper)
        if chosen and isinstance(error, PETSc.Error):
            lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
            options = ", ".join(f"{name} {value}" for name, value in chosen.items())
            raise InputError(
                f"PETSc cannot solve with the options {options}: {' '.join(filter(None, lines))}"
            ) from error
        if error is wrapper:
            raise
        raise error from error.__cause__


class Failure:
    """Keeps a callback's error from a solver that could not even be destroyed after one, as SLEPc's cannot."""

    def __init__(self) -> None:
        self._error: BaseException | None = None

    def guarded(self, action: Any) -> Any:
        """Return an action on blocks that is the identity from any error on, so that the solver soon ends; or None."""

        def guard(block: Any) -> Any:
            if self._error is None:
                try:
                    return action(block)
                except BaseException as error:
                    self._error = error
            return block.copy()

        return action and guard

    @contextmanager
    def raised(self) -> Iterator[None]:
        """Raise that error after a block, in the place of whatever came of it."""
        try:
            yield
        finally:
            if self._error is not None:
                raise self._error from self._error.__cause__
