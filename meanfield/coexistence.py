"""Equilibria, invasion growth factors and isoclines of annual plants (Hart, Schreiber & Levine 2016)."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.optimize import root

from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.formula import Array
from meanfield.plants import Year

UNBOUNDED = 1e30
LONGEST_APPROACH = 2**14  # years
RAYS = 101


class Expansion(Year):
    """The map to first order in the variances, or with `variances` false, at the mean rates.

    With c the crowding that a germinant feels and f its fecundity,
    E[f / (1 + c)] ~ E f / (1 + E c) - Cov(f, c) / (1 + E c)**2 + E f Var c / (1 + E c)**3.
    """

    def __init__(self, community: Community, variances: bool) -> None:
        super().__init__(community)
        self._variances = variances

    def seeds_per_germinant(self, abundance: Array) -> Array:
        seeds = []
        for kinds in self.kinds:
            crowding = 1 + (self.germination * abundance) @ kinds.coefficients.T
            mean, fecundity = crowding @ kinds.shares, kinds.fecundity @ kinds.shares
            spread = (crowding - mean[..., None]) * self._variances
            covariance, variance = (spread * kinds.fecundity) @ kinds.shares, spread**2 @ kinds.shares
            seeds.append(fecundity / mean - covariance / mean**2 + fecundity * variance / mean**3)
        return np.stack(seeds, axis=-1)


def _stable_point(year: Year, abundance: Array, kept: np.ndarray, absent: np.ndarray) -> Array | None:
    """The equilibrium of the `kept` species near this state, if it is stable and no other present can invade."""

    def state(logs: Array) -> Array:
        full = np.zeros(abundance.size)
        full[kept] = np.exp(np.clip(logs, -700, 200))
        return full

    def change(logs: Array) -> Array:
        return np.log(year.growth_factors(state(logs))[kept])

    logs = np.log(abundance[kept])
    if kept.size:
        logs = root(change, logs, tol=1e-13).x
        if not (np.abs(change(logs)).max() < 1e-11 and logs.max() < np.log(UNBOUNDED)):
            return None
        steps = 1e-5 * np.eye(kept.size)
        jacobian = np.eye(kept.size) + np.array([change(logs + h) - change(logs - h) for h in steps]).T / 2e-5
        if not np.abs(np.linalg.eigvals(jacobian)).max() < 1 + 1e-8:
            return None
    return state(logs) if np.all(year.growth_factors(state(logs))[absent] <= 1 + 1e-11) else None


def plant_equilibrium(year: Year, start: Array, patches: bool = False) -> tuple[Array, bool]:
    """Where the map goes from `start`, and whether that is a fixed point. If not, it is an average over years.

    A species that grows without bound has an infinite abundance.
    """
    abundance, years, present = start.astype(float), 32, np.flatnonzero(start > 0)
    with np.errstate(all="ignore"):
        while True:
            total = np.zeros(start.size)
            for _ in range(years):
                abundance = year.next(abundance)
                total += abundance
                if not abundance.max() < UNBOUNDED:
                    return np.where(abundance < UNBOUNDED, abundance, np.inf), False
            factors = year.growth_factors(abundance)[present]
            order = present[np.argsort(np.where(abundance[present] > 0, factors, -1))]
            if patches and years > 100 and np.allclose(year.next(abundance), abundance, 1e-10, 1e-30):
                return abundance * (abundance > 1e-20), True
            for dropped in () if patches else range(int(np.sum(abundance[present] == 0)), int(np.sum(factors < 1)) + 1):
                if (point := _stable_point(year, abundance, order[dropped:], order[:dropped])) is not None:
                    return point, True
            if years >= LONGEST_APPROACH:
                return total / years, False
            years *= 2


def _monocultures(year: Year) -> tuple[Array, Array]:
    """Each species' equilibrium alone, and growth factors in it by resident and invader."""
    alone = np.array([plant_equilibrium(year, start)[0] for start in np.eye(len(year.kinds))])
    with np.errstate(invalid="ignore"):
        factors = np.array([year.growth_factors(state) for state in alone])
    return np.diag(alone), np.where(np.isfinite(np.diag(alone))[:, None], factors, np.nan)


