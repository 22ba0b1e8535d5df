"""Optimise with a reduced model, then correct the optimum and give its uncertainty from a few full runs.

The names below load on first use, so that this package imports before Firedrake is installed.
"""

from __future__ import annotations

import importlib
import os
from typing import Any

__version__ = "0.1.0"

# Firedrake runs one thread on each rank, and the BLAS libraries read this as they load.
os.environ.setdefault("OMP_NUM_THREADS", "1")

_MODULES = {
    "linalg.errors": "HdsaError InputError DivergenceError IndefiniteHessianError SimulatorError",
    "linalg.spaces": "StateSpace",
    "linalg.decisions": "Vector TimeSeries",
    "fom.base": "FullModel",
    "fom.spaces": "Field",
    "fom.forms": "SteadyModel",
    "fom.transient": "TransientModel",
    "fom.external": "ArrayModel CommandModel",
    "fom.snapshots": "load_trajectory",
    "rom.pod": "POD",
    "rom.terms": "Constant Input Linear Quadratic Bilinear Pointwise",
    "rom.operator_inference": "OperatorInference",
    "rom.flow_map": "FlowMap",
    "rom.response_surface": "ResponseSurface",
    "rom.simplified": "SimplifiedPhysics",
    "optimization.objectives": "Objective Tracking",
    "optimization.functional": "Functional",
    "optimization.reduced": "ReducedProblem",
    "optimization.solvers": "minimize",
    "optimization.checks": "check_derivatives check_convergence",
    "discrepancy.hyperparameters": "Hyperparameters",
    "discrepancy.posterior": "Posterior",
    "discrepancy.projector": "hessian_projector",
    "discrepancy.updates": "linear_update optimum_distribution",
    "workflow.problem": "Problem Method",
    "workflow.training": "train",
    "workflow.surrogate": "Surrogate",
    "workflow.online": "Session",
    "workflow.result": "Result",
    "workflow.campaign": "Campaign",
    "workflow.verification": "verify",
    "report.output": "write_report",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hdsa_fe' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hdsa_fe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
