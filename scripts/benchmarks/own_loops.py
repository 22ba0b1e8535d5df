"""Users' own loops: two runs with their adjoints, against pyadjoint's L-BFGS-B from the optimum of training."""

import contextlib
import importlib
import sys
import time
from pathlib import Path

import firedrake as fd
import irksome  # noqa: F401  (before any form is compiled)
import numpy as np
import pyadjoint
import scipy.optimize
import ufl

import hdsa_fe as hdsa
from hdsa_fe.fom.taped.inputs import Inputs

sys.path.append(str(Path(__file__).parents[2] / "problems"))
#: Each one's module, the arguments of its `build`, and its integrand of the state's first field and the time.
LOOPS = {
    "cylinder": ("cylinder_wake", {}, lambda module, u, t: module.wake(u)),
    "DG transport": ("dg_transport", {}, lambda module, u, t: module.exposure(u, t)),
    "Irksome": ("irksome_curing", {}, lambda module, u, t: module.miss(u, t)),
    "Irksome without its forms": ("irksome_curing", {"has_forms": False}, lambda module, u, t: module.miss(u, t)),
}
#: A replay keeps the last Dirichlet values of a solver that was made once, so these need a new tape for each value.
TAPED_ANEW = {"cylinder"}
#: The rival gives up after so many values.
MOST_VALUES = 25


class Reached(Exception):
    pass


def taped(problem, integrand, start):
    """Return the objective as a user of pyadjoint would tape it, with numbers as its controls."""
    model, objective = problem.model, problem.objective
    controls, real = [pyadjoint.AdjFloat(value) for value in start], fd.FunctionSpace(model.mesh, "R", 0)
    rows = [controls[first : first + model.decisions.inputs] for first in range(0, len(start), model.decisions.inputs)]

    def z(t):
        if isinstance(t, ufl.core.expr.Expr):  # a stepper's stages have times of their own
            inputs = Inputs(model.decisions, model.mesh)
            for function, control in zip(inputs.functions, controls, strict=True):
                function.assign(control)
            return inputs.at(t)
        (weights,) = model.decisions.interpolation(t)
        near = [(float(weights[knot]), rows[knot]) for knot in np.flatnonzero(weights)]
        return [
            fd.Function(real).assign(sum(weight * row[each] for weight, row in near)) for each in range(len(rows[0]))
        ]

    pyadjoint.continue_annotation()
    with pyadjoint.set_working_tape() as tape:
        pairs = zip(objective.penalty_matrix.diagonal() / 2, controls, strict=True)
        value = sum(float(weight) * each**2 for weight, each in pairs)
        for state, t, weight in zip(model.run(z), model.space.times, objective.weights, strict=True):
            field = state[0] if isinstance(state, tuple) else state
            value += float(weight) * fd.assemble(integrand(field, fd.Function(real, val=t)))
    pyadjoint.pause_annotation()
    return pyadjoint.ReducedFunctional(value, list(map(pyadjoint.Control, controls)), tape=tape)


def rival(problem, integrand, parameters, start, goal, replays):
    """Return the values and the seconds of L-BFGS-B until it is as low as the goal."""
    problem.model.set_parameters(np.array(parameters))
    taped(problem, integrand, start).derivative()  # compiles
    began, history, decisions = time.perf_counter(), [], problem.model.decisions

    def note(value, _=None):
        history.append((float(value), time.perf_counter() - began))
        if value <= goal or len(history) == MOST_VALUES:
            raise Reached

    def taped_anew(decision):
        note((functional := taped(problem, integrand, decision)).functional)
        return float(functional.functional), np.array(functional.derivative(), dtype=float)

    bounds, settings = [list(decisions.lower), list(decisions.upper)], {"method": "L-BFGS-B", "tol": 1e-14}
    with contextlib.suppress(Reached):
        if replays:
            functional = taped(problem, integrand, start)
            functional.eval_cb_post = note
            with pyadjoint.set_working_tape(functional.tape):
                pyadjoint.minimize(functional, bounds=bounds, **settings)
        else:
            scipy.optimize.minimize(taped_anew, start, jac=True, bounds=np.transpose(bounds), **settings)
    return history


def race(name, **arguments):
    module, settings, integrand = LOOPS[name]
    module = importlib.import_module(module)
    problem = module.build(**settings, **arguments)
    surrogate = hdsa.train(problem, parameters=module.NOMINAL)
    record = surrogate.record
    yield name, f"{surrogate!r}, {record['adjoints']} adjoints, {record['seconds']:.0f} s"
    trained = surrogate.solve(module.NOMINAL, fom_runs=0).decision.ravel()
    for shift in module.SHIFTS:
        began = time.perf_counter()
        result = surrogate.solve(shift, fom_runs=2)
        seconds, full = time.perf_counter() - began, hdsa.FullProblem(problem.model, problem.objective, shift)
        value = result.validate().objective_value
        history = rival(problem, lambda u, t: integrand(module, u, t), shift, trained, value, name not in TAPED_ANEW)
        assert np.isclose(history[0][0], problem.objective(problem.model.solve(trained, shift), trained), rtol=1e-6)
        least = min(hdsa.minimize(full, result.decision, tolerance=3e-5).value, *(each for each, _ in history))
        more = "" if history[-1][0] <= value else "over "
        yield (
            f"{name} at {shift}: J/J* of the old optimum; after two runs; the rival's time to that, against ours",
            f"{history[0][0] / least:.3f}; {value / least:.4f}; {more}{history[-1][1] / seconds:.1f} times "
            f"({len(history)} values; ours took {result.cost_in_runs['online']:.1f} runs' time; J* = {least:.6g})",
        )


def against_pyadjoint(_bench):
    for name in LOOPS:
        yield from race(name)
