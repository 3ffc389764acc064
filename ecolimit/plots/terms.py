"""What each term adds to the first species' moment equations, over time."""

import numpy as np

from ecolimit.plots.style import AXIS_NAMES, DASHES, GREY, Figure, colour, label, legend, panels
from ecolimit.result import Result


def draw(result: Result) -> Figure:
    values = result.contribution
    values = values.isel({axis: 0 for axis in ("species", "class") if axis in values.dims})
    figure, axes = panels(1, 3, 4, 4.2)
    entries = {}
    for each, name in zip(axes[0], AXIS_NAMES, strict=True):
        own = values.sel(observable=name).transpose("process", "term", "time")
        each.axhline(0, color=GREY, lw=0.5)
        sizes = np.abs(np.nan_to_num(own.values)).max(axis=-1)
        for process, term in np.argwhere(sizes > 1e-12 * sizes.max(initial=0)):
            line = each.plot(
                own.time, own[process, term], color=colour(process), ls=DASHES[(0, 0, 1, 0, 1, 2, 3, 3)[term]]
            )[0]
            entries[f"{own.process.values[process]}" + f": {own.term.values[term]}" * (term not in (0, 1, 3))] = line
        each.set(xlabel="Time", ylabel=f"Change in {AXIS_NAMES[name].lower()}")
    figure.suptitle(
        label(" in ".join(values[axis].item() for axis in ("species", "class") if axis in values.coords), 70),
        fontsize=10,
    )
    if entries:
        legend(figure, entries)
    return figure
