"""The interface of an error estimator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.workflow.online.correction import Correction
from hdsa_fe.workflow.records import Run


class Query(NamedTuple):
    """What is to be judged in one scenario.

    Attributes
    ----------
    decision : (decision size,)
    value
        The objective that the corrected model expects there.
    run
        The one that was made there, if any.
    correction, point
        The corrected model, and where the uncertainty is linearised.
    decrease
        What the last step promised, over all scenarios.
    modes
        Returns the Hessian's modes, which all scenarios share. The first call finds them.
    loss, is_thorough
        As in `Estimate`.
    """

    decision: Array
    value: float
    run: Run | None
    correction: Correction
    point: Point
    decrease: float
    modes: Callable[[], Projector]
    loss: float | None = None
    is_thorough: bool = True


class ErrorEstimate(NamedTuple):
    """The error of the objective and of its gradient at a decision, and what that rests on.

    Attributes
    ----------
    interval
        The 95 % interval of the full objective.
    covariance
        Returns that of H⁻¹ times the gradient's unknown error: (modes, modes), in the coordinates of the query's modes.
    is_tested
        Whether it rests on an error that was measured, or seen on a run that the model had not learned from.
    consistent
        If the gradient's error was measured: the corrected problem without that error.
    gap
        By how much the objective is expected to exceed its minimum, if that is known without the modes.
    """

    interval: tuple[float, float]
    covariance: Callable[[], Array]
    is_tested: bool
    consistent: ConsistentProblem | None = None
    gap: float | None = None


class Measured(NamedTuple):
    """The full objective to second order, the half-width of its interval, and by how much it exceeds the minimum."""

    value: float
    reach: float
    loss: float


class ErrorEstimator(ABC):
    """Estimates one scenario's errors throughout an online phase. Everything is collective."""

    def observe(self, correction: Correction, run: Run) -> None:  # noqa: B027
        """Compare a new run with a corrected model that has not learned from it."""

    def measure(self, correction: Correction, decision: Array) -> Run | None:
        """Return what a run at a flat decision would give, if that can be had to second order without making it."""
        return None

    def before_any_run(self, decision: Array, predicted: float) -> Measured | None:
        """Measure the errors at a flat decision where the offline model predicts an objective, if that can be done."""
        return None

    @abstractmethod
    def estimate(self, query: Query) -> ErrorEstimate | None:
        """Return None if there is no evidence of this estimator's kind."""


class FirstOf(ErrorEstimator):
    """Asks several estimators in turn."""

    def __init__(self, sources: Sequence[ErrorEstimator]) -> None:
        self.sources = sources

    def observe(self, correction: Correction, run: Run) -> None:
        for source in self.sources:
            source.observe(correction, run)

    def measure(self, correction: Correction, decision: Array) -> Run | None:
        return next(filter(None, (source.measure(correction, decision) for source in self.sources)), None)

    def before_any_run(self, decision: Array, predicted: float) -> Measured | None:
        return next(filter(None, (source.before_any_run(decision, predicted) for source in self.sources)), None)

    def estimate(self, query: Query) -> ErrorEstimate | None:
        return next(filter(None, (source.estimate(query) for source in self.sources)), None)
