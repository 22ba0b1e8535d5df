"""What one cycle of a twin has found."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import Diagnostic
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.workflow.cycles.stations import Passed


class Compared(NamedTuple):
    """The (readings,) stations, times and values that a cycle used, what it had expected, and how closely."""

    names: Array
    times: Array
    values: Array
    forecast: Array
    spread: Array


@dataclass(frozen=True, eq=False, repr=False)
class Cycle:
    """One cycle of a `DigitalTwin`.

    Attributes
    ----------
    time
    decision
        The plan from then on, in the decision's shape. Follow it until the next cycle.
    predicted_value
        The mean or the risk of its objective over the horizon.
    parameters, parameter_deviation
        The estimate of all the model's parameters, and its standard deviations.
    parameter_intervals
        The 95 % interval of each that is estimated, under its name.
    applied
        The plan that was followed since the cycle before; None in the first.
    readings
        The `names`, `times` and `values` of those that were used, with the `forecast` of each and its `spread`.
        None once the cycle is 500 cycles old.
    passed_over
        Each has a `station`, a `reason` and the number of its `readings`.
    warnings
        As in `Result`.
    seconds
        From the call until the plan.
    """

    time: float
    decision: Array
    predicted_value: float
    parameters: Array
    parameter_deviation: Array
    parameter_intervals: dict[str, tuple[float, float]]
    applied: Array | None
    readings: Compared | None
    passed_over: tuple[Passed, ...]
    warnings: tuple[Diagnostic, ...]
    seconds: float

    def __repr__(self) -> str:
        codes = "".join(f"; warning: {warning.code}" for warning in self.warnings)
        return f"<Cycle at {self.time:g}: objective {self.predicted_value:.5g} (predicted){codes}>"


def as_json(cycle: Cycle) -> dict[str, Any]:
    """Return a cycle as data for a file."""
    content = {field.name: getattr(cycle, field.name) for field in fields(cycle)}
    readings = cycle.readings and {name: each.tolist() for name, each in cycle.readings._asdict().items()}
    return content | {"readings": readings, "warnings": [[each.code, str(each)] for each in cycle.warnings]}


def from_json(content: dict[str, Any]) -> Cycle:
    """Undo `as_json`."""
    arrays = ("decision", "parameters", "parameter_deviation", "applied")
    own: dict[str, Any] = {
        name: None if content[name] is None else np.array(content[name], dtype=float) for name in arrays
    }
    own["predicted_value"] = np.nan if content["predicted_value"] is None else content["predicted_value"]
    own["parameter_intervals"] = {name: tuple(ends) for name, ends in content["parameter_intervals"].items()}
    own["readings"] = content["readings"] and Compared(**{k: np.array(v) for k, v in content["readings"].items()})
    own["passed_over"] = tuple(Passed(*each) for each in content["passed_over"])
    own["warnings"] = tuple(Diagnostic(*each) for each in content["warnings"])
    return Cycle(**content | own)
