"""The pattern of species along their traits (Barabás & D'Andrea 2016, sections 4.3 and 4.4)."""

import functools
import math

import numpy as np

from ibm.model.formula import Array

NULL_COMMUNITIES = 10_000


def richness_ratio(phenotypic_variance: Array, kernel_variance: Array) -> float:
    """Eq. 9, where omega**2 is twice the kernel's variance. Several traits multiply."""
    return float(np.prod((2 * phenotypic_variance / kernel_variance + 1) ** -0.5))


def _distances(means: Array) -> Array:
    """Between adjacent species along one trait, or to the nearest neighbour with more. Axes: ..., species, trait."""
    if means.shape[-1] == 1:
        return np.diff(np.sort(means[..., 0]))
    apart = np.linalg.norm(means[..., None, :, :] - means[..., None, :], axis=-1)
    return np.partition(apart, 1)[..., 1]


def _variation(means: Array) -> Array:
    distances = _distances(means)
    with np.errstate(invalid="ignore"):
        return np.asarray(distances.std(axis=-1, ddof=1) / distances.mean(axis=-1))


@functools.lru_cache(maxsize=64)
def _null(count: int, sides: tuple[float, ...], seed: int) -> Array:
    rng, cost = np.random.default_rng([seed, 0x5BACE]), count if len(sides) == 1 else count**2
    draws, batch = NULL_COMMUNITIES if cost < 3000 else NULL_COMMUNITIES // 10, max(1, 10**6 // cost)
    sizes = [min(batch, draws - done) for done in range(0, draws, batch)]
    return np.concatenate([_variation(rng.random((size, count, len(sides))) * sides) for size in sizes])


def spacing(means: Array, seed: int) -> dict[str, float]:
    """The CV of the distances, and the chance that as many species at uniformly random places are as even."""
    closest = float(_distances(means).min()) if len(means) > 1 else math.nan
    if len(means) < 3 or math.isnan(found := float(_variation(means))):
        return {"closest_pair": closest, "spacing_cv": math.nan, "spacing_p": math.nan}
    null = _null(len(means), (1.0,) if means.shape[1] == 1 else tuple(np.ptp(means, axis=0)), seed)
    return {"closest_pair": closest, "spacing_cv": found, "spacing_p": (1 + np.sum(null <= found)) / (1 + null.size)}
