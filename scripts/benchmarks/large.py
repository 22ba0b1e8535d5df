"""problems/reservoir_3d.py at a large size: trained on one rank, and then raced in new processes on one and on two."""

import json
from pathlib import Path

from timing import process


def _phase(bench, ranks):
    *_, output = process(Path(__file__).with_name("resident.py"), bench.unknowns, bench.folder, ranks=ranks)
    return json.loads(next(line for line in output if line.startswith("{")))


def reservoir(bench):
    trained = _phase(bench, 1)
    yield "training", f"{trained['training']:.3g} s, with {trained['training memory']:.2g} GB of mesh-sized memory"
    for ranks in (1, 2):
        found = _phase(bench, ranks)
        name, run, rival = (
            f"{found['unknowns']} unknowns on {ranks} rank{'s' * (ranks > 1)}",
            found["run"],
            found["rival"],
        )
        yield name, f"a run {run:.3g} s, loading {found['loading']:.2g} s, {found['memory']:.2g} GB on each rank"
        yield "L-BFGS-B to 1.01 J*", f"{rival:.3g} s = {rival / run:.3g} F"
        for runs in (0, 1):
            value, seconds, whole = found[f"{runs} runs"]
            yield (
                f"fom_runs={runs}",
                f"{value / found['least']:.4f} J* in {seconds:.3g} s = {seconds / run:.3g} F, {rival / seconds:.3g} "
                f"times faster; {whole / run:.3g} F with its samples",
            )
