import pickle

import firedrake as fd
import h5py
import netCDF4
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.errors import on_root
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel
SPACE = hdsa.StateSpace.from_arrays(grid=[[0, 1], [0, 1, 3]], times=[0, 1, 2, 3])
STATES = 280 + np.arange(24.0).reshape(4, 2, 3) / 4


def loaded(path, write, space=SPACE):
    on_root(WORLD, write, path)
    return space.gather(hdsa.load_trajectory(path, space))


def netcdf(kind, times=4):
    def write(path):
        with netCDF4.Dataset(path, "w", format=kind) as file:
            for name, size in zip(("time", "x", "y"), STATES.shape, strict=True):
                file.createDimension(name, size)
            packed = file.createVariable("u", "i2", ("time", "x", "y"), fill_value=-999)
            packed.scale_factor, packed.add_offset = 0.25, 273.0
            packed[:times] = STATES[:times]

    return write


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_is_unpacked_and_its_gaps_are_refused(folder, kind):
    assert np.array_equal(loaded(folder / "a.nc", netcdf(kind)), STATES.reshape(4, 6))
    with pytest.raises(hdsa.InputError, match="missing values"):
        loaded(folder / "b.nc", netcdf(kind, times=3))


@pytest.mark.parametrize("arrays", [{"usol": STATES, "x": [0, 1], "t": SPACE.times}, {"u": STATES, "T": 2 * STATES}])
def test_the_one_candidate_is_found(folder, arrays):
    assert np.array_equal(loaded(folder / "a.npz", lambda path: np.savez(path, **arrays)), STATES.reshape(4, 6))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"error/u": 0 * STATES, "solution/u": STATES}, "cannot tell which"),
        ({"u": STATES.swapaxes(1, 2)}, "order their axes alike"),
        ({"u": STATES, "clock": [0, 1, 2, 9]}, "may be the times"),
    ],
)
def test_a_file_with_two_meanings_is_refused(folder, arrays, message):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(arrays)

    with pytest.raises(hdsa.InputError, match=message):
        loaded(folder / "a.h5", write)


def mixed_model(cells=3):
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1)
    return hdsa.TransientModel(space, None, hdsa.Vector(1, (0, 1)), 0, [0, 0.5, 1], names=["u", "p"])


def test_a_firedrake_checkpoint_lands_on_the_right_nodes(folder):
    model = mixed_model()
    x, y = fd.SpatialCoordinate(model.mesh)
    row, function = model.row(fd.as_vector([x + 2 * y, x * y]), 3 * x - y), fd.Function(model.function_space, name="w")
    with fd.CheckpointFile(str(folder / "c.h5"), "w") as file:
        for index, time in enumerate([0.0, 0.2, 0.7, 1.0]):
            function.assign(model.function((1 + time) * row))
            file.save_function(function, idx=index, timestepping_info={"time": time})
    assert np.allclose(hdsa.load_trajectory(folder / "c.h5", model.space), np.outer([1, 1.5, 2], row))
    with pytest.raises(hdsa.InputError, match="no function on this model's mesh"):
        hdsa.load_trajectory(folder / "c.h5", mixed_model(4).space)


def test_a_checkpoint_with_a_pickled_object_is_not_loaded(folder):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_group("topologies").attrs["names_map"] = np.void(pickle.dumps(range(3)))

    with pytest.raises(hdsa.InputError, match="Python objects or code"):
        loaded(folder / "c.h5", write)
