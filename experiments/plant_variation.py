"""Hart, Schreiber & Levine (2016), Figs. 1 to 4: individual variation and coexistence in the plants' map.

The paper gives no shape for its beta distributions. They are uniform here.
"""

from typing import Any

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import COLOURS, Drawn, main, panels

FIXED = {"spread1": 0, "spread2": 0}


def uniform(mean: float, spread: float) -> el.Distribution:
    return el.Distribution(distribution="beta", low=mean - spread, high=mean + spread, shape=1)


def two_plants(strength: Any, abundances: tuple[float, float], **rates: tuple[Any, Any]) -> el.Model:
    species = [
        el.Species(
            name=name,
            initial=el.Initial(abundance=abundances[k]),
            **{"fecundity": 3} | {key: pair[k] for key, pair in rates.items()},
        )
        for k, name in enumerate(("resident", "invader"))
    ]
    return el.Model(life_cycle="annual-plant", species=species, competition=el.Competition(strength=strength))


def per_capita(model: el.Model) -> np.ndarray:
    start, after = el.solve(model, time=1).abundance.values[0]
    return after / start


def dynamics(axes: Any, varied: el.Model, plain: el.Model, time: int) -> None:
    for model, style in ((varied, {}), (plain, {"ls": "", "marker": "o", "mfc": "none", "ms": 3})):
        result = el.solve(model, time=time)
        for s in range(2):
            axes.plot(result.time, result.abundance[0, :, s], color=COLOURS[s], **style)
    axes.set(xlabel="Year", ylabel="Abundance", title="With (lines) and without variation")


def nonlinear_averaging(quick: bool) -> Drawn:
    """Fig. 1: variation in fecundity leaves mean seed production alone, and variation in sensitivity raises it."""
    cases = {
        "fecundity": ({"intra": 0.012, "inter": 0.006}, (50, 50), (4.5, 2.5), 0.09, np.linspace(1.5, 5.5, 20)),
        "sensitivity": (1, (165, 165), (0.008, 0.015), 1.7e-6, np.linspace(0.003, 0.02, 20)),
    }
    figure, axes = panels(1, 2)
    rows = []
    for each, (rate, (strength, start, means, variance, values)) in zip(axes, cases.items(), strict=True):
        each.plot(values, [per_capita(two_plants(strength, start, **{rate: (v, v)}))[0] for v in values], color="black")
        laws = tuple(el.Distribution(distribution="gamma", mean=mean, variance=variance) for mean in means)
        plain, varied = (per_capita(two_plants(strength, start, **{rate: given})) for given in (means, laws))
        for s, mean in enumerate(means):
            each.errorbar(
                mean, varied[s], xerr=2 * variance**0.5, fmt="o", label=f"gain {varied[s] / plain[s] - 1:.1%}"
            )
            rows.append({"rate": rate, "mean": mean, "seeds_without": plain[s], "seeds_with": varied[s]})
        each.set(xlabel=f"{rate.capitalize()} (bars: 2 SD)", ylabel="Seeds per plant")
        each.legend(frameon=False)
    return figure, pd.DataFrame(rows)


def sensitivity(quick: bool) -> Drawn:
    """Fig. 2."""
    figure, ((paths, lines), (equal, unequal)) = panels(2, 2)
    models = [el.load("plant-sensitivity"), el.load("plant-sensitivity", **FIXED)]
    dynamics(paths, *(m.changed({"N0": float(el.coexistence(m).alone[0]) / 2}) for m in models), time=60)
    for model, style in zip(models, ("-", ":"), strict=True):
        for s, line in enumerate(el.coexistence(model).isocline.values):
            lines.plot(*line.T, color=COLOURS[s], ls=style)
    lines.set(xlabel="Better competitor", ylabel="Worse competitor", title="Isoclines (dotted: no variation)")
    rows = []
    for spread in np.linspace(0, 0.0109, 4 if quick else 30):
        for case, spreads in (("both vary", (spread, spread)), ("only the worse varies", (0, spread))):
            found = el.coexistence("plant-sensitivity", parameters=dict(zip(FIXED, spreads, strict=True)))
            better, worse = found.growth_factor.values[[1, 0], [0, 1]]
            rows.append({"case": case, "variance": spread**2 / 3, "better": better, "worse": worse})
    table = pd.DataFrame(rows)
    for each, (case, part) in zip((equal, unequal), table.groupby("case"), strict=True):
        each.plot(part.variance, part[["better", "worse"]], label=["better competitor", "worse competitor"])
        each.axhline(1, color="grey", lw=0.5)
        each.set(xlabel="Variance of sensitivity", ylabel="Growth factor when rare", title=str(case).capitalize())
    equal.legend(frameon=False)
    return figure, table


def coefficients(quick: bool) -> Drawn:
    """Fig. 3."""
    figure, (curve, paths) = panels(1, 2)
    values = np.linspace(0, 0.01, 30)
    curve.plot(values, [per_capita(two_plants(value, (349, 1)))[0] for value in values], color="black")
    strengths = [{"intra": uniform(0.006, spread), "inter": uniform(0.004, spread)} for spread in (0.0039, 0)]
    for mean, seeds in zip((0.006, 0.004), per_capita(two_plants(strengths[0], (350, 1e-9))), strict=True):
        curve.errorbar(mean, seeds, xerr=0.0039, fmt="o")
    curve.set(xlabel="Competition coefficient (bars: range)", ylabel="Seeds per plant among 350")
    found = [el.coexistence(two_plants(strength, (1, 1))) for strength in strengths]
    dynamics(paths, *(two_plants(s, (float(f.alone[0]), 2)) for s, f in zip(strengths, found, strict=True)), time=40)
    rows = [
        {"varies": k == 0, "resident": float(f.alone[0]), "growth_factor": float(f.growth_factor[0, 1])}
        for k, f in enumerate(found)
    ]
    return figure, pd.DataFrame(rows)


def niches(quick: bool) -> Drawn:
    """Fig. 4."""
    figure, (paths, means, split) = panels(1, 3)
    dynamics(paths, el.load("plant-niches", niche_var=0.25, N0=364.1), el.load("plant-niches", niche_var=0), time=25)
    rows = []
    for variance in np.linspace(0, 1, 5 if quick else 41):
        found = el.coexistence("plant-niches", parameters={"niche_var": variance}).isel(resident=0)
        intra, inter = found.mean_coefficient.values
        total, extra = float(found.growth_factor[1]), float(found.variance_effect[1])
        rows.append(
            {"variance": variance, "intra": intra, "inter": inter, "means_only": total - extra, "combined": total}
        )
    table = pd.DataFrame(rows)
    means.plot(table.variance, table[["intra", "inter"]], label=["within species", "between species"])
    means.set(xlabel="Niche variance", ylabel="Mean coefficient")
    split.plot(table.variance, table.combined, color="black", label="means and variances")
    split.plot(table.variance, table.means_only, "--", color="black", label="means only")
    split.set(xlabel="Niche variance", ylabel="Growth factor when rare")
    for each in (means, split):
        each.legend(frameon=False)
    return figure, table


FIGURES = [nonlinear_averaging, sensitivity, coefficients, niches]

if __name__ == "__main__":
    main("plant_variation", __doc__, FIGURES)
