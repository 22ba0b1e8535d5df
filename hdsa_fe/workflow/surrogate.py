"""The trained reduced model, as users hold it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import html_table
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.deadline import Deadline, within
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.ready import as_reduction
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.parameters import Members, Uncertain
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import narrated
from hdsa_fe.workflow.online.driver import Driver
from hdsa_fe.workflow.online.estimators.held_out import KEPT_ERRORS
from hdsa_fe.workflow.online.field import FieldPhase
from hdsa_fe.workflow.online.plans import Replan
from hdsa_fe.workflow.online.session import Session
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.result.summary import model_lines
from hdsa_fe.workflow.surrogate_file import read_surrogate, write_surrogate
from hdsa_fe.workflow.trained import Trained


@dataclass(frozen=True, repr=False)
class Surrogate(Trained):
    """A trained reduced model, with the problem that it stands for. `train` makes one.

    Attributes
    ----------
    problem
    model
        The reduced model; its `diagnostics` hold the training and held-out errors.
    kind
        The name of its reduction.
    points : (runs, decision size)
        The training decisions.
    parameters
        The model parameters of the training runs.
    optimum
        The reduced optimum, if the objective was known offline.
    method
        The default for `solve`.
    record
        The seed, the number of runs and the time that training took.
    """

    def __repr__(self) -> str:
        basis, model = self.model.basis, self.problem.model
        modes = "" if basis is None else f" on {basis.size} modes"
        sizes = f"{model.space.size} unknowns, {model.decisions.size} decision entries"
        return f"<Surrogate: {self.kind}{modes}, from {self.record['runs']} runs; {sizes}>"

    def _repr_html_(self) -> str:
        return html_table([*model_lines(self), ("training runs", str(self.record["runs"]))])

    def session(
        self,
        *,
        objective: Objective | None = None,
        method: Method | None = None,
        seed: int = 0,
        parameters: ArrayLike | Uncertain | Members | Replan | None = None,
        start: ArrayLike | Result | None = None,
    ) -> Session:
        """Start an online phase whose full runs the caller makes. Collective.

        It needs the `parameters` of those runs if the reduced model is a `Projection`, or the objective contains them.
        They may be of any kind that `solve` takes, and `start` is as there.
        """
        objective = objective or self.problem.objective
        method = method or self.method
        return Session(self._for_the_loop, objective, method, seed, parameters, start=start)

    @cached_property
    def _for_the_loop(self) -> Surrogate:
        """Itself, or if training has built no basis, a projection on the runs as its response surface recalls them."""
        if self.record.get("has_small_basis", True):
            return self
        full, recipe = self.problem.model, Projection()
        runs = [self.model.predict(point) for point in self.points]
        training = TrainingSet(full.space, full.decisions, self.points, runs, 0, full, self.parameters)
        try:
            return replace(self, model=recipe.fit(training), kind=recipe.kind, objective_marks=None)
        except NotProjectable:
            return self

    def solve(
        self,
        parameters: ArrayLike | Uncertain | Members | Replan | None = None,
        fom_runs: int = 1,
        *,
        objective: Objective | None = None,
        method: Method | None = None,
        adjoint: bool | None = None,
        deadline: float | None = None,
        seed: int = 0,
        store: PathLike | None = None,
        verbose: bool = False,
        on_decision: Callable[[Array], object] | None = None,
        start: ArrayLike | Result | None = None,
        initial: Any = None,
        at: float | None = None,
    ) -> Result:
        """Optimise with the reduced model, then correct the optimum from a few full runs. Collective.

        Parameters
        ----------
        parameters
            The model parameters as they are now, such as the measured wind. The default is those of training.
            `Uncertain` ones are estimated along with the decision. `Members` get one decision for them all, and a
            `Replan` continues an earlier result.
        fom_runs
            The most full runs to make; it stops sooner once the best one is known to be a minimum. With 0 the
            decision comes at once, and its uncertainty from the errors that training has shown. Where training has
            shown none, a `Projection` then measures its error by one linear solve with the full operator.
        objective, method
            These replace the problem's and the surrogate's own.
        adjoint
            Also take the full model's gradient at the best run, or at each member's, and make the corrected gradient
            equal it. That is the default for a `TapedModel`, and for a simulator that was given its adjoint. A
            `Projection` of a model's own forms does so anyway, unless it is sure of its decision without.
        deadline
            Seconds from now. No run or linear solve starts that is expected to end later, and searches stop then with
            their best decision so far.
        seed
            For `Result.samples`.
        store
            A folder for the runs, as in `train`.
        verbose
            Show progress.
        on_decision : callable (decision)
            Is called on every rank as soon as the decision is final, before its uncertainty and the warnings are
            worked out.
        start
            Your present plan, or an earlier result. The result keeps it unless the runs or the model show a gain. It
            gets the first run, unless training has shown that it is beaten at these parameters.
        initial
            The state to begin from, in the place of the model's own: a `Function`, an expression for each field, a row
            of a trajectory, or the whole array. See `receding` in `train`.
        at
            The time on your own clock at which this horizon begins. An earlier result as `start` is shifted by the time
            since its own. The model's times, and the `t` in its forms, still count from the horizon's beginning.
        """
        fom_runs = whole_number(fom_runs, "fom_runs")
        started, problem = time.perf_counter(), self.problem
        if fom_runs < 0 or (deadline is not None and not deadline > 0):
            raise InputError("fom_runs must not be negative, and the deadline must be positive")
        method = method or self.method
        if (vetting := problem.model.vetting) is not None and fom_runs:
            vetting.recall(self.record.get("adjoint"))
        if adjoint is None:
            adjoint = vetting is not None and fom_runs > 0 and problem.model.has_adjoint and method.takes_gradient
        if adjoint and not method.takes_gradient:
            raise InputError("the adjoint correction needs a re-solve; it does not go with the linear update")
        space, later = problem.model.space, max(fom_runs - 1, 0)
        held = 2 * later + min(later, KEPT_ERRORS) + self.model.working_runs
        check_memory(space.local_size, len(space.times), problem.comm, held_runs=held)
        given = self.parameters if parameters is None else parameters
        limit = None if deadline is None else Deadline(started + deadline, self.record["seconds_per_run"])
        row = None if initial is None else problem.model.start_of(initial)
        now = 0.0 if at is None else float(finite_array(at, "the time at"))
        if isinstance(start, Result) and at is not None:
            start = self._moved_on(start, now)
        with within(limit), narrated(verbose, problem.comm), problem.model.starting_from(row):
            if (phase := FieldPhase.of(self, objective or problem.objective, method, given, fom_runs)) is not None:
                result = phase.run(fom_runs, whole_number(seed, "the seed", 0), store, started, on_decision, start)
            else:
                session = Session(
                    self._for_the_loop, objective or problem.objective, method, seed, given, on_decision, start
                )
                result = Driver(session, store if fom_runs else None, adjoint, started).run(fom_runs, limit, verbose)
        return result if row is None and at is None else replace(result, initial=row, at=now)

    def _moved_on(self, earlier: Result, now: float) -> Array:
        """Return what is left of an earlier plan."""
        decisions = self.problem.model.decisions
        if now < earlier.at:
            raise InputError(f"the earlier plan began at the time {earlier.at:g}; a later one cannot begin at {now:g}")
        return decisions.shifted(decisions.flat(earlier.decision, "the start"), now - earlier.at)

    def save(
        self, path: PathLike, settings: Mapping[str, Any] | None = None, attachments: Mapping[str, Array] | None = None
    ) -> None:
        """Write one HDF5 file, which opens on any number of ranks. Collective.

        `settings` (JSON data) and `attachments` (arrays) are kept for whoever must rebuild the problem.
        """
        write_surrogate(path, self, settings or {}, attachments or {})

    @classmethod
    def load(cls, path: PathLike, problem: Problem, reduction: Reduction | ReducedModel | Any = None) -> Surrogate:
        """Open a saved surrogate for a problem on the same mesh. The bounds may be others. Collective.

        `reduction` is needed only when the reduced model is code: `SimplifiedPhysics`, a class of your own, or a
        PyTorch module, which gets the stored weights.
        """
        return cls(**vars(read_surrogate(path, problem, as_reduction(reduction, problem.model.space))))
