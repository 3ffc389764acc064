"""The chance of establishing, for every resident and invader."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch, Rectangle

from ecolimit.plots.style import GREY, INK, PALE, Figure, colour, legend, name_cells, panels
from ecolimit.result import Result
from validation.pairs import FAILS, MISSING, UNBOUNDED

MARKS = {MISSING: (PALE, ""), FAILS: ("white", "////"), UNBOUNDED: ("white", "xxxx")}


def draw(result: Result) -> Figure:
    count, found = result.sizes["resident"], result.findings
    figure, axes = panels(1, 2, 6.2 if count > 8 else 4.8, 6.2 if count > 8 else 4.4, width_ratios=[3, 2])
    grid, scatter = axes[0]
    chance, poor, entries = result.probability.values, result.poor_chance.values, {}
    image = grid.imshow(chance, cmap="viridis", vmin=0, vmax=max(0.01, np.fmax.reduce(chance, axis=None, initial=0)))
    figure.colorbar(image, label="Chance of establishing", shrink=0.7)
    for (r, i), status in np.ndenumerate(result.status.values):
        corner = i - 0.5, r - 0.5
        if status in MARKS:
            face, hatch = MARKS[status]
            entries[status] = Patch(facecolor=face, hatch=hatch, edgecolor=GREY, lw=0)
            grid.add_patch(Rectangle(corner, 1, 1, facecolor=face, hatch=hatch, edgecolor=GREY, lw=0))
        elif count <= 8 and r != i:
            shade = INK if chance[r, i] > 0.6 * image.get_clim()[1] else "white"
            grid.text(i, r + 0.25, f"{chance[r, i]:.1%}", ha="center", va="center", color=shade, fontsize=8)
    dots: dict[str, Any] = {"color": colour(1), "mec": "white", "mew": 0.6, "ms": 5}
    if poor.any():
        entries[f"grows on average, chance below {found['poor_below']:.0%}"] = grid.plot(
            *np.nonzero(poor.T), "o", **dots
        )[0]
    if (open_ended := (result.undecided > 0.05 * result.replicates).values).any():
        entries["over 5% undecided"] = grid.plot(*np.nonzero(open_ended.T), "s", color="white", mec=INK, ms=5)[0]
    name_cells(grid, result.resident.values, result.invader.values)
    grid.set(xlabel="Invader", ylabel="Resident")
    factors = result.growth_factor.values
    scatter.plot(factors[~poor], chance[~poor], "o", color=GREY, ms=4)
    scatter.plot(factors[poor], chance[poor], "o", **dots)
    scatter.axvline(1, color=INK, ls=":", lw=1)
    scatter.set(xlabel="Invader's growth factor when rare", ylabel="Chance of establishing")
    if np.fmax.reduce(factors[np.isfinite(chance)], initial=0) > 10:
        scatter.set_xscale("log")
    if entries:
        legend(figure, entries)
    return figure
