import json
import time

import pytest

from tests.helpers import ROOT, launch

ITERATIVE = "-full_ksp_type gmres -full_pc_type bjacobi -prior_ksp_type cg -prior_pc_type gamg"


@pytest.mark.alone
def test_one_to_four_ranks_give_equal_answers(tmp_path):
    """Three ranks use iterative solvers, and four are two groups, which do not divide the five runs."""
    found = []
    for ranks, groups, options in ((1, 1, ""), (2, 1, ""), (3, 1, ITERATIVE + " -prior_ksp_view"), (4, 2, "")):
        done = launch(
            "-m", "mpi4py", ROOT / "tests/workflow/on_ranks.py", tmp_path, groups, *options.split(), ranks=ranks
        )
        assert done.returncode == 0, done.stderr
        assert ("type: gamg" in done.stdout) == bool(options)
        found.append(json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{"))))
    for other in found[1:]:
        assert other["answers"] == pytest.approx(found[0]["answers"], rel=1e-5)
        assert other["spread"] == pytest.approx(found[0]["spread"], rel=1e-3)  # the modes are solved to 1e-4


def test_training_that_is_killed_goes_on_where_it_stopped(tmp_path):
    script = ROOT / "problems/outside_simulator.py"
    process, give_up = launch(script, tmp_path, wait=False), time.monotonic() + 120
    while len(list(tmp_path.glob("runs/[!.]*.h5"))) < 2 and time.monotonic() < give_up:
        time.sleep(0.01)
    process.kill()
    process.wait()
    finished = len(list(tmp_path.glob("runs/[!.]*.h5")))
    resumed = launch(script, tmp_path)
    assert 2 <= finished < 9 and f"the program ran {9 - finished} times" in resumed.stdout, resumed.stderr
    objective = json.loads((tmp_path / "summary.json").read_text())["objective"]
    assert objective["updated"] < objective["rom"] / 2
