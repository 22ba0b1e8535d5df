"""A program written against a release keeps working, and what it stored still opens.

Each folder beside this file was written by the commit that it is named after, and must never be written again.
"""

import contextlib
import dataclasses
import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.applications import wildfire
from hdsa_fe.cli.main import main
from tests.helpers import WORLD, warns
from tests.promises import cases, fires, interface
from tests.promises import cases_6e9f06b as later
from tests.promises.cases import OFFLINE, ONLINE, SURFACE, TRAINING_RUNS

RELEASES = FIRST, SECOND = [Path(__file__).with_name(name) for name in ("d06656c", "6e9f06b")]
RECORDS = {release: json.loads((release / "release.json").read_text()) for release in RELEASES}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def copied(source, folder):
    if WORLD.rank == 0:
        shutil.copytree(source, folder / "copy")
    WORLD.barrier()
    return folder / "copy"


@functools.cache
def stored(name):
    return hdsa.Surrogate.load(SECOND / "surrogates" / f"{name}.h5", later.SURROGATES[name][0]())


def broken_calls(released, current):
    """Return the arguments through which a call that fitted the released signature could fail now."""
    now = {name: (place, kind, optional) for place, (name, kind, optional) in enumerate(current)}
    broken = []
    for place, (name, kind, optional) in enumerate(released):
        if name not in now:
            broken.append(name)
            continue
        new_place, new_kind, new_optional = now.pop(name)
        moved = kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind)
        if moved or (optional and not new_optional):
            broken.append(name)
    return broken + [name for name, (_, kind, optional) in now.items() if not (optional or kind.startswith("VAR_"))]


def test_the_comparison_of_signatures_tells_breaks_from_additions():
    released = interface.arguments(lambda a, b=1, *, c=2: None)
    assert not broken_calls(released, interface.arguments(lambda a=0, b=1, d=3, *, e=4, c=2: None))
    for changed in (lambda a, d=3, b=1, *, c=2: None, lambda a, b, *, c=2: None, lambda a, b=1, *, c=2, d: None):
        assert broken_calls(released, interface.arguments(changed))


def test_every_released_call_still_fits(release):
    record = RECORDS[release]
    broken = {
        name: broken_calls(released or [], interface.arguments(interface.find(name)) or [])
        for name, released in record["signatures"].items()
    }
    assert not {name: arguments for name, arguments in broken.items() if arguments}
    for name, released in record["fields"].items():
        assert set(released) <= {field.name for field in dataclasses.fields(interface.find(name))}, name


def test_the_released_attributes_are_still_there():
    problem = later.source()
    instances = {
        "Box": later.BOX,
        "Members": later.MEMBERS,
        "Uncertain": later.UNCERTAIN,
        "Field": problem.model.decisions,
        "FullModel": problem.model,
        "StateSpace": problem.model.space,
        "TransientModel": cases.rod().model,
        "Sensors": hdsa.Sensors(problem.model, [[0.5, 0.5]], [1.0], 0.1),
        "ReducedProblem": hdsa.ReducedProblem(stored("field_projection").model, problem.objective),
        "wildfire.Grid": wildfire.Grid(wildfire.caldera(600)),
    }
    pairs = [name.rpartition(".")[::2] for name in RECORDS[SECOND]["attributes"]]
    assert not [(owner, member) for owner, member in pairs if not hasattr(instances[owner], member)]


def test_the_first_release_s_methods_that_the_manual_hides_still_work():
    model = cases.rod().model
    assert len(model.bcs(0.5)) == 1 and model.initial(model.inputs) == 0 and not model.initial_row().any()
    assert [model.extrapolation(step) for step in (0, 1)] == pytest.approx([0, 0.5])
    grid = wildfire.Grid(wildfire.caldera(600))
    inner = np.flatnonzero((grid.centres > grid.centres.min(axis=0)).all(axis=1))
    assert grid.differences(grid.centres @ [1, 3], axes=[1], cells=inner)[0, 0] == pytest.approx(3 * 600)


