"""An integrand's reduced terms at today's data: from stored pieces where those hold, and else from the mesh."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pieces import Piece, Pieces, marks_of
from hdsa_fe.rom.projection.integrands import Evaluated
from hdsa_fe.rom.projection.interpolation import ACCEPTED, combined, interpolated
from hdsa_fe.rom.projection.monomials import ONE, Group
from hdsa_fe.rom.projection.names import DECISION
from hdsa_fe.rom.projection.sampling import (
    Examples,
    Rule,
    fitted_rule,
    missing_part,
    on_all_points,
    point_term,
    retabulated,
    rule_error,
)
from hdsa_fe.rom.projection.scalars import Input
from hdsa_fe.rom.projection.tensor_term import TensorTerm
from hdsa_fe.rom.projection.tensors import exact_tensors
from hdsa_fe.rom.projection.terms import AffineTerm, Arguments, Place, PointTerm, Term, Terms

#: A rule that meets other modes or data is tried on this many examples. It stays if its error is below the second
#: number, or has not grown by the third. New modes' equations were not fitted, and are off by some per cent; a run's
#: discrepancy and its gradient make up for that, and a new rule takes as long as several runs.
TRIALS, RULE_ERROR, RULE_GROWTH = 6, 0.15, 3.0
#: Interpolations are tested at this many parameters. Their names are their tensors', with this ending.
TESTS, OVER_RANGE = 3, " over the range"


@dataclass
class _Stack:
    """Tensors at the same places, each with its factor and its (steps or 1,) profile."""

    places: Sequence[Place]
    evaluated: Evaluated
    tensors: list[Array] = field(default_factory=list)
    factors: list[Any] = field(default_factory=list)
    profiles: list[Array] = field(default_factory=list)

    @cached_property
    def term(self) -> TensorTerm:
        integrand = self.evaluated.integrand
        tests = self.evaluated.integrand.symbols.tests(len(self.factors))
        kernel = integrand.kernel(sum(factor * test for factor, test in zip(self.factors, tests, strict=True)))
        numbers = [self.evaluated.number(meaning)[:, 0] for meaning in kernel.others]
        profiles = np.array(np.broadcast_arrays(*self.profiles))
        return TensorTerm(self.places[0], self.places[1:], np.array(self.tensors), kernel, numbers, profiles)


@dataclass
class Assembly:
    """Collects the terms of some integrands. Everything is collective.

    Attributes
    ----------
    examples : callable ()
        Returns those to which rules are fitted.
    is_covered
        Whether training has covered today's data, so that its rules and interpolations need no test on the mesh.
    anchor
        Arguments at which sampled terms are to be exact to first order.
    points, error
        How many points the terms keep, and the largest relative error that those leave.
    is_new
        Whether anything was projected from scratch.
    """

    examples: Callable[[], Examples]
    is_covered: bool = False
    anchor: Arguments | None = None
    points: int = field(default=0, init=False)
    error: float = field(default=0.0, init=False)
    is_new: bool = field(default=False, init=False)
    _tensors: dict[Any, _Stack] = field(default_factory=dict, init=False)
    _others: list[Term] = field(default_factory=list, init=False)
    _sampled: list[Callable[[Examples], Array]] = field(default_factory=list, init=False)

    @property
    def _stacks(self) -> list[_Stack]:
        return [stack for stack in self._tensors.values() if stack.tensors]

    @property
    def terms(self) -> list[Term]:
        """All so far."""
        return [*(stack.term for stack in self._stacks), *self._others]

    def parts(self, arguments: Arguments, step: int, size: int) -> list[Array]:
        """Return (size,) parts of the terms' sum at one step's arguments, without any sampling."""
        found = [Terms([each.term], size).residual(arguments, slice(step, step + 1)) for each in self._stacks]
        found += [evaluate(Examples(arguments, np.array([step]))) for evaluate in self._sampled]
        return [values[0, :size] for values in found]

    def add(self, evaluated: Evaluated) -> None:
        """Add an integrand of a residual."""
        left = [
            term.whole()
            for group in evaluated.integrand.groups
            if not self.add_tensors(group, evaluated)
            for term in group.terms
        ]
        # The affine part is then evaluated once for a run, and not in every iteration.
        for affine in (True, False):
            if parts := [each for each in left if evaluated.integrand.is_affine(each) == affine]:
                self.add_sampled(sum(parts), evaluated)

    def add_tensors(self, group: Group, evaluated: Evaluated) -> bool:
        """Add a group of terms if tensors can hold it, and tell whether they could."""
        if not group.jets or not (arrays := self.tensors(group, evaluated)):
            return False
        places = list(map(evaluated.place, group.jets[0]))
        for tensor, profile in zip(arrays["tensors"], arrays["profiles"], strict=True):
            self.add_tensor(places, tensor, group.factor, profile, evaluated)
        return True

    def tensors(self, group: Group, evaluated: Evaluated) -> Mapping[str, Array]:
        """Return a group's `tensors` and `profiles`; neither if it is to be sampled."""
        pieces = evaluated.modes.pieces
        marks = evaluated.data.marks
        name = evaluated.name(group.name)
        if (piece := pieces.find(name, marks)) is not None and (piece.known is None or not piece.arrays):
            return piece.arrays
        over_range = pieces.find(name + OVER_RANGE, marks) if self.is_covered else None
        if over_range is not None and over_range.known is None and (found := combined(group, evaluated, over_range)):
            return found
        self.is_new |= piece is None
        return pieces.keep(name, exact_tensors(group, evaluated, piece)).arrays

    def add_tensor(self, places: Sequence[Place], tensor: Array, factor: Any, profile: Array, at: Evaluated) -> None:
        """Add factor · profile · tensor. Those that are the same in every step are summed."""
        formula, meanings = at.integrand.formula(factor)
        if not (is_driven := any(isinstance(each, Input) for each in meanings)):
            factor = ONE
            profile = profile * formula([at.number(each)[:, 0] for each in meanings])[0]
        is_constant = not is_driven and len(profile) == 1
        stack = self._tensors.setdefault((*places, is_driven, is_constant), _Stack(places, at))
        if is_constant:
            tensor = profile * tensor + (stack.tensors.pop() if stack.tensors else 0.0)
            profile = np.ones(1)
            stack.factors, stack.profiles = [], []
        if is_constant or profile.any():
            stack.tensors.append(tensor)
            stack.factors.append(factor)
            stack.profiles.append(profile)

    def add_sampled(self, expression: Any, evaluated: Evaluated, guide: Any = None) -> None:
        """Add an expression on a few points. Their weights are fitted to the guide, which by default is itself."""
        rule = self._rule(expression if guide is None else guide, evaluated)
        self._others.append(term := point_term(evaluated, expression, rule))
        self._sampled.append(partial(on_all_points, evaluated, expression))
        self.points = self.points + len(term.weights)
        self.error = max(self.error, float(rule["error"]))
        if self.anchor is not None and rule["error"] > 0:
            self._others.append(self._missing(expression, evaluated, term))

    def _rule(self, expression: Any, evaluated: Evaluated) -> Rule:
        integrand, pieces, marks = evaluated.integrand, evaluated.modes.pieces, evaluated.data.marks
        name = evaluated.name("rule", integrand.names.of(expression))
        items = integrand.names.items(expression)
        piece = pieces.find(name, marks) or pieces.first(name)
        own = marks_of({*items, DECISION}, marks)
        rule = None if piece is None else piece.arrays
        if piece is not None:
            # The tables hold modes and functions. Constants are read anew anyway.
            tabulated = {*integrand.data_items, DECISION} & own.keys()
            if piece.known is not None or any(piece.marks[item] != own[item] for item in tabulated):
                rule = retabulated(evaluated, expression, piece.arrays)
            is_tested = self.is_covered or piece.arrays["error"] == 0 or (piece.known is None and piece.marks == own)
            if rule is not None and not is_tested:
                error = rule_error(evaluated, expression, rule, self.examples().some(slice(TRIALS)))
                rule = rule if error < max(RULE_ERROR, RULE_GROWTH * float(rule["error"])) else None
        if rule is None:
            rule = fitted_rule(evaluated, expression, self.examples())
            self.is_new = self.is_new or piece is None
        return pieces.keep(name, Piece(rule, own)).arrays

    def _missing(self, expression: Any, evaluated: Evaluated, term: PointTerm) -> AffineTerm:
        """Over a range, the part that one set of parameters misses serves the others too."""
        assert self.anchor is not None
        pieces, marks, names = evaluated.modes.pieces, evaluated.data.marks, evaluated.integrand.names
        name = evaluated.name("missing", names.of(expression))
        piece = pieces.find(name, marks) or (pieces.first(name) if self.is_covered else None)
        if piece is None or piece.known is not None or piece.marks[DECISION] != marks[DECISION]:
            found = missing_part(evaluated, expression, term, self.anchor)
            arrays = {"values": found.values} | {str(slot): matrix for slot, matrix in found.matrices.items()}
            piece = pieces.keep(name, Piece(arrays, marks_of({*names.items(expression), DECISION}, marks)))
        matrices = {int(slot): matrix for slot, matrix in piece.arrays.items() if slot != "values"}
        return AffineTerm(piece.arrays["values"], matrices)


