"""What a Python model's key sees, and what another program is given."""

import importlib
import os
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch

import hdsa_fe as hdsa
from hdsa_fe.fom.processes import child_environment
from hdsa_fe.stack import OWN_VARIABLES
from tests.helpers import array_model


def key(function):
    return array_model(function).fingerprint(None)


def from_source(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope["f"]


def holding(value):
    return lambda z, p: value


def network(bias):
    layer = torch.nn.Linear(1, 1)
    layer.weight.data[:], layer.bias.data[:] = 1.0, bias
    return holding(layer)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: holding(torch.tensor(float(k))),
        network,
        lambda k: holding(k * scipy.sparse.identity(3, format="csr")),
        lambda k: holding(np.where(np.arange(5000) == 2500, k, 0)),
        lambda k: partial(lambda z, p, rate: rate, rate=k),
        lambda k: from_source(f"class S:\n @staticmethod\n def rate(): return {k}\ndef f(z, p): return S.rate()"),
        lambda k: from_source(f"class S:\n rate = {k}\nclass T(S): pass\ndef f(z, p): return T().rate"),
        lambda k: from_source(f"import functools\n@functools.cache\ndef g(): return {k}\ndef f(z, p): return g()"),
    ],
)
def test_the_key_follows_what_a_function_refers_to(make):
    assert key(make(1)) == key(make(1)) != key(make(5))


def test_the_key_follows_an_edited_submodule(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "simulator").mkdir()
    keys = []
    for rate in (1, 1, 55):
        (tmp_path / "simulator/solver.py").write_text(f"def run(z): return {rate} * z")
        importlib.invalidate_caches()
        keys.append(key(from_source("import simulator.solver\ndef f(z, p): return simulator.solver.run(z)")))
        del sys.modules["simulator.solver"], sys.modules["simulator"]
    assert keys[0] == keys[1] != keys[2]


def test_a_linked_folder_of_a_template_is_copied_and_counts(tmp_path):
    for name in ("common", "template"):
        (tmp_path / name).mkdir()
    (tmp_path / "template/data").symlink_to(tmp_path / "common")
    space, decisions = hdsa.StateSpace.from_arrays(2), hdsa.Vector(1, (0, 1))
    model = hdsa.CommandModel(["true"], space, decisions, tmp_path / "runs", template=tmp_path / "template")
    keys = set()
    for text in "12":
        (tmp_path / "common/table").write_text(text)
        keys.add(model.fingerprint(None))
    model.stage(tmp_path / "run", np.zeros(1), None)
    assert len(keys) == 2 and (tmp_path / "run/data/table").read_text() == "2"
    (tmp_path / "common/back").symlink_to(tmp_path / "template")
    with pytest.raises(hdsa.InputError, match="links to a folder that contains it"):
        model.fingerprint(None)


def test_a_program_gets_the_user_s_environment_and_not_ours(monkeypatch):
    kept = {"OMPI_MCA_btl": "self", "SLURM_JOB_ID": "1", "PATH": os.environ["PATH"]}
    dropped = {"SLURM_STEP_ID": "0", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0", "OMP_NUM_THREADS": "1"}
    monkeypatch.setattr(os, "environ", kept | dropped)
    monkeypatch.setitem(OWN_VARIABLES, "OMP_NUM_THREADS", "1")
    assert child_environment() == kept
    os.environ["OMP_NUM_THREADS"] = "8"
    assert child_environment()["OMP_NUM_THREADS"] == "8"
