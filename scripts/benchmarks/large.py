"""problems/reservoir_3d.py at two sizes, on one rank and on two. Each case is a process of resident.py."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hdsa_fe.fom.processes import child_environment

#: The cases take so many turns, so that a drift in the machine's speed falls on all.
TURNS = 3


class Case:
    def __init__(self, stack, unknowns, ranks=1):
        launcher, script = ["mpiexec", "-n", str(ranks)] * (ranks > 1), Path(__file__).with_name("resident.py")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": child_environment()}
        self.process = stack.enter_context(
            subprocess.Popen([*launcher, sys.executable, script, str(unknowns)], **pipes)
        )
        stack.callback(self.process.stdin.close)

    def send(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)

    def answer(self):
        return json.loads(next(line for line in self.process.stdout if line.startswith("{")))

    def ask(self, *request):
        self.send(*request)
        return self.answer()


def _mean(turns, key):
    return float(np.mean([turn[key] for turn in turns]))


def _gains(alone, others, key, factor=1):
    each = ", ".join(f"{factor * own[key] / other[key]:.3g}" for own, other in zip(alone, others, strict=True))
    return f"{factor * _mean(alone, key) / _mean(others, key):.3g} ({each})"


def _describe(trained, turns):
    run, online, decision = (_mean(turns, key) for key in ("online_fom", "online", "decision"))
    return (
        f"building {trained['building']:.3g} s, training {trained['training']:.3g} s, saving {trained['file']:.2g} GB "
        f"{trained['saving']:.2g} s, a run {run:.3g} s with {turns[0]['iterations']:.2g} iterations a step, "
        f"other online work {online - run:.3g} s = {online / run - 1:.2g} runs, of which {decision / run - 1:.2g} "
        f"before the decision; mesh-sized memory {turns[0]['grown']:.3g} GB"
    )


def _rival(case, turns):
    found, online = case.ask("rival"), _mean(turns, "online")
    runs = len(found["values"])
    gradient = 1 + (found["seconds"] / found["run"] - runs) / found["gradients"]
    return (
        f"{found['seconds']:.3g} s, {found['seconds'] / online:.2g} times ours, for {runs} runs and "
        f"{found['gradients']} adjoints from J = {found['values'][0]:.4g} to {found['target']:.4g}; "
        f"a gradient is {gradient:.2g} runs"
    )


def reservoir(bench):
    path, (few, many) = str(bench.folder / "reservoir.h5"), (bench.unknowns // 10, bench.unknowns)
    with ExitStack() as stack:
        trained, turns = {}, {name: [] for name in ("small", "alone", "ranks", "copies")}
        cases = {}
        for name, unknowns, ranks in (("small", few, 1), ("ranks", many, 2), ("alone", many, 1)):
            cases[name] = Case(stack, unknowns, ranks)
            trained[name] = cases[name].ask("train", path)
        copy = Case(stack, many)
        copy.ask("load", path)
        for turn in range(TURNS):
            for name, case in cases.items():
                turns[name].append(case.ask("online", 2 * turn))
            copy.send("online", turn)
            turns["copies"].append(cases["alone"].ask("online", 2 * turn + 1))
            copy.answer()
        small, alone, ranks, copies = turns.values()
        for name, label in (("small", ""), ("alone", ""), ("ranks", ", two ranks")):
            yield f"{trained[name]['unknowns']} unknowns{label}", _describe(trained[name], turns[name])
        for label, others, factor in (("two ranks", ranks, 1), ("two independent copies", copies, 2)):
            run, online = (_gains(alone, others, key, factor) for key in ("online_fom", "online"))
            yield f"{label} against one", f"a run {run} times as fast, the online phase {online}"
        yield "mesh-sized memory of each of two ranks", f"{ranks[0]['grown'] / alone[0]['grown']:.0%}"
        times = [
            trained[name]["building"] + trained[name]["training"] + _mean(turns[name], "online")
            for name in ("alone", "small")
        ]
        run, online = (_mean(alone, key) / _mean(small, key) for key in ("online_fom", "online"))
        yield (
            "from the small size to the large",
            f"both phases ×{times[0] / times[1]:.3g}, a run ×{run:.3g}, "
            f"the online phase ×{online:.3g}, "
            f"memory ×{alone[0]['grown'] / small[0]['grown']:.3g}",
        )
        for name in ("small", "alone"):
            yield f"L-BFGS-B with our adjoint, {trained[name]['unknowns']} unknowns", _rival(cases[name], turns[name])
