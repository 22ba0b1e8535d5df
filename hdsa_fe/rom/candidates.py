"""The recipes that are tried when no reduction is named."""

from __future__ import annotations

import itertools
from contextlib import suppress

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.rom.gaussian_process.recipe import GaussianProcess
from hdsa_fe.rom.inference.polynomial import midpoint_inputs
from hdsa_fe.rom.inference.recipe import RANGE_MODES, OperatorInference
from hdsa_fe.rom.inference.terms import Constant, Input, Linear, Pointwise, Term
from hdsa_fe.rom.pod import POD
from hdsa_fe.rom.projection.equations import forms_of
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.rom.response_surface import ResponseSurface

#: The inputs drive a field if they explain this share of what the state leaves unexplained of its rate.
DRIVEN = 0.1


def intrusive_reduction(model: FullModel) -> Reduction | None:
    """Return the recipe that works on a model's own equations, if it shows them."""
    return None if forms_of(model) is None else Projection()


def _driven(training: TrainingSet) -> list[bool]:
    """Tell which fields the inputs drive directly. An optimiser would exploit a term that only fits noise."""
    basis, (coordinates, _) = training.reduced(POD(), RANGE_MODES)
    decisions, runs = training.decisions, len(training.points)
    inputs = midpoint_inputs(decisions, training.space.times, 1) @ training.points.reshape(
        runs, len(decisions.knots), -1
    )
    rates, states = (
        each.reshape(-1, basis.size)
        for each in (np.diff(coordinates, axis=1), coordinates[:, 1:] + coordinates[:, :-1])
    )
    left = []
    for blocks in ([states], [states, inputs.reshape(len(states), -1)]):
        features = np.column_stack([np.ones(len(states)), *blocks])
        features /= np.maximum(np.linalg.norm(features, axis=0), 1e-300)
        residuals = rates - features @ np.linalg.lstsq(features, rates, rcond=1e-10)[0]
        left.append(np.array([np.sum(residuals[:, part] ** 2) for part in basis.slices]))
    driven = left[1] < (1 - DRIVEN) * left[0]
    return training.space.comm.bcast((driven | ~driven.any()).tolist())


def _reactions(training: TrainingSet) -> OperatorInference:
    """Return fields that each move on their own, and react node by node. So few terms can follow the parameters."""
    names = training.space.names
    products = [Pointwise(*pair) for pair in itertools.combinations(names, 2)] or [Pointwise(names[0], names[0])]
    equations: dict[str, list[Term]] = {name: [Constant(), Linear(name), *products] for name in names}
    for name, is_driven in zip(names, _driven(training), strict=True):
        equations[name] += [Input()] * is_driven
    return OperatorInference(equations)


def regressions(training: TrainingSet) -> dict[str, Reduction]:
    """Return the recipes that need nothing but trajectories, under their descriptions. Collective."""
    names, runs = training.space.names, len(training.points)
    found: dict[str, Reduction] = {f"degree {degree}": ResponseSurface(degree) for degree in (1, 2)}
    found["Gaussians"] = ResponseSurface(None)
    found["causal" if len(training.space.times) > 1 else "steady"] = GaussianProcess()
    if len(training.space.times) > 2:
        found["recurrent"] = GaussianProcess(recurrent=True)
        found["linear terms"] = OperatorInference({name: [Constant(), Input(), *map(Linear, names)] for name in names})
        if training.each_parameters is not None:
            with suppress(InputError):  # a field that no run has excited has no basis
                found["reactions"] = _reactions(training)
        found["quadratic terms"] = OperatorInference(basis=POD(1e-4))
    for description, recipe in list(found.items()):
        try:
            recipe.check(training.space, training.decisions, runs)
        except InputError:
            del found[description]
    return found
