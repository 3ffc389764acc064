"""Growth and crowding of the breeding values on a lattice, averaged over the phenotypes that each expresses."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from ibm.model.errors import RunError, undefined_rate
from ibm.model.formula import Array
from meanfield.averages import NEGLIGIBLE, hermite_rule, normal_rule, settled_level
from meanfield.lattice import Lattice

POINTS_PER_SD = 6  # of the narrowest kernel; interpolation on 6 points is then good to about 1e-6
MAX_POINTS = 2**24
_STENCIL = np.arange(-2, 4)


class Crowding:
    """Crowding through the trait kernel, on one even axis: interpolate, convolve by FFT, mix the species.

    `blur` is the variance, for each species, of noise in the traits of those who feel the crowding.
    """

    def __init__(self, lattice: Lattice, blur: Array, margin: float = 0.0) -> None:
        community = lattice.community
        widths, environment = community.each("niche_width"), community.each("environmental_variance")
        felt, exerted = widths + blur, widths + environment
        self.spacing = math.sqrt(felt.min() + exerted.min()) / POINTS_PER_SD
        self.low = lattice.nodes.min() - margin - 3 * self.spacing
        span = lattice.nodes.max() + margin - self.low + 9 * math.sqrt(felt.max() + exerted.max())
        if span / self.spacing * widths.size > MAX_POINTS:
            raise RunError("A niche is too narrow beside the spread of the traits for this limit. Widen it.")
        self.size, self.count = fft.next_fast_len(math.ceil(span / self.spacing), real=True), widths.size
        frequency = 2 * math.pi * fft.rfftfreq(self.size, self.spacing)
        self._felt, self._exerted = (np.exp(-np.outer(v, frequency**2) / 2)[..., None] for v in (felt, exerted))
        self._mixing = community.strength * np.sqrt(2 * math.pi * community.kernel_variance()) / self.spacing
        self.at_nodes = self.interpolation(lattice.owner[:, None], lattice.nodes[:, None], np.ones(1))
        self._from_nodes = self.at_nodes.T.tocsr()

    def interpolation(self, species: np.ndarray | int, traits: Array, weights: Array) -> sparse.csr_array:
        """The matrix that takes values on the axis to weighted sums over each row of traits."""
        cell, offset = np.divmod((traits - self.low) / self.spacing, 1)
        gaps = [offset - point for point in _STENCIL]
        entries = np.stack(
            [weights * math.prod(gaps[j] / (p - q) for j, q in enumerate(_STENCIL) if q != p) for p in _STENCIL], -1
        )
        columns = (species * self.size + cell.astype(int))[..., None] + _STENCIL
        rows = np.arange(len(traits) + 1) * entries[0].size
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), rows), (len(traits), self.count * self.size))
        matrix.sum_duplicates()
        return matrix

    def __call__(self, masses: Array) -> Array:
        """By point (species side by side) and replicate."""
        waves = fft.rfft((self._from_nodes @ masses).reshape(self.count, self.size, -1), axis=1) * self._exerted
        mixed = (self._mixing @ np.ascontiguousarray(waves).reshape(self.count, -1).view(float)).view(complex)
        return fft.irfft(mixed.reshape(waves.shape) * self._felt, self.size, axis=1).reshape(self.count * self.size, -1)


@dataclass(frozen=True)
class Expressed:
    """The phenotypes of one species' nodes, their weights, and the growth there (0 where it is undefined)."""

    traits: Array
    weights: Array
    growth: Array
    undefined: Array