def interpolate(at: Callable[[int], Sequence[Evaluated]], samples: int, varied: Collection[int]) -> dict[str, Piece]:
    """Return an interpolation of each tensor whose coefficients vary, under that tensor's name. Collective.

    `at` gives the integrands at one of the samples; the rest is as in `interpolated`.
    """
    found = {}
    for number, evaluated in enumerate(at(0)):
        for group in evaluated.integrand.groups:
            exact = evaluated.modes.pieces.first(name := evaluated.name(group.name))
            if exact is not None and exact.arrays and group.items & set(varied):
                found[name] = interpolated(group, lambda sample: at(sample)[number], samples, varied)  # noqa: B023
    return {name: piece for name, piece in found.items() if piece is not None}


def keep_interpolations(
    found: Mapping[str, Piece],
    pieces: Pieces,
    effect: Callable[[Array], Array],
    samples: Sequence[Array],
    comm: MPI.Comm,
) -> float:
    """Keep interpolations unless they change some effect of the parameters, and return by what share they do."""
    if not found:
        return 0.0
    try:
        exact = list(map(effect, samples[-TESTS:]))
        for name, piece in found.items():
            pieces.keep_first(name)
            pieces.keep(name + OVER_RANGE, piece)
        pairs = zip(map(effect, samples[-TESTS:]), exact, strict=True)
        error = max(np.linalg.norm(own - theirs) / (np.linalg.norm(theirs) or 1.0) for own, theirs in pairs)
    except DivergenceError:
        error = 1.0
    for name in () if (error := comm.bcast(float(error))) <= ACCEPTED else found:
        pieces.forget(name + OVER_RANGE)
    return error
