"""Full models outside Firedrake: a Python function, another program, or stored results alone."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError, SimulatorError, collective, on_root
from hdsa_fe.files.folders import copy_folder, entry_digests, shield
from hdsa_fe.files.snapshots import whole_trajectory
from hdsa_fe.files.storage import PathLike, write_json
from hdsa_fe.fom.base import FormerKey, FullModel, Identity, takes_keyword
from hdsa_fe.fom.former_identity import FormerDescription
from hdsa_fe.fom.identity import Description, describe
from hdsa_fe.fom.leftovers import is_leftover, mark_staged, read_or_doubt
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.fom.own_adjoint import ADVICE, Adjoint, OwnLinearization
from hdsa_fe.fom.processes import ask_to_stop, last_lines, run_command
from hdsa_fe.fom.reading import watch_files
from hdsa_fe.fom.vetting import Vetting
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.history import is_history
from hdsa_fe.spaces.states import StateSpace

#: A program of more bytes than this is linked into a run's folder, and not copied.
LARGE_PROGRAM = 2**20


@contextmanager
def _explaining_history(parameters: Array | None) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if not is_history(parameters):
            raise
        raise InputError(
            f"the model's function failed on parameters that shift in time ({error}); "
            "let it read them with hdsa_fe.parameters_at(parameters, time)"
        ) from error


class Task(NamedTuple):
    """What any process can do of a run; what turns its value into snapshots here; the words that may name files."""

    work: Callable[[], Any]
    collect: Callable[[Any], Any]
    words: set[str]
    #: Ends it from afar, if that can be done.
    stop: Callable[[], None] = lambda: None


class ArrayModel(FullModel):
    """A Python function on whole arrays. Under MPI it runs on the first rank of the space.

    Parameters
    ----------
    function : callable (decision, parameters) -> snapshots, or None
        It returns anything that `load_trajectory` takes. None is a model that cannot be called:
        its runs come from stored snapshots, or from a `Campaign`. With a further argument `initial=None`, it can begin
        from a given (size,) state.
    space, decisions
    settings
        Whatever else the results depend on, such as a version number or the paths of input files. Stored runs
        are reused only while this, the function's code, the values that it refers to and the files that it
        reads stay the same.
    adjoint : callable (decision, parameters, trajectory, dual) -> gradient, optional
        Returns the derivative of ``sum(dual * trajectory)`` in the decision. Both are whole (times, size) arrays, field
        after field. It is checked against a difference of runs before its first use, and dropped if it fails.
    """

    follows_history = True
    _whole_start: Array | None = None

    def __init__(
        self,
        function: Callable[[Array, Array | None], Any] | None,
        space: StateSpace,
        decisions: DecisionSpace,
        settings: Any = None,
        *,
        adjoint: Adjoint | None = None,
    ) -> None:
        super().__init__(space, decisions)
        if adjoint is not None and not (callable(adjoint) and function is not None):
            raise InputError("the adjoint must be a function, of a model that can be called to check it")
        self.function, self.settings = function, settings
        self._words: set[str] = set()
        self._adjoint = adjoint
        self.vetting = None if adjoint is None else Vetting(self, self._code, ADVICE)

    def _code(self) -> str:
        def identify() -> str:
            referred = self._referred() | {"adjoint": self._adjoint_referred()}
            parts, description = describe(referred, self.settings, Description)
            return "" if description.unseen else digest(parts)

        return on_root(self.space.comm, identify)

    def _adjoint_referred(self) -> Any:
        return self._adjoint

    @property
    def has_adjoint(self) -> bool:
        """:meta private:"""
        return self.vetting.fault is None if self.vetting else type(self).linearize is not ArrayModel.linearize

    def linearize(self, decision: Array, trajectory: Array, parameters: Array | None) -> Linearization:
        """:meta private:"""
        if self._adjoint is None:
            return super().linearize(decision, trajectory, parameters)
        self.require_adjoint()
        return OwnLinearization(self, self._adjoint, decision, trajectory, parameters)

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        if self.function is None:
            raise InputError("this model has no function to call; give train its snapshots, or use a Campaign")
        return self._received(self._call(decision, parameters), parameters)

    def _call(self, decision: Array, parameters: Array | None) -> Callable[[], Any]:
        assert self.function is not None
        given = {} if self._whole_start is None else {"initial": self._whole_start.copy()}
        return partial(self.function, decision.reshape(self.decisions.shape), parameters, **given)

    def _check_takes_start(self) -> None:
        if not takes_keyword(self.function, "initial"):
            raise InputError("to begin from a given state, the function must take the whole of it as initial=None")

    def _set_start(self, start: Array | None) -> None:
        super()._set_start(start)
        self._whole_start = None if start is None else self.space.gather(start[None])[0]

    def _received(self, snapshots: Callable[[], Any], parameters: Array | None) -> Array:
        """Hand out what a function returns on the first rank. Collective."""
        whole = None
        with collective(self.space.comm):
            if self.space.comm.rank == 0:
                with _explaining_history(parameters):
                    found = snapshots()
                whole = whole_trajectory(found, self.space)
        return self.space.scatter(whole)

    @property
    def is_portable(self) -> bool:
        """Whether a `Task` makes the same run as `solve`.

        :meta private:
        """
        return self.function is not None and (type(self)._solve, type(self).solve) == (
            ArrayModel._solve,
            FullModel.solve,
        )

    def task(self, decision: Array, parameters: Array | None) -> Task:
        """Return a run at a flat decision as work for an executor. Not collective.

        :meta private:
        """
        return Task(self._call(decision, parameters), lambda snapshots: snapshots, self._words)

    def finish(self, snapshots: Callable[[], Any], parameters: Array | None) -> Array:
        """Do the rest of `solve`, with a function that returns a task's snapshots on the first rank. Collective.

        :meta private:
        """
        self.calls += 1
        return self._checked_run(self._received(snapshots, parameters))

    def _referred(self) -> dict[str, Any]:
        """Return what the results depend on beside the settings, under names for messages."""
        return {"function or what it refers to": (self.function, type(self))}

    def _describe(self, parameters: Array | None) -> Identity:
        def identify() -> Identity:
            parts, description = describe(self._referred(), self.settings, Description)
            self._words = description.words
            return Identity(parts, tuple(sorted(description.unseen)))

        return on_root(self.space.comm, identify)

    def _formerly_referred(self, description: FormerDescription) -> Any:
        return self.function

    def _former_key(self, parameters: Array | None) -> FormerKey | None:
        def identify() -> FormerKey | None:
            description = FormerDescription()
            own = description((self._formerly_referred(description), self.settings))
            return FormerKey(own, description.blind) if description.repeatable else None

        if (own := on_root(self.space.comm, identify)) is None:
            return None
        context = parameters, self.space.former().fingerprint(), self.space.times, self.decisions.knots
        return own._replace(key=digest(own.key, *context))

    @contextmanager
    def watching_files(self) -> Iterator[dict[str, str]]:
        """:meta private:"""
        if self.space.comm.rank:
            yield {}
            return
        with watch_files(self._words) as found:
            yield found


def write_inputs(folder: Path, decision: Array, parameters: Array | None) -> None:
    """Write input.json, with the keys "decision" and "parameters"."""
    write_json(folder / "input.json", {"decision": decision, "parameters": parameters})


def _words_of(command: Sequence[PathLike]) -> list[str]:
    if isinstance(command, str | os.PathLike) or not command:
        raise InputError("the command must be a list: the program, then each argument. No shell reads it.")
    return [os.fspath(word) for word in command]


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
        Writes the program's inputs; by default input.json. A given initial state is in initial.npy.
    template
        A folder whose content is copied into each run's folder first. Links are followed, but large programs are
        linked to. Old output in it is never taken for a run's.
    timeout
        Seconds after which the program and all its children are ended.
    settings
        As in `ArrayModel`. The template, and the files that the command names, count already.
    keep_folders
        If false, a run's folder is removed once its output has been read. That of a run that failed always stays.
    adjoint
        A function as in `ArrayModel`, or another command. That starts in a folder which is filled as for a run, and
        also holds trajectory.npy and dual.npy. It writes gradient.npy.
    """

    #: The names in a template that are no part of it.
    _unread: re.Pattern[str] | None = None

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
        keep_folders: bool = True,
        adjoint: Adjoint | Sequence[PathLike] | None = None,
    ) -> None:
        self.command = _words_of(command)
        self._adjoint_command = None if adjoint is None or callable(adjoint) else _words_of(adjoint)
        if template is not None and not Path(template).is_dir():
            raise InputError(f"the template {template} is not a folder")
        if timeout is not None and not timeout > 0:
            raise InputError(f"the timeout must be positive, got {timeout}")
        function = adjoint if adjoint is None or callable(adjoint) else self._run_adjoint
        super().__init__(self._evaluate, space, decisions, settings, adjoint=function)
        self.folder = Path(folder).absolute()
        self.output = output
        self.prepare = prepare
        self.timeout = timeout
        self.template = None if template is None else Path(template).absolute()
        self.keep_folders = keep_folders
        self.shield(self.folder)

    def shield(self, folder: Path) -> None:
        """:meta private:"""
        if self.template is not None:
            on_root(self.space.comm, shield, folder, self.template)

    def _keeps_link(self, entry: Path) -> bool:
        return entry.stat().st_size > LARGE_PROGRAM and os.access(entry, os.X_OK) and entry.suffix in ("", ".exe", ".x")

    def _named_files(self, options: bool) -> list[Path]:
        """Return the files that the command names in full; with `options`, also as in --input=FILE."""
        arguments = [word.partition("=")[2] if options and word[:1] == "-" else word for word in self.command[1:]]
        named = [shutil.which(self.command[0]) or "", *arguments]
        return [Path(word) for word in named if os.path.isabs(word) and os.path.isfile(word)]

    def _referred(self) -> dict[str, Any]:
        entries = {} if self.template is None else entry_digests(self.template, self._unread)
        return {f"the template's {name}": value for name, value in entries.items()} | {
            "command or a file that it names": (self.command, self._named_files(options=True)),
            "prepare or output": (self.prepare, self.output, type(self)),
        }

    def _formerly_referred(self, description: FormerDescription) -> Any:
        named = self._named_files(options=False)
        description.blind |= named != self._named_files(options=True)
        return self.command, list(map(description.file, named)), self.template, self.prepare, self.output

    def stage(self, folder: Path, decision: Array, parameters: Array | None) -> None:
        """Fill a folder with one run's inputs. Not collective."""
        folder.mkdir(parents=True, exist_ok=True)
        if self.template is not None:
            copy_folder(self.template, folder, self._unread, self._keeps_link)
        self.prepare(folder, np.reshape(decision, self.decisions.shape), parameters)
        if self._whole_start is not None:
            np.save(folder / "initial.npy", self._whole_start)
        if self.template is not None:
            mark_staged(folder)

    def collect(self, folder: Path) -> Any:
        """Return what a finished run left in its folder, for `load_trajectory`. Not collective."""
        if not callable(self.output):
            if not (folder / self.output).is_file():
                raise SimulatorError(f"the program wrote no {self.output} in {folder}{last_lines(folder)}")
            found = folder / self.output
            is_old = is_leftover(folder / self.output, folder, self.template)
        elif self.template is None:
            return self.output(folder)
        else:
            found, is_old = read_or_doubt(
                self.output, folder, self.template, partial(whole_trajectory, space=self.space)
            )
        if is_old:
            raise SimulatorError(
                f"the program wrote no output in {folder}: what is there is the template's old one{last_lines(folder)}"
            )
        return found

    def _staged(self, kind: str, decision: Array, parameters: Array | None) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{kind}-{digest(decision, parameters)[:8]}-", dir=self.folder))
        self.stage(folder, decision, parameters)
        return folder

    def _adjoint_referred(self) -> Any:
        if self._adjoint_command is None:
            return self._adjoint
        return [Path(word) if os.path.isabs(word) and os.path.isfile(word) else word for word in self._adjoint_command]

    def _run_adjoint(self, decision: Array, parameters: Array | None, trajectory: Array, dual: Array) -> Array:
        assert self._adjoint_command is not None
        folder = self._staged("adjoint", decision, parameters)
        for name, values in (("trajectory", trajectory), ("dual", dual), ("gradient", None)):
            (folder / f"{name}.npy").unlink(missing_ok=True)  # the template may hold old ones
            if values is not None:
                np.save(folder / f"{name}.npy", values)
        run_command(self._adjoint_command, folder, self.timeout)
        try:
            gradient = np.load(folder / "gradient.npy", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise SimulatorError(f"the adjoint wrote no array gradient.npy in {folder}{last_lines(folder)}") from error
        gradient = self.decisions.flat(gradient, f"gradient.npy in {folder}")
        if not self.keep_folders:
            shutil.rmtree(folder, ignore_errors=True)
        return gradient

    def task(self, decision: Array, parameters: Array | None) -> Task:
        """:meta private:"""
        folder = self._staged("run", decision, parameters)
        return Task(
            self._work(folder, parameters), lambda _: self._read(folder), self._words, partial(ask_to_stop, folder)
        )

    def _read(self, folder: Path) -> Any:
        found = self.collect(folder)
        if self.keep_folders:
            return found
        # A reader may have mapped the file, and output that is refused must stay to be looked at.
        whole = np.array(whole_trajectory(found, self.space))
        shutil.rmtree(folder, ignore_errors=True)
        return whole

    def _evaluate(self, decision: Array, parameters: Array | None, initial: Array | None = None) -> Any:
        task = self.task(decision, parameters)
        return task.collect(task.work())

    def _work(self, folder: Path, parameters: Array | None) -> Callable[[], None]:
        """Return the call that runs the program in a staged folder. It must not refer to the model."""
        return partial(run_command, self.command, folder, self.timeout)
