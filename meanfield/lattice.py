"""Distributions of breeding values as masses on nodes, with all species side by side on one axis.

A species that mutates, or starts from a normal distribution, has evenly spaced nodes. One that only ever holds its
founders' values has exactly those. A `Survey` watches a solution, and says where its lattice was too short or coarse.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ibm.model.community import Community, Population
from ibm.model.errors import RunError
from ibm.model.formula import Array
from meanfield.profiles import profile

MAX_NODES = 2_000_000
EDGE_SHARE = 1e-11  # of a species, on its outermost node
PILED_SHARE = 1e-4  # from here on a solution is not worth finishing
NODES_PER_SD = 16  # where mutation or a jump in growth shapes the distribution; a smooth one needs only 3


class Outgrown(Exception):
    """A species has reached the end of its lattice, at the time given."""


@dataclass(frozen=True)
class Axis:
    """Nodes at `centre + spacing * k`, from `below` under the centre to `above` over it. Spacing 0: atoms."""

    centre: float
    spacing: float
    below: float
    above: float

    @property
    def size(self) -> int:
        return math.ceil(self.below / self.spacing) + math.ceil(self.above / self.spacing) + 1 if self.spacing else 1

    def nodes(self) -> Array:
        return self.centre + self.spacing * (np.arange(self.size) - math.ceil(self.below / self.spacing))


def nodes_per_sd(population: Population, variance: Array | float, duration: float) -> Array:
    from_mutation = population.mutation_variance * duration / np.maximum(variance, 1e-300)
    rough = bool(population.growth.formula.switches) and population.environmental_variance == 0
    return np.clip(NODES_PER_SD * np.sqrt(np.maximum(from_mutation, rough)), 3, NODES_PER_SD)


def first_axis(population: Population, duration: float) -> Axis:
    founders, gained = population.founders, population.mutation_variance * duration
    if gained == 0 and (founders.values or founders.variance == 0):
        return Axis(founders.mean, 0, 0, 0)
    variance = founders.variance or gained / 20
    sd = math.sqrt(variance)
    reach = 9 * math.sqrt(variance + min(gained, 3 * variance))
    if founders.values:  # putting atoms on nodes adds up to spacing**2 / 4 to the variance
        below, above = founders.mean - min(founders.values), max(founders.values) - founders.mean
        return Axis(founders.mean, sd / 100, below + reach / 2, above + reach / 2)
    return Axis(founders.mean, sd / 1.5 / float(nodes_per_sd(population, variance, duration)), reach, reach)


@functools.lru_cache(maxsize=1024)
def _taps(variance: float) -> Array:
    """A sampled Gaussian whose variance, in squared cells, is exactly this."""
    if variance < 1e-3:
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = math.ceil(8.5 * math.sqrt(variance)) + 1
    squares = np.arange(-reach, reach + 1.0) ** 2

    def sampled(width: float) -> Array:
        weights = np.exp(-squares / (2 * width))
        return weights / weights.sum()

    return sampled(variance if variance > 2 else brentq(lambda w: sampled(w) @ squares - variance, 0.01, 3, xtol=1e-15))


class Lattice:
    """Masses are arrays by node and replicate."""

    def __init__(self, community: Community, axes: list[Axis]) -> None:
        if sum(axis.size for axis in axes) > MAX_NODES:
            raise RunError(
                f"The trait density needs more than {MAX_NODES:,} nodes: it spreads or narrows without bound. Check "
                "for selection without bound, shorten the time, or use the moments limit."
            )
        self.community, self.axes = community, axes
        nodes, masses = zip(*map(_founders, community.species, axes), strict=True)
        self.nodes, self.start = np.concatenate(nodes), np.concatenate(masses)
        edges = np.cumsum([0, *map(len, nodes)])
        self.first, self.last = edges[:-1], edges[1:] - 1
        self.parts = [slice(first, last + 1) for first, last in zip(self.first, self.last, strict=True)]
        self.owner = np.repeat(np.arange(len(axes)), np.diff(edges))
        self._mutation = functools.lru_cache(maxsize=8)(self._mutation_matrix)

    def total(self, masses: Array) -> Array:
        """Sums by species and replicate."""
        return np.add.reduceat(masses, self.first)

    def _mutation_matrix(self, duration: float) -> sparse.csr_array:
        blocks = []
        for population, axis, part in zip(self.community.species, self.axes, self.parts, strict=True):
            size, variance = part.stop - part.start, population.mutation_variance * duration
            taps = _taps(variance / axis.spacing**2) if variance else np.ones(1)
            offsets = np.arange(taps.size) - taps.size // 2
            if size * taps.size > 50 * MAX_NODES:
                raise RunError("Mutation is too wide beside the finest detail of the trait density. Raise rescale.")
            inside = np.abs(offsets) < size
            blocks.append(sparse.diags_array(list(taps[inside]), offsets=list(offsets[inside]), shape=(size, size)))
        return sparse.block_diag(blocks, format="csr")

    def mutation(self, duration: float) -> sparse.csr_array:
        return self._mutation(float(f"{duration:.12g}"))

    def mutate(self, masses: Array, duration: float) -> Array:
        """Convolve directly: an FFT would leave noise in the tails, which selection amplifies."""
        return self.mutation(duration) @ masses

    def summaries(self, masses: Array) -> Array:
        """SUMMARIES by species and replicate."""
        abundance = self.total(masses)
        with np.errstate(all="ignore"):
            shares = masses / abundance[self.owner]
            mean = self.total(shares * self.nodes[:, None])
            deviation = self.nodes[:, None] - mean[self.owner]
            weighted = shares * deviation * deviation
            variance = self.total(weighted)
            third, fourth = self.total(weighted * deviation), self.total(weighted * deviation * deviation)
            return np.array([abundance, mean, variance, third / variance**1.5, fourth / variance**2 - 3])

    def profiles(self, masses: Array) -> list[Array]:
        average = masses.mean(axis=1)
        return [profile(self.nodes[k], average[k], axis.spacing) for k, axis in zip(self.parts, self.axes, strict=True)]


def _founders(population: Population, axis: Axis) -> tuple[Array, Array]:
    founders = population.founders
    values, counts = np.unique(founders.values or founders.mean, return_counts=True)
    nodes, masses = values, counts.astype(float)
    if axis.spacing:
        nodes = axis.nodes()
        if founders.variance > 0 and not founders.values:
            masses = np.exp(-((nodes - founders.mean) ** 2) / (2 * founders.variance))
        else:
            cell, share = np.divmod(np.round((values - nodes[0]) / axis.spacing, 9), 1)
            cells = np.r_[cell, cell + 1].astype(int)
            masses = np.bincount(cells, np.r_[counts * (1 - share), counts * share], nodes.size)
    return nodes, founders.abundance * masses / masses.sum()


class Survey:
    """The worst that a solution did to its lattice: mass on the edges, and detail finer than the nodes."""

    def __init__(self, lattice: Lattice, duration: float, edge_share: float = EDGE_SHARE) -> None:
        self.lattice, self.duration, self.edge_share = lattice, duration, edge_share
        count = len(lattice.axes)
        self.edges, self.narrowest, self.widest = np.zeros((2, count)), np.full(count, np.inf), np.zeros(count)
        self.last_step = 1.0  # of a solver that adapts it
        self._spacing = np.array([axis.spacing for axis in lattice.axes])
        self._measured = np.array([bool(s.founders.values) for s in lattice.community.species])
        self._from_a_point = lattice.community.start()[2] == 0

    def watch_edges(self, masses: Array, t: float) -> None:
        lattice, total = self.lattice, self.lattice.total(masses).sum(axis=1)
        if not total.max() < 1e280:
            raise RunError(f"The limit's abundance overflows near t = {t:g}. Add competition, or shorten the time.")
        shares = masses[[lattice.first, lattice.last]].sum(axis=2) / np.maximum(total, 1e-280)
        self.edges = np.maximum(self.edges, shares)
        if np.any((shares.max(axis=0) > PILED_SHARE) & (self._spacing > 0)):
            raise Outgrown(t)

    def watch_detail(self, masses: Array, variance: Array, t: float) -> None:
        """The inverse Fisher information is the variance of a normal density, and that of each peak of a mixture."""
        lattice, total = self.lattice, self.lattice.total(masses)[:, 0]
        steps = np.diff(np.sqrt(masses[:, 0]), append=0) ** 2
        steps[lattice.last] = 0
        with np.errstate(all="ignore"):
            local = np.where(self._measured, variance, total * self._spacing**2 / (4 * lattice.total(steps)))
        self.widest = np.fmax(self.widest, variance)
        watched = (total > 1e-250) & ~(self._from_a_point & (t < self.duration / 20))
        self.narrowest = np.where(watched, np.fmin(self.narrowest, np.fmax(local, 1e-4 * self.widest)), self.narrowest)

    def better_axes(self) -> list[Axis]:
        axes = []
        for s, axis in enumerate(self.lattice.axes):
            if axis.spacing:
                below, above = (self.edges[:, s] > self.edge_share) * 0.6 * (axis.below + axis.above)
                needed = nodes_per_sd(self.lattice.community.species[s], self.narrowest[s], self.duration)
                spacing = math.sqrt(self.narrowest[s]) / float(needed)
                if below or above:
                    axis = replace(axis, below=axis.below + below, above=axis.above + above)
                if spacing < axis.spacing and max(self.edges[:, s]) < PILED_SHARE:
                    axis = replace(axis, spacing=max(spacing / 1.3, axis.spacing / 8))
            axes.append(axis)
        return axes
