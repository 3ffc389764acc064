"""Barabás & D'Andrea (2016), Fig. 1 and SI Figs. 5 to 10: two species, in the limit and as individuals."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import ecolimit as el
from experiments.common import COLOURS, Drawn, draw_community, main, on_all_cores, panels

SCENARIO = "character-displacement"
WIDE = {"sigma1": 0.3, "sigma2": 0.45}


def feasibility(quick: bool) -> Drawn:
    """Fig. 1. The text does not give the paper's values of sigma2."""
    figure, axes = panels(1, 1)
    rows = []
    for sds, distance in itertools.product(
        [(0, 0), (1, 1), (1, 0.5), (1, 2), (1, 4)], np.linspace(0, 8, 3 if quick else 65)
    ):
        pair = pd.DataFrame({"species": ["a", "b"], "mean": [0, distance], "sd": sds, "abundance": 1})
        rows.append((*sds, distance, el.analyse(pair, omega=1.1).findings["feasibility_domain"]))
    table = pd.DataFrame(rows, columns=["sigma1", "sigma2", "distance", "feasibility_domain"])
    for (first, second), one in table.groupby(["sigma1", "sigma2"]):
        style = (
            {"label": f"σ₁ = 1, σ₂ = {second:g}"} if first else {"label": "no variation", "color": "black", "ls": "--"}
        )
        axes.plot(one.distance, one.feasibility_domain, **style)
    axes.set(xlabel="Distance between the means", ylabel="Feasibility domain")
    axes.legend(frameon=False, fontsize=8)
    return figure, table


def dynamics(quick: bool) -> Drawn:
    """SI Figs. 5, 6, 8 and 9, with three runs of individuals under each."""
    cases = list(itertools.product((0.0, 0.1), ({}, WIDE)))[: 2 if quick else 4]
    figure, axes = panels(len(cases), 2)
    tables = []
    for row, (asymmetry, sds) in zip(axes, cases, strict=True):
        time = (400 if sds else 40) // (8 if quick else 1)
        settings = {"parameters": sds | {"asymmetry": asymmetry}, "time": time, "record_every": 1 + time // 200}
        limit = el.solve(SCENARIO, "fixed-variance", **settings)
        runs = el.simulate(SCENARIO, **settings, replicates=3, size=20 if quick else 5000, rescale=5)
        values = limit.model.parameters
        for s, colour in enumerate(COLOURS[:2]):
            for each, name in zip(row, ("abundance", "mean"), strict=True):
                each.plot(runs.time, runs[name][:, :, s].T, color=colour, lw=0.5, alpha=0.6)
                each.plot(limit.time, limit[name][0, :, s], color=colour, lw=2)
                each.set(xlabel="Time", ylabel=name.capitalize())
            mean, sd = limit["mean"][0, :, s], values[f"sigma{s + 1}"]
            row[1].fill_between(limit.time, mean - sd, mean + sd, color=colour, alpha=0.15, lw=0)
        row[0].set_title(f"σ = {values['sigma1']:g} and {values['sigma2']:g}, c = {asymmetry:g}")
        row[1].set_title("thick: fixed-variance; thin: individuals", fontsize=9)
        tables.append(limit.to_dataframe().assign(sigma1=values["sigma1"], asymmetry=asymmetry))
    return figure, pd.concat(tables)


def _criteria(first: float, second: float) -> dict[str, float]:
    start = el.solve(SCENARIO, "fixed-variance", parameters={"sigma1": first / 10, "sigma2": second / 10}, time=1e-3)
    found = el.analyse(start).findings["convergence"] or {"converges": False, "feasible": False}
    return {"sigma1": first, "sigma2": second, "converges": found["converges"], "feasible": found["feasible"]}


def convergence_region(quick: bool) -> Drawn:
    """SI Fig. 7, with SDs in units of omega. The grids are offset, since equal SDs have no single equilibrium."""
    first, second = ([1, 3], [1.5, 4.5]) if quick else (np.arange(0.2, 10, 0.25), np.arange(0.3, 10.1, 0.25))
    table = pd.DataFrame(on_all_cores(_criteria, list(itertools.product(first, second)), quick))
    figure, axes = panels(1, 1)
    kinds, shades = table.converges * (1 + table.feasible), ["white", "#A6CEE3", COLOURS[0]]
    axes.pcolormesh(first, second, kinds.values.reshape(len(first), -1).T, cmap=ListedColormap(shades), vmin=0, vmax=2)
    axes.set(xlabel="σ₁ / ω", ylabel="σ₂ / ω")
    keys = [Patch(color=shades[1], label="criteria hold"), Patch(color=shades[2], label="and both are feasible")]
    figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    return figure, table


def asymmetry(quick: bool) -> Drawn:
    """SI Fig. 10."""
    figure, axes = panels(1, 2, sharey=True)
    values, tables = {"theta": 5, "omega": 1, "sigma1": 3, "sigma2": 4.5, "mean1": -2, "mean2": 1}, []
    for each, c in zip(axes, (0, 0.1), strict=True):
        found = el.analyse(SCENARIO, parameters=values | {"asymmetry": c})
        draw_community(each, found.to_dataframe(), lambda z, c=c: (abs(z) <= 5) * (1 + c * z), 16)
        each.set_title(f"c = {c:g}")
        tables.append(found.to_dataframe().assign(asymmetry=c))
    return figure, pd.concat(tables)


FIGURES = [feasibility, dynamics, convergence_region, asymmetry]

if __name__ == "__main__":
    main("displacement", __doc__, FIGURES)
