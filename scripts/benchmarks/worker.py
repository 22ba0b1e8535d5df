"""Run one case of the growth benchmark, given as JSON settings, and print its measurements as JSON."""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import hdsa_fe as hdsa

# isort: split
import firedrake as fd
import numpy as np
from timing import peak, timed

from hdsa_fe.cli.loading import WORLD, application_class, build
from hdsa_fe.files.settings import checked
from hdsa_fe.workflow.runs import Runner


def training_runs():
    application = build("contaminant", {}, groups=WORLD.size)
    points = application.model.decisions.design(6, np.random.default_rng(0))

    def run(count):
        with tempfile.TemporaryDirectory() as folder:
            runner = Runner(application.problem, application.training_parameters, WORLD.bcast(folder))
            return timed(lambda: runner.attempt(points[:count], keep=False))[0]

    # The median passes over the first repeat, which compiles the kernels.
    return {count: np.median([run(count) for _ in range(3)]) for count in (6, 5)}


def application_phases(name, given):
    application = build(name, checked(given, type(application_class(name).presets["default"]), Path.cwd()))
    surrogate = application.train()
    return surrogate, application.solve(surrogate)


def both_phases(name, given):
    run = partial(field_control, 30) if name == "field" else partial(application_phases, name, given)
    if name == "field":
        field_control(7)  # the kernels and libraries are not of mesh size
    else:
        application_class(name)
    if name == "wildfire":
        import torch.optim  # noqa: F401
    before = peak()
    seconds, (_, result) = timed(run)
    memory = {"peak": peak(), "grown": peak() - before}
    return {"seconds": seconds, "unknowns": result.objective.space.size} | memory | result.seconds


def field_control(cells):
    """A source in a cube, with a coarser cube as the reduced model."""

    def heated(cells):
        space = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells), cells), "CG", 1)

        def residual(u, v, z):
            return (0.1 * fd.dot(fd.grad(u), fd.grad(v)) + (u.dx(0) + u - z) * v) * fd.dx(degree=2)

        return hdsa.SteadyModel(space, residual, hdsa.Field(space, (0, 10)), bcs=fd.DirichletBC(space, 0, 1))

    model = heated(cells)
    objective = hdsa.Tracking(model, 1.0, regularization=1e-2)
    surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.SimplifiedPhysics(heated(6)))
    return surrogate, surrogate.solve(method=hdsa.Method(modes=8))


case = json.loads(sys.argv[1])
problem = case.pop("problem")
measurements = training_runs() if problem == "ensemble" else both_phases(problem, case)
if WORLD.rank == 0:
    print(json.dumps(measurements))
