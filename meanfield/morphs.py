"""The dynamics of any number of morphs, each a copy of one of a community's species, and of rare invaders among them.

A morph is a row of numbers: its log abundance in each class, and then its traits. With variance those are the means and
covariances in each class, which follow the moment equations. Without, they are one value of each trait, which climbs
the gradient of invasion fitness (adaptive dynamics).
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ibm.model.community import Community, Founders
from ibm.model.formula import Array
from ibm.model.records import Moments, pooled
from meanfield import matrices
from meanfield.moments import Packing
from meanfield.tendencies import Rates, State, Tendencies, unpacked

LOG_RARE = -300.0
POINT = 1e-8  # the variance that stands for none, in squared trait units; it lets averages give gradients
PACE = 0.01  # of evolution without variance, in squared trait units


@dataclass(frozen=True)
class Morphs:
    kinds: tuple[int, ...]  # the species that each copies
    rows: Array
    levels: Array


class Dynamics:
    def __init__(self, community: Community, with_variance: bool) -> None:
        self.with_variance, self.classes, self.traits = with_variance, len(community.classes), len(community.traits)
        self.community = community if with_variance else community.without_variance()
        variance = matrices.diagonal(community.start()[2]).max(axis=0)
        self.unit = np.sqrt(
            2 * community.each("widths").min(axis=0) if community.trait_kernel else np.maximum(variance, 1)
        )
        self.point = np.diag(POINT * self.unit**2)
        # Evolution has to be slow beside the mixing of classes, or it overshoots and oscillates.
        slowest = min((p.rate.formula.value or 1 for p in community.processes if p.kind == "move"), default=1)
        self._pace = PACE * min(1, 10 * slowest)
        self.least_rate = 1e-9 if with_variance else max(1e-5 * self._pace, 1e-11)  # slower ones are rounding
        self._packing = Packing(self.classes, self.traits)
        order = np.arange(self.classes * self._packing.width).reshape(self.classes, -1)
        self._order = np.r_[order[:, 0], order[:, 1:].ravel()]  # log abundances first
        self._back = np.argsort(self._order)
        self.tendencies = functools.lru_cache(maxsize=16)(lambda kinds: Tendencies(self.community.only(kinds)))

    def rows(self, state: State) -> Array:
        lead = *state.log_abundance.shape[:-1], -1, self.classes
        logs, means = state.log_abundance.reshape(lead), state.means.reshape(*lead, self.traits)
        if not self.with_variance:
            return np.concatenate([logs, means[..., 0, :]], axis=-1)
        own = State(logs, means, state.covariance.reshape(*lead, self.traits, self.traits), logs[..., :0])
        return self._packing.vector(own)[..., self._order]

    def state(self, rows: Array, levels: Array) -> State:
        lead = *rows.shape[:-2], rows.shape[-2] * self.classes
        if self.with_variance:
            logs, means, covariance, _ = self._packing.state(rows[..., self._back])
        else:
            logs, means = rows[..., : self.classes], np.repeat(rows[..., self.classes :], self.classes, axis=-2)
            covariance = np.broadcast_to(self.point, (*lead, self.traits, self.traits))
        return State(
            logs.reshape(lead),
            means.reshape(*lead, self.traits),
            covariance.reshape(*lead, self.traits, self.traits),
            levels,
        )

    def scales(self, rows: Array) -> Array:
        """What counts as a large change in each number."""
        state = self.state(rows, np.zeros(0))
        sd = np.sqrt(np.maximum(matrices.diagonal(state.covariance), np.diag(self.point)))
        return (
            self.rows(State(np.ones(len(sd)), 0 * sd + self.unit, matrices.outer(sd, sd), state.levels))
            if rows.size
            else rows
        )

    def moments(self, morphs: Morphs) -> Moments:
        """By population."""
        logs, means, covariance, levels = self.state(morphs.rows, morphs.levels)
        return Moments(np.exp(np.minimum(logs, 600)), means, covariance * self.with_variance, levels)

    def totals(self, morphs: Morphs) -> Moments:
        """By morph."""
        return pooled(self.moments(morphs), self.classes) if morphs.kinds else self.moments(morphs)

    def founded(self, morphs: Morphs) -> Community:
        found = self.moments(morphs)
        founders = [Founders(*each) for each in zip(found.abundance, found.means, found.covariance, strict=True)]
        return self.community.only(morphs.kinds).founded_by(founders, morphs.levels)

    def _class_matrices(self, own: Tendencies, rates: Rates) -> Array:
        """For each morph, the matrix A of dN/dt = A N, followed along the last axis by its gradient in the trait."""
        rate, gradient, _ = unpacked(own.losses @ rates.processes - rates.crowding, self.traits)
        found, every = np.zeros((*rate.shape, self.classes, 1 + self.traits)), np.arange(rate.shape[-1])
        found[..., every, every % self.classes, :] = np.concatenate([rate[..., None], gradient], axis=-1)
        flows = np.concatenate([rates.flows.rate[..., None], rates.flows.first / np.diag(self.point)], axis=-1)
        for k, (source, target) in enumerate(zip(own.flow_sources, own.targets, strict=True)):
            found[..., target, source % self.classes, :] += flows[..., k, :]
        return found.reshape(*rate.shape[:-1], -1, self.classes, self.classes, 1 + self.traits)

    def change(self, kinds: tuple[int, ...], rows: Array, levels: Array) -> tuple[Array, Array]:
        """The derivatives of the rows and of the resources, with any leading axes."""
        if not kinds:
            nobody = np.broadcast_to(
                self.at_points(np.zeros(self.traits), LOG_RARE), (*rows.shape[:-2], 1, rows.shape[-1])
            )
            return rows, self.change((0,), nobody, levels)[1] if levels.size else levels
        own, state = self.tendencies(kinds), self.state(rows, levels)
        rates = own.rates(state, 0.0)
        change = self.rows(own.derivative(state, rates))
        if not self.with_variance:
            found = self._class_matrices(own, rates)
            (_, right), (_, left) = _leading(found[..., 0]), _leading(matrices.transposed(found[..., 0]))
            gradient = (
                np.einsum("...a,...abd,...b->...d", left, found[..., 1:], right)
                / (left * right).sum(axis=-1)[..., None]
            )
            change[..., self.classes :] = self._pace * self.unit**2 * gradient
        return change, rates.supply

    def refine(self, kinds: tuple[int, ...], rows: Array, levels: Array) -> bool:
        return bool(kinds) and self.tendencies(kinds).refine(self.state(rows, levels), 0.0)

    def at_points(self, points: Array, logs: Array | float) -> Array:
        """Rows for morphs without variance."""
        means = np.repeat(points[..., None, :], self.classes, axis=-2)
        covariance = np.broadcast_to(self.point, (*means.shape, self.traits))
        return self.rows(State(logs + np.zeros(means.shape[:-1]), means, covariance, np.zeros(0)))[..., 0, :]

    def beside(self, residents: Morphs, invaders: Array) -> tuple[Array, Array]:
        """The residents' rows with one rare invader's after them, and the resources, for each invader."""
        lead, rare = invaders.shape[:-1], invaders.copy()
        rare[..., : self.classes] += LOG_RARE
        rows = np.concatenate(
            [np.broadcast_to(residents.rows, lead + residents.rows.shape), rare[..., None, :]], axis=-2
        )
        return rows, np.broadcast_to(residents.levels, lead + residents.levels.shape)

    def invading(self, residents: Morphs, kind: int, invaders: Array) -> tuple[Array, Array]:
        """The derivative of rare invaders' rows, whose abundances are shares of classes, and their growth rates.

        These are eqs. 11 and 12 of Wickman, Koffel & Klausmeier (2023), with classes.
        """
        change = self.change((*residents.kinds, kind), *self.beside(residents, invaders))[0][..., -1, :]
        logs = invaders[..., : self.classes]
        total = np.logaddexp.reduce(logs, axis=-1, keepdims=True)
        growth = (np.exp(logs - total) * change[..., : self.classes]).sum(axis=-1)
        change[..., : self.classes] -= growth[..., None] + total  # which also holds the shares' sum at 1
        return change, growth

    def fitness(self, residents: Morphs, kind: int, points: Array) -> tuple[Array, Array]:
        """The growth rates of rare invaders without variance, and their rows."""
        own = self.tendencies((*residents.kinds, kind))
        state = self.state(*self.beside(residents, self.at_points(points, 0.0)))
        growth, shares = _leading(self._class_matrices(own, own.rates(state, 0.0))[..., -1, :, :, 0])
        return growth, self.at_points(points, np.log(shares))

    def shares(self, rows: Array) -> Array:
        """The rows with a total abundance of 1."""
        found = rows.copy()
        found[..., : self.classes] -= logsumexp(rows[..., : self.classes], axis=-1, keepdims=True)
        return found


def _leading(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalue of largest real part, and its eigenvector as positive shares."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0], np.ones(matrix.shape[:-1])
    values, vectors = np.linalg.eig(np.nan_to_num(matrix))
    vector = np.abs(np.take_along_axis(vectors, values.real.argmax(axis=-1)[..., None, None], axis=-1)[..., 0]) + 1e-30
    return values.real.max(axis=-1), vector / vector.sum(axis=-1, keepdims=True)
