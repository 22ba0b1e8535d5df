"""The initial state of an inferred system, where the full model's forms give it and nothing needs to be regressed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.analysis import degree
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.fom.forms.linearizer import linearizer_of
from hdsa_fe.fom.forms.transient import TransientModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.rom.pieces import Pieces
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.assembly import Assembly
from hdsa_fe.rom.projection.equations import equations_of
from hdsa_fe.rom.projection.given import at_start, start_offset
from hdsa_fe.rom.projection.initial import InitialState
from hdsa_fe.rom.projection.integrands import Modes
from hdsa_fe.rom.projection.memory import EXAMPLES
from hdsa_fe.rom.projection.sampling import Examples
from hdsa_fe.rom.projection.terms import Terms


class Start(NamedTuple):
    """The (1 + decision size or 1, size) affine part of the initial coordinates, and any part that is not affine."""

    affine: Array
    curved: InitialState | None = None


@dataclass(frozen=True)
class KnownStart:
    """A UFL model's initial state at fixed parameters."""

    model: TransientModel
    parameters: Array | None

    @classmethod
    def of(cls, model: FullModel | None, parameters: Array | None) -> KnownStart | None:
        """Return a model's initial state, if it is known."""
        return cls(model, parameters) if isinstance(model, TransientModel) else None

    @property
    def varies(self) -> bool:
        """Whether the decision changes it."""
        return self.model.evolution.varying_initial() is not None or self.model.evolution.dirichlet is not None

    @stop_annotating()
    def projected(self, basis: Basis) -> Start:
        """Return its coordinates as a function of the decision. Collective."""
        model, decisions, dirichlet = self.model, self.model.decisions, self.model.evolution.dirichlet
        expressions = [
            *(model.evolution.varying_initial() or ()),
            *(piece.expression for piece in (dirichlet.pieces if dirichlet else ())),
        ]
        model.set_parameters(self.parameters)
        if expressions and max(degree(each, [model.inputs]) for each in expressions) > 1:
            return Start(np.zeros((1, basis.size)), self._curved(basis))
        model.set_inputs(np.zeros(decisions.inputs))
        constant = basis.project(model.evolution.initial_row()[None])
        if not expressions:
            return Start(constant)
        operator = Linearized(linearizer_of(model), self.parameters, np.zeros(decisions.size), constant)
        slopes = operator.initial_by_inputs(model.space.apply_mass(basis.lift(np.eye(basis.size))), transposed=True)
        slopes = decisions.input_partition.whole(slopes)
        return Start(np.vstack([constant, np.kron(model.evolution.input_weights(None), slopes).T]))

    def _curved(self, basis: Basis) -> InitialState:
        equations = equations_of(self.model, self.parameters)
        decisions = self.model.decisions
        entries = None
        if equations.field is not None:
            require_memory(40.0 * decisions.inputs**2, "a nonlinear initial state", "use a Projection")
            entries = equations.field.input_partition.own(np.eye(decisions.inputs))
        inputs = equations.discrete.inputs(decisions.unconstrained_design(EXAMPLES, np.random.default_rng(0)))[0]
        assembly = Assembly(lambda: Examples([inputs], np.zeros(EXAMPLES, dtype=int)))
        # Its pieces are not kept, since these entries are not a projection's modes of the decision.
        for each in at_start(equations, basis, Modes(basis.modes, entries, Pieces()), equations.data(self.parameters)):
            assembly.add(each)
        return InitialState(
            start_offset(equations, basis, equations.discrete.start()), Terms(assembly.terms, basis.size)
        )
