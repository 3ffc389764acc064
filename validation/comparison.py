"""One limit against the individuals: the gaps, the verdict, and what would decide it."""

import math
from dataclasses import dataclass

import numpy as np

from ibm.model.community import Community
from ibm.model.formula import Array
from validation.bands import MIN_REPLICATES, band
from validation.scales import average, scales

AGREES, DIFFERS, INCONCLUSIVE = "agrees", "differs", "inconclusive"


@dataclass(frozen=True)
class Gaps:
    """Individuals less limit, with its band, in the units in which `tolerance` is stated. NaN: not compared."""

    gap: Array
    low: Array
    high: Array
    count: np.ndarray  # the replicates behind each
    tolerance: float

    @property
    def compared(self) -> np.ndarray:
        return ~np.isnan(self.low)

    @property
    def verdict(self) -> str:
        if np.any((self.low > self.tolerance) | (self.high < -self.tolerance)):
            return DIFFERS
        inside = (self.low >= -self.tolerance) & (self.high <= self.tolerance) & (self.count >= MIN_REPLICATES)
        return AGREES if self.compared.any() and inside[self.compared].all() else INCONCLUSIVE

    @property
    def worst(self) -> tuple[int, ...]:
        """Where the band lies farthest outside the tolerance, or reaches farthest; else where the gap is largest."""
        verdict, reach = self.verdict, np.maximum(-self.low, self.high)
        size = np.maximum(self.low, -self.high) if verdict == DIFFERS else np.abs(self.gap)
        if verdict == INCONCLUSIVE and np.any(np.isfinite(reach) & (reach > self.tolerance)):
            size = np.where(np.isfinite(reach), reach, np.nan)
        return tuple(map(int, np.unravel_index(np.argmax(np.nan_to_num(size, nan=-np.inf)), size.shape)))

    def replicates_needed(self, replicates: int) -> int | None:
        """About how many would decide, if the gaps stayed as they are. None if the gap is on the tolerance."""
        known = self.compared & np.isfinite(self.high - self.low)
        gap, half = np.abs(self.gap[known]), (self.high - self.low)[known] / 2
        factor = (half / np.maximum(np.abs(gap - self.tolerance), 1e-9 * self.tolerance)) ** 2
        outside = gap > self.tolerance
        needed = replicates * max(factor[outside].min() if outside.any() else factor.max(initial=0), 2)
        digits = 10 ** max(0, math.floor(math.log10(needed)) - 1)
        return math.ceil(needed / digits) * digits if needed < 1e7 else None


def combined(verdicts: list[str]) -> str:
    return DIFFERS if DIFFERS in verdicts else INCONCLUSIVE if INCONCLUSIVE in verdicts else AGREES


def gaps_in(units: Array, values: Array, others: Array, sampled: bool, tolerance: float, miss: float = 0.05) -> Gaps:
    """Between the means of two arrays over replicates. Unless `sampled`, the second has no sampling error."""
    masked = np.where(np.isnan(units), np.nan, values)
    found = band(masked, others if sampled else None, miss)
    gap = (found.estimate - (0 if sampled else average(others))) / units
    half = found.half_width / units
    centre = np.where(np.isnan(units), np.nan, np.nan_to_num(gap))  # with no survivor the band is everything
    return Gaps(gap, centre - half, centre + half, found.count, tolerance)


def mean_gaps(individuals: Array, limit: Array, community: Community, tolerance: float, miss: float = 0.05) -> Gaps:
    """A limit with several replicates is a sample of a stochastic one."""
    return gaps_in(
        scales(average(limit), community, average(individuals)), individuals, limit, len(limit) > 1, tolerance, miss
    )
