"""A program written against a release keeps working, and what it stored still opens.

Each folder beside this file was written by the commit that it is named after, and must never be written again.
"""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.cli.main import main
from tests.helpers import WORLD
from tests.promises import cases, interface
from tests.promises.cases import OFFLINE, ONLINE, SURFACE, TRAINING_RUNS

RELEASE = Path(__file__).with_name("d06656c")
RECORD = json.loads((RELEASE / "release.json").read_text())


def copied(name, folder):
    if WORLD.rank == 0:
        shutil.copytree(RELEASE / name, folder / "copy")
    WORLD.barrier()
    return folder / "copy"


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


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_a_released_call_still_fits(name):
    item, released = interface.find(name), RECORD["signatures"][name]
    assert not broken_calls(released or [], interface.arguments(item) or [])
    if name in RECORD["fields"]:
        assert set(RECORD["fields"][name]) <= {field.name for field in dataclasses.fields(item)}


@pytest.mark.parametrize("command", RECORD["flags"])
def test_the_released_flags_are_still_there(command):
    assert set(RECORD["flags"][command]) <= set(interface.flags(command))


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.SURROGATES)
def test_a_released_surrogate_predicts_the_same_and_solves(folder, name):
    make_problem, make_reduction = cases.SURROGATES[name]
    problem, expected = make_problem(), RECORD["surrogates"][name]
    reduction = make_reduction() if name == "simplified_physics" else None
    released = hdsa.Surrogate.load(RELEASE / "surrogates" / f"{name}.h5", problem, reduction)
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
def test_a_released_store_spares_its_training_runs(folder, name):
    store, problem = copied(f"stores/{name}", folder), cases.STORES[name]()
    resumed = hdsa.train(problem, SURFACE, TRAINING_RUNS, OFFLINE, store=store)
    assert problem.model.calls == 0 and resumed.record["reused"] == TRAINING_RUNS
    fresh = hdsa.train(problem, SURFACE, TRAINING_RUNS, OFFLINE)
    assert np.allclose(resumed.model.predict(np.ones(2)), fresh.model.predict(np.ones(2)), atol=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.CAMPAIGNS)
def test_a_released_campaign_goes_on_with_its_training(folder, name):
    campaign = hdsa.Campaign(copied(f"campaigns/{name}_training", folder), cases.CAMPAIGNS[name]())
    posted = sorted(path.name for path in (campaign.folder / "requests").iterdir())
    requests = campaign.ask_training(SURFACE, 4, OFFLINE)
    assert [request.name for request in requests] == posted[2:]
    for request in requests:
        cases.answer(campaign, request)
    trained = campaign.train(SURFACE, 4, OFFLINE)
    released = hdsa.Surrogate.load(RELEASE / f"campaigns/{name}_online/surrogate.h5", campaign.problem)
    assert np.allclose(trained.model.predict(np.ones(2)), released.model.predict(np.ones(2)), atol=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("name", cases.CAMPAIGNS)
def test_a_released_campaign_goes_on_with_its_online_runs(folder, name):
    campaign = hdsa.Campaign(copied(f"campaigns/{name}_online", folder), cases.CAMPAIGNS[name]())
    surrogate = hdsa.Surrogate.load(campaign.folder / "surrogate.h5", campaign.problem)
    (waiting,) = campaign.folder.glob("requests/online-001-*")
    assert len(campaign.result(surrogate, ONLINE).runs) == 1
    (request,) = campaign.ask(surrogate, ONLINE, 3)
    assert request.name == waiting.name
    cases.answer(campaign, request)
    assert len(campaign.result(surrogate, ONLINE).runs) == 2


@pytest.mark.parametrize("problem", ["contaminant", "wildfire"])
def test_a_released_output_folder_solves_and_keeps_its_keys(folder, problem):
    out = copied(f"commands/{problem}", folder)
    released = json.loads((out / "summary.json").read_text())
    assert main(["solve", str(out), "--validate", "--no-report"]) == 0
    current = json.loads((out / "summary.json").read_text())
    assert set(interface.keys(released)) <= set(interface.keys(current))
    assert np.allclose(current["decision"]["rom"], released["decision"]["rom"], rtol=1e-3, atol=0.05)
    # A fire's objective is shown in metres, and the paper's measure of the same run is not.
    measure = "objective" if problem == "contaminant" else "relative_misfit"
    assert current[measure]["rom"] == pytest.approx(released[measure]["rom"], rel=0.01)


@pytest.mark.parametrize("problem", ["contaminant", "wildfire"])
def test_a_released_output_folder_trains_without_a_run(folder, capsys, problem):
    out = copied(f"commands/{problem}", folder)
    cases.write_inputs(folder)
    runs = json.loads((out / "summary.json").read_text())["fom_runs"]["offline"]
    assert main(["train", problem, "--config", str(folder / f"{problem}.toml"), "--out", str(out)]) == 0
    assert f"{runs}, of which {runs} were found finished" in capsys.readouterr().out


def test_a_released_campaign_of_the_command_line_lists_only_what_is_missing(folder, capsys):
    out = copied("commands/campaign", folder)
    posted = sorted(path.name for path in (out / "requests").iterdir())
    assert main(["ask", str(out)]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.startswith("training-")]
    assert listed == posted[3:]
