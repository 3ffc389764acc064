"""Small models, and statistical checks whose thresholds follow from the sampling error."""

from pathlib import Path

import numpy as np
from scipy import stats

import ecolimit as el

ROOT = Path(__file__).parent.parent
MISS = 1e-4  # the chance that a check rejects a right model
OBSERVABLES = ("abundance", "mean", "variance")


def species(name="a", abundance=100, mean=0.0, variance=0.25, mutation=0.01, **keys):
    initial = {"abundance": abundance, "mean": mean, "variance": variance}
    return {"name": name, "initial": initial, "inheritance": {"mutation_variance": mutation}} | keys


def generations(*members, competition=None, **run):
    return el.Model(life_cycle="generations", species=members, competition=competition or {}, run=run)


def plant(name="a", abundance=100, mean=0.0, **keys):
    return {"name": name, "initial": {"abundance": abundance, "mean": mean}} | keys


def plants(*members, competition=None, **run):
    return el.Model(life_cycle="annual-plant", species=members, competition=competition or {}, run=run)


def final(result):
    """By replicate, species and observable."""
    return np.stack([result[name].values[:, -1] for name in OBSERVABLES], axis=-1)


def has_mean(values, expected):
    """Whether every column's mean over the first axis is as expected."""
    values = np.asarray(values, float)
    count = np.sum(~np.isnan(values), axis=0)
    error = np.nanstd(values, axis=0, ddof=1) / np.sqrt(count)
    limit = stats.t.isf(MISS / 2 / np.size(error), count - 1) * error + 1e-12
    return bool(np.all(np.abs(np.nanmean(values, axis=0) - expected) <= limit))


def has_chance(successes, trials, chance):
    return stats.binomtest(int(successes), int(trials), chance).pvalue > MISS


def same_distribution(first, second):
    """Kolmogorov-Smirnov and Welch tests on every column."""
    first, second = (np.reshape(each, (len(each), -1)).T for each in (first, second))
    chances = []
    for a, b in zip(first, second, strict=True):
        a, b = np.round(a[~np.isnan(a)], 9), np.round(b[~np.isnan(b)], 9)
        chances.append(stats.ks_2samp(a, b, method="asymp").pvalue)
        if np.ptp(a) > 0 and np.ptp(b) > 0:
            chances.append(stats.ttest_ind(a, b, equal_var=False).pvalue)
    return min(chances) > MISS / len(chances)


def fits(sample, law):
    """A chi-squared test with bins that narrow into both tails, down to 20 expected draws."""
    tails = np.geomspace(20 / sample.size, 0.02, 12)
    edges = np.unique(np.r_[law.ppf(tails), law.ppf(np.linspace(0.04, 0.96, 47)), law.isf(tails)])
    edges = edges[(law.sf(edges) * sample.size >= 10) & (law.cdf(edges) * sample.size >= 10)]
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * sample.size
    found = np.bincount(np.searchsorted(edges, sample, side="left"), minlength=expected.size)
    return stats.chi2.sf(np.sum((found - expected) ** 2 / expected), expected.size - 1) > MISS
