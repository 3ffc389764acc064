"""Comparison in distribution: spread among replicates, extinction, a distance, and the shape of trait distributions."""

from typing import Any

import numpy as np
import xarray as xr

from ibm.model.formula import Array
from ibm.model.schedule import weight
from ibm.model.schema import Run
from validation.bands import Sample, band, wilson
from validation.comparison import AGREES, DIFFERS, INCONCLUSIVE, Gaps, combined, gaps_in

SPREAD_TOLERANCES = 5  # an SD is allowed this many tolerances, since it is far harder to estimate than a mean
RESAMPLES = 400
SHAPE_TOLERANCE = {"skewness": 0.25, "excess_kurtosis": 0.5}  # each moves a normal's percentiles by 1 or 2 points
SHAPE_FROM = 100  # individuals; smaller samples of a normal distribution do not look normal


def _sd_contributions(values: Array) -> Array:
    """Values whose mean is the SD over replicates, and whose standard error is that of the SD."""
    sample = Sample.of(values)
    with np.errstate(all="ignore"):
        squares = (values - sample.mean) ** 2 * sample.count / (sample.count - 1)
        return np.where(sample.variance > 0, (squares + sample.variance) / (2 * np.sqrt(sample.variance)), squares)


def spread_gaps(individuals: Array, limit: Array, units: Array, tolerance: float, miss: float) -> Gaps:
    """The SD among replicates, relative to the limit's. Time 0 is left out, where only founders are sampled."""
    units = np.maximum(np.sqrt(Sample.of(limit).variance), 1e-6 * units)
    units[0] = np.nan
    return gaps_in(
        units, _sd_contributions(individuals), _sd_contributions(limit), True, SPREAD_TOLERANCES * tolerance, miss
    )


def extinct(values: Array) -> np.ndarray:
    """Replicates by time and species."""
    return (values[..., 0] == 0).sum(axis=0)


def extinction_gaps(individuals: Array, limit: Array, tolerance: float, miss: float) -> Gaps:
    """The difference in the chance of extinction by the end, with Newcombe's interval from two of Wilson's."""
    (share, low, high), (other, other_low, other_high) = (
        (extinct(v)[-1] / len(v), *wilson(extinct(v)[-1], len(v), miss / v.shape[2])) for v in (individuals, limit)
    )
    gap, count = share - other, np.full(share.size, min(len(individuals), len(limit)))
    below, above = np.hypot(share - low, other_high - other), np.hypot(high - share, other - other_low)
    return Gaps(gap, gap - below, gap + above, count, tolerance)


def distance(first: Array, second: Array) -> dict[str, float]:
    """The Wasserstein distance of two samples: the area between their distribution functions.

    `noise` is the 95th percentile, over resamples, of the area between that difference and the one observed. By the
    triangle inequality the true distance is within `noise` of the estimate.
    """
    first, second = first[~np.isnan(first)], second[~np.isnan(second)]
    if min(first.size, second.size) < 2:
        return dict.fromkeys(("value", "low", "high", "noise"), np.nan)
    edges = np.unique(np.quantile(np.r_[first, second], np.linspace(0, 1, 2001), method="nearest"))
    rng, difference = np.random.default_rng(0), np.zeros((RESAMPLES + 1, edges.size))
    for sign, sample in ((1, first), (-1, second)):
        counts = np.bincount(np.searchsorted(edges, sample), minlength=edges.size)
        drawn = np.vstack([counts, rng.multinomial(sample.size, counts / sample.size, RESAMPLES)])
        difference += sign * drawn.cumsum(axis=1) / sample.size
    value = float(np.abs(difference[0, :-1]) @ np.diff(edges))
    noise = float(np.quantile(np.abs(difference[1:] - difference[0])[:, :-1] @ np.diff(edges), 0.95))
    return {"value": value, "low": max(0.0, value - noise), "high": value + noise, "noise": noise}


def gaussianity(data: xr.Dataset, run: Run) -> dict[str, Any] | None:
    """Whether the individuals' breeding values are normal, by their mean skewness and kurtosis over replicates."""
    enough = data.abundance.values >= SHAPE_FROM * weight(run)
    shape = np.stack([np.where(enough, data[k].values, np.nan) / unit for k, unit in SHAPE_TOLERANCE.items()], -1)
    found = band(np.where(np.isfinite(shape), shape, np.nan))
    if not found.count.any():
        return None
    low, high = found.estimate - found.half_width, found.estimate + found.half_width
    findings: dict[str, Any] = {}
    verdicts = []
    for k, (name, unit) in enumerate(SHAPE_TOLERANCE.items()):
        gaps = Gaps(unit * found.estimate[..., k], unit * low[..., k], unit * high[..., k], found.count[..., k], unit)
        at = gaps.worst
        verdicts.append(gaps.verdict)
        findings[name] = {"value": gaps.gap[at], "low": gaps.low[at], "high": gaps.high[at], "tolerance": unit}
        findings[name] |= {"time": data.time.values[at[0]], "species": data.species.values[at[1]]}
    words = {AGREES: "normal", DIFFERS: "not normal", INCONCLUSIVE: INCONCLUSIVE}
    return {"verdict": words[combined(verdicts)], **findings}
