"""Fields in continuous space: profiles along x, space against time, maps, and an animation."""

import io
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from ecolimit.plots.style import Figure, colour, label, legend, panels
from ecolimit.result import Result
from ibm.model.errors import InputError
from validation.fronts import along_x

FIELD_NAMES = "Density", "Local mean", "Local variance"
MAX_SPECIES, MAX_FRAMES = 4, 100
RARE = 0.01  # of a species' greatest density, below which its traits are not drawn


def _whole(result: Result) -> Result:
    """With every axis that a selection dropped."""
    if "local_density" not in result:
        raise InputError("result", "holds nothing by place. Run a model with [space], and with snapshots above 0.")
    missing = [name for name in ("replicate", "time", "species") if name not in result.dims]
    return result.expand_dims(missing).transpose("replicate", "time", "species", ...).isel(species=slice(MAX_SPECIES))


def _some_times(result: Result, count: int) -> np.ndarray:
    times = result.time.values[result.abundance.notnull().any(["replicate", "species"]).values]
    return times[np.unique(np.rint(np.linspace(0, times.size - 1, count)).astype(int))]


def visible(profiles: np.ndarray) -> np.ndarray:
    """Profiles by any axes, field and x, without the traits of those that are rare."""
    shown = profiles.copy()
    common = profiles[..., :1, :] > RARE * np.fmax.reduce(profiles[..., :1, :], axis=-1, keepdims=True)
    shown[..., 1:, :] = np.where(common, profiles[..., 1:, :], np.nan)
    return shown


def _extent(result: Result, name: str) -> list[float]:
    centres = result[name].values
    half = (centres[1] - centres[0]) / 2 if centres.size > 1 else 0.5
    return [centres[0] - half, centres[-1] + half]


def _shades(s: int) -> Any:
    return LinearSegmentedColormap.from_list("", ["white", colour(s)], gamma=1.5)


def _draw_profiles(figure: Figure, axes: Any, result: Result) -> None:
    times, entries = _some_times(result, 7), {}
    found = visible(along_x(result, times, result.sizes["x"]))
    for each, name, values in zip(axes, FIELD_NAMES, np.moveaxis(found, 2, 0), strict=True):
        for k, s in np.ndindex(values.shape[:2]):
            last = k == times.size - 1
            style = {"color": colour(s), "alpha": 1 if last else 0.2 + 0.5 * k / times.size, "lw": 1.8 if last else 1}
            entries[str(result.species.values[s])] = each.plot(result.x, values[k, s], **style)[0]
        each.set(xlabel="x", ylabel=name, xlim=_extent(result, "x"))
    axes[1].set_title(f"From t = {times[0]:g} (pale) to {times[-1]:g} (bold)", fontsize=9)
    if len(entries) > 1:
        legend(figure, entries)


def _draw_history(axes: Any, result: Result, s: int) -> None:
    density = along_x(result.isel(species=[s]), result.time.values, result.sizes["x"])[:, 0, 0]
    image = axes.pcolormesh(result.x, result.time, density, cmap=_shades(s), vmin=0, rasterized=True)
    axes.figure.colorbar(image, ax=axes, label=f"Density of {label(result.species.values[s], 18)}")
    axes.set(xlabel="x", ylabel="Time")


def _titled(figure: Figure, result: Result, note: str) -> Figure:
    count = result.sizes["replicate"]
    figure.suptitle(label(result.model.title, 70) + f" ({note.format(count)})" * (count > 1), fontsize=10)
    return figure


def profiles(result: Result) -> Figure:
    result, (figure, axes) = _whole(result), panels(1, 3, 3.7, 3.4)
    _draw_profiles(figure, axes[0], result)
    return _titled(figure, result, "mean of {:,} runs")


def space_time(result: Result) -> Figure:
    result = _whole(result)
    figure, axes = panels(1, result.sizes["species"], 5, 3.8)
    for s, each in enumerate(axes[0]):
        _draw_history(each, result, s)
    return _titled(figure, result, "mean of {:,} runs")


