"""The figure of a visual run. Its axes are made once, and each frame replaces only what is drawn in them."""

import io
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from PIL import Image

from ecolimit.plots.style import COLOURS, GREY, INK, Figure, axis_name, colour, label
from ecolimit.visual.agents import OBSERVABLES, MesaModel
from ibm.model.records import over_populations
from ibm.model.schedule import weight

DOTS, COUNTED = 4000, 100_000  # individuals that are drawn, and that go into a histogram
BINS, MAX_CURVES = 40, 60


class Board:
    def __init__(self, model: MesaModel) -> None:
        self.model, self.community, self.times = model, model._community, model._live.recording.times
        self.limit: tuple[str, xr.Dataset] | None = None
        self._history: list[np.ndarray] = []  # of dots: time, trait and species
        self._invasions: list[float] = []
        self._rng = np.random.default_rng(0)  # only spreads dots out
        self.figure = Figure((11, 6.6), dpi=90)
        self._canvas, rows = FigureCanvasAgg(self.figure), self.figure.add_gridspec(2, 6, height_ratios=(3, 2))
        rows.update(left=0.07, right=0.985, top=0.92, bottom=0.08, wspace=0.9, hspace=0.27)
        places = [rows[0, :4], rows[0, 4:], *(rows[1, k : k + 2] for k in (0, 2, 4))]
        places = places if self.community.inherits else [rows[0, :], rows[1, :]]
        self.axes = [self.figure.add_subplot(place) for place in places]
        for each in self.axes:
            each.spines[["top", "right"]].set_visible(False)
            each.locator_params(nbins=5)
        self.note()

    def _individuals(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        populations, values = self.model._spread(most)
        return populations // len(self.community.classes), values

    def note(self, invasion: bool = False) -> None:
        """Keep what later frames show of this moment."""
        self._invasions += [self.model.t] * invasion
        species, values = self._individuals(max(3, 2 * DOTS // self.times.size))
        times = self.model.t + self.times[1] * self._rng.uniform(-0.35, 0.35, species.size)
        self._history.append(np.array([times, values[0], species]))

    def lost(self) -> list[str]:
        abundance = self.model._live.summary(0)["abundance"]
        return [name for name, own in zip(self.model.species, abundance, strict=True) if own.any() and not own[-1]]

    def _draw_individuals(self, axes: Any, by_trait: bool) -> None:
        space, trait = self.community.space, f"Breeding value of {label(self.community.traits[0])}"
        if space:
            species, values = self._individuals(DOTS)
            x, z, flat = values[len(self.community.traits)], values[0], len(space.axes) > 1
            y = values[len(self.community.traits) + 1] if flat else z
            ends = [(axis.low, axis.high) for axis in space.axes]
            axes.set(xlabel="x", ylabel="y" if flat else trait, xlim=ends[0], **({"ylim": ends[1]} if flat else {}))
        else:
            x, z, species = np.concatenate(self._history, axis=1)
            axes.set(xlabel="Time", ylabel=trait, xlim=(-self.times[1] / 2, self.times[-1] + self.times[1] / 2))
            y = z
        shades = np.rint((z - z.min()) / (np.ptp(z) or 1) * 15) if by_trait and z.size else species % len(COLOURS)
        palette = colormaps["viridis"](np.linspace(0, 0.95, 16)) if by_trait else to_rgba_array(COLOURS)
        for k in np.unique(shades).astype(int):
            axes.plot(
                x[shades == k], y[shades == k], "o", ms=2.6 if x.size > 500 else 4, mew=0, color=palette[k], alpha=0.6
            )
        scale = f"; coloured from {z.min():.3g} (dark) to {z.max():.3g} (light)" if by_trait and z.size else ""
        axes.set_title(
            ("Individuals" if self.model.count * bool(space) <= x.size and space else "A sample of individuals")
            + scale,
            fontsize=10,
            y=1,
        )

    def _draw_counts(self, axes: Any) -> None:
        """Plants that inherit nothing are only counted."""
        counts = (
            np.array([group.shape[1] for group in self.model._groups]).reshape(len(self.model.species), -1).sum(axis=1)
        )
        places = np.arange(counts.size)
        axes.bar(places, counts, color=[colour(k) for k in places], alpha=0.6)
        if self.limit:
            expected = self.limit[1].abundance.sel(time=self.model.t).values[0] / weight(self.model.definition.run)
            axes.hlines(expected, places - 0.4, places + 0.4, color=INK, ls="--")
        axes.set_xticks(places[:MAX_CURVES], [label(name, 12) for name in self.model.species[:MAX_CURVES]], fontsize=8)
        axes.set(ylabel="Seeds now")

    def _draw_histogram(self, axes: Any) -> None:
        species, values = self._individuals(COUNTED)
        each, classes = (
            weight(self.model.definition.run) * self.model.count / max(species.size, 1),
            len(self.community.classes),
        )
        for s in np.unique(species)[:MAX_CURVES]:
            counts, edges = np.histogram(own := values[0, species == s], min(BINS, 3 + int(own.size**0.5)))
            axes.stairs(counts * each / np.diff(edges), edges, fill=True, color=colour(s), alpha=0.45)
        if self.limit and "density" in (data := self.limit[1]):
            data = data.sel(snapshot=[self.model.t], method="nearest")
            points, heights = (
                over_populations(data[name])[0].reshape(-1, classes, data.sizes["point"])
                for name in ("trait", "density")
            )
            for s in np.flatnonzero(np.isfinite(points).any(axis=(1, 2)))[:MAX_CURVES]:
                line = np.linspace(np.nanmin(points[s]), np.nanmax(points[s]), 200)
                if line[-1] - line[0] > 1e-4 * (1 + abs(line[0])):  # a single value has no density to draw
                    total = np.nansum(
                        [np.interp(line, *own, 0, 0) for own in zip(points[s], heights[s], strict=True)], axis=0
                    )
                    axes.plot(line, total, "--", color=INK, lw=1.2)
        axes.set(xlabel="Breeding value", ylabel="Abundance per unit of trait")

    def _draw_series(self, axes: Any, name: str, values: np.ndarray) -> None:
        for s, own in enumerate(values[:MAX_CURVES]):
            axes.plot(self.times[: own.size], own, color=colour(s), lw=1.6, marker="o", ms=3, markevery=[-1])
        if self.limit:
            axes.plot(self.times, self.limit[1][name].values[0, :, :MAX_CURVES], "--", color=INK, lw=1)
        for time in self._invasions:
            axes.axvline(time, color=GREY, lw=0.8, ls=":")
        axes.set(xlabel="Time", ylabel=axis_name(name), xlim=(0, self.times[-1]))

    def png(self, by_trait: bool) -> bytes:
        for each in self.axes:
            for artist in (*each.lines, *each.patches, *each.collections):
                artist.remove()
            each.containers.clear()
            each.relim()
        summary = self.model._live.summary(0)
        if self.community.inherits:
            self._draw_individuals(self.axes[0], by_trait)
            self._draw_histogram(self.axes[1])
        else:
            self._draw_counts(self.axes[0])
        for each, name in zip(self.axes[1 + self.community.inherits :], OBSERVABLES, strict=False):
            self._draw_series(each, name, summary[name])
        names = [label(name, 16) for name in self.model.species[:5]] + (
            [f"the limit: {self.limit[0]}"] if self.limit else []
        )
        lines = [Line2D([], [], color=colour(s)) for s in range(min(len(self.model.species), 5))] + [
            Line2D([], [], color=INK, ls="--")
        ]
        self.figure.legends.clear()
        key = self.figure.legend(
            lines[: len(names)], ["x"] * len(names), loc="upper center", ncols=6, frameon=False, borderaxespad=0
        )
        for text, name in zip(key.get_texts(), names, strict=True):
            text.set_text(name)
        self._canvas.draw()
        image = io.BytesIO()
        Image.fromarray(np.asarray(self._canvas.buffer_rgba())[..., :3]).save(image, "PNG", compress_level=1)
        return image.getvalue()
