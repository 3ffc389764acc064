"""The individuals' distribution of the first trait against the limits' densities, and its split into clusters."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ibm.model.community import Community
from ibm.model.errors import EcolimitError
from ibm.model.formula import Array
from ibm.model.records import over_populations
from meanfield.assembly import assemble
from meanfield.profiles import profile
from validation.bands import MIN_REPLICATES

BINS = 50
BATCHES = 200  # of replicates, at most, for the bootstrap
RESAMPLES = 400
PROMINENCE = 0.1  # of the highest peak, by which another has to stand out to be a cluster
Density = tuple[Array, Array]  # evenly spaced points, and the abundance per unit of trait there


def densities(data: xr.Dataset | None) -> tuple[Array, Array] | None:
    """A limit's points and densities, by snapshot and population."""
    return (
        None
        if data is None or "density" not in data
        else (over_populations(data.trait), over_populations(data.density))
    )


def _below(density: Density, edges: Array) -> Array:
    points, heights = density
    own = np.r_[points, 2 * points[-1] - points[-2]] - (points[1] - points[0]) / 2
    return np.interp(edges, own, np.r_[0, np.cumsum(heights)] / heights.sum())


def _sd(density: Density) -> float:
    return float(np.sqrt(np.cov(density[0], aweights=density[1], ddof=0)))


def between(first: Density, second: Density) -> float:
    """The Wasserstein distance of two shapes, in SDs of the second."""
    edges = np.linspace(min(first[0][0], second[0][0]), max(first[0][-1], second[0][-1]), 801)
    return float(np.abs(_below(first, edges) - _below(second, edges)).sum() * (edges[1] - edges[0]) / _sd(second))


def clusters(density: Density) -> int:
    heights = np.r_[0, np.nan_to_num(density[1]), 0]
    count, low, high, least = 0, 0.0, 0.0, PROMINENCE * heights.max()
    for height in heights:  # a cluster is a rise by `least` and then a fall by as much
        high = max(high, height)
        if high - low > least and high - height > least:
            count, low, high = count + 1, height, height
        elif height < low:
            low = high = height
    return count


class Shapes:
    """Samples of individuals, weighted so that they average over replicates as a limit's density does."""

    def __init__(self, community: Community, data: xr.Dataset) -> None:
        self.community, self.times, self.samples = (
            community,
            data.snapshot.values,
            over_populations(data.breeding_value),
        )
        self.abundance = over_populations(data["class_" * community.structured + "abundance"].sel(time=self.times))

    def _weighted(self, k: int, g: int) -> tuple[Array, Array, np.ndarray]:
        """Values, weights, and the replicate of each."""
        drawn = ~np.isnan(self.samples[:, k, g])
        replicate = np.nonzero(drawn)[0]
        weights = self.abundance[:, k, g] / np.maximum(drawn.sum(axis=1), 1) / len(drawn)
        return self.samples[:, k, g][drawn], weights[replicate], replicate

    def histograms(self) -> xr.Dataset:
        edges, heights = (np.full((*self.samples.shape[1:3], n), np.nan) for n in (BINS + 1, BINS))
        for k, g in np.ndindex(self.samples.shape[1:3]):
            values, weights, _ = self._weighted(k, g)
            if values.size:
                pad = 1e-6 * (1 + np.abs(values).max())
                counts, edges[k, g] = np.histogram(
                    values, BINS, (values.min() - pad, values.max() + pad), weights=weights
                )
                heights[k, g] = counts / np.diff(edges[k, g])
        axes = "snapshot", "population"
        variables = {"histogram_edges": ((*axes, "edge"), edges), "histogram": ((*axes, "bin"), heights)}
        return xr.Dataset(variables, {"snapshot": self.times, "population": self.community.labels})

    def distance(self, k: int, g: int, density: Density) -> dict[str, Any] | None:
        """The Wasserstein distance in SDs of the density, with an interval from resampling replicates."""
        values, weights, replicate = self._weighted(k, g)
        if not values.size or np.isnan(density[1]).any():
            return None
        edges = np.linspace(min(values.min(), density[0][0]), max(values.max(), density[0][-1]), 801)
        count, unit = min(BATCHES, len(self.samples)), (edges[1] - edges[0]) / _sd(density)
        cells = replicate % count * edges.size + np.searchsorted(edges, values)
        below = np.bincount(cells, weights, count * edges.size).reshape(count, -1).cumsum(axis=1)
        drawn = (
            np.vstack(
                [np.ones(count), np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)]
            )
            @ below
        )
        drawn /= np.maximum(drawn[:, -1:], 1e-300)
        value = unit * np.abs(drawn[0] - _below(density, edges)).sum()
        noise = unit * np.quantile(np.abs(drawn[1:] - drawn[0]).sum(axis=1), 0.95) * (1 + 2 / count)
        noise = noise if np.unique(replicate).size >= MIN_REPLICATES else np.inf
        place = {"observable": "shape", "time": self.times[k], "species": self.community.labels[g]}
        return place | {"gap": value, "low": max(0.0, value - noise), "high": value + noise}


def assembled(community: Community) -> tuple[int, list[Density]] | None:
    """For a single species: the richness of the assembled community, and the sum of its species in each class."""
    try:
        job = assemble(community) if len(community.names) == 1 else None
    except EcolimitError:
        return None
    if job is None or job.status == "failed" or not job.lineages:
        return None
    found, classes, sums = job.dynamics.moments(job.morphs), len(community.classes), []
    for k in range(classes):
        abundance, mean, sd = (
            found.abundance[k::classes],
            found.means[k::classes, :1],
            found.covariance[k::classes, :1, 0] ** 0.5,
        )
        edges = np.linspace((mean - 6 * sd).min(), (mean + 6 * sd).max(), 2001)
        points, heights = profile(
            (edges[1:] + edges[:-1]) / 2, abundance @ np.diff(ndtr((edges - mean) / sd)), edges[1] - edges[0]
        )
        sums.append((points, heights))
    return len(job.lineages), sums
