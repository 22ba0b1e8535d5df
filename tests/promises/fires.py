"""A wildfire's campaigns, through the command line."""

import json
from pathlib import Path

import numpy as np

from hdsa_fe.applications import wildfire
from hdsa_fe.cli.main import main
from tests.promises import cases


def tell_fire(request):
    """Answer the request in a folder of a wildfire's campaign."""
    model = wildfire.FireModel(wildfire.Grid(wildfire.caldera(600)), wildfire.FirePhysics(hours=3))
    given, campaign = json.loads((request / "input.json").read_text()), request.parents[1]
    file = campaign.parent / "told.npy"
    np.save(file, model.space.gather(model.solve(given["decision"], given["parameters"])))
    assert main(["tell", str(campaign), request.name, str(file)]) == 0


def ask_observed_fire(out, burns, told):
    """Begin a campaign, and leave the request after the told ones open."""
    Path("observed.toml").write_text(cases.WILDFIRE.replace("training_runs = 6", "training_runs = 0"))
    given = "--observations", burns, "--ignition-time", "2026-07-01T12:00", "--fom-runs", "4"
    assert main(["ask", "wildfire", "--config", "observed.toml", *given, "--out", out]) == 0
    for _ in range(told):
        tell_fire(max(Path(out, "requests").iterdir()))
        assert main(["ask", out, *given]) == 0
