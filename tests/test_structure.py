"""The direction of imports, and what editors and the manual see of the public names."""

import ast
import graphlib
import re

import pytest

import hdsa_fe
from tests.helpers import ROOT

LAYERS = (
    "errors stack linalg spaces files fom rom optimization discrepancy storage workflow report applications cli"
    " __main__"
)


def import_graph(package):
    """Return the package's modules that each of its files imports anywhere, be it in a function or only for types."""
    files = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = path
    graph = {}
    for module, path in files.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in named}
        graph[module] &= set(files)
    return graph


def test_no_files_import_each_other():
    graph = import_graph(ROOT / "hdsa_fe")
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_a_hidden_circle_is_found(tmp_path):
    (tmp_path / "p").mkdir()
    (tmp_path / "p/a.py").write_text("if False:\n    from p.b import Thing\n")
    (tmp_path / "p/b.py").write_text("def late():\n    from p import a\n")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path / "p")).prepare()


def test_packages_import_only_from_those_before_them():
    def layer(module):
        return LAYERS.split().index(module.split(".")[1]) if "." in module else 1

    for module, imported in import_graph(ROOT / "hdsa_fe").items():
        assert not [other for other in imported if layer(other) > layer(module)], module


def test_the_overview_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert not [name for name in hdsa_fe.__all__ if getattr(hdsa_fe, name).__doc__ is None or f"`{name}" not in text]


def test_the_workflow_never_asks_which_kind_of_model_it_has():
    for module, imported in import_graph(ROOT / "hdsa_fe").items():
        if module.startswith("hdsa_fe.workflow"):
            kinds = {"hdsa_fe.rom.projection.model", "hdsa_fe.rom.projection.enrichment"}
            assert not [other for other in imported if other in kinds or other.startswith("hdsa_fe.fom.forms")], module


def test_firedrake_s_private_names_stand_in_one_module():
    private = (
        r"op2|node_set|execute_parloops|_original_arg|_ufl_expr_|dmhooks|\._ctx|tsfc|firedrake\.(assemble|formman)"
    )
    users = [path.name for path in (ROOT / "hdsa_fe").rglob("*.py") if re.search(private, path.read_text())]
    assert users == ["internals.py"]
