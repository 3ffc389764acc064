"""Isoclines of two annual plants, or the invasion growth factors of more."""

import numpy as np
from matplotlib.colors import CenteredNorm

from ecolimit.plots.style import INK, Figure, colour, label, legend, name_cells, panels
from ecolimit.result import Result


def draw(result: Result) -> Figure:
    figure, ((axes,),) = panels(1, 1, 5.6, 4.8)
    names = result.species.values
    if "isocline" in result:
        lines = {
            f"{name} is steady": axes.plot(*result.isocline[s].T, color=colour(s))[0] for s, name in enumerate(names)
        }
        lines["equilibrium"] = axes.plot(*result.equilibrium.values, "o", color=INK, clip_on=False)[0]
        axes.set(xlabel=label(names[0]), ylabel=label(names[1]), xlim=(0, None), ylim=(0, None))
        legend(figure, lines, 3)
        return figure
    rates = np.log(np.maximum(result.growth_factor.values, 1e-3))
    figure.colorbar(axes.imshow(rates, cmap="RdBu", norm=CenteredNorm()), label="Log growth factor when rare")
    name_cells(axes, names, names)
    axes.set(xlabel="Invader", ylabel="Resident")
    return figure