class Phenotypes:
    """Quadrature over environmental noise. `averaged` is the function of growth that the rule has to suit."""

    def __init__(self, lattice: Lattice, averaged: Callable[[Array], Array] | None, detail: float = math.inf) -> None:
        self.lattice, self._averaged, self._detail = lattice, averaged, detail
        species = lattice.community.species
        # Averaging over its cell makes a jump between two nodes a second-order error.
        cells = [
            axis.spacing**2 / 12 * bool(s.growth.formula.switches)
            for s, axis in zip(species, lattice.axes, strict=True)
        ]
        self.sd = np.sqrt(np.maximum(lattice.community.each("environmental_variance"), cells))
        self._levels: dict[int, int] = {}
        self._undefined: dict[int, tuple[Array, Expressed, float]] = {}

    def _express(self, s: int, t: float, level: int, stride: int = 1) -> Expressed:
        rate, nodes = self.lattice.community.species[s].growth, self.lattice.nodes[self.lattice.parts[s]][::stride]
        if self._averaged is None and rate.formula.degree <= 30:
            scores, weights = hermite_rule(int(rate.formula.degree))
        else:
            scores, weights = normal_rule([rate.formula], nodes, np.full(nodes.size, self.sd[s]), t, level)
        traits = nodes[:, None] + self.sd[s] * scores
        growth = rate.formula(traits, t)
        undefined = rate.invalid(growth)
        weights = np.broadcast_to(weights, traits.shape)
        return Expressed(traits, weights, np.where(undefined | (weights == 0), 0, growth), undefined)

    def __call__(self, s: int, t: float) -> Expressed:
        if s not in self._levels:

            def average(level: int) -> Array:
                some = self._express(s, t, level, 1 + (self.lattice.last[s] - self.lattice.first[s]) // 100)
                with np.errstate(all="ignore"):
                    values = (some.weights * (self._averaged or np.asarray)(some.growth)).sum(axis=1)
                    return np.where(
                        some.undefined.any(axis=1), np.nan, np.log(values) + 1 if self._averaged else values
                    )

            least = math.ceil(math.log2(max(1, 2 * self.sd[s] / self._detail)))
            self._levels[s] = settled_level(average, min(least, 8), 1e-7)
        expressed = self._express(s, t, self._levels[s])
        self._undefined.pop(s, None)
        if expressed.undefined.any():
            self._undefined[s] = (expressed.weights * expressed.undefined).sum(axis=1), expressed, t
        return expressed

    def check(self, masses: Array) -> None:
        """Refuse a growth rate that is undefined for more than a negligible share of a species."""
        for s, (shares, expressed, t) in self._undefined.items():
            own = masses[self.lattice.parts[s]].sum(axis=1)
            if own @ shares > NEGLIGIBLE * own.sum():
                z = expressed.traits.flat[np.argmax(own[:, None] * expressed.weights * expressed.undefined)]
                rate = self.lattice.community.species[s].growth
                raise undefined_rate(rate.source, float(rate.formula(z, t)), z, t)


class Malthusian:
    """The growth rate of each node in continuous time: the mean over phenotypes of growth less crowding."""

    def __init__(self, lattice: Lattice) -> None:
        community = lattice.community
        self.lattice, self.phenotypes = lattice, Phenotypes(lattice, None)
        self._field = Crowding(lattice, community.each("environmental_variance")) if community.trait_kernel else None
        self._growth, self._time, self._changes = np.zeros(0), math.nan, community.changes_in_time

    def growth(self, t: float) -> Array:
        if math.isnan(self._time) or (self._changes and t != self._time):
            each = (self.phenotypes(s, t) for s in range(len(self.lattice.axes)))
            self._growth, self._time = np.concatenate([(e.weights * e.growth).sum(axis=1) for e in each])[:, None], t
        return self._growth

    def crowding(self, masses: Array) -> Array:
        if self._field is None:
            return (self.lattice.community.strength @ self.lattice.total(masses))[self.lattice.owner]
        return self._field.at_nodes @ self._field(masses)


class Broods:
    """The mean brood of each node: the mean over phenotypes of exp((growth - crowding) / n)."""

    def __init__(self, lattice: Lattice, rescale: int) -> None:
        community = lattice.community
        self.lattice, self.rescale, self._changes = lattice, rescale, community.changes_in_time
        detail = math.sqrt(community.kernel_variance().min()) if community.trait_kernel else math.inf
        self.phenotypes = Phenotypes(lattice, self._brood, detail)
        self.field = None
        if community.trait_kernel:
            self.field = Crowding(lattice, np.zeros(len(lattice.axes)), 8.5 * self.phenotypes.sd.max())
        self._average: sparse.csr_array | None = None
        self._kept: dict[int, sparse.csr_array] = {}

    def _brood(self, growth: Array) -> Array:
        return np.exp(np.minimum(growth / self.rescale, 600))

    def crowding(self, masses: Array) -> Array:
        """By species, or by point of the field; and by replicate."""
        return self.field(masses) if self.field else self.lattice.community.strength @ self.lattice.total(masses)

    def _rows(self, s: int, t: float) -> sparse.csr_array:
        expressed = self.phenotypes(s, t)
        weights = expressed.weights * self._brood(expressed.growth)
        if self.field:
            return self.field.interpolation(s, expressed.traits, weights)
        count = len(weights)
        return sparse.csr_array(
            (weights.sum(axis=1), np.full(count, s), np.arange(count + 1)), (count, len(self.lattice.axes))
        )

    def __call__(self, masses: Array, t: float) -> Array:
        if self._average is None or self._changes:
            for s, population in enumerate(self.lattice.community.species):
                if s not in self._kept or "t" in population.growth.formula.names:
                    self._kept[s] = self._rows(s, t)
            self._average = sparse.vstack(list(self._kept.values()), format="csr")
        self.phenotypes.check(masses)
        return np.maximum(self._average @ self._brood(-self.crowding(masses)), 0)  # interpolation can undershoot
