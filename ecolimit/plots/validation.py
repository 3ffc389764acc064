"""Individuals over their limits: trajectories, gaps and trait distributions."""

import itertools
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from ecolimit.plots.space import FIELD_NAMES, visible
from ecolimit.plots.style import DASHES, GREY, INK, PALE, Figure, axis_name, colour, label, legend, panels
from ecolimit.result import Result

MAX_SPECIES, MAX_PANELS = 6, 21


def shown_species(result: Result) -> list[int]:
    """All of them, or those with the largest gaps."""
    worst = abs(result.gap).fillna(0).max(["limit", "time", "observable"]).values
    return sorted(np.argsort(-worst, kind="stable")[:MAX_SPECIES].tolist())


def _grid(result: Result) -> tuple[Figure, list[tuple[Any, Result]]]:
    """A panel for each species and observable that is compared."""
    compared = result.scale.notnull().any(["limit", "time"]).values | (np.arange(result.sizes["observable"]) == 0)
    cells = [result.isel(species=s, observable=k) for s in shown_species(result) for k in np.flatnonzero(compared[s])]
    cells = cells[:MAX_PANELS]
    columns = min(3, len(cells))
    figure, axes = panels(
        -(-len(cells) // columns), columns, 3.7 if columns > 1 else 7.5, 3.2 if len(cells) <= 3 else 2.5
    )
    for each in axes.flat[len(cells) :]:
        each.remove()
    for each, cell in zip(axes.flat, cells, strict=False):
        each.set_xlabel("Time")
        if result.sizes["species"] > 1:
            each.set_title(label(cell.species.item(), 44), fontsize=10)
    return figure, list(zip(axes.flat, cells, strict=False))


def _limit_line(axes: Any, x: Any, y: Any, k: int) -> Any:
    known = np.isfinite(np.asarray(y))
    return axes.plot(np.asarray(x)[known], np.asarray(y)[known], color=colour(k), ls=DASHES[k % len(DASHES)], lw=1.8)[0]


def draw(result: Result) -> Figure:
    figure, cells = _grid(result)
    entries: dict[str, Any] = {}
    for axes, cell in cells:
        time = cell.time.values
        entries["single runs (90%)"] = axes.fill_between(
            time, cell.individuals_q05, cell.individuals_q95, color=PALE, lw=0
        )
        entries["mean of runs"] = axes.plot(
            time, cell.individuals, "o", color=INK, ms=3 if time.size < 50 else 1, zorder=5
        )[0]
        for k, name in enumerate(cell.limit.values):
            one = cell.isel(limit=k)
            entries[name] = _limit_line(axes, time, one.value, k)
            if (one.value_q95 > one.value_q05).any():
                axes.plot(time, np.array([one.value_q05, one.value_q95]).T, color=colour(k), lw=0.6)
        axes.set(ylabel=axis_name(cell.observable.item()), ylim=axes.get_ylim())  # a wide band is cut off
        entries["its 95% band"] = axes.fill_between(
            time, cell.individuals_low, cell.individuals_high, color=GREY, alpha=0.6, lw=0
        )
    first = ["single runs (90%)", "mean of runs", "its 95% band"]
    legend(figure, {name: entries[name] for name in first} | entries, 6 if len(cells) > 2 else 4)
    return figure


def gaps(result: Result) -> Figure:
    figure, cells = _grid(result)
    tolerance, entries = result.findings["tolerance"], {}
    for axes, cell in cells:
        entries["tolerance"] = axes.axhspan(-tolerance, tolerance, color=PALE, lw=0)
        axes.axhline(0, color=GREY, lw=0.5)
        for k, name in enumerate(cell.limit.values):
            one = cell.isel(limit=k).dropna("time", subset=["gap"])
            entries[name] = _limit_line(axes, one.time, one.gap, k)
            axes.fill_between(one.time, one.gap_low, one.gap_high, color=colour(k), alpha=0.15, lw=0)
        reach, (low, high) = 3 * max(tolerance, float(abs(cell.gap).fillna(0).max())), axes.get_ylim()
        name = cell.observable.item()
        axes.set(
            ylim=(max(low, -reach), min(high, reach)),
            ylabel=f"Gap in {label(name.replace('_', ' '), 22)}{' (of an SD)' * (name == 'mean')}",
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, entries, 6)
    return figure


def profiles(result: Result) -> Figure:
    snapshots = np.unique(np.rint(np.linspace(0, result.sizes["snapshot"] - 1, 3))).astype(int)[-2:]
    rows = list(itertools.product(range(min(result.sizes["population"], 3)), snapshots))
    (figure, axes), entries = panels(len(rows), 3, 3.7, 2.6), {}
    for row, (s, k) in zip(axes, rows, strict=True):
        cell = result.isel(population=s, snapshot=k)
        own, solved = visible(cell.individuals_profile.values), visible(cell.profile.values)
        for f, each in enumerate(row):
            entries["mean of runs"] = each.plot(cell.x, own[f], "o", color=INK, ms=2, zorder=5)[0]
            for number, name in enumerate(cell.limit.values):
                entries[name] = _limit_line(each, cell.x, solved[number, f], number)
            each.set(xlabel="x", ylabel=FIELD_NAMES[f])
        row[1].set_title(f"{label(cell.population.item())}, t = {cell.snapshot.item():g}", fontsize=10)
    legend(figure, entries, 6)
    return figure


def histograms(result: Result) -> Figure:
    species = shown_species(result) if result.sizes["population"] == result.sizes["species"] else range(MAX_SPECIES)
    species = species[: result.sizes["population"]]
    snapshots = np.unique(np.rint(np.linspace(0, result.sizes["snapshot"] - 1, 3))).astype(int)
    figure, axes = panels(len(species), snapshots.size, 3.7, 3.2 if len(species) == 1 else 2.5)
    entries = {}
    for (row, column), each in np.ndenumerate(axes):
        cell = result.isel(population=species[row], snapshot=snapshots[column])
        name = f"{label(cell.population.item())}, " * (result.sizes["population"] > 1)
        each.set_title(f"{name}t = {cell.snapshot.item():g}", fontsize=10)
        each.set(xlabel="Breeding value", ylabel="Abundance per unit of trait" * (column == 0))
        if cell.histogram.notnull().any():
            entries["individuals"] = each.stairs(cell.histogram, cell.histogram_edges, fill=True, color="#C9C9C9")
        else:
            each.text(0.5, 0.9, "extinct in every run", transform=each.transAxes, ha="center")
        for k, limit in enumerate(cell.limit.values if "density" in cell else ()):
            if cell.density[k].notnull().any():
                entries[limit] = _limit_line(each, cell.trait[k], cell.density[k], k)
        if "assembled" in cell and column == snapshots.size - 1:
            entries["assembled species"] = each.plot(cell.assembled_trait, cell.assembled, color=INK, lw=1)[0]
    legend(figure, entries, 6)
    return figure
