import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdsa_fe import HdsaError, InputError, TimeSeries, Vector
from hdsa_fe.errors import collective, on_root
from hdsa_fe.files.storage import Archive, atomic, write_archive
from hdsa_fe.linalg.layout import Layout
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel


def shuffled_layout(size, seed):
    generator = np.random.default_rng(seed)
    mine = generator.permutation(size)[generator.integers(WORLD.size, size=size) == WORLD.rank]
    return Layout.from_indices(mine, WORLD), mine


@given(st.integers(1, 40), st.integers(0, 99))
def test_the_stored_order_is_that_of_the_indices(size, seed):
    layout, mine = shuffled_layout(size, seed)
    whole = np.arange(2.0 * size).reshape(2, size)
    assert np.array_equal(layout.gather(whole[:, mine]), whole)
    assert np.array_equal(layout.scatter(whole), whole[:, mine])
    assert np.array_equal(layout.localize(whole), whole[:, mine])


def test_random_numbers_are_normal_and_ignore_the_partition():
    first, second = (
        layout.gather(layout.normal(4, np.random.default_rng(0)))
        for layout, _ in (shuffled_layout(5000, 1), shuffled_layout(5000, 2))
    )
    assert np.array_equal(first, second)
    assert np.allclose(np.cov(first), np.eye(4), atol=0.06)


def test_a_failure_on_one_rank_is_raised_on_all():
    with pytest.raises(InputError, match="only the last"), collective(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise InputError("only the last")
    with pytest.raises((HdsaError, ZeroDivisionError), match="division"):
        on_root(WORLD, lambda: 1 / 0)


def test_an_archive_opens_under_another_partition(folder):
    (writer, written), (reader, read) = shuffled_layout(30, 1), shuffled_layout(30, 2)
    whole = np.random.default_rng(0).normal(size=(3, 30))
    write_archive(folder / "a.h5", "run", WORLD, {"n": 1}, {"x/y": np.ones(2)}, {"f": (writer, whole[:, written])})
    archive = Archive.open(folder / "a.h5", "run", WORLD)
    assert np.array_equal(archive.field("f", reader), whole[:, read])
    assert archive.metadata == {"n": 1} and list(archive.group("x/")) == ["y"]


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (make_newer, "format version 99"),
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "truncated"),
        (lambda path: path.unlink(), "no such"),
    ],
)
def test_a_bad_archive_is_refused_by_name(folder, damage, message):
    write_archive(folder / "a.h5", "run", WORLD, {}, {"x": np.ones(500)}, {})
    on_root(WORLD, damage, folder / "a.h5")
    with pytest.raises(InputError, match=message):
        Archive.open(folder / "a.h5", "run", WORLD)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (tmp_path / "a").write_text("earlier")
    with pytest.raises(RuntimeError), atomic(tmp_path / "a") as draft:
        draft.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_time_series_integrates_from_the_start():
    series = TimeSeries([0.1, 0.2, 0.4], 2, (0, 1), start=0)
    assert series.mass.sum() == pytest.approx(2 * 0.4)
    assert np.allclose(series.interpolation([0, 0.3]), [[1, 0, 0], [0, 0.5, 0.5]])


@pytest.mark.parametrize(
    ("bounds", "span"), [((1, 0), None), ((0, None), None), ((0, 1), (0, 2)), (([0, 0, 0], 1), None)]
)
def test_bad_bounds_are_refused(bounds, span):
    with pytest.raises(InputError):
        Vector(2, bounds, span)
