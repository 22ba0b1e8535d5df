"""Empirical quadrature: a few points, with positive weights that reproduce a term's projection on example states.

Points are drawn in proportion to what they contribute, which is fair to states that no example shows. Their weights
are then corrected to fit the examples. The draw follows the points' places, so any number of ranks gets the same rule.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hdsa_fe.fom.forms.discrete import at_step
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.layout import scramble
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.projection.integrands import Evaluated
from hdsa_fe.rom.projection.scalars import Datum, Input, Jet, Number
from hdsa_fe.rom.projection.tensors import mesh_operator, projected
from hdsa_fe.rom.projection.terms import AffineTerm, Arguments, PointTerm, Tabulated, Terms

#: The numbers of points that are tried, until the relative error on held-out examples is below the tolerance.
COUNTS, TOLERANCE = (250, 500, 1000, 2000), 1e-4
#: An integral keeps all its points if they are at most this many.
FEW_POINTS = 1000
#: It also does up to each of these counts, if the best rule has more than that error.
AFFORDABLE = ((6000, TOLERANCE), (24_000, 1e-2))
#: The share of the points that is drawn by volume alone, and the least factor by which a weight is corrected.
BY_VOLUME, LEAST_FACTOR = 0.3, 0.02
#: Every so many examples, one is held out.
HELD_OUT = 5
#: The points' importance is judged by this many examples.
JUDGES = 32

#: The `keys` and the `weights` of some points, their `error`, and there each jet's modes and each datum by name.
Rule = Mapping[str, Array]


class Examples(NamedTuple):
    """Arguments at which a rule must be right, their (count,) steps, and the (count, entries) constants that vary."""

    arguments: Arguments
    steps: Array
    numbers: Mapping[Any, Array] = {}

    def some(self, chosen: Any) -> Examples:
        """Return those at an index."""
        numbers = {constant: values[chosen] for constant, values in self.numbers.items()}
        return Examples([each[chosen] for each in self.arguments], self.steps[chosen], numbers)


def _number(evaluated: Evaluated, meaning: Number, examples: Examples) -> Array:
    """Return the (count or 1, 1) values of a number."""
    if meaning.constant in examples.numbers:
        return examples.numbers[meaning.constant][:, [meaning.entry]]
    return at_step(evaluated.number(meaning), examples.steps)


def _tables(evaluated: Evaluated, expression: Any, chosen: Array) -> dict[str, Array]:
    """Return a rule without its error, on all ranks' chosen points and with their own weights. Collective."""
    points, names = evaluated.mesh.points, evaluated.integrand.names
    rule = {"keys": points.keys[None, chosen], "weights": evaluated.weights[None, chosen]}
    for meaning in evaluated.integrand.meanings(expression):
        if isinstance(meaning, Jet):
            rule[names.of_meaning(meaning)] = evaluated.tabulated(meaning, chosen).values
        elif isinstance(meaning, Datum):
            rule[names.of_meaning(meaning)] = evaluated.value(meaning, chosen)
    return {name: points.gathered(chosen, values) for name, values in rule.items()}


def _exact_rule(evaluated: Evaluated, expression: Any) -> Rule:
    return _tables(evaluated, expression, np.arange(len(evaluated.weights))) | {"error": np.array(0.0)}


def point_term(evaluated: Evaluated, expression: Any, rule: Rule, examples: Examples | None = None) -> PointTerm:
    """Return an expression's sum by a rule. With examples, the term has one step for each."""
    integrand, (weights,) = evaluated.integrand, rule["weights"]
    kernel = integrand.kernel(expression)
    name = integrand.names.of_meaning

    def tabulated(meaning: Jet | Input) -> Tabulated:
        values = np.ones((1, len(weights))) if isinstance(meaning, Input) else rule[name(meaning)]
        return Tabulated(evaluated.place(meaning), values)

    def other(meaning: Number | Datum) -> Array:
        if isinstance(meaning, Datum):
            return rule[name(meaning)]
        return evaluated.number(meaning) if examples is None else _number(evaluated, meaning, examples)

    tests, variables = ([tabulated(each) for each in group] for group in (kernel.tests, kernel.variables))
    return PointTerm(
        kernel, tests, variables, list(map(other, kernel.others)), weights, integrand.is_affine(expression)
    )


def _everywhere(evaluated: Evaluated, expression: Any, examples: Examples) -> Iterator[tuple[slice, list[Array]]]:
    """Yield parts of this rank's points, each with the values of a kernel's symbols there, as (points, count)."""
    kernel, lifted = evaluated.integrand.kernel(expression), {}
    for jet in kernel.variables:
        if isinstance(jet, Jet) and (place := evaluated.place(jet)) not in lifted:
            lifted[place] = evaluated.factors(jet)[1].T @ place.of(examples.arguments).T
    for chosen in evaluated.parts(8 * max(map(len, examples.arguments))):
        values = [
            evaluated.factors(each)[0][chosen] @ lifted[evaluated.place(each)]
            if isinstance(each, Jet)
            else evaluated.place(each).of(examples.arguments).T
            for each in kernel.variables
        ]
        values += [
            (evaluated.value(each, chosen) if isinstance(each, Datum) else _number(evaluated, each, examples)).T
            for each in kernel.others
        ]
        yield chosen, values


