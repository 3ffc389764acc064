"""The annual plants' map: the expected seeds next year, averaged over variation among germinants.

    N_i' = N_i [(1 - g_i) s_i + g_i E[fecundity / (1 + sensitivity * sum_j strength_ij g_j N_j)]]

This is eqs. 3 to 5 of Hart, Schreiber & Levine (2016) with a seed bank. The average is a product rule over up to
three varying quantities, and a Sobol rule (good to about 1e-4) over more, or over correlated measurements.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ibm.model import records, schedule
from ibm.model.community import Community
from ibm.model.distributions import Variation, correlation_root, normal_scores
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield.averages import NEGLIGIBLE, normal_rule, settled_level

MAX_PRODUCT = 2**20
SOBOL_POINTS = 2**17
_STEPS = {1: 1 / 32, 2: 1 / 8, 3: 1 / 4}  # of normal scores, by the number of dimensions

Rule = tuple[Array, Array]


@dataclass(frozen=True)
class Germinants:
    """Kinds of germinant of one species: their shares, mean fecundities, and what a germinant of each species does."""

    shares: Array
    fecundity: Array
    coefficients: Array  # by kind and species; sensitivity included

    def seeds(self, germinants: Array) -> Array:
        """The mean seeds of each kind, among these germinants."""
        return self.fecundity / (1 + germinants @ self.coefficients.T)


def _score_rule(variation: Variation | None, step: float) -> Rule:
    """Measured values are met exactly, by a score in the middle of each one's share."""
    from scipy.special import ndtri

    if variation is None or variation.family != "measured":
        return normal_scores(step)
    count = len(variation.parameters)
    return ndtri((np.arange(count) + 0.5) / count), np.full(count, 1 / count)


def _trait_rule(community: Community, i: int, t: float, step: float) -> Rule:
    plant = community.populations[i]
    formulas = [plant.fecundity.formula, plant.sensitivity.formula]
    mean, sd = np.array(plant.founders.mean), np.array(math.sqrt(plant.environmental_variance))

    def averages(level: int) -> Array:
        scores, weights = normal_rule(formulas, mean, sd, t, level)
        return np.array([np.nansum(weights * formula(mean + sd * scores, t)) for formula in formulas])

    if community.trait_kernel:
        step = min(
            step, math.sqrt((community.kernel_variance()[i] + community.each("environmental_variance")).min()) / sd / 8
        )
    return normal_rule(formulas, mean, sd, t, settled_level(averages, min(12, max(0, math.ceil(-math.log2(step)) - 1))))


def _joint(rules: list[Rule], exact: bool) -> Rule:
    """Independent scores, by dimension and point, and their weights."""
    if exact and math.prod(weights.size for _, weights in rules) <= MAX_PRODUCT:
        weights = functools.reduce(np.multiply.outer, (weights for _, weights in rules), np.ones(())).ravel()
        scores = np.array(np.meshgrid(*(scores for scores, _ in rules), indexing="ij")).reshape(
            len(rules), weights.size
        )
        return scores[:, weights > 1e-18], weights[weights > 1e-18]
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = qmc.Sobol(len(rules), rng=0).random(SOBOL_POINTS) + 2.0**-31
    return ndtri(points.T), np.full(SOBOL_POINTS, 1 / SOBOL_POINTS)


