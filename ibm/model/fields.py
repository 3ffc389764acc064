"""The layout of what is recorded by place: the density, and the first trait's mean and variance, in even cells."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.space import Habitat

FIELDS = ("local_density", "local_mean", "local_variance")
MAX_VALUES = 60_000_000  # replicates x times x species x cells


def check_size(series: int, cells: Sequence[int], remedy: str) -> None:
    if series * math.prod(cells) > MAX_VALUES:
        raise InputError(
            "run.record_every",
            f"the run would record more than {MAX_VALUES:,} cells. Raise record_every, {remedy}.",
        )


def with_fields(space: Habitat, data: xr.Dataset, density: Array, mean: Array, variance: Array) -> xr.Dataset:
    """Each is by replicate, time, species and the axes. An empty cell has no traits."""
    coords = {axis.name: axis.centres(n) for axis, n in zip(space.axes, density.shape[3:], strict=True)}
    arrays = density, np.where(density > 0, mean, np.nan), np.where(density > 0, np.maximum(variance, 0), np.nan)
    axes = "replicate", "time", "species", *coords
    return data.assign_coords(coords).assign({name: (axes, own) for name, own in zip(FIELDS, arrays, strict=True)})


def _overlaps(old: int, new: int) -> Array:
    """The share of each new cell that each old one takes up."""
    edges = np.linspace(0, new, old + 1)
    return np.diff(np.clip(edges[:, None] - np.arange(new), 0, 1), axis=0)


def regrouped(local: Iterable[Array], cells: Sequence[int]) -> tuple[Array, Array, Array]:
    """The fields over other cells. The variance then includes that between the places within a cell."""
    density, mean, variance = local
    centre = float(np.median(mean[density > 0])) if (density > 0).any() else 0.0
    apart = np.nan_to_num(mean - centre)
    sums = np.array([density, density * apart, density * (np.nan_to_num(variance) + apart**2)])
    for count in cells:
        sums = np.moveaxis(sums, -len(cells), -1) @ _overlaps(sums.shape[-len(cells)], count)
    with np.errstate(all="ignore"):
        return sums[0], centre + sums[1] / sums[0], np.maximum(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2, 0)
