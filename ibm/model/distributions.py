"""Distributions of a rate among individuals, each described by its quantile at a standard normal score."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibm.model.formula import Array

SCORE_RANGE = 8.0  # normal scores beyond this have probability 1e-15


@dataclass(frozen=True)
class Variation:
    """A distribution, conditioned on lying between `low` and `high`.

    `parameters` are (mean, variance), or (low, high, shape, shape2) for "beta", or the values for "measured".
    """

    family: str
    parameters: tuple[float, ...]
    low: float = -math.inf
    high: float = math.inf

    @functools.cached_property
    def _law(self) -> Any:
        from scipy import stats  # slow to import, and most models have no variation

        if self.family == "beta":
            low, high, shape, shape2 = self.parameters
            return stats.beta(shape, shape2, loc=low, scale=high - low)
        mean, variance = self.parameters
        if self.family == "gamma":
            return stats.gamma(mean**2 / variance, scale=variance / mean)
        if self.family == "normal":
            return stats.norm(mean, math.sqrt(variance))
        log_variance = math.log1p(variance / mean**2)
        return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))

    @property
    def support(self) -> tuple[float, float]:
        """The range before any truncation."""
        if self.family == "measured":
            return min(self.parameters), max(self.parameters)
        if self.family == "beta":
            return self.parameters[0], self.parameters[1]
        return -math.inf if self.family == "normal" else 0.0, math.inf

    @property
    def kept(self) -> float:
        """The probability that truncation keeps."""
        return float(self._law.cdf(self.high) - self._law.cdf(self.low))

    @property
    def is_gamma(self) -> bool:
        return self.family == "gamma" and self.high == math.inf

    def quantile(self, score: Array) -> Array:
        """The value at a normal score. Measured values are taken in the order in which they are stored."""
        from scipy.special import ndtr

        if self.family == "measured":
            values = np.array(self.parameters)
            return values[np.minimum(ndtr(score) * values.size, values.size - 1).astype(int)]
        scores, where = np.unique(score, return_inverse=True)
        tail, lower = ndtr(-np.abs(scores)) * self.kept, scores < 0
        values = np.empty(scores.size)  # each tail from its own end, to keep its precision
        values[lower] = self._law.ppf(self._law.cdf(self.low) + tail[lower])
        values[~lower] = self._law.isf(self._law.sf(self.high) + tail[~lower])
        return np.clip(values, self.low, self.high)[where].reshape(np.shape(score))

    def nodes(self, step: float = 0.125) -> tuple[Array, Array]:
        """Values and weights that average a smooth function of the rate."""
        if self.family == "measured":
            values, counts = np.unique(self.parameters, return_counts=True)
            return values, counts / counts.sum()
        scores, weights = normal_scores(step)
        return self.quantile(scores), weights

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance, after any truncation."""
        if self.family != "measured" and (self.low, self.high) == (-math.inf, math.inf):
            return (float(self._law.mean()), float(self._law.var())) if self.family == "beta" else self.parameters  # type: ignore[return-value]
        values, weights = self.nodes(1 / 64)
        mean = float(weights @ values)
        return mean, float(weights @ (values - mean) ** 2)


def normal_scores(step: float) -> tuple[Array, Array]:
    """The trapezoid rule for a standard normal, which converges geometrically for smooth functions."""
    half = int(SCORE_RANGE / step)
    scores = np.arange(-half, half + 1, dtype=np.float64) * step
    weights = np.exp(-(scores**2) / 2)
    return scores, weights / weights.sum()


def correlation_root(count: int, correlation: float) -> tuple[float, float]:
    """(a, b) such that `a * u + b * sum(u)` turns independent normal scores u into equally correlated ones."""
    own = math.sqrt(1 - correlation)
    return own, (math.sqrt(max(0.0, 1 + (count - 1) * correlation)) - own) / max(count, 1)
