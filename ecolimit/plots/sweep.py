"""A sweep's outcome: curves against what was varied, or maps where a grid has two long axes."""

from typing import Any

import numpy as np
import xarray as xr

from ecolimit.plots.style import COLOURS, GREY, Figure, axis_name, colour, label, legend, panels
from ecolimit.result import Result

_SHOWN = {"validate": ("gap",), "invade": ("probability",), "assemble": ("richness", "mean")}
MAX_MAPS = 6


def _outcomes(result: Result) -> xr.Dataset:
    """Runs and limits at their last time, and over replicates."""
    names = _SHOWN.get(result.findings["verb"], ("abundance", "mean", "variance"))
    data = xr.Dataset({name: result[name] for name in (*names, "low", "high") if name in result})
    if "time" in data.dims:
        last = data.abundance.notnull() * xr.DataArray(np.arange(data.sizes["time"]), dims="time")
        data = data.isel(time=last.max("time")).drop_vars("time")
    return data.mean("replicate") if "replicate" in data.dims else data


def _series(values: xr.DataArray, kept: list[str]) -> list[tuple[str, dict[Any, int]]]:
    """A name and an index for each combination of the other axes."""
    others = [axis for axis in values.dims if axis not in kept and values.sizes[axis] > 1]
    found = []
    for index in np.ndindex(*(values.sizes[axis] for axis in others)):
        labels = ((axis, values[axis].values[k]) for axis, k in zip(others, index, strict=True))
        name = ", ".join(own if isinstance(own, str) else f"{axis} = {own:g}" for axis, own in labels)
        found.append((name, dict(zip(others, index, strict=True))))
    return found


def _maps(values: xr.DataArray, x: str, y: str) -> Figure:
    series = _series(values, [x, y])[:MAX_MAPS]
    figure, axes = panels(-(-len(series) // 3), min(3, len(series)), 4.6, 3.8)
    for each, (name, index) in zip(axes.flat, series, strict=False):
        own = values.isel(index).squeeze().sortby([x, y]).transpose(y, x)
        figure.colorbar(
            each.pcolormesh(own[x], own[y], own, shading="nearest"), ax=each, label=axis_name(str(values.name))
        )
        each.set(xlabel=label(x), ylabel=label(y), title=label(name, 40))
    for each in axes.flat[len(series) :]:
        each.remove()
    return figure


def _curves(data: xr.Dataset, names: list[str], axis: str, x: str) -> Figure:
    (figure, axes), entries = panels(1, len(names), 3.9 if len(names) > 1 else 6.5, 3.8), {}
    order, apart = np.argsort(data[x].values), data[x].dims[0] == "point" or "richness" in data
    places = data[x].values[order]
    for each, name in zip(axes[0], names, strict=True):
        series = _series(data[name], [axis])[:200]
        for k, (title, index) in enumerate(series):
            own = data.isel(index | {axis: order})
            style = {"color": colour(k) if len(series) <= len(COLOURS) else GREY, "ls": "" if apart else "-"}
            entries[title] = each.plot(places, own[name].values.ravel(), marker="o", ms=3, **style)[0]
            if "low" in own:
                each.vlines(places, own.low.values.ravel(), own.high.values.ravel(), color=style["color"], alpha=0.5)
        wide = (
            places.size > 2
            and places[0] > 0
            and places[-1] > 10 * np.median(places) / 3
            and places[-1] > 30 * places[0]
        )
        each.set(xlabel=label(x), ylabel=axis_name(name), xscale="log" if wide else "linear")
        if not wide:
            each.locator_params(axis="x", nbins=5)
    if 1 < len(entries) <= len(COLOURS) and "richness" not in data:
        legend(figure, entries)
    return figure


def draw(result: Result) -> Figure:
    data, found = _outcomes(result), result.findings
    names = [str(name) for name in data if name not in ("low", "high") and data[name].notnull().any()]
    axes = sorted(found["axes"], key=lambda axis: -result.sizes[axis])
    if not names:
        figure = Figure((6, 1))
    elif len(axes) > 1 and "point" not in axes and result.sizes[axes[1]] > 4:
        figure = _maps(data[names[0]], axes[0], axes[1])
    else:
        lone = axes[0] == "point" and len(found["varied"]) == len(axes)  # a table of one column
        figure = _curves(data, names, axes[0], found["varied"][0] if lone else axes[0])
    note = " At the end, averaged over any replicates." * ("time" in result.dims)
    figure.suptitle(f"{label(result.model.title, 70)}\n{found['answer']}{note}", fontsize=10)
    return figure