def germinants_of(community: Community, i: int, t: float) -> Germinants:
    plant, correlation = community.populations[i], community.correlation
    drawn = {j: variation for (row, j), variation in community.varying_strength.items() if row == i}
    uses_trait = community.trait_kernel or "z" in plant.fecundity.formula.names | plant.sensitivity.formula.names
    by_trait, by_sensitivity = uses_trait and plant.environmental_variance > 0, plant.sensitivity.variation is not None
    sources = list(drawn.values())[: 1 if correlation == 1 else None]
    step = _STEPS.get(by_trait + by_sensitivity + len(sources), 1.0)
    rules = [_score_rule(v, step) for v in sources + [plant.sensitivity.variation] * by_sensitivity]
    rules += [_trait_rule(community, i, t, step)] if by_trait else []
    lengths = {len(v.parameters) if v.family == "measured" else 0 for v in drawn.values()}
    aligned = correlation == 0 or len(drawn) < 2 or lengths == {0} or (correlation == 1 and len(lengths) == 1)
    scores, shares = _joint(rules, len(rules) <= 3 and aligned)

    traits = plant.founders.mean + math.sqrt(plant.environmental_variance) * (scores[-1] if by_trait else 0 * shares)
    fecundity, sensitivity = plant.fecundity.formula(traits, t), plant.sensitivity.formula(traits, t)
    for rate, values in ((plant.fecundity, fecundity), (plant.sensitivity, sensitivity)):
        rate.check(values, traits, t, shares[rate.invalid(values)].sum() > NEGLIGIBLE)
        values[rate.invalid(values)] = 0
    if plant.sensitivity.variation is not None:
        sensitivity = plant.sensitivity.variation.quantile(scores[len(sources)])
    strength = np.tile(community.strength[i], (shares.size, 1))
    own, shared = correlation_root(len(sources), correlation) if len(sources) > 1 else (1.0, 0.0)
    for k, (j, variation) in enumerate(drawn.items()):
        strength[:, j] = variation.quantile(
            own * scores[k % len(sources)] + shared * scores[: len(sources)].sum(axis=0)
        )
    if community.trait_kernel:
        kernel = community.kernel_variance()[i]
        spread = kernel + community.each("environmental_variance")
        strength *= np.sqrt(kernel / spread) * np.exp(
            -((traits[:, None] - community.start()[1][:, 0]) ** 2) / (2 * spread)
        )
    return Germinants(shares, fecundity, sensitivity[:, None] * strength)


class Year:
    """The map in the environment of one year."""

    def __init__(self, community: Community, t: float = 0.0) -> None:
        self.germination = np.array([float(plant.germination(0.0, t)) for plant in community.populations])
        self.survival = np.array([float(plant.seed_survival(0.0, t)) for plant in community.populations])
        self._dispersal = community.dispersal()
        self._fecundities = [plant.fecundity.variation for plant in community.populations]
        self.kinds = [germinants_of(community, i, t) for i in range(len(community.populations))]
        self._all = Germinants(
            *(np.concatenate([getattr(k, name) for k in self.kinds]) for name in Germinants.__annotations__)
        )
        self._first = np.cumsum([0, *(kind.shares.size for kind in self.kinds[:-1])])

    def seeds_per_germinant(self, abundance: Array) -> Array:
        return np.add.reduceat(self._all.shares * self._all.seeds(self.germination * abundance), self._first, axis=-1)

    def growth_factors(self, abundance: Array) -> Array:
        """The seeds that one seed leaves next year, wherever they land. Populations are on the last axis."""
        return (1 - self.germination) * self.survival + self.germination * self.seeds_per_germinant(abundance)

    def next(self, abundance: Array) -> Array:
        classes, seeds = self._dispersal.shape[1], self.germination * self.seeds_per_germinant(abundance) * abundance
        landed = (seeds[:, None] * self._dispersal).reshape(-1, classes, classes).sum(axis=1).ravel()
        return (1 - self.germination) * self.survival * abundance + landed

    def offspring_variance(self, abundance: Array) -> Array:
        """The variance of what one seed leaves next year, from chance and from variation together."""
        mean, squares = self.growth_factors(abundance), self._all.seeds(self.germination * abundance) ** 2
        drawn = np.array([1 + v.moments[1] / v.moments[0] ** 2 if v else 1 for v in self._fecundities])
        return mean - mean**2 + self.germination * drawn * np.add.reduceat(self._all.shares * squares, self._first)


def solve_plant_map(community: Community, run: Run) -> xr.Dataset:
    abundance, means, covariance = community.start()
    times = schedule.record_times(run, abundance.size)
    steps, year, changes = schedule.record_steps(community, run, times), Year(community), community.changes_in_time
    rows = np.full((1, times.size, abundance.size), np.nan)
    rows[0, 0] = abundance

    def dataset() -> xr.Dataset:
        traits = means + 0 * rows[..., None], covariance + 0 * rows[..., None, None]
        return records.trajectories(community, times, records.Moments(rows, *traits, rows[..., :0]))

    for k in range(1, times.size):
        for step in range(steps[k - 1], steps[k]):
            year = Year(community, step) if changes and step else year
            with np.errstate(over="ignore", invalid="ignore"):
                abundance = year.next(abundance)
            if not abundance.max() < 1e280:
                error = RunError(
                    f"The limit's abundance overflows near t = {step}. Add competition, or shorten the time."
                )
                error.partial = dataset()
                raise error
        rows[0, k] = abundance
    return dataset()
