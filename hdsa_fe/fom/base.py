"""What the method asks of a full model."""

from __future__ import annotations

import inspect
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective, warn
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.fom.vetting import Vetting
from hdsa_fe.linalg.arrays import Array, digest, finite_array
from hdsa_fe.linalg.operators import summary
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.history import epochs, history, is_history
from hdsa_fe.spaces.states import StateSpace

#: A run that begins further than this fraction from the state that it was given has ignored it.
OTHER_START = 0.05
WITH_ADJOINTS = "UFL models do, a TapedModel, a simulator that is given its adjoint, and subclasses that give linearize"


class Identity(NamedTuple):
    """Everything but the decision that a run depends on.

    Attributes
    ----------
    parts
        A hash of each part, under the words that name it in a message.
    unseen
        What the model refers to, but could not be looked into.
    """

    parts: dict[str, str]
    unseen: tuple[str, ...] = ()

    def key(self) -> str:
        """Return one hash of it all. It never repeats if something is unseen."""
        return uuid.uuid4().hex[:20] if self.unseen else digest(self.parts)


class FormerKey(NamedTuple):
    """The key of stored runs that record no `Identity`, and whether it missed anything that the identity sees."""

    key: str
    blind: bool = False


class Job(NamedTuple):
    """A run that is to be made: its model, the flat decision and the checked parameters."""

    model: FullModel
    decision: Array
    parameters: Array | None


def takes_keyword(function: Any, name: str) -> bool:
    """Tell whether the user's function has an argument of some name."""
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


