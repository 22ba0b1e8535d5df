"""Every check that applies to a problem, in one call."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, NoAdjointError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.optimization.checks import Check, Checks, check_convergence, check_model
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.objectives.base import Objective, history_of
from hdsa_fe.optimization.objectives.checked import is_users
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.surrogate import Surrogate

#: How far the steps and the mesh are refined before a rate that falls short counts as a failure.
FINEST_IN_TIME, FINEST_IN_SPACE = 64, 8
#: A change of the objective by this fraction, over the training range, counts as none.
STATIONARY = 1e-6


class _Ray(ReducedModel):
    """An affine model around a trajectory. Its derivatives are exact, so only the objective's can fail a check."""

    def __init__(self, space: StateSpace, decisions: DecisionSpace, decision: Array, trajectory: Array) -> None:
        self.space, self.center, self.trajectory = space, decision, trajectory
        self.covector = np.cos(np.arange(decisions.size)) / decisions.width / np.sqrt(decisions.size)
        # A relative change keeps the state where the objective is defined.
        self.change = 0.3 * trajectory * np.outer(np.cos(np.arange(len(trajectory))), space.irregular())

    def linearize(self, decision: Array) -> Linearization:
        return _RayPoint(self, decision)


class _RayPoint(Linearization):
    def __init__(self, ray: _Ray, decision: Array) -> None:
        self._ray = ray
        self.state = ray.trajectory + ray.covector @ (decision - ray.center) * ray.change

    def tangent(self, directions: Array) -> Array:
        return np.multiply.outer(directions @ self._ray.covector, self._ray.change)

    def adjoint(self, duals: Array) -> Array:
        return np.outer(self._ray.space.comm.allreduce(np.tensordot(duals, self._ray.change, 2)), self._ray.covector)

    @property
    def has_second_derivative(self) -> bool:
        return True


def _of_objective(
    model: FullModel,
    surrogate: Surrogate | None,
    objective: Objective,
    parameters: Array | None,
    decision: Array,
    seed: int,
) -> Checks:
    """Test the derivatives of a user's own objective, apart from those of any model."""
    trajectory = model.solve(decision, parameters) if surrogate is None else surrogate.model.predict(decision)
    ray = ReducedProblem(_Ray(model.space, model.decisions, decision, trajectory), objective)
    return check_model(ray, decision, seed, "objective")


def _against_twin(full: FullProblem, decision: Array) -> Checks:
    """Compare the time stepper and its discrete adjoint with Firedrake's own solver under pyadjoint."""
    own = full.at(decision)
    taped = full.model.twin(full.objective, full.parameters).at(decision)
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


def _of_update(
    surrogate: Surrogate, objective: Objective, method: Method, parameters: ArrayLike | None, seed: int
) -> Checks:
    """Give a user's own update one full run, and test the model that it adapts and the step that it takes."""
    given = surrogate.parameters if parameters is None else parameters
    session = surrogate.session(objective=objective, method=method, parameters=given)
    center, decisions = session.start, objective.decisions
    session.tell(center, surrogate.problem.model.solve(center, given))
    loop = session.loop
    proposal = loop.proposal()
    bounds = loop.region.around(center)
    problem, (correction,) = proposal.problems.consistent, proposal.corrections
    checks = check_model(ReducedProblem(correction.problem.model, objective), center, seed, "update: adapted model's")
    if (step := loop.proposer.update.step(problem, center.copy(), bounds)) is not None:
        beyond = decisions.distance(decisions.flat(step), np.clip(decisions.flat(step), *bounds))
        checks.append(Check.below("update: step beyond the trust region", beyond, 1e-9))
    before, after = (problem.at(each).value for each in (center, proposal.decision))
    # A step that restores a broken limit may cost objective.
    rise = (after - before) / (abs(before) or 1.0) if loop.best.violation == 0 else 0.0
    return Checks([*checks, Check.below("update: rise of the corrected objective", rise, 1e-9)])


def verify(
    problem: Problem,
    surrogate: Surrogate | None = None,
    parameters: ArrayLike | None = None,
    *,
    refine: Callable[[int], Problem] | None = None,
    space_order: float = 2,
    seed: int = 0,
    method: Method | None = None,
) -> Checks:
    """Check derivatives and convergence. The result prints as a table, and has `passed`. Collective.

    Parameters
    ----------
    problem
        A model with an adjoint gets Taylor tests. A UFL model also gets a comparison of its solver and adjoint with
        the taped twin, and convergence in time. Your own `Objective` or `Cost` gets Taylor tests apart from any model.
    surrogate
        Its reduced model gets Taylor tests.
    parameters
        For the full model.
    refine : callable (factor) -> Problem, optional
        The problem on a mesh that is finer by the factors 1, 2 and 4, and 8 if need be, to check convergence in space.
    space_order
        The rate expected of the objective there.
    seed
    method
        The default is the surrogate's. If it holds your own `Update`, that is tested with one full run.
    """
    seed = whole_number(seed, "the seed", 0)
    model, objective, checks = problem.model, problem.objective, Checks()
    if objective is None:
        raise InputError("the checks need a problem with an objective")
    values = None
    if model.has_adjoint or surrogate is None:
        objective = objective.at(values := model.checked_parameters(parameters))
    decision = model.decisions.for_sampling.design(1, np.random.default_rng(seed))[0]
    if any(is_users(each) or each.spans_times for _, each in objective.summands()):
        checks += _of_objective(model, surrogate, objective, values, decision, seed + 1)
    if surrogate is not None:
        checks += check_model(ReducedProblem(surrogate.model, objective), decision, seed + 1, "reduced")
    if not isinstance((method := method or (Method() if surrogate is None else surrogate.method)).update, str):
        if surrogate is None:
            raise InputError("an update can only be checked with a surrogate")
        checks += _of_update(surrogate, objective, method, parameters, seed + 1)
    if model.has_adjoint:
        full = FullProblem(model, objective, parameters)
        try:
            checks += check_model(full, decision, seed + 1, "full", noise=1e-10)
        except NoAdjointError as error:
            checks.append(Check("full adjoint", np.nan, f"an adjoint, but {error}", False))
        checks += (
            _against_twin(full, decision)
            if model.has_twin and not any(each.spans_times for _, each in objective.summands())
            else []
        )
    if model.time_order is not None:

        def sampled(factor: int) -> ArrayLike:
            return history_of(objective, model.refined(factor).solve(decision, parameters), decision)  # type: ignore[attr-defined]

        checks += check_convergence(sampled, model.time_order, "convergence rate in time", FINEST_IN_TIME)
    if refine is not None:

        def value(factor: int) -> float:
            finer = refine(factor)
            point = finer.model.decisions.design(1, np.random.default_rng(seed))[0]
            assert finer.objective is not None
            return finer.objective(finer.model.solve(point, parameters), point)

        checks += check_convergence(value, space_order, "convergence rate in space", FINEST_IN_SPACE)
    if not checks:
        raise InputError("nothing can be checked: the model has no adjoint, and no surrogate was given")
    return checks
