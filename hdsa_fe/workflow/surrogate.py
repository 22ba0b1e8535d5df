"""What the offline phase hands to the online phase, and its file."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import DivergenceError, InputError, collective
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.base import Reduction
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.response_surface import ResponseSurface
from hdsa_fe.workflow.limits import check_memory
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online import Session
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.runs import Runner, progress
from hdsa_fe.workflow.trained import Trained

STORED_REDUCTIONS = {recipe.kind: recipe for recipe in (OperatorInference(), FlowMap(), ResponseSurface())}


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

    def session(self, *, objective: Objective | None = None, method: Method | None = None, seed: int = 0) -> Session:
        """Start an online phase whose full runs the caller makes. Collective."""
        return Session(self, objective or self.problem.objective, method or self.method, seed)

    def solve(
        self,
        parameters: ArrayLike | None = None,
        fom_runs: int = 1,
        *,
        objective: Objective | None = None,
        method: Method | None = None,
        adjoint: bool = False,
        deadline: float | None = None,
        seed: int = 0,
        store: PathLike | None = None,
        verbose: bool = False,
    ) -> Result:
        """Optimise with the reduced model, then correct the optimum from a few full runs. Collective.

        Parameters
        ----------
        parameters
            The model parameters as they are now, such as the measured wind. The default is those of training.
        fom_runs
            The most full runs to make; it stops sooner once the estimate no longer moves.
        objective, method
            These replace the problem's and the surrogate's own.
        adjoint
            Also take the full model's gradient at the best run, and make the corrected gradient equal it.
        deadline
            Seconds from now. No run starts that is expected to end later.
        seed
            For `Result.samples`.
        store
            A folder for the runs, as in `train`.
        verbose
            Show progress.
        """
        started, problem = time.perf_counter(), self.problem
        values = self.parameters if parameters is None else problem.model.checked_parameters(parameters)
        if fom_runs < 1 or (deadline is not None and not deadline > 0):
            raise InputError("fom_runs must be at least 1, and the deadline positive")
        space = problem.model.space
        check_memory(space.local_size, len(space.times), problem.comm, held_runs=2 * (fom_runs - 1))
        session = self.session(objective=objective, method=method, seed=seed)
        if adjoint and not session.method.takes_gradient:
            raise InputError("the adjoint correction needs a re-solve; it does not go with the linear update")
        twin = problem.model.twin(session.objective, values) if adjoint else None
        runner, stop = Runner(problem, values, store), "budget"
        expected, adjoint_seconds = self.record["seconds_per_run"], 0.0
        for _ in progress(range(-(-fom_runs // session.method.batch)), "online runs" if verbose else "", problem):
            begun = time.perf_counter()
            if deadline is not None and problem.comm.bcast(begun - started + expected > deadline):
                stop = "deadline"
                break
            if not (points := session.ask()[: fom_runs - len(session.runs)]):
                break
            try:
                trajectories: Any = runner.run([point.ravel() for point in points])
            except DivergenceError:
                if not session.runs:
                    raise
                runner.solved += len(points)
                trajectories = [None] * len(points)
            for point, trajectory in zip(points, trajectories, strict=True):
                session.tell(point, trajectory)
            if twin is not None and session.best.gradient is None:
                before = time.perf_counter()
                session.tell_gradient(twin.at(session.best.decision).gradient)
                adjoint_seconds += time.perf_counter() - before
            expected = time.perf_counter() - begun
        counts = {
            "online": runner.solved + runner.reused,
            "reused": runner.reused,
            "adjoint": twin.adjoints if twin else 0,
        }
        return session.result(values, stop, counts, started, runner.seconds + adjoint_seconds)

    def save(
        self, path: PathLike, settings: Mapping[str, Any] | None = None, attachments: Mapping[str, Array] | None = None
    ) -> None:
        """Write one HDF5 file, which opens on any number of ranks. Collective.

        `settings` (JSON data) and `attachments` (arrays) are kept for whoever must rebuild the problem.
        """
        space, basis = self.problem.model.space, self.model.basis
        arrays = {"times": space.times, "points": self.points}
        for prefix, group in (("model", self.model.arrays()), ("attachments", attachments or {})):
            arrays |= {f"{prefix}/{name}": values for name, values in group.items()}
        fields = {}
        if basis is not None:
            for index, part in enumerate(space.fields):
                arrays[f"singular_values/{index}"] = basis.singular_values[index]
                fields[f"modes/{index}"] = part.layout, basis.modes[index]
        metadata = {
            "reduction": self.kind,
            "space": space.fingerprint(),
            "unknowns": space.size,
            "decision_shape": self.problem.model.decisions.shape,
            "parameters": self.parameters,
            "optimum": self.optimum and asdict(self.optimum),
            "method": asdict(self.method),
            "record": self.record,
            "diagnostics": self.model.diagnostics,
            "settings": settings or {},
        }
        with collective(self.problem.across):
            if self.problem.across.rank == 0:
                write_archive(path, "surrogate", space.comm, metadata, arrays, fields)

    @classmethod
    def load(cls, path: PathLike, problem: Problem, reduction: Reduction | None = None) -> Surrogate:
        """Open a saved surrogate for a problem on the same mesh. Collective.

        `reduction` is needed only when the reduced model is code: `SimplifiedPhysics`, or a class of your own.
        """
        space, decisions = problem.model.space, problem.model.decisions
        archive = Archive.open(path, "surrogate", space.comm)
        metadata, arrays = archive.metadata, archive.arrays
        if metadata["space"] != space.fingerprint():
            raise InputError(
                f"{path} was trained on another mesh or other fields "
                f"({metadata['unknowns']} unknowns there, {space.size} here)"
            )
        same_times = arrays["times"].shape == space.times.shape and np.allclose(arrays["times"], space.times, 1e-9, 0)
        if not same_times or tuple(metadata["decision_shape"]) != decisions.shape:
            raise InputError(f"{path} was trained with other output times or another shape of decision")
        reduction = reduction or STORED_REDUCTIONS.get(metadata["reduction"])
        if reduction is None or reduction.kind != metadata["reduction"]:
            raise InputError(f"{path} holds a model of the kind {metadata['reduction']!r}; pass that reduction to load")
        basis = None
        if spectra := archive.group("singular_values/"):
            modes = [archive.field(f"modes/{index}", part.layout) for index, part in enumerate(space.fields)]
            basis = Basis(space, modes, [spectra[str(index)] for index in range(len(modes))])
        model = reduction.restore(archive.group("model/"), basis, decisions, metadata["diagnostics"])
        parameters, optimum, method = metadata["parameters"], metadata["optimum"], metadata["method"]
        return cls(
            problem,
            model,
            reduction.kind,
            arrays["points"],
            None if parameters is None else np.array(parameters, dtype=float),
            optimum and Optimum(**optimum | {"decision": np.array(optimum["decision"])}),
            Method(**method | {"hyperparameters": Hyperparameters(**method["hyperparameters"])}),
            metadata["record"],
        )