class FullModel(ABC):
    """A map from a decision and model parameters to a trajectory.

    A subclass gives `_solve(decision, parameters)`, which maps a flat decision to the (times, local_size) trajectory.
    It may give `linearize` if it has an adjoint, and `fingerprint` if its runs are to be stored and reused.

    Attributes
    ----------
    space, decisions
    calls : int
        How often `solve` has run on this rank.
    """

    #: Whether `_solve` takes parameters that shift in time; see `parameters_at`.
    follows_history = False
    #: Whether its runs take a `given_start` without the help of the user's code.
    #:
    #: :meta private:
    is_sure_to_start = False
    #: The order of its time steps, if `refined(factor)` can shorten them.
    #:
    #: :meta private:
    time_order: int | None = None
    #: False if it has forms only as a cheaper model of itself.
    #:
    #: :meta private:
    steps_like_its_forms = True
    #: The tangent and adjoint solves with its forms so far. Each is one right-hand side through all steps.
    #:
    #: :meta private:
    linear_solves = 0
    #: What is known of its adjoint, if that is a tape's or the user's own.
    #:
    #: :meta private:
    vetting: Vetting | None = None
    #: The (local_size,) state from which its runs begin for now, in the place of its own.
    #:
    #: :meta private:
    given_start: Array | None = None

    def __init__(self, space: StateSpace, decisions: DecisionSpace) -> None:
        self.space, self.decisions = space, decisions
        self.calls = 0

    @cached_property
    def doubts(self) -> dict[str, str]:
        """What its runs so far have shown to be wrong with them, under the codes of warnings.

        :meta private:
        """
        return {}

    def doubt(self, code: str, text: str) -> None:
        """Warn of such a thing, once. Results repeat it. Collective.

        :meta private:
        """
        if code not in self.doubts:
            self.doubts[code] = text
            warn(code, text, self.space.comm)

    def solve(self, decision: ArrayLike, parameters: ArrayLike | None = None, *, initial: Any = None) -> Array:
        """Run the model, and return its (times, local_size) trajectory. Collective.

        `initial` is a state to begin from, as in `Surrogate.solve`.
        """
        flat = self.decisions.flat(decision)
        values = self.checked_history(parameters)
        with self.starting_from(None if initial is None else self.start_of(initial)):
            self.calls += 1
            return self._checked_run(self._solve(flat, values))

    def _checked_run(self, output: Any) -> Array:
        trajectory = self.space.checked(output, "the full model's output")
        if self.given_start is not None and not self.is_sure_to_start:
            missed, size = (
                np.linalg.norm(self.space.field_norms(row))
                for row in (trajectory[0] - self.given_start, self.given_start)
            )
            if missed > OTHER_START * size:
                raise InputError("the model was given an initial state, but its first output is another")
        return trajectory

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None:
        """Return the parameters as an array, or raise an error if this model cannot take them."""
        return None if parameters is None else finite_array(parameters, "the model parameters")

    def checked_history(self, parameters: Any) -> Array | None:
        """Do the same for parameters that may shift in time.

        :meta private:
        """
        if not is_history(parameters):
            return self.checked_parameters(parameters)
        if not self.follows_history:
            raise InputError(f"a {type(self).__name__} cannot follow parameters that shift in time")
        return history(parameters["times"], [self.checked_parameters(each) for each in epochs(parameters)])

    @abstractmethod
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        """Run at a flat decision."""

    def fingerprint(self, parameters: Array | None) -> str:
        """Identify everything but the decision that a run depends on, on any number of ranks. Collective."""
        return self._in_context(self._describe(parameters), parameters).key()

    def linearize(self, decision: Array, trajectory: Array, parameters: Array | None) -> Linearization:
        """Return the derivatives at a flat decision. Collective.

        Parameters
        ----------
        decision : (decision size,)
        trajectory : (times, local_size)
            The run there, or a close prediction of it. It is the `state` of the result.
        parameters
            As `_solve` gets them.
        """
        raise InputError(f"a {type(self).__name__} has no adjoint; {WITH_ADJOINTS}")

    def twin(self, objective: Any, parameters: ArrayLike | None = None, checkpoints: int | None = None) -> Any:
        """Return the objective through the full model, with derivatives. Only UFL models have one."""
        if self.has_adjoint:
            raise InputError(f"a {type(self).__name__} has no twin; a FullProblem gives its derivatives")
        raise InputError(f"a {type(self).__name__} has no adjoint; only models given as UFL forms do")

    # What follows is no part of the public interface. All of it is collective.

    @property
    def has_adjoint(self) -> bool:
        """Whether it gives `linearize`.

        :meta private:
        """
        if self.vetting is not None:
            return self.vetting.fault is None
        return type(self).linearize is not FullModel.linearize

    def require_adjoint(self) -> None:
        """Raise an error that says why it has none.

        :meta private:
        """
        if self.vetting is not None:
            self.vetting.require()
        elif not self.has_adjoint:
            raise InputError(f"a {type(self).__name__} has no adjoint; {WITH_ADJOINTS}")

    def start_of(self, state: Any) -> Array:
        """Return the (local_size,) row of a state that the user gives, or refuse if no run can begin there.

        :meta private:
        """
        if len(self.space.times) < 2:
            raise InputError("a steady model has no initial state")
        self._check_takes_start()
        return self._row_of(state)

    def _check_takes_start(self) -> None:
        raise InputError(f"a {type(self).__name__} cannot begin from a given state")

    def _row_of(self, state: Any) -> Array:
        space = self.space
        with collective(space.comm):
            row = finite_array(state, "the initial state").ravel()
        if space.comm.allreduce(len(row) != space.local_size) == 0:
            return row
        if space.comm.allreduce(len(row) != space.size):
            raise InputError(f"the initial state must be a row of a trajectory, or have all {space.size} entries")
        return space.scatter(row[None])[0]

    @contextmanager
    def starting_from(self, start: Array | None) -> Iterator[None]:
        """Begin the runs within the block from a row of `start_of`; with None, as before.

        :meta private:
        """
        if start is None:
            yield
            return
        earlier = self.given_start
        self._set_start(start)
        try:
            yield
        finally:
            self._set_start(earlier)

    def _set_start(self, start: Array | None) -> None:
        self.given_start = start

    def expecting_adjoint(self) -> AbstractContextManager[None]:
        """Keep of the last run within the block whatever `linearize` would need another run for.

        :meta private:
        """
        return nullcontext()

    @property
    def is_linear(self) -> bool:
        """Whether the state is known to be an affine function of the decision.

        :meta private:
        """
        return False

    @property
    def has_twin(self) -> bool:
        """Whether it gives `twin`.

        :meta private:
        """
        return type(self).twin is not FullModel.twin

    def linearize_near(self, decision: Array, trajectory: Array, parameters: Array | None) -> Linearization:
        """Linearise along a trajectory that may be a prediction, without making a run.

        :meta private:
        """
        return self.linearize(decision, trajectory, parameters)

    def solve_linearized(self, decision: Array, parameters: Array | None) -> Linearization:
        """Run at a flat decision, and linearise along that run.

        :meta private:
        """
        return self.linearize(decision, self.solve(decision, parameters), parameters)

    def job(self, decision: Array, parameters: Array | None) -> Job:
        """Return the run that `solve` takes. Only a `Derived` model's is not its own.

        :meta private:
        """
        return Job(self, decision, parameters)

    def seen(self, decision: Array, parameters: Array | None, trajectory: Array) -> Array:
        """Turn that run's trajectory into this model's.

        :meta private:
        """
        return trajectory

    def warm_up(self, decision: Array, parameters: Array | None) -> None:  # noqa: B027
        """Do what a first run would need beyond the later ones, if that is much less than a run.

        :meta private:
        """

    def shield(self, folder: Path) -> None:  # noqa: B027
        """Take note of a folder that gets output, lest it be mistaken for input.

        :meta private:
        """

    def _has_own_fingerprint(self) -> bool:
        return type(self).fingerprint is not FullModel.fingerprint

    def _describe(self, parameters: Array | None) -> Identity:
        """Return the identity of the model's own definition."""
        return Identity({}, () if self._has_own_fingerprint() else (f"a {type(self).__name__} without a fingerprint",))

    def _in_context(self, own: Identity, parameters: Array | None) -> Identity:
        shared = frame_of(self) | {"parameters": digest(None if parameters is None else parameters.ravel().tolist())}
        if self.given_start is not None:
            shared["given initial state"] = digest(summary(self.given_start, self.space.irregular(), self.space.comm))
        return Identity(shared | own.parts, own.unseen)

    def identity(self, parameters: Array | None) -> Identity:
        """Return what `fingerprint` hashes, part by part.

        :meta private:
        """
        found = self._in_context(self._describe(parameters), parameters)
        if self._has_own_fingerprint():
            found.parts["definition"] = self.fingerprint(parameters)
        return found

    def definition(self, parameters: Array | None) -> str | None:
        """Return a hash of the model's equations and their data; None if it does not show them.

        :meta private:
        """
        return None

    def data_mark(self, parameters: Array | None) -> str:
        """Return a hash of its data that is quick to find again, and holds only within this process.

        :meta private:
        """
        return ""

    def former_key(self, parameters: Array | None) -> FormerKey | None:
        """Return the key of the runs that record no identity, if such a key could repeat.

        :meta private:
        """
        return FormerKey(self.fingerprint(parameters)) if self._has_own_fingerprint() else self._former_key(parameters)

    def _former_key(self, parameters: Array | None) -> FormerKey | None:
        return None

    def explains(self, trajectory: Array, decision: Array, parameters: Array | None) -> bool | None:
        """Tell whether a trajectory solves today's equations; None if only another run could show that.

        :meta private:
        """
        return None

    @contextmanager
    def watching_files(self) -> Iterator[dict[str, str]]:
        """Yield a table that gets a hash of each file that the runs within the block were seen to read.

        :meta private:
        """
        yield {}


def frame_of(model: FullModel) -> dict[str, str]:
    """Return the parts of a model's identity that need no parameters. Stored files hold them. Collective."""
    return {
        "mesh or fields": digest(model.space.metadata()),
        "output times": digest(model.space.times),
        "kind of decision": digest(model.decisions.meaning()),
    }
