"""What the machine and the environment allow."""

import configparser
import os
from importlib import metadata

import pytest

import hdsa_fe as hdsa
from hdsa_fe import stack
from hdsa_fe.files.storage import write_text
from hdsa_fe.linalg.memory import machine_memory
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/jobs/7/step\n", "jobs/7/memory.max"),
        ("2:cpu:/\n3:memory:/jobs/7\n", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_a_batch_job_s_memory_limit_is_seen(tmp_path, groups, limit):
    write_text(tmp_path / "proc/self/cgroup", groups)
    write_text(tmp_path / "sys/fs/cgroup/jobs/7/step/memory.max", "max\n")
    write_text(tmp_path / "sys/fs/cgroup" / limit, "123456\n")
    assert machine_memory(tmp_path) == 123456


def test_an_old_firedrake_is_named(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "2025.4.2" if name == "firedrake" else "99.0")
    with pytest.raises(hdsa.HdsaError, match=r"needs firedrake 2026\.10 or later, but this environment has 2025\.4"):
        stack.check_versions.__wrapped__()


def test_pip_is_told_the_same_floors():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    required = setup["options"]["install_requires"].split()
    assert all(f"{name}>={'.'.join(map(str, stack.OLDEST[name]))}" in required for name in ("numpy", "scipy"))


def test_a_file_is_on_the_disk_before_it_gets_its_name(tmp_path, monkeypatch):
    named_when_synced = []
    monkeypatch.setattr(os, "fsync", lambda _: named_when_synced.append((tmp_path / "file").exists()))
    write_text(tmp_path / "file", "text")
    assert named_when_synced == [False, True]


def test_a_firedrake_newer_than_the_tested_one_gets_a_warning(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "2027.4.0.dev0" if name == "firedrake" else "99.0")
    with pytest.warns(UserWarning, match=r"tested with Firedrake 2026\.10"):
        stack.check_versions.__wrapped__()
