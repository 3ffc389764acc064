"""Trait densities as they are stored: on evenly spaced points that cover each population at each snapshot."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.records import by_population

POINTS = 200
TAIL = 1e-6  # the share of a species that may lie beyond each end


def profile(nodes: Array, masses: Array, spacing: float) -> Array:
    """Points, and the abundance per unit of trait there. With a spacing of 0 the nodes are atoms."""
    cumulative = np.r_[0, np.cumsum(masses)]
    if not cumulative[-1] > 0:
        return np.full((2, POINTS), np.nan)
    first, last = np.searchsorted(cumulative[1:], np.array([TAIL, 1 - TAIL]) * cumulative[-1])
    pad = spacing / 2 or max(nodes[last] - nodes[first], 1e-6 * (1 + abs(nodes[first]))) / POINTS
    edges = np.linspace(nodes[first] - pad, nodes[last] + pad, POINTS + 1)
    points = (edges[1:] + edges[:-1]) / 2
    if spacing == 0:
        density = np.histogram(nodes, edges, weights=masses)[0]
    elif spacing > edges[1] - edges[0]:
        density = np.interp(points, nodes, masses)
    else:
        density = np.diff(np.interp(edges, np.r_[nodes - spacing / 2, nodes[-1] + spacing / 2], cumulative))
    return np.array([points, density * cumulative[-1] / density.sum() / (edges[1] - edges[0])])


def normal_profile(abundance: Array, mean: Array, variance: Array) -> Array:
    """The average over replicates of normal densities."""
    alive = np.flatnonzero(abundance[:1000] > 0)
    if not alive.size:
        return np.full((2, POINTS), np.nan)
    sd = np.maximum(np.sqrt(np.abs(variance[alive])), 1e-9 * (1 + np.abs(mean[alive])))
    edges = np.linspace((mean[alive] - 6 * sd).min(), (mean[alive] + 6 * sd).max(), 4 * POINTS + 1)
    masses = abundance[alive] @ np.diff(ndtr((edges - mean[alive, None]) / sd[:, None])) / abundance[:1000].size
    return profile((edges[1:] + edges[:-1]) / 2, masses, edges[1] - edges[0])


def with_profiles(
    community: Community, data: xr.Dataset, times: Array, profiles: Sequence[Sequence[Array]]
) -> xr.Dataset:
    """Attach the profiles of every population at the first so many snapshot times."""
    if not profiles:
        return data
    points, density = np.moveaxis(np.array(profiles), 2, 0)
    axes = "snapshot", "species", "point"
    return data.assign_coords(snapshot=times[: len(profiles)]).assign(
        trait=by_population(community, axes, points), density=by_population(community, axes, density)
    )
