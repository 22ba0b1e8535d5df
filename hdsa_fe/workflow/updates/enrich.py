"""The re-solve, after the online runs have joined a projected model's basis."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdsa_fe.discrepancy.calibration import with_known_error
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.errors import DivergenceError, IndefiniteHessianError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.limits import is_held, limits_of, worst_breach
from hdsa_fe.optimization.matching import MatchedProblem
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import AffineDiscrepancy, ReducedProblem
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.rom.projection.bases import Sketch, merged, sketch
from hdsa_fe.rom.projection.model import RUN_WEIGHT, ProjectedModel
from hdsa_fe.workflow.records import Run, best_of
from hdsa_fe.workflow.sensitivities import (
    Sensitivities,
    along_step,
    measure,
    sensitivities,
    with_objective,
)
from hdsa_fe.workflow.updates.base import Assessment, Estimate, Options, discrepancy
from hdsa_fe.workflow.updates.resolve import Gradient, Resolve

#: What the other runs count in the basis, beside the best.
EARLIER = 0.3
#: A step's tangent is added, at most so many times, while its error moves the objective by more than this fraction.
REFINEMENTS, ACCURACY = 4, 0.003
#: A model that misses a run in its own basis by this fraction is unstable.
UNSTABLE = 0.1
#: The tolerance and the most iterations of the search that shows how far the minimum still is.
TOLERANCE, ITERATIONS = 1e-12, 200
FOREIGN = (
    "a run does not solve the model's forms at the session's parameters, so its adjoint is not used. "
    "If it was made with other parameters, pass those to Surrogate.session"
)


class Enrich(Resolve):
    """Adds each run to the basis, and each best run's adjoint and tangents too. It corrects what is left."""

    model: ProjectedModel

    def __init__(self, model: ProjectedModel, objective: Objective, options: Options) -> None:
        super().__init__(model, objective, options)
        self._linearizer = model.equations.linearizer
        self._solves_before = self._linearizer.solves
        self._found: dict[bytes, Sensitivities] = {}
        #: From 1 on the basis does without the adjoint solutions, and from 2 on without the offline runs.
        self._caution = 0
        #: The last estimate that was measured, and what came of that.
        self._measurement: tuple[Estimate, tuple[Run, Gradient] | None] | None = None
        #: Whether the runs are the forms' own, so that the forms give their derivatives.
        self.finds_gradients = True

    @property
    def solves(self) -> int:
        return self._linearizer.solves - self._solves_before

    def check(self, run: Run) -> None:
        full = self.model.equations.model
        if run.trajectory is not None and not full.explains(run.trajectory, run.decision, self.model.parameters):
            warn(FOREIGN, self.space.comm)
            self.finds_gradients = False

    def _rows(self, run: Run, is_best: bool) -> list[Sketch]:
        assert run.trajectory is not None
        key = run.decision.tobytes()
        if is_best and self.finds_gradients and key not in self._found:
            with suppress(DivergenceError):
                self._found[key] = sensitivities(self.model, self.lagrangian, run.decision, run.trajectory)
        if (found := self._found.get(key)) is None:
            return [sketch(self.space, run.trajectory[:, None], RUN_WEIGHT)]
        return [found.rows] if self._caution else [found.rows, found.adjoints]

    def _problem(self, runs: Sequence[Run]) -> ReducedProblem:
        best = self.anchor_of(runs)
        ordered = sorted((run for run in runs if run.trajectory is not None), key=lambda run: (run is best, -run.merit))
        parts = [(rows, 1.0 if run is best else EARLIER) for run in ordered for rows in self._rows(run, run is best)]
        trajectories = [run.trajectory for run in ordered if run.trajectory is not None]
        rows = merged(self.space, *zip(*parts, strict=True))
        extend = self.model.enriched if self._caution < 2 else self.model.renewed
        model = extend(rows, [run.decision for run in ordered], trajectories)
        if self._caution < 2 and model.error_at(best.decision, trajectories[-1]) > UNSTABLE:
            self._caution += 1
            return self._problem(runs)
        return ReducedProblem(model, self.objective)

    def _gradient(self, best: Run) -> Gradient | None:
        found = self._found.get(best.decision.tobytes())
        if found is None or (best.gradient is not None and not limits_of(self.objective)):
            return super()._gradient(best)
        return Gradient(found.gradient, found.objective)

    def _has_repriced(self, best: Run) -> bool:
        """Add the adjoint for the multipliers that the limits have now, if any of them holds."""
        key = best.decision.tobytes()
        if key not in self._found or not limits_of(self.objective):
            return False
        known = self._found[key]
        if not (is_held(self.lagrangian) or is_held(known.objective)):
            return False
        self._found[key] = with_objective(self.model, known, self.lagrangian, best.decision)
        return True

    def _has_refined(self, best: Run, estimate: Estimate) -> bool:
        """Add the tangent along the estimate's step, if the basis misses it. An optimiser exploits what is missed."""
        key, model = best.decision.tobytes(), estimate.point.problem.model
        assert isinstance(model, ProjectedModel) and estimate.predicted is not None
        tolerance = ACCURACY * abs(estimate.predicted)
        if key not in self._found or model.settings.directions == 0 or estimate.gain < tolerance:
            return False
        known, step = self._found[key], estimate.decision - best.decision
        if (
            found := along_step(model, estimate.point.problem.objective, best.decision, known.states, step, tolerance)
        ) is None:
            return False
        rows, adjoints = (merged(self.space, pair) for pair in zip(known[:2], found, strict=True))
        self._found[key] = known._replace(rows=rows, adjoints=adjoints)
        return True

    def estimate(self, runs: Sequence[Run], start: Array, region: TrustRegion) -> Estimate:
        found, best = super().estimate(runs, start, region), best_of(runs)
        for turn in range(REFINEMENTS):
            has_repriced = turn == 0 and self._has_repriced(best)
            if not self._has_refined(best, found) and not has_repriced:
                break
            found = super().estimate(runs, start, region)
        # No derivative sees a switch, so only runs can show that there is no slope.
        return replace(found, has_slope=found.has_slope and not self.model.equations.has_switches)

    def projector(self, estimate: Estimate) -> Projector:
        try:
            return self.modes(estimate.point, gauss_newton=False)
        except IndefiniteHessianError:
            return super().projector(estimate)

    def _measured(self, estimate: Estimate, run: Run | None) -> tuple[Run, Gradient] | None:
        """Return the run at the decision, or what linear solves make of one, and the gradient there."""
        if run is not None:
            gradient = self._gradient(run)
            return None if gradient is None else (run, gradient)
        if self._measurement is None or self._measurement[0] is not estimate:
            self._measurement = estimate, self._measure(estimate)
        return self._measurement[1]

    def _measure(self, estimate: Estimate) -> tuple[Run, Gradient] | None:
        model, decision = estimate.point.problem.model, estimate.decision
        assert isinstance(model, ProjectedModel)
        with suppress(DivergenceError):
            trajectory, values = measure(model, self.lagrangian, decision)
            if np.isfinite([value := self.objective(trajectory, decision), *values]).all():
                violation = worst_breach(self.objective, trajectory, decision).violation
                return Run(decision, value, trajectory, violation=violation), Gradient(values, self.lagrangian)
        return None

    def measured(self, estimate: Estimate) -> float | None:
        if not estimate.has_slope or (found := self._measured(estimate, None)) is None:
            return None
        return found[0].value + estimate.price * found[0].violation

    def assess(self, estimate: Estimate, run: Run | None) -> Assessment:
        """Measure the error at the decision itself, and take the widths from that."""
        if not estimate.has_slope or (found := self._measured(estimate, run)) is None:
            return super().assess(estimate, run)
        (measured, gradient), decision, problem = found, estimate.decision, estimate.point.problem
        expected = problem.with_objective(self.objective).at(decision).value
        if limits_of(self.objective):  # the state's error moves them at first order
            offset = [discrepancy(measured, problem.model)]
            problem = problem.corrected(AffineDiscrepancy(decision, np.ones(1), 0 * decision[None], offset))
        matched = MatchedProblem(problem.with_objective(gradient.objective), gradient.values, decision)
        box = TrustRegion(self.decisions, 1.0).around(decision)
        further = solve(matched, decision, box, self.options.optimizer, TOLERANCE, ITERATIONS).optimum
        spread = self.distribution(estimate)
        if self.options.hyperparameters.calibrated:
            spread = with_known_error(spread, further.decision, TOLERANCE * abs(measured.value))
        miss = 0.0 if run is not None else abs(measured.value - expected)
        interval = measured.value - miss, measured.value + miss
        gap = (measured.value if limits_of(self.objective) else expected) - further.value
        return Assessment(self._widened(spread, measured.value), interval, gap)