def on_all_points(evaluated: Evaluated, expression: Any, examples: Examples) -> Array:
    """Return the (count, equations) values of an expression's whole integral. Collective."""
    evaluated.load()
    kernel = evaluated.integrand.kernel(expression)
    count = max(map(len, examples.arguments))
    duals = {evaluated.place(test): np.zeros((evaluated.factors(test)[1].shape[1], count)) for test in kernel.tests}
    for chosen, values in _everywhere(evaluated, expression, examples):
        for test, factor in zip(kernel.tests, kernel.values(values), strict=True):
            rows = evaluated.factors(test)[0][chosen].tocoo()
            used, columns = np.unique(rows.col, return_inverse=True)
            weighted = rows.data * evaluated.weights[chosen][rows.row]
            spread = type(rows)((weighted, (columns, rows.row)), shape=(len(used), rows.shape[0])).tocsr()
            duals[evaluated.place(test)][used] += spread @ np.broadcast_to(factor, (rows.shape[0], count))
    found = np.zeros((count, evaluated.modes.slices[-1].stop))
    for test in kernel.tests:
        found[:, evaluated.place(test).entries] = (evaluated.factors(test)[1] @ duals[evaluated.place(test)]).T
    return total(found, evaluated.comm)


class _Survey:
    """What a term amounts to on all points. Everything is collective.

    Attributes
    ----------
    exact, scales : (examples, equations)
        Its values, and the factors that make each field's equations of unit norm; zero where it is not defined.
    """

    def __init__(self, evaluated: Evaluated, expression: Any, examples: Examples) -> None:
        self.evaluated, self.expression, self.examples = evaluated, expression, examples
        exact = on_all_points(evaluated, expression, examples)
        defined = np.isfinite(exact).all(axis=1, keepdims=True)
        self.exact = np.where(defined, exact, 0.0)
        self.scales = np.zeros(exact.shape)
        for part in evaluated.modes.slices:
            norms = np.linalg.norm(self.exact[:, part], axis=1, keepdims=True)
            if norms.any():  # an example in which the term nearly vanishes says little
                self.scales[:, part] = defined / np.hypot(norms, 0.1 * np.sqrt(np.mean(norms**2)))

    def importance(self) -> Array:
        """Return the (points,) shares of the points, which sum to 1 over the ranks."""
        evaluated = self.evaluated
        kernel = self.evaluated.integrand.kernel(self.expression)
        squares = np.zeros(len(evaluated.weights))
        for chosen, values in _everywhere(evaluated, self.expression, self.examples.some(slice(JUDGES))):
            for test, factor in zip(kernel.tests, kernel.values(values), strict=True):
                place, modes = evaluated.tabulated(test, chosen)
                scaled = np.nan_to_num(factor, posinf=0, neginf=0) * self.scales[:JUDGES, place.start]
                squares[chosen] += np.sum(scaled**2, axis=-1) * np.einsum("mp,mp->p", modes, modes)
        volumes = np.abs(evaluated.weights)
        shares = [values / (total(values.sum(), evaluated.comm) or 1.0) for values in (volumes * squares**0.5, volumes)]
        return (1 - BY_VOLUME) * shares[0] + BY_VOLUME * shares[1]

    def term(self, rule: Rule) -> PointTerm:
        """Return the term by a rule, with one step for each example."""
        return point_term(self.evaluated, self.expression, rule, self.examples)

    def error(self, rule: Rule, chosen: Any = slice(None)) -> float:
        """Return a rule's relative error on some of the examples."""
        found = Terms([self.term(rule)], self.exact.shape[1]).residual(self.examples.arguments)
        misses = np.nan_to_num(found - self.exact) * self.scales
        error = np.linalg.norm(misses[chosen]) / (np.linalg.norm((self.exact * self.scales)[chosen]) or 1.0)
        return self.evaluated.comm.bcast(float(error))


