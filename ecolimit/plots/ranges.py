"""Range limits, and the speed and amplitude of their fronts."""

import numpy as np

from ecolimit.plots.style import COLOURS, Figure, colour, label, legend, panels
from ecolimit.result import Result
from validation.scales import average


def draw(result: Result) -> Figure:
    shown = {"Range limits in x": ("range_low", "range_high"), "Outward speed": ("speed_low", "speed_high")}
    shown |= {"Greatest density": ("amplitude",)}  # type: ignore[dict-item]
    (figure, axes), entries = panels(1 + ("other" in result.dims), 3, 3.7, 3.2), {}
    for each, (title, names) in zip(axes[0], shown.items(), strict=True):
        for s, species in enumerate(result.species.values[: len(COLOURS)]):
            values = np.array([average(result[name].values[..., s]) for name in names])
            entries[species] = each.plot(result.time, values.T, color=colour(s))[0]
        each.set(xlabel="Time", ylabel=title)
    if "other" in result.dims:
        for each, name in zip(axes[1], ("sympatry", "displacement"), strict=False):
            for i, j in np.transpose(np.triu_indices(min(result.sizes["species"], 4), 1)):
                pair = f"{label(result.species.values[i], 12)} and {label(result.species.values[j], 12)}"
                entries[pair] = each.plot(result.time, average(result[name].values[..., i, j]), color=colour(-i - j))[0]
            each.set(xlabel="Time", ylabel=name.capitalize())
        axes[1, 2].remove()
        legend(figure, entries)
    return figure
