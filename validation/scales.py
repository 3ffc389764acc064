"""The units in which gaps are measured. Arrays here are by (replicate,) time, series and observable.

A series is a species, a species within one class or zone of space, or a resource, whose level counts as an abundance.
"""

import math
import numbers

import numpy as np
import xarray as xr

from ibm.model import records
from ibm.model.community import Community
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from validation import zones
from validation.bands import Sample

FLOOR = 0.01  # of the largest value, below which a relative gap would mean nothing


def checked_tolerance(tolerance: float) -> float:
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError("tolerance", f"is {shown(tolerance)}. Give a share between 0 and 1, such as 0.05 for 5%.")
    return float(tolerance)


def series_names(community: Community) -> list[str]:
    return (
        community.names
        + community.labels * community.structured
        + zones.names(community)
        + [f"{r.name} (resource)" for r in community.resources]
    )


def observed(data: xr.Dataset, community: Community) -> Array:
    names = list(records.observables(community))
    parts = [
        np.stack([records.over_populations(data[prefix + name]) for name in names], axis=-1)
        for prefix in ["", "class_"][: 1 + community.structured]
    ]
    if community.space:
        found = zones.observed(data, community)
        parts.append(np.pad(found, [(0, 0)] * 3 + [(0, len(names) - 3)], constant_values=np.nan))
    if community.resources:
        parts.append(data.level.values[..., None] * np.where(np.arange(len(names)), np.nan, 1))
    return np.concatenate(parts, axis=2)


def average(values: Array) -> Array:
    """The mean over replicates; for traits, over those in which the species is alive."""
    return Sample.of(values).mean


def scales(reference: Array, community: Community, individuals: Array | float = 0.0) -> Array:
    """The reference's abundance, trait SDs and their products, each with a floor. NaN marks what is not compared.

    Traits are not compared where the reference has all but lost the species, nor where they are not inherited. If it
    gives no variance, that of the `individuals` serves.
    """
    places, abundance = list(records.observables(community).values()), reference[..., 0]
    floor = np.maximum(FLOOR * np.fmax.accumulate(abundance), 1e-100)
    if count := len(community.names) * bool(community.space):  # a zone's floor is its share of its species'
        each = math.prod(zones.counts(community))
        floor[:, count:] = np.fmax(floor[:, count:], np.repeat(floor[:, :count], each, axis=1) / each)
    known, sd = np.nan_to_num(np.where(np.isnan(reference), individuals, reference)), []
    for d in range(len(community.traits)):
        variance = known[..., places.index((d, d))]
        least = (1e-6 * (1 + np.abs(known[..., places.index((d,))]))) ** 2  # without variation there is still rounding
        sd.append(np.sqrt(np.maximum(np.maximum(variance, FLOOR * variance.max(axis=0)), least)))
    has_traits = np.where((abundance >= floor) & community.inherits, 1, np.nan)
    units = [
        has_traits * np.prod([sd[d] for d in traits], axis=0) if traits else np.maximum(abundance, floor)
        for traits in places
    ]
    return np.where(np.isnan(reference), np.nan, np.stack(units, axis=-1))
