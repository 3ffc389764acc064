"""Competition and coevolution as networks, with species on a circle in the order of their traits."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from ecolimit.plots.style import INK, Figure, label, panels
from ecolimit.result import Result

LINKS_PER_SPECIES = 4


def draw(result: Result) -> Figure:
    alive = np.flatnonzero(result.abundance.values > 0)
    order = alive[np.argsort(result["mean"].values[alive])]
    kept = result.isel(target=order, source=order)
    angles = np.pi * (1.45 - 1.9 * (np.arange(order.size) + 0.5) / max(order.size, 1))
    places, (first, second) = np.array([np.cos(angles), np.sin(angles)]).T, np.triu_indices(order.size, 1)
    competition = kept.competition.values
    strengths = {
        "Competition: product of the pair's coefficients": competition * competition.T,
        "Coevolution": kept.coevolution.values,
    }
    figure, axes = panels(1, 2, 5.8, 5.2)
    for each, (title, matrix) in zip(axes[0], strengths.items(), strict=True):
        values = np.nan_to_num(matrix[first, second], posinf=0, neginf=0)
        drawn = np.argsort(values)[-LINKS_PER_SPECIES * order.size :]
        drawn = drawn[values[drawn] > 1e-4 * values.max(initial=0)]
        scale = LogNorm(values[drawn[0]] / 1.5, values[drawn[-1]]) if drawn.size else LogNorm(0.1, 1)
        start, end, along = places[first[drawn], None], places[second[drawn], None], np.linspace(0, 1, 20)[:, None]
        arcs = (1 - along) ** 2 * start + along * (1 - along) * 0.55 * (start + end) + along**2 * end
        widths = 0.3 + 1.5 * np.ma.filled(scale(values[drawn]), 0) if drawn.size else 1
        links = LineCollection(list(arcs), array=values[drawn], cmap="viridis_r", norm=scale, linewidths=widths)
        each.add_collection(links)
        figure.colorbar(links, ax=each, shrink=0.6)
        sizes = kept.abundance.values / kept.abundance.values.max(initial=1e-300)
        each.scatter(*places.T, s=2 + sizes * min(200, 4000 / max(order.size, 1)), color=INK, zorder=3)
        for place, name in zip(places, kept.target.values if order.size <= 20 else (), strict=False):
            each.text(*1.22 * place, label(name, 12), ha="center", va="center", fontsize=8)
        each.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), aspect="equal")
        each.set_title(title, fontsize=10)
        each.set_axis_off()
    cut = f" The strongest {LINKS_PER_SPECIES * order.size:,} links are drawn." * (
        first.size > LINKS_PER_SPECIES * order.size
    )
    figure.supxlabel(f"Trait means rise clockwise from the bottom, and a dot's area is the abundance.{cut}", fontsize=9)
    return figure
