import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdsa_fe import POD, InputError, StateSpace
from tests.helpers import interval_matrices

pytestmark = pytest.mark.parallel
MASS = interval_matrices(np.linspace(0, 1, 60) ** 2)[0]
SPACE = StateSpace.from_arrays(mass=MASS)


def snapshots(singular_values, count=30, seed=0):
    generator = np.random.default_rng(seed)
    left, right = (np.linalg.qr(generator.normal(size=(rows, len(singular_values))))[0] for rows in (count, 60))
    return SPACE.scatter(left * singular_values @ np.linalg.solve(np.linalg.cholesky(MASS).T, right).T)


@given(st.integers(1, 12), st.integers(0, 11), st.integers(-150, 150), st.integers(0, 99))
def test_the_basis_is_orthonormal_on_deficient_and_badly_scaled_data(rank, decades, exponent, seed):
    values = 10.0**exponent * np.logspace(0, -decades, rank)
    basis = POD(modes=rank).fit(SPACE, [snapshots(values, seed=seed)])
    modes = SPACE.gather(basis.modes[0])
    assert np.abs(modes @ MASS @ modes.T - np.eye(rank)).max() < 1e-12
    assert np.allclose(basis.singular_values[0][:rank], values, rtol=1e-3, atol=0)


@pytest.mark.parametrize("count", [30, 1500])
@pytest.mark.parametrize("energy", [1e-2, 1e-5, 1e-18])
def test_the_size_follows_the_residual_energy_also_when_streamed(count, energy):
    values = 0.3 ** np.arange(24)
    data = snapshots(values, count)
    basis = POD(energy).fit(SPACE, np.array_split(data, 10))
    assert basis.sizes == [int((np.cumsum(values[::-1] ** 2)[::-1] >= energy * np.sum(values**2)).sum())]
    missed = SPACE.gather(data - basis.lift(basis.project(data)))
    assert np.trace(missed @ MASS @ missed.T) < energy * np.sum(values**2)


def test_bad_snapshots_and_sizes_are_refused():
    data = snapshots(np.ones(3))
    for recipe, block, message in (
        (POD(modes=4), data, "rank 3"),
        (POD(), data * np.nan, "NaN"),
        (POD(), 0 * data, "all zero"),
    ):
        with pytest.raises(InputError, match=message):
            recipe.fit(SPACE, [block])
