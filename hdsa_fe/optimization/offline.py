"""The offline work on an objective: reducing it once, and keeping that in a file for the same objective alone."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import HdsaError
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.functional import Functional
from hdsa_fe.optimization.objectives.projected import VERDICT, projected_term
from hdsa_fe.optimization.sum_terms import state_term
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pieces import Piece, marks_of
from hdsa_fe.rom.projection.coverage import PROBES
from hdsa_fe.rom.projection.model import ProjectedModel

#: Two fingerprints are of one objective if they agree within this share.
SAME = 1e-9


class StoredObjective(NamedTuple):
    """Arrays that are the same on every rank, and (count, local_size) rows on the mesh."""

    arrays: dict[str, Array]
    rows: dict[str, Array]


def marks_of_sum(objective: Objective) -> str:
    """Return a hash that changes, within one process, with any data of an objective that can be seen. Collective."""
    return digest([each.marks() for _, each in objective.summands()])


def prepare(objective: Objective, model: ReducedModel, parameters: Array | None) -> None:
    """Reduce an objective at the parameters of training, and over a projection's range. Collective."""
    samples = model.coverage.samples if isinstance(model, ProjectedModel) and model.coverage else []
    for _, each in objective.state_summands() if samples else ():
        if each.owner is None or model.basis is None:
            continue
        others = [each.at(values).marks() for values in samples[:PROBES]]
        marks = each.at(parameters).marks()
        fixed = [item for item, mark in enumerate(marks) if all(own[item] == mark for own in others)]
        verdict = Piece({"varies": np.array(int(len(fixed) < len(marks)))}, marks_of(fixed, marks))
        model.basis.pieces(each.owner).forget(VERDICT)
        model.basis.pieces(each.owner).keep(VERDICT, verdict)
        if len(fixed) < len(marks) and (term := projected_term(each.at(parameters), model)) is not None:
            term.prepare(set(range(len(marks))) - set(fixed))
    state_term(objective.at(parameters), model)


def _fingerprints(objective: Objective) -> dict[str, Array]:
    """Return numbers that tell objectives apart on any ranks. The penalty's stand apart, since no piece holds that."""
    space, decisions = objective.space, objective.decisions
    state = space.ones() + 0.1 * space.irregular()
    decision = 0.3 + 0.4 * np.sin(np.arange(decisions.size)) ** 2
    found = [np.empty(0)]
    for _, each in objective.summands():
        with suppress(HdsaError, ValueError, ArithmeticError), np.errstate(all="ignore"):  # the state is made up
            found.append(each.fingerprint(state, decision))
    factors = [factor for factor, _ in objective.summands()]
    return {"states": np.concatenate(found), "penalty": np.array([objective.penalty(decision).value, *factors])}


def stored(objective: Objective, model: ReducedModel) -> StoredObjective:
    """Return the fingerprints and the pieces of an objective at the parameters of training. Collective."""
    found = StoredObjective({f"fingerprints/{name}": each for name, each in _fingerprints(objective).items()}, {})
    if model.basis is None:
        return found
    state_term(objective, model)
    for number, (_, each) in enumerate(objective.state_summands()):
        if each.owner is None:
            continue
        pieces = model.basis.pieces(each.owner).arrays(each.marks())
        found.arrays.update({f"{number}/pieces/{name}": values for name, values in pieces.items()})
        # A file keeps the entries of other elements in a way that does not suit duals.
        if isinstance(each, Functional) and each.quadratic and all(field.is_nodal for field in each.space.fields):
            densities, slopes = each.at_zero()
            coefficients, found.rows[str(number)] = Factored.compress(slopes[None], each.space.comm, 1e-26)
            found.arrays.update({f"{number}/densities": densities, f"{number}/slopes": coefficients[0]})
    return found


def restore(objective: Objective, model: ReducedModel, basis_is_stored: bool, kept: StoredObjective) -> bool:
    """Undo `stored` as far as this is the same objective, and tell whether it wholly is. Collective."""
    is_same = {}
    for name, own in _fingerprints(objective).items():
        theirs = kept.arrays[f"fingerprints/{name}"]
        is_alike = own.shape == theirs.shape and np.allclose(own, theirs, SAME, 0, equal_nan=True)
        is_same[name] = objective.space.comm.bcast(is_alike)
    for number, (_, each) in enumerate(objective.state_summands() if is_same["states"] else ()):
        if basis_is_stored and model.basis is not None and each.owner is not None:
            model.basis.pieces(each.owner).restore(_under(f"{number}/pieces/", kept.arrays), each.marks())
        if isinstance(each, Functional) and str(number) in kept.rows:
            each.keep_at_zero(
                kept.arrays[f"{number}/densities"], kept.arrays[f"{number}/slopes"] @ kept.rows[str(number)]
            )
    return all(is_same.values())


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