def _draw_maps(axes: Any, result: Result, times: np.ndarray) -> list[Any]:
    images = []
    for s, row in enumerate(axes):
        own = result.local_density.isel(replicate=0, species=s)
        for each, time in zip(row, times, strict=True):
            style = {"cmap": _shades(s), "vmin": 0, "vmax": float(own.max()) or 1, "origin": "lower"}
            images.append(
                each.imshow(own.sel(time=time).T, extent=_extent(result, "x") + _extent(result, "y"), **style)
            )
            each.set_title(f"t = {time:g}" * (times.size > 1), fontsize=9)
        row[0].set_ylabel("y")
        row[0].figure.colorbar(
            images[-1], ax=list(row), label=f"Density of {label(own.species.item(), 18)}", shrink=0.8
        )
    for each in axes[-1]:
        each.set_xlabel("x")
    return images


def maps(result: Result) -> Figure:
    if "y" not in (result := _whole(result)).dims:
        raise InputError("view", "maps need two axes of space. Choose profiles or space-time.")
    times = _some_times(result, 5)
    figure, axes = panels(result.sizes["species"], times.size, 2.5 + 2 / times.size, 2.8, sharex=True, sharey=True)
    _draw_maps(axes, result, times)
    return _titled(figure, result, "the first of {:,} runs")


def draw(result: Result) -> Figure:
    if "y" in result.dims:
        return maps(result)
    result, (figure, axes) = _whole(result), panels(2, 3, 3.9, 3.2)
    _draw_profiles(figure, axes[0], result)
    totals = result.abundance.mean("replicate")
    axes[1, 0].set(xlabel="Time", ylabel="Abundance")
    for s in range(result.sizes["species"]):
        axes[1, 0].plot(result.time, totals[:, s], color=colour(s))
        if s < 2:
            _draw_history(axes[1, 1 + s], result, s)
    if result.sizes["species"] == 1:
        axes[1, 2].remove()
    return _titled(figure, result, "mean of {:,} runs")


def animation(result: Result) -> bytes:
    """A GIF of the first replicate."""
    from PIL import Image

    result = _whole(result).isel(replicate=[0])
    times, count, frames = _some_times(result, MAX_FRAMES), result.sizes["species"], []
    if flat := "y" in result.dims:
        figure, axes = panels(1, count, 4.4, 3.8)
        artists, values = _draw_maps(axes.T, result, times[:1]), result.local_density.sel(time=times).values[0]
    else:
        (figure, axes), values = panels(1, 3, 3.3, 3.2), visible(along_x(result, times, result.sizes["x"]))
        artists = [each.plot(result.x, result.x * np.nan, color=colour(s))[0] for s in range(count) for each in axes[0]]
        for k, each in enumerate(axes[0]):
            each.update_datalim(
                [
                    (x, y)
                    for x in _extent(result, "x")
                    for y in np.nan_to_num(
                        [np.fmin.reduce(values[:, :, k], None), np.fmax.reduce(values[:, :, k], None)]
                    )
                ]
            )
            each.set(xlabel="x", ylabel=FIELD_NAMES[k])
            each.autoscale_view()
        if count > 1:
            legend(figure, dict(zip(result.species.values, artists[::3], strict=True)))
    for time, frame in zip(times, values, strict=True):
        for artist, own in zip(artists, frame if flat else frame.reshape(len(artists), -1), strict=True):
            artist.set_data(own.T) if flat else artist.set_ydata(own)
        figure.suptitle(f"t = {time:g}", fontsize=10)
        frames.append(Image.open(io.BytesIO(figure.png(80))).convert("RGB"))
        figure.set_layout_engine("none")
    image = io.BytesIO()
    frames[0].save(image, "GIF", save_all=True, append_images=frames[1:], duration=120, loop=0)
    return image.getvalue()
