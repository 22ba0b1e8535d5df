"""Record a release's interface, and a small file of every kind that it stores.

Run it once for each release, in a checkout of that commit: python -m tests.promises.write_release FOLDER
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import hdsa_fe as hdsa
from hdsa_fe.cli.main import main
from tests.promises import cases, fires, interface
from tests.promises import cases_6e9f06b as later
from tests.promises.cases import OFFLINE, ONLINE, SURFACE, TRAINING_RUNS


def write_surrogates(folder):
    expected = {}
    for name, (make_problem, make_reduction) in cases.SURROGATES.items():
        problem = make_problem()
        surrogate = hdsa.train(problem, make_reduction(), None if name == "simplified_physics" else 10, OFFLINE)
        surrogate.save(folder / f"{name}.h5")
        expected[name] = {
            "prediction": problem.model.space.gather(surrogate.model.predict(np.array([0.6, 0.3]))).tolist(),
            "optimum": surrogate.optimum.decision.tolist(),
            "points": surrogate.points.tolist(),
        }
    return expected


def write_later_surrogates(folder):
    expected = {}
    for name, (make_problem, reduction, parameters) in later.SURROGATES.items():
        model = (problem := make_problem()).model
        surrogate = hdsa.train(problem, reduction(), 12, parameters)
        surrogate.save(folder / f"{name}.h5")
        prediction = surrogate.model.at(model, later.PREDICTED_AT).predict(np.linspace(0.3, 0.6, model.decisions.size))
        expected[name] = {"prediction": model.space.gather(prediction).tolist(), "points": surrogate.points.tolist()}
    return expected


def write_plans(home):
    """Write a plain result, one for members, and one that replans the first. Returns their decisions."""
    surrogate = hdsa.Surrogate.load(home / "surrogates/inference_over_a_range.h5", later.heated_rod())
    expected = {}
    replan = hdsa.Replan(home / "plans/plain", 0.25, [0.5])
    for name, parameters in (("plain", [0.7]), ("members", later.MEMBERS), ("replanned", replan)):
        result = surrogate.solve(parameters, 3)
        hdsa.write_report(result, home / "plans" / name, page=False)
        expected[name] = {"decision": result.decision.tolist(), "runs": len(result.lessons) + len(result.runs)}
    return expected


def write_later_campaigns(home):
    """Leave one in the middle of training over a range, and one for each kind of parameters after its first answers."""
    campaign = hdsa.Campaign(home / "campaigns/range", cases.wave())
    for request in campaign.ask_training(*later.RANGE_TRAINING):
        later.answer(campaign, request)
    campaign.ask_training(*later.RANGE_TRAINING)
    for name, (stored, parameters, budget) in later.online_phases(home / "plans/plain").items():
        campaign = hdsa.Campaign(home / "campaigns" / name, later.SURROGATES[stored][0]())
        surrogate = hdsa.Surrogate.load(home / "surrogates" / f"{stored}.h5", campaign.problem)
        for request in campaign.ask(surrogate, parameters, budget):
            later.answer(campaign, request)
        assert campaign.ask(surrogate, parameters, budget)


def write_stores(folder):
    for name, make_problem in cases.STORES.items():
        hdsa.train(make_problem(), SURFACE, TRAINING_RUNS, OFFLINE, store=folder / name).solve(
            ONLINE, store=folder / name
        )


def write_campaigns(folder):
    """Leave each campaign once in the middle of its training, and once in the middle of its online runs."""
    for name, make_problem in cases.CAMPAIGNS.items():
        campaign = hdsa.Campaign(folder / f"{name}_online", make_problem())
        requests = campaign.ask_training(SURFACE, 4, OFFLINE)
        for request in requests[:2]:
            cases.answer(campaign, request)
        shutil.copytree(campaign.folder, folder / f"{name}_training")
        for request in requests[2:]:
            cases.answer(campaign, request)
        surrogate = campaign.train(SURFACE, 4, OFFLINE)
        surrogate.save(campaign.folder / "surrogate.h5")
        cases.answer(campaign, campaign.ask(surrogate, ONLINE, 3)[0])
        campaign.ask(surrogate, ONLINE, 3)


def write_commands(folder):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        cases.write_inputs(Path())
        for problem in ("contaminant", "wildfire"):
            assert main(["run", problem, "--config", f"{problem}.toml", "--no-report", "--out", f"out/{problem}"]) == 0
            shutil.copytree(f"out/{problem}", folder / problem)
        burns = "--observations", "out/wildfire/synthetic_observations.geojson", "--ignition-time", "2026-07-01T12:00"
        assert main(["run", "wildfire", "--cell-size", "600", *burns, "--no-report", "--out", "out/observed"]) == 0
        shutil.copytree("out/observed", folder / "observed")
        assert main(["ask", "wildfire", "--config", "wildfire.toml", "--out", "campaign"]) == 0
        for request in sorted(Path("campaign/requests").iterdir())[:3]:
            fires.tell_fire(request)
        shutil.copytree("campaign", folder / "campaign")
        fires.ask_observed_fire("observed_campaign", burns[1], told=2)
        shutil.copytree("observed_campaign", folder / "observed_campaign")


if __name__ == "__main__":
    home = Path(sys.argv[1]).absolute()
    home.mkdir()
    names = interface.shown_names("docs")
    record = {
        "signatures": interface.signatures(names),
        "fields": interface.fields(names),
        "attributes": interface.attributes(names),
        "flags": {command: interface.flags(command) for command in interface.COMMANDS},
        "surrogates": write_surrogates(home / "surrogates"),
    }
    record["later_surrogates"] = write_later_surrogates(home / "surrogates")
    record["plans"] = write_plans(home)
    write_later_campaigns(home)
    write_stores(home / "stores")
    write_campaigns(home / "campaigns")
    write_commands(home / "commands")
    (home / "release.json").write_text(json.dumps(record) + "\n")
