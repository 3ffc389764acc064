"""The choice of a lattice. A `Survey` watches a solution, and says where its grids were too short or too coarse."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from meanfield.lattice import Axis, Grid, Lattice
from meanfield.mating import genotype_values

PILED_SHARE = 1e-4  # of a species on the edge of its grid, from which a solution is not worth finishing
# By the number of traits:
EDGE_SHARE = {1: 1e-11, 2: 1e-7}
FINEST = {1: 1e-4, 2: 1e-2}  # the smallest share of its widest variance that a species is resolved to
REACH = {1: 9, 2: 7}  # SDs
NODES_PER_SD = {1: (3, 16), 2: (1.3, 3)}  # for a smooth distribution, and where mutation or a jump in a rate shapes it


class Outgrown(Exception):
    """A species has reached the end of its grid, at the time given."""


def _from_atoms(community: Community, s: int) -> np.ndarray:
    """For each trait, whether some founders or immigrants share one value of it."""
    shared = [(np.diag(each.covariance) == 0) | bool(each.values) for each in community.origins(s)]
    return np.asarray(np.any(shared, axis=0))


def _needed_spacing(community: Community, s: int, trait: int, variance: float, duration: float) -> float:
    own = community.classes_of(s)
    mutation, (fewest, most) = max(each.mutation[trait, trait] for each in own), NODES_PER_SD[len(community.traits)]
    rough = any(rate.formula.switches and not each.environment.any() for each in own for rate in each.rates)
    variance = max(variance, mutation * community.continuous * _from_atoms(community, s)[trait])
    variance = min([variance, *filter(None, (2 * each.segregation[trait, trait] for each in own))])
    sd = math.sqrt(variance)
    spacing = sd / min(max(most * math.sqrt(max(mutation * duration / variance, rough)), fewest), most)
    # A mutation of one birth that spans a cell is sampled all but exactly.
    return max(spacing, min(math.sqrt(mutation), sd / fewest)) if community.continuous and not rough else spacing


def _first_axis(community: Community, s: int, trait: int, duration: float) -> Axis:
    origins, own = community.origins(s), community.classes_of(s)
    if loci := own[0].loci:
        return Axis(float(loci.centre[0]), 0, 0, 0, tuple(genotype_values(loci).tolist()))
    gained = max(duration * each.mutation[trait, trait] + 2 * each.segregation[trait, trait] for each in own)
    places = [value for each in origins for value in each.values or (float(each.means[trait]),)]
    if own[0].sex:  # which fills the gaps between founders
        gained = gained or (max(places) - min(places)) ** 2 / 4
    variances, measured = (
        [float(each.covariance[trait, trait]) for each in origins],
        any(each.values for each in origins),
    )
    if gained == 0 and all(each.values or not variance for each, variance in zip(origins, variances, strict=True)):
        return Axis(places[0], 0, 0, 0, tuple(sorted(set(places))))
    narrowest, widest = min(filter(None, variances), default=gained / 20), max(variances) or gained / 20
    widest = max(widest, gained) if own[0].sex else widest
    reach = REACH[len(community.traits)] * math.sqrt(widest + min(gained, 3 * widest)) / (1 + measured)
    spacing = _needed_spacing(community, s, trait, narrowest, duration) / 1.5
    centre = float(origins[0].means[trait])  # putting atoms on nodes adds up to spacing**2 / 4 to the variance
    return Axis(
        centre,
        math.sqrt(narrowest) / 100 if measured else spacing,
        centre - min(places) + reach,
        max(places) - centre + reach,
    )


def first_grid(community: Community, s: int, duration: float) -> Grid:
    return tuple(_first_axis(community, s, trait, duration) for trait in range(len(community.traits)))


class Survey:
    """The worst that a solution did to its lattice, by species and trait: mass on the edges, and fine detail."""

    def __init__(self, lattice: Lattice, duration: float, noisy: bool) -> None:
        community, self.lattice, self.duration = lattice.community, lattice, duration
        self._classes, shape = len(community.classes), (len(lattice.grids), len(community.traits))
        self._edge_share = 1e-7 if noisy else EDGE_SHARE[shape[1]]
        self.edges, self.narrowest, self._widest = np.zeros((*shape, 2)), np.full(shape, np.inf), np.zeros(shape)
        self.last_step = 1.0  # of a solver that adapts it
        self._spacing = np.array([[axis.spacing for axis in grid] for grid in lattice.grids])
        origins = [community.origins(s) for s in range(shape[0])]
        self._spiky = np.array([[any(each.values for each in own)] for own in origins])
        if community.continuous:  # where those who never mutated live on, as a spike that needs no finer nodes
            self._spiky = np.array([_from_atoms(community, s) for s in range(shape[0])])
        self._from_a_point = np.array(
            [np.any([np.diag(each.covariance) == 0 for each in own], axis=0) for own in origins]
        )
        index = np.concatenate([np.indices(each).reshape(shape[1], -1) for each in lattice.shapes], axis=1)
        sizes, species = np.array(lattice.shapes).T[:, lattice.owner], lattice.owner // self._classes
        strides = np.cumprod(np.r_[np.ones_like(sizes[:1]), sizes[:0:-1]], axis=0)[::-1]
        self._next = np.arange(lattice.size) + strides * (index < sizes - 1)
        trait, side, node = np.nonzero(
            np.stack([index == 0, index == sizes - 1], axis=1) & (self._spacing.T[:, None, species] > 0)
        )
        rows = np.ravel_multi_index((species[node], trait, side), self.edges.shape)
        self._on_edges = sparse.csr_array((np.ones(node.size), (rows, node)), (self.edges.size, lattice.size))

    def _by_species(self, values: Array) -> Array:
        return self.lattice.total(values).reshape(len(self.edges), -1).sum(axis=1)[:, None]

    def watch_edges(self, masses: Array, t: float) -> None:
        total = self._by_species(masses)
        if not total.max() < 1e280:
            raise RunError(f"The limit's abundance overflows near t = {t:g}. Add competition, or shorten the time.")
        shares = (self._on_edges @ masses).sum(axis=1).reshape(self.edges.shape) / np.maximum(total, 1e-280)[..., None]
        self.edges = np.maximum(self.edges, shares)
        if shares.max() > PILED_SHARE:
            raise Outgrown(t)

    def watch_detail(self, masses: Array, variances: Array, t: float) -> None:
        """The inverse Fisher information is the variance of a normal density, and that of each peak of a mixture."""
        total, roots = self._by_species(masses), np.sqrt(masses[:, 0])
        steps = np.hstack([self._by_species((roots[ahead] - roots) ** 2) for ahead in self._next])
        variance = np.fmax.reduce(variances.reshape(len(total), self._classes, -1), axis=1)
        with np.errstate(all="ignore"):
            local = np.where(self._spiky, variance, total * self._spacing**2 / (4 * steps))
        self._widest = np.fmax(self._widest, variance)
        watched = (total > 1e-250) & ~(self._from_a_point & (t < self.duration / 20))
        self.narrowest = np.where(
            watched, np.fmin(self.narrowest, np.fmax(local, FINEST[len(self._next)] * self._widest)), self.narrowest
        )

    def _better(self, axis: Axis, s: int, trait: int) -> Axis:
        below, above = (self.edges[s, trait] > self._edge_share) * 0.6 * (axis.below + axis.above)
        axis = replace(axis, below=axis.below + below, above=axis.above + above)
        if 0 < self.narrowest[s, trait] < math.inf and self.edges[s].max() < PILED_SHARE:
            spacing = _needed_spacing(self.lattice.community, s, trait, self.narrowest[s, trait], self.duration)
            if spacing < axis.spacing:
                return replace(axis, spacing=max(spacing / 1.3, axis.spacing / 8))
        return axis

    def better_grids(self) -> list[Grid]:
        return [
            tuple(self._better(axis, s, d) for d, axis in enumerate(grid)) for s, grid in enumerate(self.lattice.grids)
        ]
