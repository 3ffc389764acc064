"""Abundance, mean and variance over time."""

import warnings

import numpy as np

from ecolimit.plots.style import AXIS_NAMES, COLOURS, Figure, colour, label, legend, panels
from ecolimit.result import Result


def draw(result: Result) -> Figure:
    model = result.model
    names = list(AXIS_NAMES)[: 1 if model.life_cycle == "annual-plant" else None]
    figure, axes = panels(1, len(names), *((7, 4) if len(names) == 1 else (3.7, 3.4)))
    species, times, entries = np.atleast_1d(result.species.values), np.atleast_1d(result.time.values), {}
    few, replicates = species.size <= len(COLOURS), result.sizes.get("replicate", 1)
    for each, name in zip(axes[0], names, strict=True):
        values = result[name].values.reshape(replicates, times.size, species.size)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # times at which no replicate survives
            means = np.nanmean(values, axis=0)
            spread = np.nanquantile(values, [0.05, 0.95], axis=0) if few and replicates > 1 else None
        for s, line in enumerate(each.plot(times, means, lw=1.6 if few else 0.5, marker="o" * (times.size < 3))):
            line.set_color(colour(s))
            entries[species[s]] = line
            if spread is not None:
                each.fill_between(times, *spread[..., s], color=colour(s), alpha=0.2, lw=0)
        each.set(xlabel="Time", ylabel=AXIS_NAMES[name])
        peaks = np.fmax.reduce(means, axis=0)
        if name == "abundance" and few and peaks.max() > 50 * peaks.min() > 0:
            each.set_yscale("symlog", linthresh=peaks.min() / 100)
            each.set_ylim(bottom=0)
    note = f"mean{' and 5th to 95th percentile' * few} of {replicates:,} runs" if replicates > 1 else ""
    figure.suptitle("\n".join(filter(None, [label(model.title, 70), note])), fontsize=10)
    if few and species.size > 1:
        legend(figure, entries)
    return figure
