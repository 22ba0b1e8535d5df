"""Time and memory as the problem and the number of ranks grow. Each case is a process of worker.py."""

import json
from pathlib import Path

from timing import process

HERE = Path(__file__).parent
#: An edge length that gives ten times the nodes of the shipped mesh.
FINE = 0.0034


def _case(ranks=1, **settings):
    return json.loads(process(HERE / "worker.py", json.dumps(settings), ranks=ranks)[2][-1])


def _describe(case, base):
    other = case["online"] - case["online_fom"]
    return (
        f"time {case['seconds']:.3g} s (×{case['seconds'] / base['seconds']:.2g}), "
        f"peak {case['peak']:.2g} GB (×{case['peak'] / base['peak']:.2g}), "
        f"mesh-sized {case['grown']:.2g} GB (×{case['grown'] / base['grown']:.2g}), "
        f"other online work {other:.2g} s over full run {case['online_fom']:.2g} s = {other / case['online_fom']:.2g}"
    )


def ensemble(bench):
    # The two alternate, so that a drift in the machine's speed falls on both.
    pairs = [[_case(ranks, problem="ensemble") for ranks in (1, 2)] for _ in range(3)]
    for runs in pairs[0][0]:
        gains = sorted(alone[runs] / together[runs] for alone, together in pairs)
        spread = f"{gains[0]:.3g} to {gains[2]:.3g}"
        yield f"{runs} training runs, two groups against one rank", f"{gains[1]:.3g} times faster ({spread})"


def contaminant(bench):
    process(HERE.parent / "make_mesh.py", "--out", mesh := bench.folder / "fine.msh", "--size", FINE)
    base = _case(problem="contaminant")
    yield f"{base['unknowns'] // 2} nodes, 100 steps", _describe(base, base)
    fine = _case(problem="contaminant", mesh=str(mesh))
    yield f"{fine['unknowns'] // 2} nodes", _describe(fine, base)
    yield "the same on two ranks, against one", _describe(_case(2, problem="contaminant", mesh=str(mesh)), fine)
    yield "1000 steps, 101 outputs", _describe(_case(problem="contaminant", physics={"substeps": 10}), base)
    yield (
        "1000 steps, 1001 outputs and 1000 knots",
        _describe(_case(problem="contaminant", physics={"steps": 1000}), base),
    )


def wildfire(bench):
    """Eight training runs of three hours stand for the 64 of eight, at both sizes."""
    short = {"problem": "wildfire", "training_runs": 8, "physics": {"hours": 3}}
    cases = [short | {"landscape": {"cell_size": cell}} for cell in (60, 19)]
    base, fine = _case(**cases[0]), _case(**cases[1])
    yield f"{base['unknowns']} cells", _describe(base, base)
    yield f"{fine['unknowns']} cells", _describe(fine, base)
    yield "the same on two ranks, against one", _describe(_case(2, **cases[1]), fine)


def field(bench):
    alone, together = (_case(ranks, problem="field") for ranks in (1, 2))
    yield f"a Field of {alone['unknowns']} entries", _describe(alone, alone)
    yield "the same on two ranks, against one", _describe(together, alone)
