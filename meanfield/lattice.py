"""Distributions of breeding values as masses on nodes, with all populations side by side.

A species has a grid, with an axis for each trait, which its classes share. An axis has evenly spaced nodes, unless the
trait only ever holds a few values, and then it has exactly those. Explicit loci give it their genotypic values.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ibm.model.community import Community, Founders, Population
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.records import Moments
from meanfield import mating
from meanfield.mutation import mutation_factors
from meanfield.profiles import profile

MAX_NODES = 2_000_000
MAX_TRAITS = 2


@dataclass(frozen=True)
class Axis:
    """Nodes at `centre + spacing * k`, from `below` under the centre to `above` over it; or with spacing 0, `atoms`."""

    centre: float
    spacing: float
    below: float
    above: float
    atoms: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return len(self.atoms) or math.ceil(self.below / self.spacing) + math.ceil(self.above / self.spacing) + 1

    def nodes(self) -> Array:
        if self.atoms:
            return np.array(self.atoms)
        return self.centre + self.spacing * (np.arange(self.size) - math.ceil(self.below / self.spacing))


Grid = tuple[Axis, ...]


def _along(axis: Axis, founders: Founders, trait: int) -> Array:
    nodes, mean, variance = axis.nodes(), founders.means[trait], founders.covariance[trait, trait]
    if variance > 0 and not founders.values:
        squares = (nodes - mean) ** 2 / (2 * variance)
        return np.exp(squares.min() - squares)
    cell, share = np.divmod(np.round(np.interp(founders.values or [mean], nodes, np.arange(nodes.size)), 9), 1)
    return np.bincount(np.r_[cell, cell + 1].astype(int), np.r_[1 - share, share], nodes.size + 1)[:-1].astype(float)


def masses_of(founders: Founders, population: Population, grid: Grid) -> Array:
    covariance = founders.covariance
    if population.loci:
        frequency = np.interp(founders.mean, grid[0].nodes()[[0, -1]], [0, 1])
        masses = mating.binomial(2 * population.loci.count, float(frequency))
    elif len(grid) > 1 and covariance[0, 1] != 0:
        apart = np.array(np.meshgrid(*(axis.nodes() for axis in grid), indexing="ij")).reshape(2, -1).T - founders.means
        if np.linalg.det(covariance) < 1e-6 * covariance[0, 0] * covariance[1, 1]:  # a line, which nodes would miss
            covariance = covariance + np.diag([axis.spacing**2 / 4 for axis in grid])
        squares = ((apart @ np.linalg.inv(covariance)) * apart).sum(axis=1) / 2
        masses = np.exp(squares.min() - squares)
    else:
        masses = functools.reduce(np.multiply.outer, (_along(axis, founders, d) for d, axis in enumerate(grid))).ravel()
    return founders.abundance * masses / masses.sum()


class Lattice:
    """Masses are arrays by node and replicate."""

    def __init__(self, community: Community, grids: list[Grid]) -> None:
        self.community, self.grids = community, grids
        self.grid_of = [grid for grid in grids for _ in community.classes]  # by population
        self.shapes = [tuple(axis.size for axis in grid) for grid in self.grid_of]
        if sum(map(math.prod, self.shapes)) > MAX_NODES:
            raise RunError(
                f"The trait density needs more than {MAX_NODES:,} nodes: it spreads or narrows without bound. Check "
                "for selection without bound, shorten the time, or use the moments limit."
            )
        nodes = (np.array(np.meshgrid(*(axis.nodes() for axis in grid), indexing="ij")) for grid in self.grid_of)
        self.traits = np.concatenate([each.reshape(len(each), -1) for each in nodes], axis=1)  # by trait and node
        self.start = np.concatenate(
            [masses_of(own.founders, own, grid) for own, grid in zip(community.populations, self.grid_of, strict=True)]
        )
        edges = np.cumsum([0, *map(math.prod, self.shapes)])
        self.first, self.size = edges[:-1], int(edges[-1])
        self.parts = [slice(first, end) for first, end in itertools.pairwise(edges)]
        self.owner = np.repeat(np.arange(len(self.parts)), np.diff(edges))
        self._sexual = community.sexual
        self._mutation = functools.lru_cache(maxsize=8)(self._mutation_factors)

    def total(self, masses: Array) -> Array:
        """Sums by population."""
        return np.add.reduceat(masses, self.first)

    def _mutation_factors(self, duration: float) -> list[sparse.csr_array]:
        factors = []
        for population, grid, shape in zip(self.community.populations, self.grid_of, self.shapes, strict=True):
            spacing = np.array([axis.spacing or 1 for axis in grid])
            cells = population.birth_noise * (1 if population.sex else duration) / np.outer(spacing, spacing)
            if population.sex:
                cells -= np.diag(np.minimum(np.diag(cells), mating.SHARING))
            factors.append(mutation_factors(cells, shape))
        return [sparse.block_diag(blocks, format="csr") for blocks in zip(*factors, strict=True)]

    def mutation(self, duration: float) -> sparse.csr_array:
        return functools.reduce(lambda done, factor: factor @ done, self._mutation(duration))

    def mutate(self, masses: Array, duration: float) -> Array:
        """Convolve directly: an FFT would leave noise in the tails, which selection amplifies."""
        for factor in self._mutation(float(f"{duration:.12g}")):
            masses = factor @ masses
        return masses

    def young(self, parents: Array, duration: float) -> Array:
        """Of parents whose masses are weighted by their numbers of young. It may overwrite them."""
        for g in np.flatnonzero(self._sexual):
            own, loci = parents[self.parts[g], 0], self.community.populations[g].loci
            if (total := own.sum()) > 0:
                shares = (own / total).reshape(self.shapes[g])
                own[:] = total * (mating.zygotes(shares, loci, duration) if loci else mating.midparents(shares)).ravel()
        return self.mutate(parents, duration)

    def dispersal(self, steps_per_unit: int) -> sparse.csr_array:
        """The matrix that takes the young of discrete generations to where they settle."""
        classes = len(self.community.classes)
        chances = self.community.dispersal(steps_per_unit).reshape(-1, classes, classes)
        sizes = map(math.prod, self.shapes[::classes])
        return sparse.block_diag(
            [sparse.kron(each.T, sparse.eye_array(n)) for each, n in zip(chances, sizes, strict=True)], format="csr"
        )

    def moments(self, masses: Array, levels: Array) -> Moments:
        """By replicate."""
        abundance = self.total(masses)
        with np.errstate(all="ignore"):
            shares = masses / abundance[self.owner]
            means = np.array([self.total(shares * nodes[:, None]) for nodes in self.traits])
            apart = self.traits[..., None] - means[:, self.owner]
            covariance = np.array([[self.total(shares * a * b) for b in apart] for a in apart])
            cubes, variance = shares * apart[0] * apart[0] * apart[0], covariance[0, 0]
            shapes = np.array([self.total(cubes) / variance**1.5, self.total(cubes * apart[0]) / variance**2 - 3])
        return Moments(abundance.T, means.T, covariance.T, np.tile(levels, (masses.shape[1], 1)), shapes.T)

    def profiles(self, masses: Array) -> list[Array]:
        """Along the first trait."""
        average = masses.mean(axis=1)
        found = []
        for part, (first, *_), own in zip(self.parts, self.grid_of, self.community.populations, strict=True):
            spacing = abs(own.loci.effects[0, 0]) if own.loci else first.spacing
            found.append(profile(first.nodes(), average[part].reshape(first.size, -1).sum(axis=1), spacing))
        return found