def _without_variation(community: Community) -> Community:
    species = tuple(
        replace(s, environment=0 * s.environment, sensitivity=replace(s.sensitivity, variation=None))
        for s in community.populations
    )
    return replace(community, populations=species, varying_strength={})


def _differences(year: Year, alone: Array, factors: Array) -> tuple[Array, Array]:
    """Niche difference 1 - rho and the invader's fitness over the resident's (Godoy, Kraft & Levine 2014).

    They use the coefficients of the model without variation that has the same invasion growth factors, so that a
    species can invade exactly when its fitness ratio is above rho.
    """
    stays = (1 - year.germination) * year.survival
    with np.errstate(all="ignore"):
        best = (year.growth_factors(0 * year.germination) - stays) / (1 - stays)  # lifetime seeds without competitors
        felt = (best * (1 - stays) / (factors - stays) - 1) / (year.germination * alone)[:, None]
        own = np.diag(felt)
        overlap = np.sqrt(felt * felt.T / np.outer(own, own))
        ratio = (best - 1) / (best - 1)[:, None] * np.sqrt(felt.T * own[:, None] / (own * felt))
    return 1 - overlap, ratio


def _isoclines(year: Year, alone: Array) -> Array:
    """For each of two species, where its growth factor is 1 along rays from the origin; NaN where it never is."""
    angles = np.linspace(0, np.pi / 2, RAYS)
    rays = np.array([np.cos(angles), np.sin(angles)]).T * np.where(np.isfinite(alone) & (alone > 0), alone, 1)
    rays[-1, 0] = 0
    lines = []
    for s in range(2):
        low, high = np.full(RAYS, -30.0), np.full(RAYS, 30.0)
        for _ in range(50):
            middle = (low + high) / 2
            grows = year.growth_factors(np.exp(middle)[:, None] * rays)[:, s] > 1
            low, high = np.where(grows, middle, low), np.where(grows, high, middle)
        lines.append(np.where(np.abs(low) < 29, np.exp(low), np.nan)[:, None] * rays)
    return np.array(lines)


def coexistence(community: Community) -> xr.Dataset:
    """The analysis of every resident-invader pair, in the environment of year 0. docs/plants.md lists its parts."""
    if community.inherits:
        raise InputError(
            "life_cycle", "this analysis is for annual plants that inherit nothing. Use invade or analyse."
        )
    if community.structured:
        raise InputError("classes", "this analysis is for a single patch. With several, use invade.")
    year = Year(community.complete())
    alone, factors = _monocultures(year)
    plain = _monocultures(Year(_without_variation(community)))[1]
    at_means = _monocultures(Expansion(community, variances=False))[1]
    niche, fitness = _differences(year, alone, factors)
    variance = np.array([year.offspring_variance(np.nan_to_num(state, posinf=np.nan)) for state in np.diag(alone)])
    seeds = np.arange(1, 101)
    with np.errstate(all="ignore"):  # eq. 7, with the total variance
        roots = np.sqrt(factors[..., None] * seeds) - (variance / factors**1.5)[..., None] / (8 * np.sqrt(seeds))
    pair = "resident", "invader"
    data = xr.Dataset(
        {
            "equilibrium": ("species", plant_equilibrium(year, community.start()[0])[0]),
            "alone": ("species", alone),
            "growth_factor": (pair, factors),
            "small_variance": (pair, _monocultures(Expansion(community, variances=True))[1]),
            "no_variation": (pair, plain),
            "mean_effect": (pair, at_means - plain),
            "variance_effect": (pair, factors - at_means),
            "mean_coefficient": (pair, np.array([k.shares @ k.coefficients for k in year.kinds]).T),
            "niche_difference": (pair, niche),
            "fitness_ratio": (pair, fitness),
            "offspring_variance": (pair, variance),
            "expected_root": ((*pair, "seeds"), roots),
        },
        {"species": community.names, "resident": community.names, "invader": community.names, "seeds": seeds},
    )
    if alone.size == 2:
        data["isocline"] = ("invader", "point", "species"), _isoclines(year, alone)
    return data