def test_the_released_flags_are_still_there(release):
    for command, released in RECORDS[release]["flags"].items():
        assert set(released) <= set(interface.flags(command)), command


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.SURROGATES)
def test_a_released_surrogate_predicts_the_same_and_solves(release, folder, name):
    make_problem, make_reduction = cases.SURROGATES[name]
    problem, expected = make_problem(), RECORDS[release]["surrogates"][name]
    reduction = make_reduction() if name == "simplified_physics" else None
    released = hdsa.Surrogate.load(release / "surrogates" / f"{name}.h5", problem, reduction)
    released.save(folder / "again.h5")
    for surrogate in (released, hdsa.Surrogate.load(folder / "again.h5", problem, reduction)):
        prediction = problem.model.space.gather(surrogate.model.predict(np.array([0.6, 0.3])))
        assert np.allclose(prediction, expected["prediction"], rtol=1e-8, atol=1e-10)
        assert surrogate.optimum.decision.tolist() == expected["optimum"]
        assert surrogate.points.tolist() == expected["points"] and surrogate.record["runs"] == len(surrogate.points)
    result = released.solve(ONLINE, 3).validate()
    assert result.objective_value < result.rom_objective_value


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.STORES)
def test_a_released_store_spares_its_training_runs(release, folder, name):
    store, problem = copied(release / f"stores/{name}", folder), cases.STORES[name]()
    resumed = hdsa.train(problem, SURFACE, TRAINING_RUNS, OFFLINE, store=store)
    assert problem.model.calls == 0 and resumed.record["reused"] == TRAINING_RUNS
    fresh = hdsa.train(problem, SURFACE, TRAINING_RUNS, OFFLINE)
    assert np.allclose(resumed.model.predict(np.ones(2)), fresh.model.predict(np.ones(2)), atol=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.CAMPAIGNS)
def test_a_released_campaign_goes_on_with_its_training(release, folder, name):
    campaign = hdsa.Campaign(copied(release / f"campaigns/{name}_training", folder), cases.CAMPAIGNS[name]())
    posted = sorted(path.name for path in (campaign.folder / "requests").iterdir())
    requests = campaign.ask_training(SURFACE, 4, OFFLINE)
    assert [request.name for request in requests] == posted[2:]
    for request in requests:
        cases.answer(campaign, request)
    trained = campaign.train(SURFACE, 4, OFFLINE)
    released = hdsa.Surrogate.load(release / f"campaigns/{name}_online/surrogate.h5", campaign.problem)
    assert np.allclose(trained.model.predict(np.ones(2)), released.model.predict(np.ones(2)), atol=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.CAMPAIGNS)
def test_a_released_campaign_goes_on_with_its_online_runs(release, folder, name):
    campaign = hdsa.Campaign(copied(release / f"campaigns/{name}_online", folder), cases.CAMPAIGNS[name]())
    surrogate = hdsa.Surrogate.load(campaign.folder / "surrogate.h5", campaign.problem)
    (waiting,) = campaign.folder.glob("requests/online-001-*")
    assert len(campaign.result(surrogate, ONLINE).runs) == 1
    (request,) = campaign.ask(surrogate, ONLINE, 3)
    assert request.name == waiting.name
    cases.answer(campaign, request)
    assert len(campaign.result(surrogate, ONLINE).runs) == 2


@pytest.mark.parametrize("problem", ["contaminant", "wildfire"])
def test_a_released_output_folder_solves_and_keeps_its_keys(release, folder, problem):
    out = copied(release / f"commands/{problem}", folder)
    released = json.loads((out / "summary.json").read_text())
    assert main(["solve", str(out), "--validate", "--no-report"]) == 0
    current = json.loads((out / "summary.json").read_text())
    assert set(interface.keys(released)) <= set(interface.keys(current))
    assert np.allclose(current["decision"]["rom"], released["decision"]["rom"], rtol=1e-3, atol=0.05)
    # A fire's objective is shown in metres, and the paper's measure of the same run is not.
    measure = "objective" if problem == "contaminant" else "relative_misfit"
    assert current[measure]["rom"] == pytest.approx(released[measure]["rom"], rel=0.01)


@pytest.mark.parametrize("problem", ["contaminant", "wildfire"])
def test_a_released_output_folder_trains_without_a_run(release, folder, capsys, problem):
    out = copied(release / f"commands/{problem}", folder)
    cases.write_inputs(folder)
    runs = json.loads((out / "summary.json").read_text())["fom_runs"]["offline"]
    assert main(["train", problem, "--config", str(folder / f"{problem}.toml"), "--out", str(out)]) == 0
    assert f"{runs}, of which {runs} were found finished" in capsys.readouterr().out


def test_a_released_campaign_of_the_command_line_lists_only_what_is_missing(release, folder, capsys):
    out = copied(release / "commands/campaign", folder)
    posted = sorted(path.name for path in (out / "requests").iterdir())
    assert main(["ask", str(out)]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.startswith("training-")]
    assert listed == posted[3:]


