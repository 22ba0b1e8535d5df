"""A surrogate's file, and the checks that it fits the problem that opens it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError, collective
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.reduction import FormerFile, Reduction
from hdsa_fe.rom.response_surface import ResponseSurface
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.trained import Trained

STORED_REDUCTIONS = {
    recipe.kind: recipe for recipe in (OperatorInference(), FlowMap(), ResponseSurface(), Projection())
}


def write_surrogate(
    path: PathLike, trained: Trained, settings: Mapping[str, Any], attachments: Mapping[str, Array]
) -> None:
    """Do the work of `Surrogate.save`."""
    if trained.record.get("lacks_restore"):
        raise InputError(f"{trained.kind} gives no restore, so a file of it could not be loaded; give it one")
    space, basis = trained.problem.model.space, trained.model.basis
    arrays = {"times": space.times, "points": trained.points}
    for prefix, group in (("model", trained.model.arrays()), ("attachments", attachments)):
        arrays |= {f"{prefix}/{name}": values for name, values in group.items()}
    fields = {}
    if basis is not None:
        for index, part in enumerate(space.fields):
            arrays[f"singular_values/{index}"] = basis.singular_values[index]
            fields[f"modes/{index}"] = part.layout, basis.modes[index]
    metadata = {
        "reduction": trained.kind,
        **space.metadata(),
        "decisions": trained.problem.model.decisions.meaning(),
        "unknowns": space.size,
        "decision_shape": trained.problem.model.decisions.shape,
        "parameters": trained.parameters,
        "optimum": trained.optimum and asdict(trained.optimum),
        "method": trained.method.settings(),
        "record": trained.record,
        "diagnostics": trained.model.diagnostics,
        "settings": settings,
    }
    with collective(trained.problem.across):
        if trained.problem.across.rank == 0:
            write_archive(path, "surrogate", space.comm, metadata, arrays, fields)


def _check_decisions(archive: Archive, decisions: DecisionSpace, reduction: Reduction) -> None:
    stored, today = archive.metadata.get("decisions"), decisions.meaning()
    if stored is None:
        return
    if stored.get("mesh") != today.get("mesh"):
        raise InputError(f"{archive.path} was trained with a decision on another mesh")
    if stored["names"] != today["names"] and sorted(stored["names"]) == sorted(today["names"]):
        raise InputError(f"{archive.path} was trained with the decision's entries in the order {stored['names']}")
    same_knots = np.allclose(stored["knots"], today["knots"], 0, 1e-9 * np.ptp(today["knots"]))
    if not (same_knots or reduction.follows_knots):
        raise InputError(f"{archive.path} was trained with a decision at other knots")


def _read_basis(archive: Archive, problem: Problem) -> Basis | None:
    space, metadata = problem.model.space, archive.metadata
    other_mesh = InputError(
        f"{archive.path} was trained on another mesh, one that lies elsewhere, or other fields "
        f"({metadata['unknowns']} unknowns there, {space.size} here)"
    )
    if (stored := space.as_stored(metadata)) is None:
        raise other_mesh
    if not (spectra := archive.group("singular_values/")):
        return None
    modes = [archive.field(f"modes/{index}", part.layout) for index, part in enumerate(stored.fields)]
    basis = Basis(space, modes, [spectra[str(index)] for index in range(len(modes))])
    # Without a record of the cells, the basis shows them: it is orthonormal on no others.
    identity = np.eye(basis.size)
    if "geometry" not in metadata and not np.allclose(basis.project(basis.lift(identity)), identity, 0, 1e-7):
        raise other_mesh
    return basis


def read_surrogate(path: PathLike, problem: Problem, reduction: Reduction | None) -> Trained:
    """Do the work of `Surrogate.load`."""
    space, decisions = problem.model.space, problem.model.decisions
    archive = Archive.open(path, "surrogate", space.comm)
    metadata, record = archive.metadata, archive.metadata["record"]
    basis = _read_basis(archive, problem)
    if not space.has_times(archive.arrays["times"]) or tuple(metadata["decision_shape"]) != decisions.shape:
        raise InputError(f"{path} was trained with other output times or another shape of decision")
    reduction = reduction or STORED_REDUCTIONS.get(metadata["reduction"])
    if reduction is None or reduction.kind != metadata["reduction"]:
        raise InputError(f"{path} holds a model of the kind {metadata['reduction']!r}; pass that reduction to load")
    _check_decisions(archive, decisions, reduction)

    arrays, order = archive.group("model/"), np.arange(decisions.size)
    if "geometry" not in metadata:
        order = decisions.former_order()
        arrays = reduction.migrate(arrays, FormerFile(archive.arrays["points"], record["seed"], order), decisions)
        if "low" in arrays:
            record["training_range"] = [arrays["low"].tolist(), (arrays["low"] + arrays["width"]).tolist()]
    model = reduction.restore(arrays, basis, decisions, metadata["diagnostics"])

    parameters = None if metadata["parameters"] is None else np.array(metadata["parameters"], dtype=float)
    model = model.at(problem.model, parameters)
    if "parameter_range" in record:
        model.prepare()
    optimum = metadata["optimum"]
    if optimum is not None:
        optimum = Optimum(**optimum | {"decision": np.array(optimum["decision"])[order]})
    method = Method.from_settings(metadata["method"])
    return Trained(
        problem, model, reduction.kind, archive.arrays["points"][:, order], parameters, optimum, method, record
    )
