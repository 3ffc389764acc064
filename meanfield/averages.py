"""Averages of formulas over normal distributions.

Polynomials take Gauss-Hermite nodes, which are exact. Smooth formulas take the trapezoid rule, and formulas with
jumps or kinks take Gauss-Legendre panels that end at their breakpoints; both are refined until they settle.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from ibm.model.community import Rate
from ibm.model.distributions import SCORE_RANGE, normal_scores
from ibm.model.errors import InputError
from ibm.model.formula import Array, Node

NEGLIGIBLE = 1e-9  # the share of a population for which a rate may be undefined
FINEST_LEVEL = 8
_PANEL = leggauss(6)


@functools.lru_cache(maxsize=256)
def _roots(switch: Node, low: float, high: float, t: float) -> Array:
    points = np.linspace(low, high, 2**14 + 1)
    positive = switch(points, t) > 0
    crossed = np.flatnonzero(positive[1:] != positive[:-1])[:1000]
    left, width = points[crossed], points[1] - points[0]
    for _ in range(7):
        width /= 32
        inside = switch(left[:, None] + width * np.arange(1, 32), t) > 0
        left = left + width * (inside == positive[crossed, None]).cumprod(axis=1).sum(axis=1)
    return left + width / 2


def breakpoints(formula: Node, low: float, high: float, t: float) -> Array:
    """Where a formula jumps or has a kink between two traits."""
    unit = 2.0 ** math.ceil(math.log2(max(high - low, 1e-100)))  # a rounded range, which later calls meet again
    ends = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
    found = [_roots(s, *ends, t if "t" in s.names else 0.0) for s in formula.switches if "z" in s.names]
    roots = np.unique(np.concatenate([np.zeros(0), *found]))
    return roots[(roots > low) & (roots < high)]


def normal_rule(formulas: Sequence[Node], mean: Array, sd: Array, t: float, level: int) -> tuple[Array, Array]:
    """Scores and weights along a new last axis, for functions that are smooth where the formulas are."""
    if not np.any(sd):
        return np.zeros(1), np.ones(1)
    low, high = float(np.min(mean - SCORE_RANGE * sd)), float(np.max(mean + SCORE_RANGE * sd))
    cuts = np.concatenate([breakpoints(formula, low, high, t) for formula in formulas])
    if not cuts.size:
        return normal_scores(0.5**level / 2)
    even = np.linspace(-SCORE_RANGE, SCORE_RANGE, 16 * 2**level + 1)
    cuts = np.clip((cuts - mean[..., None]) / np.maximum(sd, 1e-150)[..., None], -SCORE_RANGE, SCORE_RANGE)
    edges = np.sort(np.concatenate([np.broadcast_to(even, (*cuts.shape[:-1], even.size)), cuts], axis=-1))
    half = np.diff(edges)[..., None] / 2
    scores = edges[..., :-1, None] + half * (1 + _PANEL[0])
    weights = (half * _PANEL[1] * np.exp(-(scores**2) / 2)).reshape(*cuts.shape[:-1], -1)
    return scores.reshape(weights.shape), weights / weights.sum(axis=-1, keepdims=True)


@functools.cache
def hermite_rule(degree: int) -> tuple[Array, Array]:
    """Exact for polynomials up to this degree."""
    scores, weights = hermegauss(degree // 2 + 1)
    return scores, weights / weights.sum()


def settled_level(average: Callable[[int], Array], level: int = 0, tolerance: float = 1e-9) -> int:
    """The first level of refinement at which one more changes an average by less than the tolerance."""
    coarse = average(level)
    while level < FINEST_LEVEL:
        fine = average(level + 1)
        finite = np.isfinite(fine) & np.isfinite(coarse)
        if np.all(np.abs(fine[finite] - coarse[finite]) <= tolerance * np.abs(fine[finite]).max(initial=0)):
            break
        coarse, level = fine, level + 1
    return level


def _skeleton(node: Node) -> Node:
    """A tree without its numbers, exponents apart."""
    if node.op == "**":
        return replace(node, args=(_skeleton(node.args[0]), node.args[1]))
    return replace(node, args=tuple(map(_skeleton, node.args)), value=0.0)


def _stacked(nodes: Sequence[Node]) -> Node:
    """Trees of one shape as one tree, whose numbers are columns with a row for each."""
    if all(node == nodes[0] for node in nodes):
        return nodes[0]
    args = tuple(_stacked(column) for column in zip(*(node.args for node in nodes), strict=True))
    return replace(nodes[0], args=args, value=np.array([[node.value] for node in nodes]))  # type: ignore[arg-type]


class GaussianAverages:
    """E f(z), E[u f(z)] and E[(u**2 - 1) f(z)] for z = mean + sd * u, with one rate f for each species."""

    def __init__(self, rates: Sequence[Rate]) -> None:
        self._rates = rates
        alike: dict[Node, list[int]] = {}
        for index, rate in enumerate(rates):
            alike.setdefault(rate.formula if rate.formula.switches else _skeleton(rate.formula), []).append(index)
        self._groups = [(np.array(group), _stacked([rates[i].formula for i in group])) for group in alike.values()]
        self._levels = [0] * len(self._groups)

    def refine(self, mean: Array, sd: Array, t: float) -> bool:
        """Make the rules fine enough for this state. True if any had to change."""
        before = list(self._levels)
        for k, (members, _) in enumerate(self._groups):
            at_level = functools.partial(self._average, k, mean[..., members], sd[..., members], t)
            self._levels[k] = settled_level(at_level, self._levels[k])
        return before != self._levels

    def __call__(self, mean: Array, sd: Array, t: float) -> Array:
        out = np.empty((3, *mean.shape))
        for k, (members, _) in enumerate(self._groups):
            out[..., members] = self._average(k, mean[..., members], sd[..., members], t, self._levels[k])
        return out

    def _average(self, group: int, mean: Array, sd: Array, t: float, level: int) -> Array:
        members, formula = self._groups[group]
        first = self._rates[members[0]]
        if first.formula.degree <= 30:
            scores, weights = hermite_rule(int(first.formula.degree) + 2)
        else:
            scores, weights = normal_rule([first.formula], mean, sd, t, level)
        traits = mean[..., None] + sd[..., None] * scores
        values = formula(traits, t)
        if not np.isfinite(values).all():
            for k, index in enumerate(members):
                rate, matters = self._rates[index], np.broadcast_to(weights, values.shape)[..., k, :] > NEGLIGIBLE
                rate.check(values[..., k, :], traits[..., k, :], t, matters)
                if np.any(np.isinf(values[..., k, :]) & matters):
                    raise InputError(rate.source, "is infinite for some traits, so it has no average. Use max().")
            values = np.where(np.isfinite(values), values, 0)
        average = (weights * values).sum(axis=-1)
        deviations = weights * (values - average[..., None])
        return np.array([average, (deviations * scores).sum(axis=-1), (deviations * (scores**2 - 1)).sum(axis=-1)])
