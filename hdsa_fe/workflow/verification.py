"""Every check that applies to a problem, in one call."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.transient import TransientModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.checks import Check, Checks, check_convergence, check_derivatives
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.objectives import history_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.surrogate import Surrogate

#: How far the steps and the mesh are refined before a rate that falls short counts as a failure.
FINEST_IN_TIME, FINEST_IN_SPACE = 64, 8
#: A change of the objective by this fraction, over the training range, counts as none.
STATIONARY = 1e-6


def _against_twin(full: FullProblem, decision: Array) -> Checks:
    """Compare the time stepper and its discrete adjoint with Firedrake's own solver under pyadjoint."""
    own, taped = full.at(decision), full.model.twin(full.objective, full.parameters).at(decision)
    width = full.decisions.width
    # At a stationary point, the gradient has no size to compare with.
    size = np.linalg.norm(taped.gradient * width) + STATIONARY * abs(taped.value)
    in_value = abs(own.value - taped.value) / (abs(taped.value) or 1.0)
    in_gradient = np.linalg.norm((own.gradient - taped.gradient) * width) / (size or 1.0)
    return Checks(
        [
            Check.below("full model against its taped twin", in_value, 1e-7),
            Check.below("discrete adjoint against the twin's gradient", float(in_gradient), 1e-6),
        ]
    )


def verify(
    problem: Problem,
    surrogate: Surrogate | None = None,
    parameters: ArrayLike | None = None,
    *,
    refine: Callable[[int], Problem] | None = None,
    space_order: float = 2,
    seed: int = 0,
) -> Checks:
    """Check derivatives and convergence. The result prints as a table, and has `passed`. Collective.

    Parameters
    ----------
    problem
        A UFL model gets Taylor tests, a comparison of its solver and adjoint with the taped twin, and
        convergence in time.
    surrogate
        Its reduced model gets Taylor tests.
    parameters
        For the full model.
    refine : callable (factor) -> Problem, optional
        The problem on a mesh that is finer by the factors 1, 2 and 4, and 8 if need be, to check convergence in space.
    space_order
        The rate expected of the objective there.
    seed
    """
    model, objective, checks = problem.model, problem.objective, Checks()
    if objective is None:
        raise InputError("the checks need a problem with an objective")
    decisions = model.decisions
    if isinstance(model, FormModel):
        objective = objective.at(model.checked_parameters(parameters))
    decision = decisions.design(1, np.random.default_rng(seed))[0]
    if surrogate is not None:
        checks += check_derivatives(ReducedProblem(surrogate.model, objective), decision, seed + 1, "reduced")
    if isinstance(model, FormModel):
        full = FullProblem(model, objective, parameters)
        checks += check_derivatives(full, decision, seed + 1, "full", noise=1e-10)
        checks += _against_twin(full, decision)
    if isinstance(model, TransientModel):

        def sampled(factor: int) -> ArrayLike:
            return history_of(objective, model.refined(factor).solve(decision, parameters), decision)

        checks += check_convergence(sampled, 2 if model.theta == 0.5 else 1, "convergence rate in time", FINEST_IN_TIME)
    if refine is not None:

        def value(factor: int) -> float:
            finer = refine(factor)
            point = finer.model.decisions.design(1, np.random.default_rng(seed))[0]
            assert finer.objective is not None
            return finer.objective(finer.model.solve(point, parameters), point)

        checks += check_convergence(value, space_order, "convergence rate in space", FINEST_IN_SPACE)
    if not checks:
        raise InputError("nothing can be checked: the model is no UFL model, and no surrogate was given")
    return checks
