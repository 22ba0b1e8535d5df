"""Stored runs, surrogates and optima are used only while they hold."""

import datetime
import re
import socket
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.errors import on_root
from hdsa_fe.files.runs import read_run, write_run
from hdsa_fe.files.storage import Archive
from tests.helpers import WORLD, array_model, warns

pytestmark = pytest.mark.parallel
PLANE, X = hdsa.ResponseSurface(1), np.linspace(0, 1, 6)


def calls(model, folder, **options):
    before = model.calls
    hdsa.train(hdsa.Problem(model), PLANE, 4, store=folder, **options)
    return model.calls - before


def rod(mesh=None, wall=None):
    space = fd.FunctionSpace(mesh or fd.UnitSquareMesh(4, 4), "CG", 1)
    return hdsa.SteadyModel(
        space,
        lambda u, v, z: (fd.dot(fd.grad(u), fd.grad(v)) + (u - z[0]) * v) * fd.dx,
        hdsa.Vector(1, (-3, 3)),
        bcs=fd.DirichletBC(space, 0 if wall is None else wall, 1),
        parameters=wall,
    )


def test_a_store_tells_a_wall_at_plus_one_from_one_at_minus_one(folder):
    model = rod(wall=fd.Constant(0.0))
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, regularization=1e-2)), PLANE, 4, 0.0)
    warm = surrogate.solve(1.0, store=folder)
    with warns("these have changed: parameters; boundary conditions"):
        cold = surrogate.solve(-1.0, store=folder)
    assert cold.fom_runs["reused"] == 0 and cold.decision == pytest.approx(-warm.decision, rel=1e-3)
    assert surrogate.solve(1.0, store=folder).fom_runs["reused"] == 1


def test_a_stored_run_that_does_not_solve_the_equations_is_made_again(folder):
    model = rod()
    assert calls(model, folder) == 4
    path = min(folder.glob("*.h5"))
    archive = Archive.open(path, "run", WORLD)
    write_run(path, model.space, archive.arrays["decision"], 1.01 * read_run(path, model.space), archive.metadata)
    with warns("do not solve today's equations"):
        assert calls(model, folder) == 1
    assert calls(model, folder) == 0


def test_a_file_that_the_function_reads_counts(folder):
    name = str(folder / "factor.txt")
    model = array_model(lambda z, p: np.loadtxt(name) * (z[0] + z[1] * X))
    on_root(WORLD, np.savetxt, name, [2.0])
    assert [calls(model, folder), calls(model, folder)] == [4, 0]
    on_root(WORLD, np.savetxt, name, [3.0])
    with warns("factor.txt has changed"):
        assert calls(model, folder) == 4


def test_what_cannot_be_seen_is_never_taken_as_unchanged(folder):
    first, second = socket.socketpair()
    with first, second:
        model = array_model(lambda z, p: (first.fileno() > 0) * (z[0] + z[1] * X))
        assert calls(model, folder) == 4
        with warns("socket"):
            assert calls(model, folder) == 4
        with pytest.raises(hdsa.InputError, match="cannot tell whether it has changed"):
            hdsa.Campaign(folder, hdsa.Problem(model)).ask_training(PLANE, 4)


def test_a_campaign_with_a_date_among_its_settings_ends(folder):
    def campaign(day):
        settings = {"weather": datetime.date(2026, 7, day), "names": re.compile("a+"), "seed": np.random.default_rng(0)}
        model = hdsa.ArrayModel(None, hdsa.StateSpace.from_arrays(4), hdsa.Vector(2, (0, 1)), settings)
        return hdsa.Campaign(folder, hdsa.Problem(model))

    for request in campaign(1).ask_training(PLANE, 4):
        campaign(1).tell(request.name, np.tile(request.decision, 2))
    assert campaign(1).ask_training(PLANE, 4) == []
    with warns("these have changed: settings"):
        assert len(campaign(2).ask_training(PLANE, 4)) == 4


def test_a_surrogate_means_the_same_under_other_bounds(folder):
    def problem(bounds):
        model = array_model(lambda z, p: z[0] + z[1] * X, decisions=hdsa.Vector(2, bounds))
        return hdsa.Problem(model, hdsa.Tracking(model, model.space.scatter((1 + 0.5 * X)[None])))

    hdsa.train(problem((-3, 3)), PLANE, 6).save(folder / "s.h5")
    assert hdsa.Surrogate.load(folder / "s.h5", problem((0, 2))).solve().rom_decision == pytest.approx(
        [1, 0.5], abs=1e-3
    )
    assert hdsa.Surrogate.load(folder / "s.h5", problem((2, 3))).solve().rom_decision == pytest.approx([2, 2])


def test_a_surrogate_of_a_moved_mesh_or_of_other_triangles_is_refused(folder):
    hdsa.train(hdsa.Problem(rod()), PLANE, 4).save(folder / "s.h5")
    for mesh in (fd.RectangleMesh(4, 4, 6, 6, originX=5, originY=5), fd.UnitSquareMesh(4, 4, diagonal="right")):
        with pytest.raises(hdsa.InputError, match="another mesh"):
            hdsa.Surrogate.load(folder / "s.h5", hdsa.Problem(rod(mesh)))


def test_an_objective_that_looks_at_another_time_gets_its_own_optimum():
    times = np.linspace(0, 1, 11)
    model = array_model(lambda z, p: np.outer(times, z[0] + z[1] * X), times=times, decisions=hdsa.Vector(2, (-6, 6)))
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.0, times=[1.0])), PLANE, 6)
    early = hdsa.Tracking(model, 1.0, times=[0.2])
    assert surrogate.solve(objective=early).rom_decision == pytest.approx([5, 0], abs=1e-3)
    assert replace(surrogate, problem=hdsa.Problem(model, early)).solve().rom_decision == pytest.approx(
        [5, 0], abs=1e-3
    )


def test_an_objective_that_is_wrongly_called_quadratic_is_refused():
    class Quartic(hdsa.Tracking):
        def densities(self, states, samples):
            return super().densities(states, samples) ** 2

    model = array_model(lambda z, p: z[0] + z[1] * X)
    with pytest.raises(hdsa.InputError, match="is not quadratic"):
        hdsa.train(hdsa.Problem(model, Quartic(model, 1.0)), PLANE, 4)


def failing_once(turn):
    made = []

    def function(z, parameters):
        made.append(z)
        if len(made) == turn:
            raise hdsa.DivergenceError("it diverges")
        return (1 + parameters[0]) * np.sin(z[0] + z[1] * X) + parameters[0] * X

    model = array_model(function)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.3))


def test_a_run_that_diverges_costs_no_other():
    with warns("1 of 8 training runs failed"):
        assert len(hdsa.train(failing_once(3), PLANE, 8, [0.0]).points) == 7
    with warns("an online run failed"):
        result = hdsa.train(failing_once(12), PLANE, 8, [0.0]).solve([0.5], 4, method=hdsa.Method(batch=2))
    assert [np.isfinite(run.value) for run in result.runs] == [True, True, True, False]
