"""A surrogate's file, and the checks that it fits the problem that opens it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError, collective
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.active_subspace import ActiveSubspace
from hdsa_fe.optimization.information import Information
from hdsa_fe.optimization.metric import metric_of
from hdsa_fe.optimization.offline import StoredObjective, marks_of_sum, restore, stored
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.base import AS_TRAINED, ReducedModel
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.gaussian_process.recipe import GaussianProcess
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.reduction import FormerFile, Reduction
from hdsa_fe.rom.response_surface import ResponseSurface
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online.need import FIRST_LOSS
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.trained import Trained

STORED_REDUCTIONS = {
    recipe.kind: recipe
    for recipe in (OperatorInference(), FlowMap(), GaussianProcess(), ResponseSurface(), Projection())
}


def write_surrogate(
    path: PathLike, trained: Trained, settings: Mapping[str, Any], attachments: Mapping[str, Array]
) -> None:
    """Do the work of `Surrogate.save`."""
    if trained.record.get("lacks_restore"):
        raise InputError(f"{trained.kind} gives no restore, so a file of it could not be loaded; give it one")
    space, basis = trained.problem.model.space, trained.model.basis
    arrays = {"times": space.times, "points": trained.points}
    objective = StoredObjective({}, {})
    if trained.has_trained_objective:
        objective = stored(trained.problem.objective.at(trained.parameters), trained.model)  # type: ignore[union-attr]
    for prefix, group in (
        ("model", trained.model.arrays()),
        ("objective", objective.arrays),
        ("attachments", attachments),
        ("information", trained.information.arrays() if trained.information and trained.is_unchanged() else {}),
    ):
        arrays |= {f"{prefix}/{name}": values for name, values in group.items()}
    fields = {
        f"objective/{name}/{index}": (field.layout, rows[:, part])
        for name, rows in objective.rows.items()
        for index, (field, part) in enumerate(space.parts())
    }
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
        "optimum": trained.optimum
        and {name: value for name, value in vars(trained.optimum).items() if name not in ("history", "controls")},
        "method": trained.method.settings(),
        "record": trained.record,
        "diagnostics": trained.model.diagnostics,
        "settings": settings,
        "definition": trained.problem.model.definition(trained.parameters),
        "is_as_trained": trained.model.is_as_trained,
        "objective_rows": list(objective.rows),
    }
    with collective(trained.problem.across):
        if trained.problem.across.rank == 0:
            write_archive(path, "surrogate", space.comm, metadata, arrays, fields)


def _check_decisions(archive: Archive, decisions: DecisionSpace, reduction: Reduction) -> None:
    stored = archive.metadata.get("decisions")
    today = decisions.meaning()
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
    # Without checksums, the basis must show that it is whole. Without a record of the cells, it shows those too.
    identity = np.eye(basis.size)
    if not archive.checksums and not np.allclose(basis.project(basis.lift(identity)), identity, 0, 1e-7):
        raise (
            InputError(f"{archive.path} is damaged: its modes are not orthonormal")
            if "geometry" in metadata
            else other_mesh
        )
    return basis


def _objective_marks(
    archive: Archive, problem: Problem, model: ReducedModel, parameters: Array | None, basis_is_stored: bool
) -> str | None:
    """Restore the reduced objective, and return the marks of the problem's unless it is not that of training."""
    if problem.objective is None:
        return None
    objective = problem.objective.at(parameters)
    fields = list(enumerate(problem.model.space.fields))
    if (names := archive.metadata.get("objective_rows")) is None:  # earlier releases kept nothing of it
        return marks_of_sum(objective)
    rows = {
        name: np.hstack([archive.field(f"objective/{name}/{index}", field.layout) for index, field in fields])
        for name in names
    }
    kept = StoredObjective(archive.group("objective/"), rows)
    return marks_of_sum(objective) if kept.arrays and restore(objective, model, basis_is_stored, kept) else None


def _is_edited(definition: str | None, problem: Problem, parameters: Array | None) -> bool:
    """Tell whether the full model is seen to be another than the one that had a definition."""
    return definition is not None and problem.comm.bcast(problem.model.definition(parameters) not in (None, definition))


def _warm_up(trained: Trained) -> None:
    """Set up the work on the mesh, unless training has covered a range and found the model good there."""
    needs_adjoints = trained.model.diagnostics.get("optimum_gap", 0.0) > FIRST_LOSS
    if trained.parameters is None or ("parameter_range" in trained.record and not needs_adjoints):
        return
    trained.model.warm_up()
    trained.problem.model.decisions.typical_steps()  # it imports a library, which takes as long as a small run
    for point in trained.points[-1:]:
        trained.problem.model.warm_up(point, trained.parameters)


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

    arrays = archive.group("model/")
    order = np.arange(decisions.size)
    if "geometry" not in metadata:
        order = decisions.former_order()
        arrays = reduction.migrate(arrays, FormerFile(archive.arrays["points"], record["seed"], order), decisions)
        if "low" in arrays:
            record["training_range"] = [arrays["low"].tolist(), (arrays["low"] + arrays["width"]).tolist()]
    parameters = None if metadata["parameters"] is None else np.array(metadata["parameters"], dtype=float)
    if _is_edited(metadata.get("definition"), problem, parameters):
        arrays = {name: values for name, values in arrays.items() if not name.startswith(AS_TRAINED)}
        record["is_edited"] = True
    if not metadata.get("is_as_trained", True):
        record["is_edited"] = True
    model = reduction.restore(arrays, basis, decisions, metadata["diagnostics"]).at(problem.model, parameters)
    optimum = metadata["optimum"]
    if optimum is not None:
        optimum = Optimum(**optimum | {"decision": np.array(optimum["decision"])[order]})
    points = archive.arrays["points"][:, order]
    method = Method.from_settings(metadata["method"])
    marks = _objective_marks(archive, problem, model, parameters, basis_is_stored=model.basis is basis)
    trained = Trained(problem, model, reduction.kind, points, parameters, optimum, method, record, None, marks)
    if (information := Information.restore(archive.group("information/"))) is not None:
        trained = replace(trained, information=information, data_mark=problem.model.data_mark(parameters))
        if problem.objective is not None:  # the prior's factors, and the informed directions in it
            information.basis(metric_of(decisions, problem.objective.penalty_hessian(information.center, True)))
            if optimum is not None and record.get("has_small_basis"):
                ActiveSubspace.of(ReducedProblem(model, problem.objective.at(parameters)), optimum.decision)
    _warm_up(trained)
    return trained
