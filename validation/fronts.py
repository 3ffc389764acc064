"""Ranges and their fronts, measured on the fields of individuals or of a limit."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import InputError, listed, shown
from ibm.model.fields import FIELDS, regrouped
from ibm.model.formula import Array
from ibm.model.space import Axis
from meanfield.space.plateau import plateau
from validation.bands import Sample
from validation.scales import average
from validation.study import Study

PRESENT = 0.1  # of the level of a range limit, from which a species counts as sympatric
MAX_PAIRED = 12  # species
LAG = (
    "Fronts of individuals lag their limit by a term that falls only as 1/log(size)^2 (Brunet & Derrida 1997), and by "
    "more if they run short of variation, so no power law is fitted to them."
)


def usual_level(density: Array, axes: int) -> Array:
    """Half the density that the average individual meets, at its highest over time; by species."""
    flat = np.nan_to_num(density).reshape(*density.shape[: density.ndim - axes], -1)
    return np.max((flat**2).sum(axis=(0, -1)) / np.maximum(flat.sum(axis=(0, -1)), 1e-300), axis=0) / 2


def _upper_limit(profile: Array, level: Array, axis: Axis) -> Array:
    """Where the density along the last axis last falls through the level; the habitat's end if it does not."""
    above, count = profile >= level[..., None], profile.shape[-1]
    last = count - 1 - np.argmax(above[..., ::-1], axis=-1)
    inner, outer = (
        np.take_along_axis(profile, np.minimum(k, count - 1)[..., None], -1)[..., 0] for k in (last, last + 1)
    )
    with np.errstate(all="ignore"):
        cells = np.where(last == count - 1, count, last + 0.5 + (inner - level) / (inner - outer))
    return np.where(above.any(axis=-1) & (level > 0), cells * axis.length / count, np.nan)


def limits_of(density: Array, level: Array, community: Community) -> tuple[Array, Array]:
    """The lowest and highest x of each range. In a rectangle, of the mean density across y."""
    assert community.space
    axis, profile = community.space.axes[0], density.reshape(*density.shape[:4], -1).mean(axis=-1)
    return axis.high - _upper_limit(profile[..., ::-1], level, axis), axis.low + _upper_limit(profile, level, axis)


