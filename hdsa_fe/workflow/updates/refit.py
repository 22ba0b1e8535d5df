"""The re-solve, after the reduced model has learned from the online runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.updates.resolve import Resolve


class Refit(Resolve):
    """Adapts the reduced model to the runs, if it can adapt, and corrects what is left."""

    def _problem(self, runs: Sequence[Run]) -> ReducedProblem:
        points = np.array([run.decision for run in runs if run.trajectory is not None])
        trajectories = [run.trajectory for run in runs if run.trajectory is not None]
        model = self.model.refit(points, trajectories)
        return self.reduced if model is self.model else ReducedProblem(model, self.objective)
