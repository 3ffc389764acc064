"""Random mating on a lattice. Masses are weighted by fitness beforehand, so fathers are drawn as mothers are."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaln, xlog1py, xlogy

from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.sex import Loci

MAX_LOCI = 2000
SHARING = 1 / 8  # the variance, in squared cells, that `midparents` adds by sharing halves of cells between nodes


def _squared(shares: Array) -> Array:
    """The distribution of the sum of two draws. Directly, since an FFT would leave noise in the tails."""
    if shares.ndim == 1:
        return np.convolve(shares, shares)
    rows, columns = shares.shape
    sums = np.zeros((2 * rows - 1, 2 * columns - 1))
    for k, row in enumerate(np.pad(shares, ((0, 0), (columns - 1, columns - 1)))):
        sums[k : k + rows] += shares[:, ::-1] @ sliding_window_view(row, 2 * columns - 1)
    return sums


def midparents(shares: Array) -> Array:
    """On the same grid as the parents' shares."""
    return _halved(_squared(shares), shares.ndim)


def midparents_of(mothers: Array, fathers: Array) -> Array:
    """For one trait, along the first axis, where the two differ."""
    sums = np.zeros((2 * len(mothers) - 1, *mothers.shape[1:]))
    for k, row in enumerate(mothers):
        sums[k : k + len(fathers)] += row * fathers
    return _halved(sums, 1)


def _halved(halves: Array, traits: int) -> Array:
    for axis in range(traits):
        halves = np.swapaxes(halves, 0, axis)
        whole, between = halves[::2].copy(), halves[1::2] / 2
        whole[:-1] += between
        whole[1:] += between
        halves = np.swapaxes(whole, 0, axis)
    return halves


def _log_choose(n: Array | int, k: Array) -> Array:
    return np.asarray(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def binomial(n: int, chance: float) -> Array:
    k = np.arange(n + 1.0)
    return np.exp(_log_choose(n, k) + xlogy(k, chance) + xlog1py(n - k, -chance))


@functools.lru_cache(maxsize=16)
def _gametes(loci: int, mutation: float) -> Array:
    """By the plus alleles of the gamete and of the parent: hypergeometric (Shpak & Kondrashov 1999), then mutated."""
    gamete, parent = np.arange(loci + 1.0)[:, None], np.arange(2 * loci + 1.0)
    ways = np.exp(_log_choose(parent, gamete) + _log_choose(2 * loci - parent, loci - gamete) - loci * np.log(4))
    ways /= ways.sum(axis=0)
    if not mutation:
        return ways
    changed = np.zeros((loci + 1, loci + 1))
    for plus in range(loci + 1):
        lost, gained = (np.trim_zeros(binomial(n, mutation), "b") for n in (plus, loci - plus))
        changed[plus + 1 - lost.size : plus + gained.size, plus] = np.convolve(lost[::-1], gained)
    return changed @ ways


def zygotes(shares: Array, loci: Loci, duration: float) -> Array:
    return _squared(_gametes(loci.count, loci.mutation_rate * duration) @ shares)


def genotype_values(loci: Loci) -> Array:
    """In rising order."""
    return np.sort(loci.centre[0] - loci.effects[0].sum() + np.arange(2 * loci.count + 1) * loci.effects[0, 0])


def why_not_exchangeable(community: Community) -> str | None:
    """Why a count of plus alleles does not describe the genotypes of this community."""
    if not community.most_loci:
        return "no species has explicit loci"
    if len(community.traits) > 1 or community.most_loci > MAX_LOCI:
        return f"it takes one trait and at most {MAX_LOCI:,} loci"
    for own in community.populations:
        if not (own.sex and (loci := own.loci)):
            continue
        faults = {
            "equal effects other than 0": not (loci.alike and loci.effects.all()),
            "free recombination": np.any(loci.recombination < 0.5),
            "founders with one allele frequency, in linkage equilibrium": np.ptp(loci.frequencies) or loci.linkage,
            "random mating, without a selfing rate": own.sex.selfing,
        }
        for need in (need for need, fault in faults.items() if fault):
            return f"the loci of {own.name} need {need}"
    return None
