"""Continuous space in a verdict: each species is compared in zones of the habitat, as well as over all of it."""

import itertools
import math
from dataclasses import replace

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.fields import FIELDS, regrouped
from ibm.model.formula import Array
from ibm.model.schema import Run

_ALONG = {1: (10,), 2: (4, 4)}  # by the number of axes


def counts(community: Community) -> tuple[int, ...]:
    return _ALONG[len(community.space.axes)] if community.space else (0,)


def zoned(community: Community) -> Community:
    """With individuals recorded in cells that fill the zones exactly."""
    if not community.space:
        return community
    axes = (
        replace(a, cells=n * math.ceil(a.cells / n))
        for a, n in zip(community.space.axes, counts(community), strict=True)
    )
    return replace(community, space=replace(community.space, axes=tuple(axes)))


def with_fields(community: Community, run: Run) -> Run:
    return run.model_copy(update={"snapshots": max(run.snapshots, bool(community.space))})


def names(community: Community) -> list[str]:
    if not community.space:
        return []
    spans = [
        [
            f"{a.name} {low:.4g} to {high:.4g}"
            for low, high in itertools.pairwise(np.linspace(a.low, a.high, n + 1).round(12) + 0)
        ]
        for a, n in zip(community.space.axes, counts(community), strict=True)
    ]
    return [", ".join(parts) for parts in itertools.product(community.names, *spans)]


def observed(data: xr.Dataset, community: Community) -> Array:
    """By replicate, time, species and zone together, and observable."""
    assert community.space
    density, mean, variance = regrouped((data[name].values for name in FIELDS), counts(community))
    found = np.stack([density * (community.space.area / math.prod(counts(community))), mean, variance], axis=-1)
    return found.reshape(*density.shape[:2], -1, 3)


def behind_the_front(limit: Array, times: Array, community: Community) -> np.ndarray | None:
    """By time and series: the zones that the limit had filled by half that time. None if it has no moving front."""
    if not community.space:
        return None
    count = len(community.names)
    abundance = np.nan_to_num(limit[:, count:, 0]).reshape(times.size, count, -1)
    shares = abundance / np.maximum(abundance.max(axis=-1, keepdims=True), 1e-300)
    if not np.any((shares[0] < 0.01) & (shares.max(axis=0) > 0.25)):
        return None
    filled = shares >= np.maximum(shares.max(axis=0) / 2, 0.1)
    behind = filled & filled[np.searchsorted(times, times / 2, side="right") - 1]
    return np.hstack([np.zeros((times.size, count), bool), behind.reshape(times.size, -1)])
