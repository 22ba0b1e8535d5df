"""Choosing how much the models learn from the runs: all that they can for another run, and less for a decision."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.solvers import Bounds
from hdsa_fe.rom.base import Depth
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.online.estimate import Estimate, Proposer
from hdsa_fe.workflow.online.need import CONTRACTION, FIRST_LOSS, LATER_LOSS, affordable, loss_from_errors
from hdsa_fe.workflow.online.sweeps import Sweeps
from hdsa_fe.workflow.online.updates.base import Hurry

#: An objective that falls towards zero is measured against this share of the best run's.
LEAST_SHARE = 1e-3
#: Tangents cost more than all else together, so they wait for a loss this many times as large.
TANGENTS_PATIENCE = 3
SPOKEN = ("its discrepancy", "its states", "its states and adjoint", "its states, adjoint and tangents")


class Spender:
    """Everything is collective.

    Attributes
    ----------
    takes_adjoints
        Whether the user has asked for the full gradient, be it needed or not.
    """

    def __init__(self, proposer: Proposer, sweeps: Sweeps) -> None:
        self._proposer, self._sweeps, self._correctors = proposer, sweeps, proposer.correctors
        self._comm, self.takes_adjoints = sweeps.scenarios.surrogate.problem.comm, False

    def _set_depth(self, depth: Depth) -> None:
        say(f"correcting the model by each run: {SPOKEN[depth]}")
        for corrector in self._correctors:
            corrector.enrichment.depth = depth

    def estimate(self, start: Array, bounds: Bounds, by_need: bool) -> Estimate:
        """Take a step within the bounds. `by_need` spares what the step's accuracy does not need."""
        proposer, sweeps, enrichment = self._proposer, self._sweeps, self._correctors[0].enrichment
        assert sweeps.best is not None
        if not enrichment.has_depths:
            say("correcting the model by the runs")
            return proposer.refined(sweeps, start, bounds)
        is_smooth = proposer.solves_adjoints and not enrichment.has_switches
        # Limits need their multipliers' adjoint, and the risk over several scenarios every one's gradient.
        is_plain = len(self._correctors) == 1 and not limits_of(self._correctors[0].objective)
        if by_need and is_smooth and is_plain and (found := self._climbed(start, bounds)) is not None:
            return found
        self._set_depth(depth := affordable(self._comm, Depth.TANGENTS, len(sweeps.best.succeeded)))
        found = proposer.refined(sweeps, start, bounds)
        if not is_smooth:
            return found
        loss = CONTRACTION * found.decrease if depth >= Depth.ADJOINT else self._first_loss() + found.decrease
        return replace(found, is_thorough=depth == Depth.TANGENTS, loss=loss)

    def _first_loss(self) -> float:
        """Return the loss that the discrepancy alone leaves, from the errors at the latest runs."""
        losses = []
        last = next(sweep for sweep in reversed(self._sweeps) if sweep.succeeded)
        for number, run in last.succeeded.items():
            corrector = self._correctors[number]
            losses.append(loss_from_errors(corrector.objective.space, corrector.enrichment.latest, run))
        return self._comm.bcast(min(float(np.mean(losses)), abs(self._sweeps.value(last))))

    def _is_deepest(self, depth: Depth) -> bool:
        """Tell whether the deadline allows no greater depth."""
        return affordable(self._comm, Depth(depth + 1), 1) <= depth

    def _climbed(self, start: Array, bounds: Bounds) -> Estimate | None:
        """Learn more from the runs until the loss is small enough. None if only tangents would make it so."""
        sweeps, first = self._sweeps, self._first_loss()
        assert sweeps.best is not None
        size = abs(sweeps.value(sweeps.best))
        hint = sweeps.best.decision
        share = FIRST_LOSS if len(sweeps) == 1 else LATER_LOSS
        # What training has needed an adjoint to see, no run's states show.
        hidden = size * self._correctors[0].model.diagnostics.get("optimum_gap", 0.0)
        least = {Depth.DISCREPANCY: max(first, hidden), Depth.RUN: max(CONTRACTION * first, hidden), Depth.ADJOINT: 0.0}
        for depth, loss in least.items():
            is_too_shallow = loss > share * size or (self.takes_adjoints and depth < Depth.ADJOINT)
            if is_too_shallow and not self._is_deepest(depth):
                continue
            self._set_depth(depth)
            found = self._proposer.once(sweeps, start, bounds, Hurry(hint, share))
            allowed = share * max(abs(found.values[0]), LEAST_SHARE * size)
            if found.has_gradient:
                loss = CONTRACTION * found.decrease
                allowed = TANGENTS_PATIENCE * allowed
            elif depth > Depth.DISCREPANCY:  # at the adjoint's depth, its solve has failed
                loss = max(least[Depth.RUN], found.decrease)
            if self._comm.bcast(loss <= allowed) or self._is_deepest(depth):
                unfinished = 0.0 if found.is_minimum else share * size
                return replace(found, is_thorough=False, loss=min(loss, size) + unfinished)
            hint = found.decision
        return None
