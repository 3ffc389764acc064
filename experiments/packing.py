"""Barabás & D'Andrea (2016), Figs. 3 to 6 and SI Figs. 11 and 21 to 23: 51 species run to equilibrium.

The factorial study has ten sets. Its figures show quadratic growth, as the paper's do, and its tables every shape.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Circle

import ecolimit as el
from experiments.common import COLOURS, Drawn, draw_community, main, on_all_cores, panels

SETS = 10
VARIATION = {"none": (0, 0), "low": (0.01, 0.05), "mixed": (0.01, 0.3), "high": (0.1, 0.3)}
HERITABILITIES, WIDTHS = (0, 0.1, 0.5), (0.1, 0.15, 0.2)
GROWTH = {
    1: lambda z: 1.0 * (abs(z) <= 0.5),
    2: lambda z: np.maximum(1 - 4 * z**2, 0),
    3: lambda z: (abs(z) <= 0.5) * (z + 0.5),
}
MEASURES = {
    "richness": "Species",
    "spacing_cv": "CV of spacing",
    "spacing_p": "p-value",
    "robustness": "Average robustness",
    "robustness_heterogeneity": "Robustness heterogeneity",
}


def _at_rest(variation: str | tuple[float, float], scenario: str = "niche-packing", **parameters: float) -> el.Result:
    low, high = VARIATION[variation] if isinstance(variation, str) else variation
    return el.analyse(scenario, parameters=parameters | {"sigma_low": low, "sigma_high": high})


def one_setting(number: int, shape: int, omega: float, variation: str, h2: float, species: int = 51) -> dict[str, Any]:
    found = _at_rest(variation, set=number, shape=shape, omega=omega, h2=h2, S=species).findings
    setting = {"set": number, "shape": shape, "omega": omega, "variation": variation, "h2": h2}
    checked = found["equilibrium"]["checked"] and found["stable"]
    return setting | {name: found[name] for name in (*MEASURES, "closest_pair")} | {"checked": checked}


def settings(sets: int) -> list[tuple[Any, ...]]:
    """Ninety to a set."""
    every = itertools.product(range(1, sets + 1), GROWTH, WIDTHS, VARIATION, HERITABILITIES)
    return [case for case in every if case[3] != "none" or case[4] == 0]


@functools.cache
def _study(quick: bool) -> pd.DataFrame:
    few = [(1, 2, 0.15, variation, h2, 20) for variation, h2 in (("none", 0), ("high", 0), ("low", 0), ("low", 0.1))]
    return pd.DataFrame(on_all_cores(one_setting, few if quick else settings(SETS), quick))


def _boxes(quick: bool, *measures: str) -> Drawn:
    table = _study(quick)
    figure, axes = panels(3, 4 * len(measures), sharex=True)
    figure.set_size_inches(7 * len(measures), 6)
    for (row, h2), (k, measure), (column, variation) in itertools.product(
        *map(enumerate, (HERITABILITIES, measures, VARIATION))
    ):
        each, own = (
            axes[row, 4 * k + column],
            table[(table["shape"] == 2) & (table.h2 == h2) & (table.variation == variation)],
        )
        each.sharey(axes[0, 4 * k])
        each.set_yscale("linear" if measure in ("richness", "spacing_cv") else "log")
        groups = [own[own.omega == omega][measure].dropna().astype(float) for omega in WIDTHS]
        each.boxplot(groups, widths=0.6, manage_ticks=False, medianprops={"color": COLOURS[1]}, flierprops={"ms": 3})
        each.set_xticks([1, 2, 3], map(str, WIDTHS))
        each.tick_params(labelleft=not column)
        each.set(title=f"{variation} ITV" * (not row), ylabel=f"h² = {h2:g}\n{MEASURES[measure]}" * (not column))
    figure.supxlabel("Competition width ω")
    return figure, table


def richness(quick: bool) -> Drawn:
    """Fig. 4."""
    return _boxes(quick, "richness")


def spacing(quick: bool) -> Drawn:
    """Fig. 5."""
    return _boxes(quick, "spacing_cv", "spacing_p")


def robustness(quick: bool) -> Drawn:
    """Fig. 6."""
    return _boxes(quick, "robustness", "robustness_heterogeneity")


def communities(quick: bool) -> Drawn:
    """Fig. 3."""
    rows = [(1, "high"), (2, "low"), (3, "mixed")][: 1 if quick else 3]
    figure, axes = panels(len(rows), 3, squeeze=False)
    tables = []
    for row, (shape, variation) in zip(axes, rows, strict=True):
        for each, (own, h2) in zip(row, [("none", 0), (variation, 0), (variation, 0.1)], strict=True):
            found = _at_rest(own, shape=shape, h2=h2, S=15 if quick else 51).to_dataframe()
            draw_community(each, found, GROWTH[shape], 1)
            each.set_title(f"{own} ITV, h² = {h2:g}: {len(found)} species")
            tables.append(found.assign(shape=shape, variation=own, h2=h2))
    return figure, pd.concat(tables)


def richness_ratio(quick: bool) -> Drawn:
    """SI Fig. 11."""
    figure, axes = panels(1, 2, sharey=True)
    rows = []
    for omega, sd in itertools.product((0.1, 0.2), np.linspace(0, 0.3, 2 if quick else 31)):
        found = _at_rest((sd, sd), shape=1, omega=omega, h2=0).findings
        rows.append({"omega": omega, "sigma": sd, "richness": found["richness"], "predicted": found["richness_ratio"]})
    table = pd.DataFrame(rows)
    table["ratio"] = table.richness / table.groupby("omega").richness.transform("first")
    for each, (omega, one) in zip(axes, table.groupby("omega"), strict=True):
        each.plot(one.sigma, one.predicted, label="eq. 9")
        each.plot(one.sigma, one.ratio, "o", ms=4, label="at equilibrium")
        each.set(xlabel="Phenotypic SD", ylabel="Richness, over that without variation", title=f"ω = {omega:g}")
    axes[0].legend(frameon=False)
    return figure, table


def two_traits(quick: bool) -> Drawn:
    """SI Figs. 21 to 23: the plane, and its projections on each trait."""
    cases = [((0.005, 0.005), 0), ((0.05, 0.2), 0), ((0.05, 0.2), 0.1)][: 2 if quick else 3]
    figure, axes = panels(len(cases), 3)
    tables = []
    for (plane, *sides), (sds, h2) in zip(axes, cases, strict=True):
        found = _at_rest(sds, "two-traits", h2=h2, S=20 if quick else 51).to_dataframe()
        for k, one in enumerate(found.itertuples()):
            colour = COLOURS[k % len(COLOURS)]
            plane.add_patch(Circle((one.mean, one.mean_z2), one.phenotypic_variance**0.5, color=colour, alpha=0.25))
            plane.plot(one.mean, one.mean_z2, "o", ms=3, color=colour)
        plane.set(xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), aspect=1, xlabel="Trait 1", ylabel="Trait 2")
        plane.set_title(f"σ from {sds[0]:g} to {sds[1]:g}, h² = {h2:g}: {len(found)} species", fontsize=10)
        for k, (each, means) in enumerate(zip(sides, (found["mean"], found.mean_z2), strict=True), 1):
            draw_community(each, found.assign(mean=means), GROWTH[1], 0.9)
            each.set_xlabel(f"Trait {k}")
        tables.append(found.assign(sigma_high=sds[1], h2=h2))
    return figure, pd.concat(tables)


FIGURES = [communities, richness, spacing, robustness, richness_ratio, two_traits]

if __name__ == "__main__":
    main("packing", __doc__, FIGURES)
