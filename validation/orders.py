"""Errors of an ensemble with their sampling noise, and the power law through them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ibm.model.formula import Array
from validation.bands import MIN_REPLICATES, Sample

RESAMPLES = 1000
CLEARANCE = 1.5  # a bias is resolved from this many times its noise floor


@dataclass(frozen=True)
class Error:
    """A root-mean-square over times and species, with its 95% interval. Noise alone stays below `floor`."""

    value: float
    low: float
    high: float
    floor: float
    log_error: float  # the standard error of its logarithm
    resolved: bool


NO_ERROR = Error(math.nan, math.nan, math.nan, math.nan, math.nan, False)


def _from_square(square: float, error: float, floor: float, count: int) -> Error:
    value, reach = math.sqrt(max(square, 0)), stdtrit(max(count - 1, 1), 0.975) * error
    log_error = error / (2 * square) if square > 0 else math.inf
    resolved = count >= MIN_REPLICATES and value > max(CLEARANCE * floor, 1e-9) and log_error < 1 / 3
    return Error(
        value, math.sqrt(max(square - reach, 0)), math.sqrt(max(square + reach, 0)), floor, log_error, resolved
    )


def single_run_error(gaps: Array) -> Error:
    """Of single runs. `gaps` is by replicate and column, in the units of the tolerance."""
    runs = Sample.of(Sample.of(gaps.T**2).mean[:, None])
    if not runs.count[0]:
        return NO_ERROR
    return _from_square(runs.mean[0], math.sqrt(runs.squared_error[0]), 0.0, runs.count[0])


def _noise(sample: Sample, used: np.ndarray, rng: np.random.Generator) -> Array:
    """Draws of the error of a sample's mean, from a normal distribution with its covariance."""
    count = sample.count[used]
    root = sample.residuals[:, used] / np.sqrt(count * (count - 1.0))
    root = np.linalg.qr(root, mode="r") if len(root) > root.shape[1] else root
    return rng.standard_normal((RESAMPLES, len(root))) @ root


def bias(values: Array, others: Array) -> Error:
    """Between the means of two arrays by replicate and column, with what sampling adds to the square taken off.

    An array with one replicate is exact.
    """
    first, second = Sample.of(values), Sample.of(others)
    samples = [sample for sample in (first, second) if len(sample.residuals) > 1]
    used = np.all([~np.isnan(first.mean - second.mean), *(sample.count > 1 for sample in samples)], axis=0)
    used &= np.cumsum(used) % math.ceil((1 + used.sum()) / 5000) == 0  # evenly thinned, to bound memory
    if not used.any():
        return NO_ERROR
    gap, rng = (first.mean - second.mean)[used], np.random.default_rng(0)
    noise = sum((_noise(sample, used, rng) for sample in samples), np.zeros((RESAMPLES, gap.size)))
    squares = np.mean(noise**2, axis=1)
    square = float(np.mean(gap**2 - sum(sample.squared_error[used] for sample in samples)))
    error = math.sqrt(max(4 * np.var(noise @ gap / gap.size) - np.var(squares), np.var(squares)))
    count = min((len(sample.residuals) for sample in samples), default=10**6)
    return _from_square(square, error, math.sqrt(np.quantile(squares, 0.95)), count)


def _slope(scales: Array, errors: list[Error], replicates: int) -> tuple[float, float, float]:
    x, y = np.log(scales), np.log([error.value for error in errors])
    weights = 1 / np.maximum([error.log_error for error in errors], 1e-6) ** 2
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    slope = float(weights @ (x * y) / (weights @ x**2))
    scatter = max(1.0, float(weights @ (y - slope * x) ** 2) / max(x.size - 2, 1))
    reach = stdtrit(max(replicates - 1, 1), 0.975) * math.sqrt(scatter / (weights @ x**2))
    return -slope, -slope - reach, -slope + reach


def fit_order(scales: Array, errors: list[Error], replicates: int) -> tuple[float, float, float]:
    """The order p of error ~ scale**-p through the resolved points, and its interval; NaN if there are not two.

    An order belongs to large scales, and the coarsest point carries terms of higher order. So the interval spans
    those of the fits with and without it, and widens where points scatter more than their errors allow.
    """
    kept = [k for k, error in enumerate(errors) if error.resolved]
    if len(kept) < 2:
        return math.nan, math.nan, math.nan
    fits = [_slope(scales[ks], [errors[k] for k in ks], replicates) for ks in (kept, kept[1:]) if len(ks) > 1]
    return fits[0][0], min(fit[1] for fit in fits), max(fit[2] for fit in fits)
