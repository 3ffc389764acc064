"""Hart, Schreiber & Levine (2016), Fig. 5, with eq. 7 corrected; and evolutionary rescue of maladapted founders."""

from typing import Any

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import COLOURS, Drawn, main, panels

KEPT = ("probability", "low", "high", "predicted", "growth_factor")


def chances(axes: Any, table: pd.DataFrame, column: str, label: str) -> None:
    errors = [table.probability - table.low, table.high - table.probability]
    axes.errorbar(table[column], table.probability, errors, fmt="o", ms=4, label="individuals")
    axes.plot(table[column], table.predicted, "--", color="black", label="branching process")
    axes.set(xlabel=label, ylabel="Chance of establishing")
    axes.legend(frameon=False)


def varied_fecundity(quick: bool) -> Drawn:
    """Fig. 5."""
    figure, ((roots, residents), (paths, success)) = panels(2, 2)
    replicates, rows = 2000 if quick else 100_000, []
    for variance in (0, 0.9):
        found = el.coexistence("plant-invasion", parameters={"lam_var": variance}).isel(resident=0, invader=1)
        loss = 1 - found.expected_root**2 / (found.growth_factor * found.seeds)
        roots.plot(found.seeds[:30], loss[:30], label=f"variance {variance}")
    roots.set(xlabel="Invader's seeds", ylabel="Shortfall of (E root N')² from E N'")
    for variance in (0, 5) if quick else range(11):
        result = el.invade("plant-invasion", parameters={"lam_var": variance}, replicates=replicates)
        rows.append({"lam_var": variance} | {key: result.findings[key] for key in KEPT})
        if variance in (0, 5):
            style = {"color": COLOURS[variance > 0], "label": f"variance {variance}"}
            residents.hist(result.at_arrival.values.ravel(), np.arange(160.5, 340, 4), density=True, alpha=0.5, **style)
            median = result.abundance.sel(quantile=0.5)
            paths.plot(median.time, median.sel(species="invader"), **style)
            paths.plot(median.time, median.sel(species="resident"), ":", color=style["color"])
    residents.set(xlabel="Residents at the invader's arrival", ylabel="Density")
    paths.set(xlabel="Year", ylabel="Median abundance (dotted: resident)")
    for each in (roots, residents, paths):
        each.legend(frameon=False)
    table = pd.DataFrame(rows)
    chances(success, table, "lam_var", "Variance of fecundity")
    return figure, table


def evolutionary_rescue(quick: bool) -> Drawn:
    """Twenty founders arrive ever farther from the optimum. Beyond a distance of 1.4 they decline until they adapt."""
    figure, (success, numbers, traits) = panels(1, 3)
    model, rows = el.load("evolutionary-rescue"), []
    for distance in (1.2, 1.8) if quick else np.round(np.arange(1, 2.3, 0.1), 1):
        result = el.invade(model, parameters={"mean0": distance}, replicates=500 if quick else 20_000)
        rows.append({"distance": distance} | {key: result.findings[key] for key in KEPT})
        if distance == 1.8:
            for each, values in ((numbers, result.established_abundance), (traits, result.established_mean)):
                each.fill_between(result.time, values[0], values[-1], alpha=0.2, lw=0)
                each.plot(result.time, values.sel(quantile=0.5), color=COLOURS[0])
                each.set(xlabel="Generation", title="Rescued runs, from a distance of 1.8")
    numbers.set(ylabel="Abundance", yscale="log")
    traits.set(ylabel="Trait mean")
    table = pd.DataFrame(rows)
    chances(success, table, "distance", "Founders' distance from the optimum")
    return figure, table


FIGURES = [varied_fecundity, evolutionary_rescue]

if __name__ == "__main__":
    main("invasion", __doc__, FIGURES)
