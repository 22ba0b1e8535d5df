"""The unit U: the contaminant problem solved as a Firedrake tutorial would."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from hdsa_fe.applications.contaminant.physics import ContaminantModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import get_row


def textbook_solve(model: ContaminantModel, rates: Array, wind: Array, steps: int | None = None) -> Array:
    """Take Crank-Nicolson steps with a default `NonlinearVariationalSolver`; only the data come from the model."""
    model.set_parameters(np.asarray(wind, dtype=float))
    physics, times = model.physics, model.space.times
    old = model.function(model.evolution.initial_row())
    new, test = old.copy(deepcopy=True), fd.TestFunction(model.function_space)
    injection = fd.Constant(np.zeros(len(model.injectors)))

    def terms(u: fd.Function) -> fd.Form:
        return sum(
            physics.diffusion[k] * fd.dot(fd.grad(u[k]), fd.grad(test[k])) * fd.dx
            + (fd.dot(model.wind, fd.grad(u[k])) + physics.reaction * u[0] * u[1]) * test[k] * fd.dx
            for k in range(2)
        )

    form = fd.inner(new - old, test) / float(times[1]) * fd.dx + 0.5 * (terms(new) + terms(old))
    form -= fd.dot(injection, model.sources) * test[1] * fd.dx
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, new))
    rows = [get_row(old)]
    for values in (model.decisions.interpolation((times[1:] + times[:-1]) / 2) @ rates)[:steps]:
        injection.assign(values)
        solver.solve()
        old.assign(new)
        rows.append(get_row(new))
    return np.array(rows)
