"""Solve one problem on however many ranks there are, and print the answers. Arguments: FOLDER GROUPS."""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from tests.helpers import REACTION, WIND, WORLD, reaction_problem

folder, groups = Path(sys.argv[1]), int(sys.argv[2])
ensemble = fd.Ensemble(WORLD, WORLD.size // groups) if groups > 1 else None
comm = WORLD if ensemble is None else ensemble.comm

# The last rank owns two of the 200 cells.
sizes = [len(part) for part in np.array_split(range(198), comm.size - 1)] + [2] if comm.size > 1 else None
partition = (sizes, list(range(200))) if comm.rank == 0 else ([0] * comm.size, [])
mesh = fd.UnitSquareMesh(10, 10, comm=comm, distribution_parameters={"partition": partition} if sizes else None)
problem = reaction_problem(mesh=mesh, ensemble=ensemble)

surrogate = hdsa.train(problem, REACTION, 5)
calls = problem.across.allreduce(problem.model.calls)
if not WORLD.bcast((folder / "first.h5").exists()):
    surrogate.save(folder / "first.h5")
result = surrogate.solve(WIND, 2, method=hdsa.Method(batch=2), store=folder / f"runs{WORLD.size}").validate()
result.report(folder / f"report{WORLD.size}")
loaded = hdsa.Surrogate.load(folder / "first.h5", problem).solve(WIND, store=folder / "runs").validate()

solve = problem.model._solve
problem.model._solve = lambda *given: solve(*given) * (np.nan if comm.rank == comm.size - 1 else 1)
with pytest.raises(hdsa.InputError, match="NaN"):
    hdsa.train(problem, REACTION, 5)

if WORLD.rank == 0:
    answers = [calls, result.objective_value, loaded.objective_value]
    print(json.dumps({"answers": answers, "spread": result.samples(20).std()}))
