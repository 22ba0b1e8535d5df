"""Training with an adjoint but without forms. A gradient tests the slopes at the best run, and leads on from it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError, NoAdjointError, SimulatorError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.full import full_gradient
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Bounds, Optimum
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import say


def vet(model: FullModel, parameters: Array | None, seed: int) -> None:
    """Test a model's own adjoint now, so that no online phase has to. Collective."""
    if (vetting := model.vetting) is None or vetting.has_passed or not model.has_adjoint:
        return
    say("checking the adjoint against a difference of runs")
    (decision,) = model.decisions.for_sampling.design(1, np.random.default_rng([seed, 4]))
    # The runs of the design will show whether the model fails as a rule.
    with suppress(NoAdjointError, DivergenceError):
        with model.expecting_adjoint():
            trajectory = model.solve(decision, parameters)
        model.linearize(decision, trajectory, parameters).adjoint(np.empty((0, *trajectory.shape)))


def takes_slopes(model: FullModel, objective: Objective | None) -> bool:
    """Tell whether training can use a model's adjoint. The objective's gradient says nothing of its limits."""
    has_passed = model.vetting is not None and model.vetting.has_passed and model.has_adjoint
    return has_passed and objective is not None and not limits_of(objective)


class Slopes:
    """The full gradients at the best runs of training, and where they lead. Everything is collective."""

    def __init__(
        self, model: FullModel, objective: Objective, parameters: Array | None, method: Method, comm: MPI.Comm
    ) -> None:
        self._model, self._objective, self._parameters = model, objective, parameters
        self._method, self._comm = method, comm
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def step(self, model: ReducedModel, best: Array, trajectory: Array, bounds: Bounds) -> tuple[Optimum, float] | None:
        """Return the optimum of a model that has the gradient at the best run, and by how much it is to be lower."""
        objective, found = self._objective, None
        with suppress(NoAdjointError, DivergenceError, SimulatorError):
            if (key := best.tobytes()) not in self._known:
                linearization = self._model.linearize(best, trajectory, self._parameters)
                self._known[key] = best, full_gradient(objective, linearization, best)
            others = [pair for other, pair in self._known.items() if other != key]
            problem = ConsistentProblem(ReducedProblem(model, objective), self._known[key][1], best, others)
            optimum = solve(problem, best, bounds, self._method.optimizer_for(model, objective), 1e-5).optimum
            found = optimum, problem.at(best).value - optimum.value
        return self._comm.bcast(found)
