import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import hdsa_fe as hdsa
from tests.helpers import FLOWS, REACTION, WORLD, hidden, reaction_problem, warming

# isort: split
import irksome  # noqa: F401  (after Firedrake, and before any form is compiled)

# Seeded, so that every rank draws the same examples.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder():
    """A temporary folder that is the same on every rank."""
    path = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    yield path
    WORLD.barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def shared():
    """The reference data, which is not part of the repository."""
    path = Path(__file__).parents[2] / "shared"
    if not path.is_dir():
        pytest.skip("the folder of reference data is not beside the checkout")
    return path


@pytest.fixture(scope="session")
def problem():
    return reaction_problem()


@pytest.fixture(scope="session")
def surrogate(problem):
    return hdsa.train(problem, REACTION, 5)


@pytest.fixture(scope="session")
def rod_over_flows():
    """A projection of the heated rod, trained over a range of flows."""
    return hdsa.train(warming(), runs=8, parameters=FLOWS)


@pytest.fixture(scope="session")
def outside_rod():
    """The same rod as an outside simulator."""
    return hdsa.train(warming(hidden()), runs=24, parameters=FLOWS)


@pytest.fixture(scope="session")
def hidden_rod():
    """That simulator on a grid, which gives sensors their places."""
    return hdsa.train(warming(hidden(has_places=True)), runs=24, parameters=FLOWS)
