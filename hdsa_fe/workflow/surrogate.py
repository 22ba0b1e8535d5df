"""The trained reduced model, as users hold it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.rom.base import Reduction
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.spaces.parameters import Members, Uncertain
from hdsa_fe.workflow.driver import Driver, sweep
from hdsa_fe.workflow.estimation import Estimation
from hdsa_fe.workflow.hedge import Hedge
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online import Session
from hdsa_fe.workflow.plans import Replan
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.surrogate_file import read_surrogate, write_surrogate
from hdsa_fe.workflow.today import members_of
from hdsa_fe.workflow.trained import Trained
from hdsa_fe.workflow.updates.base import KEPT_ERRORS

#: A projection's tangents and adjoints take about as much memory as this many runs, with all their steps.
PROJECTED_RUNS = 16


@dataclass(frozen=True)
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

    def session(
        self,
        *,
        objective: Objective | None = None,
        method: Method | None = None,
        seed: int = 0,
        parameters: ArrayLike | Replan | None = None,
    ) -> Session:
        """Start an online phase whose full runs the caller makes. Collective.

        It needs the `parameters` of those runs if the reduced model is a `Projection`, or the objective contains them.
        """
        return Session(self, objective or self.problem.objective, method or self.method, seed, parameters)

    def solve(
        self,
        parameters: ArrayLike | Uncertain | Members | Replan | None = None,
        fom_runs: int = 1,
        *,
        objective: Objective | None = None,
        method: Method | None = None,
        adjoint: bool = False,
        deadline: float | None = None,
        seed: int = 0,
        store: PathLike | None = None,
        verbose: bool = False,
        on_decision: Callable[[Array], object] | None = None,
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
            decision comes at once, and its uncertainty from the errors that training has shown.
        objective, method
            These replace the problem's and the surrogate's own.
        adjoint
            Also take the full model's gradient at the best run, and make the corrected gradient equal it.
            A `Projection` does so anyway.
        deadline
            Seconds from now. No run starts that is expected to end later.
        seed
            For `Result.samples`.
        store
            A folder for the runs, as in `train`.
        verbose
            Show progress.
        on_decision : callable (decision)
            Is called on every rank as soon as the decision is final, before its uncertainty and the warnings are
            worked out.
        """
        started, problem = time.perf_counter(), self.problem
        if isinstance(parameters, Uncertain):
            if adjoint:
                raise InputError("adjoint does not go with Uncertain parameters; a Projection uses adjoints anyway")
            estimation = Estimation(self, parameters, objective or problem.objective)
            options: dict[str, Any] = {"deadline": deadline, "seed": seed, "store": store, "verbose": verbose}
            options["on_decision"] = on_decision and (lambda point: on_decision(estimation.decision_of(point)))
            return estimation.split(estimation.surrogate.solve(None, fom_runs, method=method, **options))
        if fom_runs < 0 or (deadline is not None and not deadline > 0):
            raise InputError("fom_runs must not be negative, and the deadline must be positive")
        space, later = problem.model.space, max(fom_runs - 1, 0)
        held = 2 * later + min(later, KEPT_ERRORS)
        held += PROJECTED_RUNS * getattr(problem.model, "substeps", 1) if isinstance(self.model, ProjectedModel) else 0
        check_memory(space.local_size, len(space.times), problem.comm, held_runs=held)
        if members_of(parameters) is not None:
            if adjoint:
                raise InputError("adjoint does not go with Members; a Projection uses adjoints anyway")
            hedge = Hedge(self, objective or problem.objective, method or self.method, seed, parameters)
            hedge.on_decision = on_decision
            return sweep(hedge, Runner(problem, hedge.cases[0].parameters, store), fom_runs, deadline, started)
        given: Any = self.parameters if parameters is None else parameters
        session = Session(self, objective or problem.objective, method or self.method, seed, given, on_decision)
        if adjoint and not session.method.takes_gradient:
            raise InputError("the adjoint correction needs a re-solve; it does not go with the linear update")
        driver = Driver(session, Runner(problem, session.parameters, store if fom_runs else None), adjoint, started)
        return driver.run(fom_runs, deadline, verbose)

    def save(
        self, path: PathLike, settings: Mapping[str, Any] | None = None, attachments: Mapping[str, Array] | None = None
    ) -> None:
        """Write one HDF5 file, which opens on any number of ranks. Collective.

        `settings` (JSON data) and `attachments` (arrays) are kept for whoever must rebuild the problem.
        """
        write_surrogate(path, self, settings or {}, attachments or {})

    @classmethod
    def load(cls, path: PathLike, problem: Problem, reduction: Reduction | None = None) -> Surrogate:
        """Open a saved surrogate for a problem on the same mesh. The bounds may be others. Collective.

        `reduction` is needed only when the reduced model is code: `SimplifiedPhysics`, or a class of your own.
        """
        return cls(**vars(read_surrogate(path, problem, reduction)))
