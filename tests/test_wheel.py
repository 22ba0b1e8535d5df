"""The package as pip installs it, in an environment that has nothing else."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPT = """
import hdsa_fe as hdsa


def offline(problem: hdsa.Problem) -> None:
    reveal_type(hdsa.train(problem, hdsa.OperatorInference()).solve(fom_runs=2))
    hdsa.train(problem, hdsa.OperatorInference(), sede=1)
    hdsa.tarin
"""


def run(*words, folder):
    """Run a program that cannot see the checkout."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    home = tmp_path_factory.mktemp("wheel")
    source = shutil.copytree(ROOT, home / "source", ignore=shutil.ignore_patterns(".*", "out", "build", "__pycache__"))
    python = home / "environment/bin/python"
    for words in (
        ["venv", "--without-pip", "environment"],
        ["pip", "wheel", "--no-deps", "--wheel-dir", "wheels", source],
        ["pip", "--python", python, "install", "--no-deps", "--no-index", "--find-links", "wheels", "hdsa-fe"],
    ):
        done = run(sys.executable, "-m", *words, folder=home)
        assert done.returncode == 0, done.stderr
    return python


def test_the_wheel_works_before_the_stack_is_there(python, tmp_path):
    package = next(python.parents[1].glob("lib/*/site-packages/hdsa_fe"))
    assert (package / "applications/contaminant/canyon.msh").is_file()
    assert (package / "cli/tested-versions.txt").is_file()
    assert run(python, "-c", "import hdsa_fe; hdsa_fe.InputError", folder=tmp_path).returncode == 0
    assert run(python, "-m", "hdsa_fe", "--help", folder=tmp_path).returncode == 0
    refused = run(python, "-m", "hdsa_fe", "run", "contaminant", folder=tmp_path)
    assert refused.returncode == 1 and "hdsa-fe install-firedrake" in refused.stderr


def test_a_type_checker_sees_the_public_names(python, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    found = run(sys.executable, "-m", "mypy", "--python-executable", python, "script.py", folder=tmp_path).stdout
    assert 'Revealed type is "hdsa_fe.workflow.result.result.Result"' in found
    assert 'Unexpected keyword argument "sede"' in found and 'no attribute "tarin"' in found
    assert "Found 2 errors" in found
