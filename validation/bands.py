"""Means over replicates, with a band that holds for all of them at once.

Flipping the signs of whole replicates' residuals keeps the correlation between times and observables, and gives the
distribution of the largest t statistic. The level found is kept between Bonferroni's and that of a single interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ibm.model.formula import Array

MIN_REPLICATES = 10  # with fewer, nothing agrees, and replicates that happen to be equal prove nothing
FLIPS = 2000
MAX_FLIP_WORK = 4e10  # past which Bonferroni's level serves


@dataclass(frozen=True)
class Sample:
    """Columns of values over replicates, of which missing ones are left out."""

    count: np.ndarray
    mean: Array
    residuals: Array  # by replicate and column; 0 where missing
    variance: Array  # among replicates

    @classmethod
    def of(cls, values: Array) -> "Sample":
        present = ~np.isnan(values)
        count, origin = present.sum(axis=0), np.fmax.reduce(values, axis=0)  # equal values then leave no rounding
        with np.errstate(all="ignore"):
            mean = origin + np.where(present, values - origin, 0).sum(axis=0) / count
            residuals = np.where(present, values - mean, 0)
            return cls(count, mean, residuals, (residuals**2).sum(axis=0) / np.where(count > 1, count - 1, np.nan))

    @property
    def squared_error(self) -> Array:
        return self.variance / np.maximum(self.count, 1)


@dataclass(frozen=True)
class Band:
    estimate: Array
    half_width: Array  # infinite where too few replicates have a value
    error: Array  # the standard error
    count: np.ndarray


def _level(samples: Sequence[Sample], used: np.ndarray, freedom: np.ndarray, miss: float) -> float:
    """The two-sided level of each interval at which all hold together with probability 1 - `miss`."""
    columns, rows = int(used.sum()), sum(len(sample.residuals) for sample in samples)
    if columns < 2 or columns * rows * FLIPS > MAX_FLIP_WORK:
        return miss / max(columns, 1)
    rng, smallest = np.random.default_rng(0), []
    parts = [(s.residuals[:, used], s.count[used], s.variance[used]) for s in samples]
    groups = [(df, freedom[used] == df) for df in np.unique(freedom[used])]
    batch = int(np.clip(2**22 // max(rows, columns), 1, FLIPS))
    for _ in range(0, FLIPS, batch):
        shift, noise = np.zeros((2, batch, columns))
        for residuals, count, variance in parts:
            mean = (2.0 * rng.integers(0, 2, (batch, len(residuals)), dtype=np.int8) - 1) @ residuals / count
            shift += mean
            noise += variance / count - mean**2 / (count - 1)
        size = np.abs(shift) / np.sqrt(np.maximum(noise, 1e-300))
        smallest.append(np.min([2 * stdtr(df, -size[:, members].max(axis=1)) for df, members in groups], axis=0))
    return float(np.clip(np.quantile(np.concatenate(smallest), miss), miss / columns, miss))


def band(values: Array, others: Array | None = None, miss: float = 0.05) -> Band:
    """For the mean of `values` over its first axis, less that of an independent sample `others` if there is one."""
    shape = values.shape[1:]
    samples = [Sample.of(v.reshape(len(v), -1)) for v in (values, others) if v is not None]
    count = np.min([sample.count for sample in samples], axis=0)
    error = np.sqrt(sum(sample.squared_error for sample in samples))
    used, freedom = error > 0, np.maximum(count - 1, 1)
    width = -stdtrit(freedom, _level(samples, used, freedom, miss) / 2) * error
    width = np.where(used | ((count >= MIN_REPLICATES) & (error == 0)), width, np.inf)
    estimate = samples[0].mean - sum(sample.mean for sample in samples[1:])
    return Band(*(array.reshape(shape) for array in (estimate, width, error, count)))


def quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Over the first axis, leaving out missing values. Each is a value that occurred, or NaN if there is none."""
    ordered = np.sort(values, axis=0) if len(values) else np.full((1, *values.shape[1:]), np.nan)
    last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
    return np.take_along_axis(ordered, np.rint(np.multiply.outer(shares, last)).astype(int), axis=0)


def wilson(successes: Array | int, trials: Array | int, miss: float = 0.05) -> tuple[Array, Array]:
    """Wilson's score interval for a proportion."""
    z2, share = ndtri(miss / 2) ** 2, np.divide(successes, trials)
    centre = (successes + z2 / 2) / (trials + z2)
    half = np.sqrt(z2 * (trials * share * (1 - share) + z2 / 4)) / (trials + z2)
    return np.where(share == 0, 0, centre - half), np.where(share == 1, 1, centre + half)
