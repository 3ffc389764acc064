"""A model with its parameters bound: the one description that every engine and every limit reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ibm.model.distributions import Variation
from ibm.model.errors import InputError, shown, suggestion, undefined_rate
from ibm.model.formula import Array, Node, number
from ibm.model.schema import LifeCycle

LARGEST = 1e300
GROWTH_RANGE = (-math.inf, LARGEST)  # a growth rate of minus infinity is certain death
NON_NEGATIVE = (0.0, LARGEST)
PROBABILITY = (0.0, 1.0)


@dataclass(frozen=True)
class Rate:
    """A formula in z and t. With `variation`, individuals draw the rate and the formula is its mean."""

    formula: Node
    bounds: tuple[float, float]
    variation: Variation | None = None
    source: str = field(default="", compare=False)

    def __call__(self, z: ArrayLike, t: float) -> Array:
        values = self.formula(z, t)
        self.check(values, z, t, True)
        return values

    def invalid(self, values: Array) -> np.ndarray:
        return ~((values >= self.bounds[0]) & (values <= self.bounds[1]))

    def check(self, values: Array, z: ArrayLike, t: float, matters: ArrayLike) -> None:
        wrong = np.flatnonzero(np.logical_and(self.invalid(values), matters))
        if wrong.size:
            raise undefined_rate(self.source, values.flat[wrong[0]], np.ravel(z)[wrong[0]], t)


UNUSED = Rate(number(0), NON_NEGATIVE)


@dataclass(frozen=True)
class Founders:
    """Breeding values are normal with this mean and variance, or are `values` if there are any."""

    abundance: float
    mean: float
    variance: float
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class Population:
    """One species. The rates of other life cycles are `UNUSED`."""

    name: str
    founders: Founders
    environmental_variance: float
    mutation_variance: float
    niche_width: float  # the trait kernel of a pair has the sum of their widths as its variance
    growth: Rate = UNUSED
    offspring_variance: float | None = None  # None for Poisson broods
    germination: Rate = UNUSED
    seed_survival: Rate = UNUSED
    fecundity: Rate = UNUSED
    sensitivity: Rate = UNUSED

    @property
    def rates(self) -> tuple[Rate, ...]:
        return self.growth, self.germination, self.seed_survival, self.fecundity, self.sensitivity

    @property
    def diffusion_variance(self) -> float:
        """The brood variance in the limit of short generations, where the mean brood is 1."""
        return 1.0 if self.offspring_variance is None else self.offspring_variance


@dataclass(frozen=True, eq=False)
class Community:
    """Species and their competition.

    A unit of abundance of species j with phenotype z' adds `strength[i, j] * exp(-(z - z')**2 / (2 * v))` to
    the crowding felt by species i at z, where v is the sum of their niche widths. Without `trait_kernel` the
    exponential is 1. A strength that the user lacks is NaN.
    """

    life_cycle: LifeCycle
    species: tuple[Population, ...]
    strength: Array
    trait_kernel: bool
    include_self: bool
    varying_strength: dict[tuple[int, int], Variation]  # (i, j): what individuals of i draw for strength[i, j]
    correlation: float  # between the normal scores of one individual's draws of strength

    @property
    def names(self) -> list[str]:
        return [population.name for population in self.species]

    @property
    def inherits(self) -> bool:
        """Whether individuals carry breeding values of their own."""
        return self.life_cycle != "annual-plant"

    @property
    def changes_in_time(self) -> bool:
        return any("t" in rate.formula.names for population in self.species for rate in population.rates)

    def each(self, attribute: str) -> Array:
        """One numeric attribute of every species."""
        return np.array([getattr(population, attribute) for population in self.species], dtype=float)

    def start(self) -> Array:
        """The founders' abundance, mean and variance, each over species."""
        return np.array([(s.founders.abundance, s.founders.mean, s.founders.variance) for s in self.species]).T

    def kernel_variance(self) -> Array:
        widths = self.each("niche_width")
        return widths[:, None] + widths

    def index(self, name: str, field: str) -> int:
        folded = [known.casefold() for known in self.names]
        if name.strip().casefold() not in folded:
            raise InputError(field, f"no species is called {shown(name)}. {suggestion(name, self.names)}")
        return folded.index(name.strip().casefold())

    def only(self, kept: Sequence[int]) -> Self:
        """The community of some of the species, in the order given."""
        place = {old: new for new, old in enumerate(kept)}
        varying = {(place[i], place[j]): v for (i, j), v in self.varying_strength.items() if i in place and j in place}
        species = tuple(self.species[index] for index in kept)
        return replace(self, species=species, strength=self.strength[np.ix_(kept, kept)], varying_strength=varying)

    def founded_by(self, founders: Sequence[Founders]) -> Self:
        species = tuple(replace(s, founders=f) for s, f in zip(self.species, founders, strict=True))
        return replace(self, species=species)

    def at_time(self, t: float) -> Self:
        """The community with its environment held as it is at one time."""

        def held(population: Population) -> Population:
            rates = {name: rate for name, rate in vars(population).items() if isinstance(rate, Rate)}
            return replace(population, **{k: replace(r, formula=r.formula.bind({"t": t})) for k, r in rates.items()})  # type: ignore[arg-type]

        return replace(self, species=tuple(map(held, self.species)))

    def missing_pairs(self) -> list[str]:
        return [f"{self.names[j]} on {self.names[i]}" for i, j in np.argwhere(np.isnan(self.strength))]

    def complete(self) -> Self:
        """Refuse a community that lacks a competition coefficient."""
        if missing := self.missing_pairs():
            raise InputError(
                "competition.strength",
                f"the effect of {missing[0]} is NA ({len(missing)} in all). Put a number in its place, import the "
                "tables with --fill, or use `invade --pairs`, which marks such pairs.",
            )
        return self
