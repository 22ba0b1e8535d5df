"""Score the decision that needs no run when the contaminant's forms are hidden, as an outside simulator's are.

The true optima come from the folder of `hdsa-fe study contaminant` over the same range and mesh.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

import hdsa_fe as hdsa
from hdsa_fe.cli.loading import build, given_settings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--config", type=Path, required=True, help="with training_wind_range")
parser.add_argument("--study", type=Path, required=True, help="that folder")
parser.add_argument("--runs", type=int, default=40)
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
arguments = parser.parse_args()
del sys.argv[1:]  # PETSc would read them
application = build("contaminant", given_settings("contaminant", arguments))
model = application.problem.model
hidden = hdsa.ArrayModel(lambda z, wind: model.space.gather(model.solve(z, wind)), model.space, model.decisions)
cost = application.settings.physics.injection_cost
problem = hdsa.Problem(hidden, hdsa.Tracking(hidden, weight=model.zone, field="contaminant", regularization=cost))
pieces = [json.loads(path.read_text()) for path in sorted((arguments.study / "pieces").iterdir())]
for seed in arguments.seeds:
    surrogate = hdsa.train(problem, None, arguments.runs, application.training_spread(), seed=seed)
    print(f"seed {seed}: {surrogate.choice}")
    for best in (piece for piece in pieces if "wind" in piece):
        result = surrogate.solve(best["wind"], fom_runs=0).validate()
        spread = result.distribution
        inside = np.abs(spread.coordinates(np.array(best["decision"]))) <= 1.96 * np.sqrt(np.diag(spread.covariance))
        print(
            f"  {best['wind']}: J/J* {result.objective_value / best['value']:.3f}, inside {inside.mean():.0%}",
            flush=True,
        )