def _corrections(rule: Rule, survey: _Survey, fitted: Array) -> Array:
    """Return the (points,) factors near 1 by which the weights fit some of the examples."""
    term, size = survey.term(rule), survey.exact.shape[1]
    points = len(term.weights)
    # Random combinations of the equations give about three conditions for each point.
    mixtures = np.random.default_rng(0).normal(size=(len(fitted), min(3 * points // len(fitted) + 1, size), size))
    matrix = np.zeros((*mixtures.shape[:2], points))
    for (place, values), factor in zip(term.tests, term.factors(survey.examples.arguments, slice(None)), strict=True):
        scaled = np.nan_to_num(factor, posinf=0, neginf=0) * survey.scales[:, [place.start]]
        matrix += (mixtures[:, :, place.entries] @ values) * scaled[fitted, None]
    matrix = matrix.reshape(-1, points)
    wanted = np.einsum("sce,se->sc", mixtures, (survey.exact * survey.scales)[fitted]).ravel()
    gram = matrix.T @ matrix
    load = matrix.T @ (wanted - matrix.sum(axis=1))
    gram[np.diag_indices(points)] += 1e-9 * np.trace(gram) / points or 1.0
    change = np.zeros(points)
    free = np.ones(points, dtype=bool)
    for _ in range(8):
        factors = scipy.linalg.cho_factor(gram[np.ix_(free, free)].T, overwrite_a=True, check_finite=False)
        change[free] = scipy.linalg.cho_solve(factors, (load - gram @ (change * ~free))[free])
        if not (low := change < LEAST_FACTOR - 1).any():
            break
        change[low], free = LEAST_FACTOR - 1, free & ~low
    return 1 + change


def fitted_rule(evaluated: Evaluated, expression: Any, examples: Examples) -> Rule:
    """Return a rule for an expression, on a number of points that does not grow with the mesh. Collective."""
    evaluated.load()
    points, available = evaluated.mesh.points, evaluated.mesh.size
    if available <= FEW_POINTS:
        return _exact_rule(evaluated, expression)
    survey = _Survey(evaluated, expression, examples)
    lots = ((scramble(points.keys) >> np.uint64(12)) + 0.5) / 2**52
    importance = survey.importance()
    drawn = np.flatnonzero(lots < COUNTS[-1] * importance)
    candidates = _tables(evaluated, expression, drawn)
    lots, importance = points.gathered(drawn, np.array([lots[drawn], importance[drawn]]))
    held_out = np.arange(len(examples.steps)) % HELD_OUT == 0
    best: Rule = {"error": np.array(np.inf)}
    for count in (count for count in COUNTS if 2 * count < available):
        chances = np.minimum(count * importance, 1.0)
        rule = {name: np.ascontiguousarray(values[:, lots < chances]) for name, values in candidates.items()}
        rule["weights"] /= chances[lots < chances]
        rule["weights"] *= _corrections(rule, survey, np.flatnonzero(~held_out))
        rule["error"] = np.array(max(survey.error(rule, held_out), 1e-16))
        best = min(best, rule, key=lambda each: float(each["error"]))
        if rule["error"] < TOLERANCE:
            return best
    is_affordable = any(available <= most and best["error"] > error for most, error in AFFORDABLE)
    return _exact_rule(evaluated, expression) if is_affordable else best


def retabulated(evaluated: Evaluated, expression: Any, rule: Rule) -> Rule | None:
    """Return a rule's points and weights with today's modes and data; None if it must be made anew. Collective."""
    evaluated.load()
    if rule["error"] == 0:
        return _exact_rule(evaluated, expression)
    if (chosen := evaluated.mesh.points.located(rule["keys"][0])) is None:
        return None
    return _tables(evaluated, expression, chosen) | {"weights": rule["weights"], "error": rule["error"]}


def rule_error(evaluated: Evaluated, expression: Any, rule: Rule, examples: Examples) -> float:
    """Return a rule's relative error on some examples. Collective."""
    return _Survey(evaluated, expression, examples).error(rule)


def missing_part(evaluated: Evaluated, expression: Any, term: PointTerm, at: Arguments) -> AffineTerm:
    """Return what makes a steady model's sampled term, and its slopes, exact at some arguments. Collective.

    An inversion with little regularization would otherwise exploit the errors of those slopes.
    """
    kernel = evaluated.integrand.kernel(expression)
    size = evaluated.modes.slices[-1].start
    sampled = Terms([term], size)
    examples = Examples(at, np.zeros(1, dtype=int))
    values = on_all_points(evaluated, expression, examples)[0, :size] - sampled.residual(at)[0]
    matrices = {slot: -slope[0] for slot, slope in sampled.slopes(at, term.slots).items()}
    pairs, formula = kernel.slopes
    entries = np.empty((len(pairs), len(evaluated.weights)))
    for chosen, known in _everywhere(evaluated, expression, examples):
        for row, entry in zip(entries, formula(known), strict=True):
            row[chosen] = np.ravel(entry)
    blocks: dict[Any, list[Any]] = {}
    for (test, number), entry in zip(pairs, entries, strict=True):
        factors = kernel.tests[test], kernel.variables[number]
        jets = [each for each in factors if isinstance(each, Jet)]
        blocks.setdefault(tuple(map(evaluated.place, factors)), []).append((jets, entry))
    for (rows, place), members in blocks.items():
        each, coefficients = zip(*members, strict=True)
        (block,) = projected(each, [mesh_operator(each, coefficients, evaluated)], evaluated)
        matrices[place.slot][rows.entries, place.entries] += block.reshape(len(block), -1)
    return AffineTerm(values - sum(matrix @ at[slot][0] for slot, matrix in matrices.items()), matrices)
