"""The limits `map` and `density` in space: masses by breeding value and cell, with the individuals' own radii."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from ibm.model import schedule
from ibm.model.community import CERTAIN, Community, Founders, Population, Rate
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield import mating
from meanfield.averages import NEGLIGIBLE, hermite_rule
from meanfield.crowding import Crowding
from meanfield.lattice import Axis, Grid, Lattice, masses_of
from meanfield.space.cells import Cells
from meanfield.space.local import trait_rule
from meanfield.space.marching import EMPTY, Flow, checked, march, runge_kutta
from meanfield.survey import Outgrown, first_grid

MAX_VALUES = 40_000_000  # nodes x phenotypes x cells
EDGE_SHARE = 1e-9  # of a species, on an end of its trait axis
NODES_PER_SD = 2  # at least, within any well-filled cell
MAX_ATTEMPTS = 10


def has_variation(own: Population) -> bool:
    placed = own.placing and (own.placing.mean or own.placing.variance)
    return bool(placed or own.birth_noise.any() or own.segregation.any() or own.founders.variance)


def _first_grid(community: Community, g: int, duration: float) -> Grid:
    own, (axis,) = community.populations[g], first_grid(community, g, duration)
    if not has_variation(own) or own.founders.values:
        return (axis,)
    density, mean, variance = Cells(community, math.inf, False).founders(own)
    filled = density > EDGE_SHARE * density.max() if density.any() else density == 0
    low, high, sd = mean[filled].min(), mean[filled].max(), math.sqrt(variance[filled].max())
    sd = max(sd, math.sqrt(own.birth_noise[0, 0] * min(duration, 1) + own.segregation[0, 0]), (high - low) / 200, 1e-9)
    return (Axis(axis.centre, sd / 3, axis.centre - low + 8 * sd, high - axis.centre + 8 * sd),)


class Densities(Flow):
    """`masses` is by node of the lattice and by cell, and holds densities. `rescale` is that of a map, or else 0."""

    def __init__(self, community: Community, step: float, grids: list[Grid], rescale: int) -> None:
        super().__init__(community, step, with_radius=True)
        self.lattice, self.rescale, self.populations = Lattice(community, grids), rescale, community.populations
        self.values = self.lattice.size * self.cells.size
        self._rules = [self._rule(g) for g in range(len(grids))]
        if self.values * max(weights.size for _, weights in self._rules) > MAX_VALUES:
            raise RunError("The density over trait and space is too large. Use moments, or raise space.spacing.")
        self.masses = np.concatenate(
            [self._founders(own, grid) for own, grid in zip(self.populations, grids, strict=True)]
        )
        self._field = Crowding(self.lattice, blurred=False) if community.trait_kernel else None
        self._readers: dict[int, sparse.csr_array] = {}
        self._kept: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.edges, self.narrowest = np.zeros((len(grids), 2)), np.full(len(grids), np.inf)

    def _rule(self, g: int) -> tuple[Array, Array]:
        """The phenotypes of each node, and their weights, in shapes that broadcast with the cells."""
        own, (axis,) = self.populations[g], self.lattice.grids[g]
        rough = [rate for rate in own.rates if any("z" in each.names for each in rate.formula.switches)]
        variance = max(own.environmental_variance, axis.spacing**2 / 12 * bool(rough))
        scores, weights = trait_rule(rough[0], math.inf) if rough else hermite_rule(17 * bool(variance))
        scores, weights = (scores[::4], weights[::4] / weights[::4].sum()) if rough else (scores, weights)
        tail = [1] * len(self.cells.shape)
        return (axis.nodes()[:, None] + math.sqrt(variance) * scores).reshape(axis.size, -1, *tail), weights.reshape(
            -1, *tail
        )

    def _founders(self, own: Population, grid: Grid) -> Array:
        density, mean, variance = self.cells.founders(own)
        traits, place = np.unique(np.c_[mean.ravel(), variance.ravel()], axis=0, return_inverse=True)
        kinds = (Founders(1.0, np.array([m]), np.array([[v]]), own.founders.values) for m, v in traits)
        shares = np.array([masses_of(each, own, grid) for each in kinds])
        return shares[place.ravel()].T.reshape(-1, *density.shape) * density

    def expressed(self, g: int, rate: Rate, t: float) -> Array:
        """By node, phenotype and cell; 0 where it is undefined, which only a negligible share may be."""
        z, weights = self._rules[g]
        z = z if "z" in rate.formula.names else z[:1, :1]
        if (g, id(rate)) not in self._kept or "t" in rate.formula.names:
            values = self.cells.of(rate.formula, z, t)
            self._kept[g, id(rate)] = values, np.where(rate.invalid(values), 0, values)
        raw, usable = self._kept[g, id(rate)]
        if (wrong := raw != usable).any():
            own = self.masses[self.lattice.parts[g], None] * weights
            shape = np.broadcast_shapes(own.shape, wrong.shape)
            rate.check(np.broadcast_to(raw, shape), np.broadcast_to(z, shape), t, own > NEGLIGIBLE * own.max())
        return usable

    def _averaged(self, g: int, values: Array) -> Array:
        return (values * self._rules[g][1]).sum(axis=1) if values.shape[1] > 1 else values[:, 0]

    def _crowding(self, masses: Array) -> list[Array]:
        """For each species: by node, phenotype and cell."""
        if self._field is None:
            totals = self.transport.around(self.lattice.total(masses), "radius")
            return list(np.tensordot(self.community.strength, totals, 1)[:, None, None])
        field = self._field(masses.reshape(len(masses), -1)).reshape(-1, *self.cells.shape)
        field, found = self.transport.around(field, "radius").reshape(len(field), -1), []
        for g, (z, _) in enumerate(self._rules):
            if g not in self._readers:
                self._readers[g] = self._field.interpolation(g, [z.reshape(-1, 1)], np.ones(1))
            found.append(np.maximum(self._readers[g] @ field, 0).reshape(*z.shape[:2], *self.cells.shape))
        return found

    def _net(self, masses: Array, t: float) -> list[Array]:
        return [
            self.expressed(g, own.growth, t)
            - self.expressed(g, own.death, t)
            - self.expressed(g, own.sensitivity, t) * felt
            for g, (own, felt) in enumerate(zip(self.populations, self._crowding(masses), strict=True))
        ]

    def _by_node(self, values: list[Array]) -> Array:
        """Averaged over phenotypes."""
        shapes = (self.masses[part].shape for part in self.lattice.parts)
        return np.concatenate([np.broadcast_to(self._averaged(g, values[g]), shape) for g, shape in enumerate(shapes)])

    def _mutated(self, masses: Array, duration: float) -> Array:
        if not self.community.each("birth_noise").any():
            return masses
        return self.lattice.mutate(masses.reshape(len(masses), -1), duration).reshape(masses.shape)

    def _young(self, parents: Array, duration: float) -> Array:
        """Mated, mutated and dispersed. It overwrites the parents."""
        for g in map(int, np.flatnonzero(self.community.sexual)):
            mothers = parents[self.lattice.parts[g]]
            fathers = self.transport.around(mothers, "mating_radius", duration)
            mothers[:] = mating.midparents_of(mothers, fathers / np.maximum(fathers.sum(axis=0), 1e-300))
        young = self._mutated(parents, duration)
        for g, (own, part) in enumerate(zip(self.populations, self.lattice.parts, strict=True)):
            if self.rescale or g not in self.wandering:
                young[part] = self.transport.jump(young[part], own.movement, duration)
        return young

    def move(self, duration: float) -> None:
        for g in self.wandering:
            part = self.lattice.parts[g]
            self.masses[part] = self.transport.diffuse(self.masses[part], self.populations[g].movement, duration)
        self.masses = self.masses if self.community.continuous else self._mutated(self.masses, duration)

    def select(self, t: float, duration: float) -> None:
        def grown(at: Array, dt: float) -> Array:
            return self.masses * np.exp(np.clip(self._by_node(self._net(at, t + dt / 2)) * dt, -200, 50))

        self.masses = grown(grown(self.masses, duration / 2), duration)
        self._watch(t)

    def breed(self, t: float, duration: float) -> None:
        births, settling = (
            self._by_node([self.expressed(g, getattr(own, name), t) for g, own in enumerate(self.populations)])
            if name == "birth" or any(own.establishment != CERTAIN for own in self.populations)
            else 1.0
            for name in ("birth", "establishment")
        )
        self.masses = runge_kutta(lambda masses: settling * self._young(births * masses, 1.0), self.masses, duration)

    def _year(self, t: float) -> Array:
        germination, survival = (
            np.array([float(getattr(own, name)(0.0, t)) for own in self.populations])[self.lattice.owner]
            for name in ("germination", "seed_survival")
        )
        germinants, seeds = (germination * self.masses.T).T, []
        for g, (own, felt) in enumerate(zip(self.populations, self._crowding(germinants), strict=True)):
            drawn = own.sensitivity.variation
            kinds = zip(*drawn.nodes(0.25), strict=True) if drawn else [(self.expressed(g, own.sensitivity, t), 1.0)]
            seeds.append(self.expressed(g, own.fecundity, t) * sum(share / (1 + each * felt) for each, share in kinds))
        return self._young(germinants * self._by_node(seeds), 1.0) + ((1 - germination) * survival * self.masses.T).T

    def _generation(self, t: float) -> Array:
        broods = self._by_node([np.exp(np.clip(net / self.rescale, -200, 200)) for net in self._net(self.masses, t)])
        return self._young(self.masses * broods, 1 / self.rescale)

    def advance(self, start: float, end: float) -> None:
        if not self.rescale:
            return super().advance(start, end)
        for step in range(round(start * self.rescale), round(end * self.rescale)):
            self.masses = (self._year if self.community.of_plants else self._generation)(step / self.rescale)
            self._watch(step / self.rescale)

    def _watch(self, t: float) -> None:
        self.masses[self.masses < EMPTY] = 0
        for g, part in enumerate(self.lattice.parts):
            if self.lattice.grids[g][0].spacing and (total := self.masses[part].sum()) > 1e-100:
                ends = self.masses[part][[0, -1]].reshape(2, -1).sum(axis=1)
                self.edges[g] = np.maximum(self.edges[g], ends / total)
        if self.edges.max() > 1e-4:
            raise Outgrown(t)

    def fields(self) -> Array:
        found = self.lattice.moments(self.masses.reshape(len(self.masses), -1), np.zeros(0))
        density, variance = found.abundance, found.covariance[..., 0, 0]
        filled = (density > 0.05 * density.max(axis=0)) & (density > 1e-100)
        self.narrowest = np.minimum(self.narrowest, np.min(variance, axis=0, where=filled, initial=np.inf))
        return np.array([density.T, found.means[..., 0].T, variance.T]).reshape(3, -1, *self.cells.shape)

    def profiles(self) -> list[Array]:
        return self.lattice.profiles(self.masses.reshape(len(self.masses), -1) * self.cells.space.area)

    def better_grids(self, first: list[Grid]) -> list[Grid]:
        """No finer than an eighth of the first."""
        grids: list[Grid] = []
        for (axis,), (least,), ends, variance in zip(
            self.lattice.grids, first, self.edges, self.narrowest, strict=True
        ):
            below, above = (ends > EDGE_SHARE) * 0.6 * (axis.below + axis.above)
            wanted = math.sqrt(variance) / NODES_PER_SD
            finer = max(wanted / 1.3, least.spacing / 8) if wanted < axis.spacing else axis.spacing
            grids.append((replace(axis, below=axis.below + below, above=axis.above + above, spacing=finer),))
        return grids


def _adapting(community: Community, run: Run, rescale: int) -> Callable[[float], tuple[Flow, xr.Dataset]]:
    """Solves again for as long as a trait axis proves too short or too coarse."""
    grids = first = [_first_grid(community, g, run.time) for g in range(len(community.populations))]

    def attempt(step: float) -> tuple[Flow, xr.Dataset]:
        nonlocal grids
        for _ in range(MAX_ATTEMPTS):
            flow, data = Densities(community, step, grids, rescale), None
            with contextlib.suppress(Outgrown):
                data = march(flow, run, stepped=bool(rescale))
            if (better := flow.better_grids(first)) == grids and data is not None:
                return flow, data
            grids = better
        raise RunError("The trait density runs away. Check for selection without bound, or shorten the time.")

    return attempt


def solve_spatial_map(community: Community, run: Run) -> xr.Dataset:
    schedule.record_steps(community, run, schedule.record_times(run, len(community.populations)))
    return _adapting(community.infinitesimal(), run, run.rescale)(1 / run.rescale)[1]


def solve_spatial_density(community: Community, run: Run) -> xr.Dataset:
    return checked(community, run, _adapting(community.infinitesimal(), run, 0))
