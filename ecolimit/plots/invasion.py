"""An invasion experiment: how runs end, and the way there."""

from typing import Any

import numpy as np

from ecolimit.plots.style import GREY, INK, Figure, colour, label, panels
from ecolimit.result import Result


def _fan(axes: Any, quantiles: Any, shade: str, name: str) -> None:
    for outer, alpha in ((0, 0.15), (1, 0.25)):
        axes.fill_between(quantiles.time, quantiles[outer], quantiles[-1 - outer], color=shade, alpha=alpha, lw=0)
    axes.plot(quantiles.time, quantiles[2], color=shade, lw=1.8, label=name)


def _outcomes(axes: Any, result: Result, found: dict[str, Any]) -> None:
    times = np.r_[0, result.duration]
    ended = np.r_[0, np.cumsum(result.established + result.lost)]
    end = 1.1 * times[np.searchsorted(ended, 0.998 * ended[-1])] or found["time_limit"]
    for k, name in enumerate(("established", "lost")):
        share = np.r_[0, np.cumsum(result[name])] / found["replicates"]
        axes.step(np.r_[times, max(end, times[-1])], np.r_[share, share[-1]], where="post", color=colour(k), label=name)
    if found["predicted"] is not None:
        axes.axhline(found["predicted"], color=INK, ls="--", lw=1, label="predicted to establish")
    axes.set(xlabel="Time since arrival", ylabel="Share of runs", xlim=(0, end), ylim=(0, 1.02))
    axes.set_title("How runs end", fontsize=10)


def draw(result: Result) -> Figure:
    found = result.findings
    figure, axes = panels(2, 2, 5.2, 3.3)
    outcomes, everyone, successes, last = axes.flat
    _outcomes(outcomes, result, found)
    count = result.sizes["species"]
    for s in range(count):
        name = " " + label(result.species.values[s]) if count <= 6 or s == count - 1 else "_"
        _fan(everyone, result.abundance.isel(species=s), colour(count - 1 - s) if name != "_" else GREY, name)
    everyone.set_title("All runs: median, middle 50% and 90%", fontsize=10)
    _fan(successes, result.established_abundance, colour(0), " " + label(found["invader"]))
    successes.set_title("Runs that establish" if found["established"] else "No run establishes", fontsize=10)
    for each in (everyone, successes):
        each.axhline(found["threshold"], color=INK, ls=":", lw=1, label="threshold")
        each.set(xlabel="Time since arrival", ylabel="Abundance", ylim=(0, None))
    for each in (outcomes, everyone, successes):
        each.legend(frameon=False, fontsize=8)
    traits = result.established_mean
    if float(traits.max().fillna(0) - traits.min().fillna(0)) > 0:
        _fan(last, traits, colour(0), "")
        last.set(xlabel="Time since arrival", ylabel="Trait mean")
        last.set_title("Evolution in runs that establish", fontsize=10)
    elif "at_arrival" in result:
        total = result.at_arrival.sum("resident").values
        values = np.unique(total)
        step = np.diff(values).min() if values.size > 1 else 1.0
        width = step * np.ceil((np.ptp(total) + step) / step / 50)  # a whole number of individuals to a bar
        last.hist(total, np.arange(values[0] - step / 2, values[-1] + width, width), color="#C9C9C9")
        last.axvline(sum(found["residents"].values()), color=INK, ls="--", lw=1, label="the limit's equilibrium")
        last.set(xlabel="Abundance", ylabel="Runs")
        last.set_title("Residents when the invader arrives", fontsize=10)
        last.legend(frameon=False, fontsize=8)
    else:
        last.remove()
    return figure
