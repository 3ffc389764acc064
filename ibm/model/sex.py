"""Sexual inheritance with its parameters bound: the infinitesimal model, and explicit loci."""

from dataclasses import dataclass

import numpy as np

from ibm.model.formula import Array


@dataclass(frozen=True, eq=False)
class Loci:
    """Diploid, biallelic and additive: a breeding value is `centre + effects @ (plus alleles - 1)`."""

    effects: Array  # by trait and locus
    centre: Array
    recombination: Array  # between each locus and the next
    chromosomes: np.ndarray  # of each locus, from 1
    mutation_rate: float  # of an allele, either way; per unit of time for generations, and otherwise per birth
    frequencies: Array  # of the plus alleles, among the founders
    linkage: float  # their disequilibrium D': the share of their haplotypes whose loci all take one random number

    @property
    def count(self) -> int:
        return self.frequencies.size

    @property
    def alike(self) -> bool:
        """Whether all loci have the same effect."""
        return bool(np.all(self.effects == self.effects[:, :1]))

    def means(self, frequencies: Array) -> Array:
        return self.centre + self.effects @ (2 * frequencies - 1)

    def genic(self, frequencies: Array) -> Array:
        """The covariance in Hardy-Weinberg and linkage equilibrium."""
        return (2 * frequencies * (1 - frequencies) * self.effects) @ self.effects.T

    def covariance(self, frequencies: Array) -> Array:
        order = np.argsort(-frequencies)
        chances = -np.diff(np.r_[1, frequencies[order], 0])  # that a linked haplotype has its first k plus alleles
        sums = np.c_[0 * self.centre, np.cumsum(self.effects[:, order], axis=1)] - (self.effects @ frequencies)[:, None]
        return (1 - self.linkage) * self.genic(frequencies) + 2 * self.linkage * (chances * sums) @ sums.T

    def frequencies_for(self, mean: float) -> Array:
        """The founders' frequencies, moved as selection would move them until the first trait has this mean."""
        size = np.abs(self.effects[0]).max()
        if abs(self.means(self.frequencies)[0] - mean) <= 1e-9 * size or size == 0:
            return self.frequencies
        low, high, moved = -200.0, 200.0, self.frequencies
        for _ in range(60):
            plus = self.frequencies * np.exp((low + high) / 2 * self.effects[0] / size)
            moved = plus / (plus + (1 - self.frequencies))
            low, high = ((low + high) / 2, high) if self.means(moved)[0] < mean else (low, (low + high) / 2)
        return moved


@dataclass(frozen=True, eq=False)
class Sex:
    """Every individual is mother and father. Fathers are of the mother's population, and drawn by their fitness."""

    segregation: Array  # the covariance within a family; for loci, that of the infinitesimal model which they resemble
    selfing: float  # the chance that a mother fertilises herself outright
    among_fathers: bool  # whether, failing that, she can be drawn as the father like anyone else
    loci: Loci | None = None
