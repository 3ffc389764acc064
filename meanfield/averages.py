"""Averages of formulas over normal distributions.

Polynomials take Gauss-Hermite nodes, which are exact. Smooth formulas take the trapezoid rule, and formulas with
jumps or kinks take Gauss-Legendre panels that end at their breakpoints; both are refined until they settle.
A formula of several traits takes Gauss-Hermite nodes, refined likewise, and panels along a trait in which
it has jumps or kinks. Those that run across several traits are not met.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from ibm.model.community import Community, Rate
from ibm.model.distributions import SCORE_RANGE, normal_scores
from ibm.model.errors import InputError
from ibm.model.formula import Array, Node, trait_name
from meanfield import matrices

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


@functools.lru_cache(maxsize=1024)
def _switches_along(formula: Node, trait: int) -> list[Node]:
    name = trait_name(trait)
    return [each.renamed({name: "z"}) for each in formula.switches if each.names - {"t"} == {name}]


def breakpoints(formula: Node, low: float, high: float, t: float, trait: int = 0) -> Array:
    """Where a formula jumps or has a kink between two values of a trait."""
    unit = 2.0 ** math.ceil(math.log2(max(high - low, 1e-100)))  # a rounded range, which later calls meet again
    ends = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
    found = [_roots(s, *ends, t if "t" in s.names else 0.0) for s in _switches_along(formula, trait)]
    roots = np.unique(np.concatenate([np.zeros(0), *found]))
    return roots[(roots > low) & (roots < high)]


def time_breaks(community: Community, end: float) -> Array:
    """When any rate jumps or has a kink, so that no solver steps over a brief change."""
    rates = [rate for own in community.populations for rate in own.rates] + [own.rate for own in community.resources]
    switches = {
        each for rate in rates if "t" in rate.formula.names for each in rate.formula.switches if each.names == {"t"}
    }
    found = np.unique(
        np.concatenate([np.zeros(0), *(_roots(each.renamed({"t": "z"}), 0.0, end, 0.0) for each in switches)])
    )
    found = np.array([float(f"{time:.12g}") for time in found])  # so that one at a recorded time is exactly there
    return found[(np.diff(found, prepend=0) > 1e-10 * end) & (found < (1 - 1e-10) * end)]


def pieces(start: float, end: float, breaks: Array) -> list[tuple[float, float]]:
    margin = 1e-10 * end
    return list(itertools.pairwise([start, *breaks[(breaks > start + margin) & (breaks < end - margin)].tolist(), end]))


def normal_rule(
    formulas: Sequence[Node], mean: Array, sd: Array, t: float, level: int, trait: int = 0
) -> tuple[Array, Array]:
    """Scores and weights along a new last axis, for functions that are smooth where the formulas are."""
    if not np.any(sd):
        return np.zeros(1), np.ones(1)
    low, high = float(np.min(mean - SCORE_RANGE * sd)), float(np.max(mean + SCORE_RANGE * sd))
    cuts = np.concatenate([breakpoints(formula, low, high, t, trait) for formula in formulas])
    if not cuts.size:
        return normal_scores(0.5**level / 2)
    even = np.linspace(-SCORE_RANGE, SCORE_RANGE, int(16 * 2.0**level) + 1)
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


@functools.lru_cache(maxsize=1024)
def _degrees(formula: Node, count: int) -> tuple[float, float]:
    """In all traits, and in all but the first."""
    names = [trait_name(k) for k in range(count)]
    return formula.degree(names), formula.degree(names[1:])


def phenotypes(
    formula: Node, means: Array, root: Array, t: float, level: int, extra: float
) -> tuple[list[Array], list[Array], Array]:
    """Traits `means + root @ scores`, the scores, and weights, along a new last axis. `root` is lower triangular.

    The rule suits the formula times a polynomial of degree `extra`; if that is infinite, any function of the formula.
    """
    count = means.shape[-1]
    whole, rest = (degree + extra for degree in _degrees(formula, count))
    most = 11 + 8 * level if count == 2 else 11 + 2 * level if count == 3 else 11
    if not root.any():
        first, weights = np.zeros(1), np.ones(1)
    elif whole <= 32 or count > 3 or (count > 1 and not formula.switches):
        first, weights = hermite_rule(int(whole if whole <= 32 and count <= 3 else min(whole, most)))
    else:
        first, weights = normal_rule(
            [formula], means[..., 0], root[..., 0, 0], t, level if count == 1 else min(level, 3) - 1
        )
    scores = [first]
    for k in range(1, count):
        degree = min(rest, most) if root[..., k].any() else 0
        nodes, shares = hermite_rule(int(degree))
        if degree and count <= 3 and _switches_along(formula, k):
            earlier = (root[..., k, j, None] * scores[j] for j in range(k) if root[..., k, j].any())
            centre, fineness = means[..., k, None] + sum(earlier), min(level, 5 - count) - count + 1
            nodes, shares = normal_rule([formula], centre, root[..., k, k, None], t, fineness, k)
        weights = weights[..., None] * shares
        scores = [
            np.broadcast_to(each, weights.shape[-max(each.ndim, 2) :])
            for each in (*(s[..., None] for s in scores), nodes)
        ]
        scores, weights = (
            [each.reshape(*each.shape[:-2], -1) for each in scores],
            weights.reshape(*weights.shape[:-2], -1),
        )
    traits = [means[..., d, None] + sum(root[..., d, k, None] * scores[k] for k in range(d + 1)) for d in range(count)]
    return traits, scores, weights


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


@dataclass
class _Group:
    """Rates of one shape, which are averaged together over the traits that they use."""

    members: np.ndarray
    traits: np.ndarray
    example: Node
    stacked: Node
    level: int = 0


class GaussianAverages:
    """For each of some rates f, with phenotypes normal: E f, and its gradient and curvature in their mean.

    The three are packed along the last axis. With z = mean + L u, Stein's lemma gives the derivatives from
    E[u f] and E[(u u' - I) f], so formulas need none of their own.
    """

    def __init__(self, rates: Sequence[Rate], traits: int) -> None:
        self._rates, self._traits = rates, traits
        alike: dict[tuple[Node, tuple[int, ...]], dict[int, Node]] = {}
        for index, rate in enumerate(rates):
            used = tuple(k for k in range(traits) if trait_name(k) in rate.formula.traits)
            own = rate.formula.renamed({trait_name(k): trait_name(place) for place, k in enumerate(used)})
            alike.setdefault((own if own.switches else _skeleton(own), used), {})[index] = own
        self._groups = [
            _Group(np.array(list(own)), np.array(used, int), next(iter(own.values())), _stacked(list(own.values())))
            for (_, used), own in alike.items()
        ]
        self._lowest = np.array([[max(rate.bounds[0], -1e300)] for rate in rates])

    def refine(self, means: Array, covariance: Array, t: float, levels: Array) -> bool:
        """Make the rules fine enough for this state. True if any had to change."""
        before = [group.level for group in self._groups]
        for group in self._groups:

            def scaled(level: int, group: _Group = group) -> Array:
                average, first, second, _ = self._average(group, means, covariance, t, levels, level)
                return np.concatenate([average.ravel(), first.ravel(), second.ravel()])

            group.level = settled_level(scaled, group.level) if group.traits.size else 0
        return before != [group.level for group in self._groups]

    def __call__(self, means: Array, covariance: Array, t: float, levels: Array) -> Array:
        """`means` and `covariance` are by rate."""
        count = self._traits
        out = np.zeros((*means.shape[:-1], 1 + count + count**2))
        for group in self._groups:
            members, used = group.members, group.traits
            if not used.size:
                nowhere = [np.zeros((*means.shape[:-2], members.size, 1))]
                out[..., members, 0] = self._values(group, nowhere, np.ones(1), t, levels)[..., 0]
                continue
            average, first, second, root = self._average(group, means, covariance, t, levels, group.level)
            back = matrices.transposed(matrices.inverse(root))
            curvature = matrices.sandwich(back, second).reshape(*average.shape, -1)
            places = np.concatenate([[0], 1 + used, 1 + count + (count * used[:, None] + used).ravel()])
            out[..., members[:, None], places] = np.concatenate(
                [average[..., None], matrices.applied(back, first), curvature], -1
            )
        return out

    def _values(self, group: _Group, traits: list[Array], weights: Array, t: float, levels: Array) -> Array:
        values = group.stacked.at(
            traits, t, [np.maximum(levels[..., k, None, None], 0) for k in range(levels.shape[-1])]
        )
        if (fine := (values >= self._lowest[group.members]) & (values < np.inf)).all():
            return values
        for k, index in enumerate(group.members):
            rate, matters = self._rates[index], np.broadcast_to(weights, values.shape)[..., k, :] > NEGLIGIBLE
            rate.check(values[..., k, :], traits[0][..., k, :], t, matters)
            if np.any(np.isinf(values[..., k, :]) & matters):
                raise InputError(rate.source, "is infinite for some traits, so it has no average. Use max().")
        return np.where(fine, values, 0)

    def _average(
        self, group: _Group, means: Array, covariance: Array, t: float, levels: Array, level: int
    ) -> tuple[Array, Array, Array, Array]:
        rows, used = group.members[:, None], group.traits
        root = matrices.cholesky(covariance[..., rows[..., None], used[:, None], used])
        traits, scores, weights = phenotypes(group.example, means[..., rows, used], root, t, level, 2)
        values = self._values(group, traits, weights, t, levels)
        average = (weights * values).sum(axis=-1)
        deviations = weights * (values - average[..., None])
        first, second = np.empty((*average.shape, used.size)), np.empty((*average.shape, used.size, used.size))
        for a, own in enumerate(scores):
            tilted = deviations * own
            first[..., a] = tilted.sum(axis=-1)
            for b in range(a + 1):
                second[..., a, b] = second[..., b, a] = (tilted * scores[b]).sum(axis=-1)
        return average, first, second, root
