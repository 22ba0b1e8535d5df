"""The result for an ensemble of parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdsa_fe.errors import HdsaError
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.risk import risk_of
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result import WORSE, Result
from hdsa_fe.workflow.runs import Runner


@dataclass(frozen=True, eq=False, repr=False)
class HedgedResult(Result):
    """`first_value` is the risk at the reduced optimum, if every member was run there."""

    first_value: float | None = None

    def run_at(self, decision: Array) -> Run | None:
        """Return the run of the worst member that has one at a decision."""
        made = [run for run in (*self.runs, self.validation) if run is not None and run.trajectory is not None]
        here = [run for run in made if np.array_equal(run.decision, decision.ravel())]
        return max(here, key=lambda run: run.value, default=None)

    @property
    def rom_objective_value(self) -> float | None:
        """The risk at the reduced optimum; None unless every member was run there."""
        return self.first_value

    def _swept(self, runner: Runner, decision: Array) -> tuple[Array, Run]:
        """Return each member's objective at a decision, and the worst member's run."""
        assert self.members is not None
        point, each, groups = decision.ravel(), self.members.parameters, runner.problem.across.size
        groups = len(each) if runner.problem.comm.bcast(runner.problem.executor is not None) else groups
        values, worst = [], Run(point, -np.inf, None)
        for batch in np.array_split(each, -(-len(each) // groups)):
            for parameters, outcome in zip(
                batch, runner.attempt([point] * len(batch), each_parameters=batch), strict=True
            ):
                if isinstance(outcome, HdsaError):
                    raise outcome
                trajectory = Trajectories(self.objective.space, [outcome])[0]
                values.append(runner.problem.comm.bcast(self.objective.at(parameters)(trajectory, point)))
                worst = Run(point, values[-1], trajectory, parameters=parameters) if values[-1] > worst.value else worst
        return np.array(values), worst

    def validate(self, store: PathLike | None = None) -> HedgedResult:
        """Return a copy with every member run at the decision, and at the plan for their mean. Collective."""
        members, worst = self.members, None
        assert members is not None
        if members.mean_plan_is_run:
            return self
        runner, values = Runner(self.surrogate.problem, self.parameters, store), members.values
        if not self.verified:
            values, worst = self._swept(runner, self.decision)
        rival, _ = self._swept(runner, members.mean_plan)
        value, other = (risk_of(each, members.weights, members.risk) for each in (values, rival))
        rivals = {"the reduced optimum": self.first_value, "Result.members.mean_plan": other}
        warnings = [
            f"Worse than a run: the validation gave {value:.4g}, against {known:.4g} for {name}. Take that instead."
            for name, known in rivals.items()
            if known is not None and value > known + WORSE * abs(known)
        ]
        return replace(
            self,
            objective_value=value,
            validation=worst,
            members=replace(
                members, values=values, is_run=np.ones(len(values), bool), mean_plan_values=rival, mean_plan_is_run=True
            ),
            fom_runs=self.fom_runs | {"validation": runner.solved + runner.reused},
            warnings=(*warnings, *self.warnings),
        )
