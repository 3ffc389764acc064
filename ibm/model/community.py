"""A model with its parameters bound: the one description that every engine and every limit reads.

Its unit is the population: one species in one class. Populations are ordered by species, and then by class.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ibm.model.distributions import Variation
from ibm.model.errors import InputError, shown, suggestion, undefined_rate
from ibm.model.formula import Array, Node, number, resource_name, trait_name
from ibm.model.schema import LifeCycle
from ibm.model.sex import Loci, Sex
from ibm.model.space import Habitat, Movement, Placing

LARGEST = 1e300
GROWTH_RANGE = (-math.inf, LARGEST)  # a growth rate of minus infinity is certain death
NON_NEGATIVE = (0.0, LARGEST)
PROBABILITY = (0.0, 1.0)


@dataclass(frozen=True)
class Rate:
    """A formula in traits, time and resources. With `variation`, individuals draw the rate, and this is its mean."""

    formula: Node
    bounds: tuple[float, float]
    variation: Variation | None = None
    source: str = field(default="", compare=False)

    def __call__(self, z: ArrayLike, t: float, levels: Sequence[Any] | Array = ()) -> Array:
        values = self.formula.at([z], t, levels)
        self.check(values, z, t, True)
        return values

    def __bool__(self) -> bool:
        return self.formula != number(0)

    def invalid(self, values: Array) -> np.ndarray:
        return ~((values >= self.bounds[0]) & (values <= self.bounds[1]))

    def check(self, values: Array, z: ArrayLike, t: float, matters: ArrayLike) -> None:
        wrong = np.flatnonzero(np.logical_and(self.invalid(values), matters))
        if wrong.size:
            raise undefined_rate(self.source, values.flat[wrong[0]], np.ravel(z)[wrong[0]], t)


UNUSED = Rate(number(0), NON_NEGATIVE)
CERTAIN = Rate(number(1), PROBABILITY)
UNIT = Rate(number(1), NON_NEGATIVE)


@dataclass(frozen=True, eq=False)
class Founders:
    """Breeding values are normal with these moments, or are `values` (of a single trait) if there are any."""

    abundance: float
    means: Array
    covariance: Array
    values: tuple[float, ...] = ()

    @property
    def mean(self) -> float:
        """Of the first trait, as is every moment without a trait axis."""
        return float(self.means[0])

    @property
    def variance(self) -> float:
        return float(self.covariance[0, 0])


@dataclass(frozen=True, eq=False)
class Population:
    """The rates of other life cycles are `UNUSED`."""

    name: str  # of the species
    founders: Founders
    environment: Array  # the covariance of environmental noise
    mutation: Array  # per unit of time for generations, and otherwise per birth
    widths: Array  # by trait; the trait kernel of a pair has the sum of their widths as its variance
    moves: tuple[Rate, ...]  # to each class
    sex: Sex | None = None
    placing: Placing | None = None  # this and the next are there in continuous space
    movement: Movement | None = None
    growth: Rate = UNUSED
    offspring_variance: float | None = None  # None for Poisson broods
    germination: Rate = UNUSED
    seed_survival: Rate = UNUSED
    fecundity: Rate = UNUSED
    sensitivity: Rate = UNIT  # other than for plants, a constant one is part of the strengths
    birth: Rate = UNUSED
    born_into: int = 0  # a class
    establishment: Rate = CERTAIN  # of those born into this population
    death: Rate = UNUSED
    uptake: tuple[Rate, ...] = ()  # of each resource
    immigration: Rate = UNUSED
    pool: Founders | None = None  # the traits of immigrants

    @property
    def environmental_variance(self) -> float:
        return float(self.environment[0, 0])

    @property
    def loci(self) -> Loci | None:
        return self.sex.loci if self.sex else None

    @property
    def segregation(self) -> Array:
        return self.sex.segregation if self.sex else np.zeros(self.mutation.shape)

    @property
    def birth_noise(self) -> Array:
        """The covariance of the normal noise on each of the young. Explicit loci segregate for themselves."""
        return self.mutation + self.segregation * (self.loci is None)

    @property
    def niche_width(self) -> float:
        return float(self.widths[0])

    @property
    def rates(self) -> tuple[Rate, ...]:
        return *(rate for rate in vars(self).values() if isinstance(rate, Rate)), *self.moves, *self.uptake

    @property
    def diffusion_variance(self) -> float:
        """The brood variance in the limit of short generations, where the mean brood is 1."""
        return 1.0 if self.offspring_variance is None else self.offspring_variance

    def with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        single: dict[str, Any] = {name: change(rate) for name, rate in vars(self).items() if isinstance(rate, Rate)}
        return replace(self, **single, moves=tuple(map(change, self.moves)), uptake=tuple(map(change, self.uptake)))


@dataclass(frozen=True)
class Supply:
    """A resource. Its level changes at `rate`, less what individuals take up."""

    name: str
    level: float
    rate: Rate


@dataclass(frozen=True)
class Process:
    """What happens in continuous time, at a rate per unit of `source`. For uptake, the `target` is a resource."""

    kind: Literal["growth", "death", "birth", "move", "uptake"]
    source: int
    target: int
    rate: Rate


@dataclass(frozen=True, eq=False)
class Community:
    """Populations and their competition.

    A unit of abundance of population j with phenotype z' adds `strength[i, j] * exp(-(z - z')**2 / (2 * v))` to the
    crowding felt by population i at z, where v is the sum of their niche widths, with one such factor for each trait.
    Without `trait_kernel` the exponential is 1. With `asymmetry` k, the first trait has z - z' + k v for z - z'.
    In continuous space a normal density of the distance multiplies it. A strength that the user lacks is NaN.
    """

    life_cycle: LifeCycle
    populations: tuple[Population, ...]
    strength: Array
    trait_kernel: bool
    include_self: bool
    varying_strength: dict[tuple[int, int], Variation]  # (i, j): what individuals of i draw for strength[i, j]
    correlation: float  # between the normal scores of one individual's draws of strength
    classes: tuple[str, ...]
    traits: tuple[str, ...]
    resources: tuple[Supply, ...]
    inherits: bool  # whether individuals carry breeding values of their own; plants need not
    asymmetry: float = 0.0
    space: Habitat | None = None

    @property
    def names(self) -> list[str]:
        """Of the species."""
        return [population.name for population in self.populations[:: len(self.classes)]]

    @property
    def structured(self) -> bool:
        return len(self.classes) > 1

    @property
    def labels(self) -> list[str]:
        """Of the populations."""
        return [name + f" in {place}" * self.structured for name in self.names for place in self.classes]

    @property
    def variables(self) -> list[str]:
        """The names in bound formulas of the traits, and of the resources or else the axes and rasters."""
        others = len(self.space.axes + self.space.rasters) if self.space else len(self.resources)
        return [*map(trait_name, range(len(self.traits))), *map(resource_name, range(others))]

    @property
    def carried(self) -> int:
        """How many of those variables each individual has its own value of."""
        return len(self.variables) - len(self.resources)

    def shifts(self) -> Array:
        """By population and trait. The trait kernel of a pair adds the sum of their shifts to z - z'."""
        return self.each("widths") * self.asymmetry * (np.arange(len(self.traits)) == 0)

    def own_strength(self) -> Array:
        """By population: what an individual would add to its own crowding, where that is to be left out."""
        peak = np.exp(-(self.asymmetry**2) * self.each("niche_width"))
        return np.asarray(np.diag(self.strength) * peak * (not self.include_self))

    def well_mixed(self, task: str) -> Self:
        """Refuse continuous space."""
        if self.space:
            raise InputError(
                "space", f"{task} is for populations without continuous space. Remove [space], or use run."
            )
        return self

    @property
    def sexual(self) -> np.ndarray:
        """By population."""
        return np.array([own.sex is not None for own in self.populations])

    @property
    def most_loci(self) -> int:
        return max((own.loci.count for own in self.populations if own.loci), default=0)

    @property
    def of_plants(self) -> bool:
        return self.life_cycle == "annual-plant"

    @property
    def continuous(self) -> bool:
        return self.life_cycle == "birth-death"

    @functools.cached_property
    def changes_in_time(self) -> bool:
        rates = [rate for population in self.populations for rate in population.rates]
        return any("t" in rate.formula.names for rate in rates + [resource.rate for resource in self.resources])

    @property
    def has_immigrants(self) -> bool:
        return any(population.immigration for population in self.populations)

    @functools.cached_property
    def processes(self) -> tuple[Process, ...]:
        """Those whose rate is not zero. Competition and immigration are apart."""
        found = []
        for g, own in enumerate(self.populations):
            first = g - g % len(self.classes)
            found += [Process("growth", g, g, own.growth), Process("death", g, g, own.death)]
            found += [Process("birth", g, first + own.born_into, own.birth)]
            found += [Process("move", g, first + k, rate) for k, rate in enumerate(own.moves)]
            found += [Process("uptake", g, k, rate) for k, rate in enumerate(own.uptake)]
        return tuple(process for process in found if process.rate)

    def dispersal(self, steps_per_unit: int = 1) -> Array:
        """Where generations are discrete: the chance that a population's young go to each class."""
        chances = np.array([[rate.formula.value for rate in own.moves] for own in self.populations]) / steps_per_unit
        own = np.arange(len(chances))
        chances[own, own % len(self.classes)] = np.maximum(1 - chances.sum(axis=1), 0)
        return chances

    def each(self, attribute: str) -> Array:
        """One numeric attribute of every population."""
        return np.array([getattr(population, attribute) for population in self.populations], dtype=float)

    def start(self) -> tuple[Array, Array, Array]:
        """The founders' abundances, means and covariances."""
        founders = [population.founders for population in self.populations]
        abundance, means = np.array([f.abundance for f in founders], float), np.array([f.means for f in founders])
        return abundance, means, np.array([f.covariance for f in founders])

    def classes_of(self, species: int) -> tuple[Population, ...]:
        return self.populations[species * len(self.classes) : (species + 1) * len(self.classes)]

    def origins(self, species: int) -> list[Founders]:
        """The founders and the immigrants from which a species descends."""
        own = self.classes_of(species)
        pools = [each.pool for each in own if each.pool and each.immigration]
        return [each.founders for each in own if each.founders.abundance > 0] + pools or [own[0].founders]

    def levels(self) -> Array:
        return np.array([resource.level for resource in self.resources], float)

    def kernel_variance(self) -> Array:
        """By the two populations, along the first trait."""
        widths = self.each("niche_width")
        return widths[:, None] + widths

    def index(self, name: str, field: str) -> int:
        folded = [known.casefold() for known in self.names]
        if name.strip().casefold() not in folded:
            raise InputError(field, f"no species is called {shown(name)}. {suggestion(name, self.names)}")
        return folded.index(name.strip().casefold())

    def only(self, species: Sequence[int]) -> Self:
        """The community of some of the species, in the order given. One that is given twice is copied."""
        kept = [s * len(self.classes) + k for s in species for k in range(len(self.classes))]
        place = {old: new for new, old in enumerate(kept)}
        varying = {(place[i], place[j]): v for (i, j), v in self.varying_strength.items() if i in place and j in place}
        populations, strength = tuple(self.populations[g] for g in kept), self.strength[np.ix_(kept, kept)]
        return replace(self, populations=populations, strength=strength, varying_strength=varying)

    def founded_by(self, founders: Sequence[Founders], levels: Sequence[float] | Array | None = None) -> Self:
        populations = tuple(replace(own, founders=f) for own, f in zip(self.populations, founders, strict=True))
        given = self.levels() if levels is None else levels
        resources = tuple(replace(own, level=float(level)) for own, level in zip(self.resources, given, strict=True))
        return replace(self, populations=populations, resources=resources)

    def at_time(self, t: float) -> Self:
        """The community with its environment held as it is at one time."""

        def held(rate: Rate) -> Rate:
            return replace(rate, formula=rate.formula.bind({"t": t}))

        populations = tuple(population.with_rates(held) for population in self.populations)
        return replace(
            self, populations=populations, resources=tuple(replace(r, rate=held(r.rate)) for r in self.resources)
        )

    def without_variance(self) -> Self:
        """All individuals of a population alike, and staying so."""
        zero = np.zeros((len(self.traits),) * 2)

        def alike(founders: Founders) -> Founders:
            return Founders(founders.abundance, founders.means, zero)

        def fixed(own: Population) -> Population:
            founders, pool = alike(own.founders), own.pool and alike(own.pool)
            placing = own.placing and replace(own.placing, variance=None)
            return replace(
                own, environment=zero, mutation=zero, sex=None, founders=founders, pool=pool, placing=placing
            )

        return replace(self, populations=tuple(map(fixed, self.populations)))

    def infinitesimal(self) -> Self:
        """With explicit loci replaced by the infinitesimal model that they resemble at the start."""
        changed = (replace(own, sex=own.sex and replace(own.sex, loci=None)) for own in self.populations)
        return replace(self, populations=tuple(changed)) if self.most_loci else self

    def unknown(self) -> np.ndarray:
        """By the two species, whether a strength is missing."""
        count, classes = len(self.names), len(self.classes)
        return np.asarray(np.isnan(self.strength).reshape(count, classes, count, classes).any(axis=(1, 3)))

    def missing_pairs(self) -> list[str]:
        return [f"{self.names[j]} on {self.names[i]}" for i, j in np.argwhere(self.unknown())]

    def complete(self) -> Self:
        """Refuse a community that lacks a competition coefficient."""
        if missing := self.missing_pairs():
            raise InputError(
                "competition.strength",
                f"the effect of {missing[0]} is NA ({len(missing)} in all). Put a number in its place, import the "
                "tables with --fill, or use `invade --pairs`, which marks such pairs.",
            )
        return self
