"""Abundance, mean and variance over time."""

import warnings

import numpy as np

from ecolimit.plots.style import COLOURS, Figure, axis_name, colour, label, legend, panels
from ecolimit.result import Result
from ibm.model.resolve import resolve
from validation.bands import quantiles


def draw(result: Result) -> Figure:
    model, prefix = result.model, "class_" * ("class" in result.dims)
    moments = [str(name) for name in result if str(name).startswith(("abundance", "mean", "variance", "covariance"))]
    names = moments[: 6 if resolve(model).inherits else 1] + ["level"] * ("level" in result)
    columns = min(3, len(names)) + (len(names) in (4, 7))
    figure, axes = panels(-(-len(names) // columns), columns, *((7, 4) if len(names) == 1 else (3.7, 3.4)))
    times, replicates, entries = np.atleast_1d(result.time.values), result.sizes.get("replicate", 1), {}
    places = [f" in {name}" for name in result["class"].values] if prefix else [""]
    populations = [f"{name}{place}" for name in np.atleast_1d(result.species.values) for place in places]
    few = len(populations) <= len(COLOURS)
    for each, name in zip(axes.flat, names, strict=False):
        series = list(np.atleast_1d(result.resource.values)) if name == "level" else populations
        values = result[name if name == "level" else prefix + name].values.reshape(replicates, times.size, -1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # times at which no replicate survives
            means = np.nanmean(values, axis=0)
        spread = quantiles(values, (0.05, 0.95)) if few and replicates > 1 else None
        for s, line in enumerate(each.plot(times, means, lw=1.6 if few else 0.5, marker="o" * (times.size < 3))):
            line.set_color(colour(s + len(populations) * (name == "level")))
            entries[series[s]] = line
            if spread is not None:
                each.fill_between(times, *spread[..., s], color=line.get_color(), alpha=0.2, lw=0)
        each.set(xlabel="Time", ylabel=axis_name(name))
        peaks = np.fmax.reduce(means, axis=0)
        if name == "abundance" and few and peaks.max() > 50 * peaks.min() > 0:
            each.set_yscale("symlog", linthresh=peaks.min() / 100)
            each.set_ylim(bottom=0)
    for each in axes.flat[len(names) :]:
        each.remove()
    note = f"mean{' and 5th to 95th percentile' * few} of {replicates:,} runs" if replicates > 1 else ""
    figure.suptitle("\n".join(filter(None, [label(model.title, 70), note])), fontsize=10)
    if few and len(entries) > 1:
        legend(figure, entries)
    return figure