def _steady_speed(low: Array, high: Array, times: Array, axis: Axis) -> Array:
    """By replicate and species: the outward speed of the fronts, in the later half of their time clear of the ends."""
    speeds = np.full((2, len(low), low.shape[2]), np.nan)
    for side, replicate, s in np.ndindex(speeds.shape):
        gap = low[replicate, :, s] - axis.low if side else axis.high - high[replicate, :, s]
        clear = np.flatnonzero(gap > axis.length / 20)
        if (later := clear[clear.size // 2 :]).size > 1:
            speeds[side, replicate, s] = -np.polyfit(times[later], gap[later], 1)[0]
    return average(speeds)


def _pairs(density: Array, mean: Array, present: np.ndarray, area: float) -> dict[str, Any]:
    """The extent that two species share, and the difference of their means there, by the product of their densities."""
    count, axes = density.shape[2], ("replicate", "time", "species", "other")
    sympatry, displacement = np.full((2, *density.shape[:3], count), np.nan)
    for i, j in itertools.permutations(range(count), 2):
        both = present[:, :, i] & present[:, :, j]
        weights, apart = both * density[:, :, i] * density[:, :, j], np.nan_to_num(mean[:, :, i] - mean[:, :, j])
        with np.errstate(all="ignore"):
            sympatry[..., i, j], displacement[..., i, j] = (
                both.mean(axis=-1) * area,
                (weights * apart).sum(-1) / weights.sum(-1),
            )
    return {"sympatry": (axes, sympatry), "displacement": (axes, displacement)}


def _sentence(name: str, own: dict[str, Any]) -> str:
    if math.isnan(own["range_low"]):
        return f"{name} is below its level everywhere"
    return f"{name} ranges from x = {own['range_low']:.4g} to {own['range_high']:.4g}"


def ranges(community: Community, data: xr.Dataset, level: float | None) -> Study:
    if not community.space or FIELDS[0] not in data:
        raise InputError("result", "holds nothing by place. Run a model with [space], and with snapshots above 0.")
    if level is not None and not (isinstance(level, int | float) and 0 < level < math.inf):
        raise InputError("level", f"is {shown(level)}. Give a density above 0.")
    density, times, space, names = data.local_density.values, data.time.values, community.space, community.names
    levels = usual_level(density, len(space.axes)) if level is None else np.full(len(names), float(level))
    (low, high), flat = limits_of(density, levels, community), density.reshape(*density.shape[:3], -1)
    series = {"range_low": low, "range_high": high, "amplitude": flat.max(axis=-1)}
    series["occupied"] = ((flat >= levels[:, None]) & (flat > 0)).mean(axis=-1) * space.area
    series |= {"speed_low": -np.gradient(low, times, axis=1), "speed_high": np.gradient(high, times, axis=1)}
    found = xr.Dataset({k: (("replicate", "time", "species"), v) for k, v in series.items()}, data.abundance.coords)
    found["speed"] = ("replicate", "species"), _steady_speed(low, high, times, space.axes[0])
    species, pairs = {}, []
    for s, name in enumerate(names):
        own = {k: average(series[k][:, -1, s, None])[0] for k in ("range_low", "range_high", "amplitude", "occupied")}
        species[name] = own | {
            "speed": average(found.speed.values)[s],
            "level": levels[s],
            "plateau": plateau(community, s),
        }
    if 1 < len(names) <= MAX_PAIRED:
        present = (flat >= PRESENT * levels[:, None]) & (flat > 0)
        found = found.assign(
            _pairs(flat, data.local_mean.values.reshape(flat.shape), present, space.area)
        ).assign_coords(other=names)
        last = {k: average(found[k].values[:, -1]) for k in ("sympatry", "displacement")}
        pairs = [
            {"species": names[i], "other": names[j], **{k: v[i, j] for k, v in last.items()}}
            for i, j in itertools.combinations(range(len(names)), 2)
        ]
    answer = f"At t = {times[-1]:g}, {listed([_sentence(*each) for each in list(species.items())[:4]])}."
    return Study(found, {"answer": answer, "species": species, "pairs": pairs})


def lags(community: Community, individuals: xr.Dataset, limit: xr.Dataset) -> list[dict[str, Any]]:
    """How far each front of the individuals is behind the limit's, when that was last clear of the habitat's end."""
    assert community.space
    axis, level = community.space.axes[0], usual_level(limit.local_density.values, len(community.space.axes))
    own, exact = (limits_of(data.local_density.values, level, community) for data in (individuals, limit))
    rows = []
    for (side, sign, end), s in itertools.product(((0, -1, axis.low), (1, 1, axis.high)), range(len(community.names))):
        for k in np.flatnonzero(np.abs(exact[side][0, :, s] - end) > axis.length / 20)[-1:]:
            lag = Sample.of(sign * (exact[side][0, k, s] - own[side][:, k, s, None]))
            place = {"species": community.names[s], "side": ("low", "high")[side], "time": limit.time.values[k]}
            rows.append(
                place | {"limit": exact[side][0, k, s], "lag": lag.mean[0], "error": np.sqrt(lag.squared_error[0])}
            )
    return rows


def along_x(data: xr.Dataset, times: Array, cells: int) -> Array:
    """By time, species, field and x: the average replicate, in which each counts by its density."""
    own = data.sel(time=times)
    shape = [cells, 1][: own.local_density.ndim - 3]
    density, *traits = (
        each.reshape(*each.shape[:3], cells) for each in regrouped((own[k].values for k in FIELDS), shape)
    )
    with np.errstate(all="ignore"):
        pooled = [np.nansum(density * each, axis=0) / density.sum(axis=0) for each in traits]
    return np.stack([density.mean(axis=0), *pooled], axis=2)
