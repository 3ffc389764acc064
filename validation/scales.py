"""The units in which gaps are measured. Arrays here are by (replicate,) time, species and observable."""

import numbers

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.schedule import OBSERVABLES
from validation.bands import Sample

FLOOR = 0.01  # of the largest value, below which a relative gap would mean nothing


def checked_tolerance(tolerance: float) -> float:
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError("tolerance", f"is {shown(tolerance)}. Give a share between 0 and 1, such as 0.05 for 5%.")
    return float(tolerance)


def observed(data: xr.Dataset) -> Array:
    return np.stack([data[name].values for name in OBSERVABLES], axis=-1)


def average(values: Array) -> Array:
    """The mean over replicates; for traits, over those in which the species is alive."""
    return Sample.of(values).mean


def scales(reference: Array, community: Community) -> Array:
    """The reference's abundance, trait SD and variance, each with a floor. NaN marks what is not to be compared.

    Traits are not compared where the reference has all but lost the species, nor where they are not inherited.
    """
    abundance, mean, variance = np.moveaxis(reference, -1, 0)
    floor = np.maximum(FLOOR * np.fmax.accumulate(abundance), 1e-100)
    least = (1e-6 * (1 + np.abs(mean))) ** 2  # a species without variation still has rounding
    known = np.where(np.isnan(variance), community.start()[2], variance)
    spread = np.fmax(np.maximum(known, FLOOR * known.max(axis=0)), np.fmax(least, 1e-12))
    has_traits = np.where((abundance >= floor) & community.inherits, 1, np.nan)
    units = np.stack([np.maximum(abundance, floor), has_traits * np.sqrt(spread), has_traits * spread], axis=-1)
    return np.where(np.isnan(reference), np.nan, units)
