"""The layout of what a run records. Engines and limits share it.

They record populations. A dataset holds each species over all its classes, and with several classes also the
variables `class_...`. The moments of the first trait are `mean` and `variance`; those of others carry their names.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.formula import Array

SHAPES = ("skewness", "excess_kurtosis")  # of the first trait


@dataclass(frozen=True)
class Moments:
    """Arrays whose leading axes are alike, followed by population (or resource) and traits."""

    abundance: Array
    means: Array
    covariance: Array
    levels: Array
    shapes: Array | None = None  # SHAPES on the last axis


def observables(community: Community) -> dict[str, tuple[int, ...]]:
    """Each name, and the traits of which it is a moment."""
    names, found = community.traits, {"abundance": (), "mean": (0,), "variance": (0, 0)}
    for b in range(1, len(names)):
        found |= {f"mean_{names[b]}": (b,), f"variance_{names[b]}": (b, b)}
        found |= {f"covariance_{names[a]}_{names[b]}": (a, b) for a in range(b)}
    return found


def entry(values: Array, traits: tuple[int, ...]) -> Array:
    """A view of one place along the last axes."""
    place: Any = (..., *traits)
    return values[place]


def pooled(parts: Moments, size: int) -> Moments:
    """The moments of every `size` neighbouring populations together."""
    lead, traits = (*parts.abundance.shape[:-1], -1, size), parts.means.shape[-1]
    abundance = parts.abundance.reshape(lead)
    with np.errstate(all="ignore"):
        shares = abundance / abundance.sum(axis=-1, keepdims=True)

        def average(values: Array) -> Array:
            weights = shares.reshape(shares.shape + (1,) * (values.ndim - shares.ndim))
            return np.where(weights == 0, 0, weights * values).sum(axis=shares.ndim - 1)  # type: ignore[no-any-return]

        means, within = parts.means.reshape(*lead, traits), parts.covariance.reshape(*lead, traits, traits)
        apart = means - average(means)[..., None, :]
        covariance, shapes = average(within + apart[..., None] * apart[..., None, :]), None
        if parts.shapes is not None:
            (skewness, excess), d, v = (
                np.moveaxis(np.nan_to_num(parts.shapes).reshape(*lead, 2), -1, 0),
                apart[..., 0],
                within[..., 0, 0],
            )
            third, total = skewness * v**1.5, covariance[..., 0, 0]
            fourth = average((excess + 3) * v**2 + 4 * d * third + 6 * d**2 * v + d**4)
            shapes = np.stack([average(third + 3 * d * v + d**3) / total**1.5, fourth / total**2 - 3], axis=-1)
    return Moments(abundance.sum(axis=-1), average(means), covariance, parts.levels, shapes)


def columns(community: Community, moments: Moments) -> dict[str, Array]:
    """By name. What is extinct has no traits."""
    found = {
        name: entry(moments.means if len(traits) == 1 else moments.covariance, traits)
        for name, traits in observables(community).items()
        if traits
    }
    if moments.shapes is not None:
        found |= {name: moments.shapes[..., k] for k, name in enumerate(SHAPES)}
    return {"abundance": moments.abundance} | {k: np.where(moments.abundance > 0, v, np.nan) for k, v in found.items()}


def by_population(
    community: Community, axes: tuple[str, ...], values: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """A variable whose `species` axis runs over populations, with that axis split in two if there are classes."""
    if not community.structured:
        return axes, values
    k = axes.index("species")
    shape = *values.shape[:k], len(community.names), len(community.classes), *values.shape[k + 1 :]
    return (*axes[: k + 1], "class", *axes[k + 1 :]), values.reshape(shape)


def over_populations(variable: xr.DataArray) -> Array:
    """The reverse of `by_population`."""
    k, shape = variable.dims.index("species"), variable.shape
    return (
        variable.values.reshape(*shape[:k], shape[k] * shape[k + 1], *shape[k + 2 :])
        if "class" in variable.dims
        else variable.values
    )


def trajectories(
    community: Community, times: Array, moments: Moments, more: dict[str, Any] | None = None
) -> xr.Dataset:
    """From moments by replicate and time, and any more variables."""
    axes, own = ("replicate", "time", "species"), columns(community, moments)
    coords = {"replicate": np.arange(len(moments.abundance)), "time": times, "species": community.names}
    whole = columns(community, pooled(moments, len(community.classes))) if community.structured else own
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {name: (axes, values) for name, values in whole.items()}
    if community.structured:
        variables |= {f"class_{name}": by_population(community, axes, values) for name, values in own.items()}
        coords["class"] = list(community.classes)
    if community.resources:
        variables["level"], coords["resource"] = (
            ((*axes[:2], "resource"), moments.levels),
            [r.name for r in community.resources],
        )
    return xr.Dataset(variables | (more or {}), coords)


def recorded(community: Community, data: xr.Dataset) -> Moments:
    """The reverse of `trajectories`. What is extinct is given its founders' traits."""
    prefix, (_, means, covariance) = "class_" * community.structured, community.start()
    abundance = over_populations(data[prefix + "abundance"])
    means, covariance = (
        np.broadcast_to(start, abundance.shape + start.shape[1:]).copy() for start in (means, covariance)
    )
    for name, traits in observables(community).items():
        for order in (traits, traits[::-1]) if traits else ():
            place = entry(means if len(traits) == 1 else covariance, order)
            np.copyto(place, over_populations(data[prefix + name]), where=abundance > 0)
    return Moments(abundance, means, covariance, data.level.values if community.resources else abundance[..., :0])
