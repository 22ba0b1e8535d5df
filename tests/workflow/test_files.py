from pathlib import Path

import h5py
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.errors import on_root
from hdsa_fe.linalg.memory import check_memory
from tests.helpers import REACTION, WIND, WORLD, reaction_problem

pytestmark = pytest.mark.parallel


def test_a_saved_surrogate_gives_the_same_result(folder, surrogate):
    surrogate.save(folder / "s.h5")
    loaded = hdsa.Surrogate.load(folder / "s.h5", reaction_problem())
    assert np.allclose(loaded.solve(WIND).samples(3), surrogate.solve(WIND).samples(3), atol=1e-6)
    with pytest.raises(hdsa.InputError, match="another mesh"):
        hdsa.Surrogate.load(folder / "s.h5", reaction_problem(9))


def test_a_surrogate_of_format_1_still_opens():
    """The file was written once from `train(reaction_problem(4), REACTION)`, and must never be written again."""
    problem = reaction_problem(4)
    stored = hdsa.Surrogate.load(Path(__file__).with_name("format_1_surrogate.h5"), problem)
    truth = problem.model.solve(stored.points[0])
    assert problem.model.space.norm(stored.model.predict(stored.points[0]) - truth) < 0.01 * problem.model.space.norm(
        truth
    )
    result = stored.solve(WIND).validate()
    assert result.objective_value < result.rom_objective_value


def test_stored_runs_are_reused_only_while_nothing_changes(folder, problem):
    def calls(problem=problem, runs=3, **options):
        before = problem.model.calls
        hdsa.train(problem, REACTION, runs, store=folder, **options)
        return problem.model.calls - before

    assert [calls(), calls(), calls(runs=4), calls(parameters=WIND), calls(reaction_problem(rate=2.0))] == [
        3,
        0,
        1,
        3,
        3,
    ]


def test_training_on_stored_snapshots_calls_no_model(folder, problem, surrogate):
    space, files = problem.model.space, [folder / f"{index}.npy" for index in range(5)]
    for file, point in zip(files, surrogate.points, strict=True):
        on_root(WORLD, np.save, file, space.gather(problem.model.solve(point)))
    absent = hdsa.Problem(hdsa.ArrayModel(None, space, problem.model.decisions))
    trained = hdsa.train(absent, REACTION, surrogate.points, snapshots=files, store=folder / "runs")
    assert np.allclose(trained.model.predict(surrogate.points[0]), surrogate.model.predict(surrogate.points[0]))


def test_a_campaign_in_steps_equals_one_call(folder, problem, surrogate):
    def answer(requests):
        for request in reversed(requests):  # a queue keeps no order, and each step may be a new process
            states = problem.model.solve(request.decision, request.parameters)
            hdsa.Campaign(folder, problem).tell(request.name, problem.model.space.gather(states))
        return len(requests)

    campaign = hdsa.Campaign(folder, problem)
    answer(campaign.ask_training(REACTION, 5)[:2])
    with pytest.raises(hdsa.InputError, match="3 training runs"):
        campaign.train(REACTION, 5)
    assert answer(campaign.ask_training(REACTION, 5)) == 3
    trained = campaign.train(REACTION, 5)
    first = campaign.ask(trained, WIND, 2)[0].name
    assert [answer(campaign.ask(trained, WIND, 2)) for _ in range(3)] == [1, 1, 0]
    assert np.allclose(campaign.result(trained, WIND).decision, surrogate.solve(WIND, 2).decision, atol=1e-6)
    assert campaign.ask(trained, (0, 1), 2)[0].name != first
    for name, message in ((first, "told already"), ("../elsewhere", "no run called")):
        with pytest.raises(hdsa.InputError, match=message):
            campaign.tell(name, np.zeros(3))


def test_what_cannot_fit_is_refused_early():
    with pytest.raises(hdsa.InputError, match="GB"):
        check_memory(1e11, 1000, WORLD)


@pytest.mark.parallel
@pytest.mark.parametrize("has_checksums", [True, False])
def test_modes_that_an_interrupted_copy_has_left_as_zeros_are_refused(folder, problem, surrogate, has_checksums):
    def damage():
        with h5py.File(folder / "surrogate.h5", "r+") as file:
            file["fields/modes/1"][-1, -40:] = 0.0
            if not has_checksums:
                del file["checksums"]

    surrogate.save(folder / "surrogate.h5")
    on_root(problem.comm, damage)
    with pytest.raises(hdsa.InputError, match="is damaged"):
        hdsa.Surrogate.load(folder / "surrogate.h5", problem)