@pytest.mark.parallel
@pytest.mark.parametrize("name", later.SURROGATES)
def test_a_released_projection_or_surrogate_over_a_range_predicts_the_same_and_solves(folder, name):
    released, expected = stored(name), RECORDS[SECOND]["later_surrogates"][name]
    released.save(folder / "again.h5")
    model = released.problem.model
    for surrogate in (released, hdsa.Surrogate.load(folder / "again.h5", released.problem)):
        prediction = surrogate.model.at(model, later.PREDICTED_AT).predict(np.linspace(0.3, 0.6, model.decisions.size))
        assert np.allclose(model.space.gather(prediction), expected["prediction"], rtol=1e-6, atol=1e-8)
        assert surrogate.points.tolist() == expected["points"]
    result = released.solve([ONLINE], 3).validate()
    assert result.objective_value <= result.rom_objective_value


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["plain", "members", "replanned"])
def test_a_released_plan_is_continued_with_its_runs(name):
    expected, replan = RECORDS[SECOND]["plans"][name], hdsa.Replan(SECOND / "plans" / name, later.SHIFT, [1.1])
    with warns("their mean") if name == "members" else contextlib.nullcontext():
        result = stored("inference_over_a_range").solve(replan, 0)
    assert result.decision[:3].tolist() == expected["decision"][:3] and len(result.lessons) == min(expected["runs"], 4)


def test_the_released_keys_of_a_result_for_members_are_still_there():
    released = json.loads((SECOND / "plans/members/summary.json").read_text())
    current = stored("inference_over_a_range").solve(later.MEMBERS, 3).summary()
    assert set(interface.keys(released)) - {"format_version"} <= set(interface.keys(current))


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["members", "uncertain", "replan"])
def test_a_released_campaign_goes_on_with_any_kind_of_parameters(folder, name):
    kind, parameters, budget = later.online_phases(SECOND / "plans/plain")[name]
    surrogate = stored(kind)
    campaign = hdsa.Campaign(copied(SECOND / "campaigns" / name, folder), surrogate.problem)
    posted = sorted(path.name for path in (SECOND / "campaigns" / name / "requests").iterdir())
    told = len(campaign.result(surrogate, parameters).runs)
    requests = campaign.ask(surrogate, parameters, budget)
    assert told == len(posted) // 2 and [request.name for request in requests] == posted[told:]
    for request in requests:
        later.answer(campaign, request)
    assert len(campaign.result(surrogate, parameters).runs) == len(posted)


@pytest.mark.parallel
def test_a_released_campaign_goes_on_with_its_training_over_a_range(folder):
    campaign = hdsa.Campaign(copied(SECOND / "campaigns/range", folder), cases.wave())
    posted = sorted(path.name for path in (SECOND / "campaigns/range/requests").iterdir())
    assert [request.name for request in campaign.ask_training(*later.RANGE_TRAINING)] == posted[4:]
    while requests := campaign.ask_training(*later.RANGE_TRAINING):
        later.answer(campaign, requests[0])
    assert campaign.train(*later.RANGE_TRAINING).record["runs"] == 8


def test_a_released_folder_of_an_observed_fire_solves_and_keeps_its_keys(folder):
    out, burns = copied(SECOND / "commands/observed", folder), "commands/wildfire/synthetic_observations.geojson"
    released = json.loads((out / "summary.json").read_text())
    given = "--observations", str(SECOND / burns), "--ignition-time", "2026-07-01T12:00"
    assert main(["solve", str(out), *given, "--validate", "--no-report"]) == 0
    current = json.loads((out / "summary.json").read_text())
    assert set(interface.keys(released)) <= set(interface.keys(current))
    truth = np.array(json.loads((SECOND / "commands/wildfire/summary.json").read_text())["truth"])
    before, after = (np.linalg.norm(each["decision"]["updated"] - truth) for each in (released, current))
    assert after <= before
    for key in ("reduction", "laplace", "members", "basis_sizes", "warnings"):
        assert current[key] == released[key]


def test_a_released_campaign_for_an_observed_fire_goes_on_with_its_runs(folder, capsys):
    out = copied(SECOND / "commands/observed_campaign", folder)
    burns = SECOND / "commands/wildfire/synthetic_observations.geojson"
    ask = ["ask", str(out), "--observations", str(burns), "--ignition-time", "2026-07-01T12:00", "--fom-runs", "4"]
    released = sorted((out / "requests").iterdir())
    assert main(ask) == 0 and released[-1].name in capsys.readouterr().out
    fires.tell_fire(released[-1])
    assert main(ask) == 0
    (new,) = set((out / "requests").iterdir()) - set(released)
    fires.tell_fire(new)
    assert main(ask) == 0 and json.loads((out / "summary.json").read_text())["fom_runs"]["online"] == 4
