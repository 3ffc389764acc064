"""Error against scale, on logarithmic axes."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ecolimit.plots.style import GREY, INK, PALE, Figure, colour, legend, panels
from ecolimit.result import Result

MEASURES = {"rmse": "Error of single runs (RMS)", "bias": "Bias (RMS)"}


def _points(axes: Any, x: np.ndarray, series: Any, entries: dict[str, Any]) -> None:
    error, low, high, resolved = (series[name].values for name in ("error", "low", "high", "resolved"))
    bottom = (
        np.fmin.reduce(np.r_[series.noise_floor.values[series.noise_floor > 0], error[resolved], axes.get_ylim()[0]])
        / 3
    )
    if (series.noise_floor > 0).any():
        entries["noise floor"] = axes.fill_between(x, bottom, series.noise_floor, color=PALE, edgecolor=GREY, lw=0.8)
    axes.vlines(x, np.maximum(low, bottom), high, color=colour(0), lw=1.2)
    for kept, face, name in ((resolved, colour(0), "fitted"), (~resolved, "white", "within noise, not fitted")):
        if kept.any():
            entries[name] = axes.plot(x[kept], np.maximum(error[kept], 1.15 * bottom), "o", color=colour(0), mfc=face)[
                0
            ]
    axes.set_ylim(bottom, 1.5 * np.fmax.reduce(np.r_[high, axes.get_ylim()[1]]))


def draw(result: Result) -> Figure:
    found = result.findings
    variable, part = found["variable"], found["observable"]
    measures, x = ["rmse", "bias"] if variable == "size" else ["bias"], result[variable].values
    in_distribution = found["points"][0]["distance"] is not None
    figure, axes = panels(1, len(measures) + in_distribution, 5.2, 4)
    entries: dict[str, Any] = {}
    for each, measure in zip(axes[0], measures, strict=False):
        series, fit = result.sel(measure=measure, observable=part), found["orders"][measure][part]
        each.set(xscale="log", yscale="log", ylim=(found["tolerance"], 1.01 * found["tolerance"]))
        _points(each, x, series, entries)
        entries["tolerance"] = each.axhline(found["tolerance"], color=INK, lw=0.8, ls=":")
        if found["plateau"]:
            cause = found["plateau"]["cause"]
            entries["plateau" + f" ({cause})" * bool(cause)] = each.axhline(
                found["plateau"]["level"], color=colour(1), ls="--"
            )
        title = "no order: too few points clear of noise"
        if fit["order"] is not None:
            kept = series.resolved.values
            weights = (series.error / np.maximum(series.high - series.low, 1e-9 * series.error)).values[kept] ** 2
            level = np.exp(np.average(np.log(series.error.values[kept] * x[kept] ** fit["order"]), weights=weights))
            entries["power law"] = each.plot(x[kept], level * x[kept] ** -fit["order"], color=colour(0), lw=1)[0]
            title = f"order {fit['order']:.2f} ({fit['order_low']:.2f} to {fit['order_high']:.2f})"
        each.set_title(title, fontsize=10)
        each.set_ylabel(MEASURES[measure] + f" in {part}" * (part != "all"))
    if in_distribution:
        value, noise = np.array([[p["distance"][k] for p in found["points"]] for k in ("value", "noise")], float)
        each = axes[0, -1]
        each.fill_between(x, 0, noise, color=PALE, edgecolor=GREY, lw=0.8)
        each.plot(x, value, "o-", color=colour(0), lw=1)
        each.set(xscale="log", ylabel="Wasserstein distance (relative)", ylim=(0, None))
        each.set_title("total abundance at the end", fontsize=10)
    for each in axes[0]:
        if each.get_yscale() == "log":
            each.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        each.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.3g}%"))
        each.yaxis.set_minor_formatter(NullFormatter())
        each.set_xlabel(variable.capitalize())
        each.set_xticks(x, [f"{value:g}" for value in x])
        each.xaxis.set_minor_formatter(NullFormatter())
    legend(figure, entries, 6 if axes.size > 1 else 3)
    return figure
