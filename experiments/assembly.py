"""Wickman, Koffel & Klausmeier (2023), Figs. 1 to 3: assembled communities, with individuals drawn over them."""

from typing import Any

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import COLOURS, Drawn, main, on_all_cores, panels

M = 10**-3.5


def assembled(scenario: str, limit: str, parameters: dict[str, float]) -> pd.DataFrame:
    result = el.assemble(scenario, limit, parameters=parameters)
    return result.to_dataframe().assign(limit=limit, status=result.findings["status"], **parameters)


def scan(scenario: str, limits: tuple[str, ...], settings: list[dict[str, float]], quick: bool) -> pd.DataFrame:
    return pd.concat(on_all_cores(assembled, [(scenario, limit, each) for limit in limits for each in settings], quick))


def draw_species(axes: Any, x: pd.Series, table: pd.DataFrame) -> None:
    varied = (table.limit == "moments").values
    axes.errorbar(
        x[varied],
        table["mean"][varied],
        table.variance[varied] ** 0.5,
        fmt=".",
        ms=3,
        ecolor=COLOURS[0] + "55",
        label="mean ± SD",
    )
    if not varied.all():
        axes.plot(x[~varied], table["mean"][~varied], ".", color="black", ms=2, label="without variance")


def draw_individuals(
    axes: Any, x: float, scenario: str, parameters: dict[str, float], quick: bool, place: str = ""
) -> None:
    """A sample from the end of one long run, as a strip at `x`."""
    run = el.simulate(
        scenario,
        parameters=parameters,
        time=20 if quick else 1500,
        size=500 if quick else 10_000,
        replicates=1,
        record_every=100,
    )
    values = run.breeding_value.sel({"class": place} if place else {}).isel(snapshot=-1).values.ravel()
    values = values[~np.isnan(values)][:: 1 if quick else 40]
    width = np.ptp(axes.get_xlim()) / 120
    axes.plot(
        x + np.random.default_rng(0).uniform(-width, width, values.size),
        values,
        ".",
        color=COLOURS[1],
        ms=1.5,
        mew=0,
        zorder=5,
    )


def history(quick: bool) -> Drawn:
    """Fig. 1. Beside it, the individuals of one run from the same start."""
    start = {"mean0": -0.5, "G0": 0.001}
    result = el.assemble("niche-assembly", parameters=start)
    figure, (traits, numbers, individuals) = panels(1, 3)
    for k in range(result.sizes["lineage"]):
        mean, sd = result.history_mean[:, k], result.history_variance[:, k] ** 0.5
        traits.fill_between(result.step, mean - sd, mean + sd, alpha=0.3, color=COLOURS[k], lw=0)
        traits.plot(result.step, mean, color=COLOURS[k])
        numbers.plot(result.step, result.history_abundance[:, k], color=COLOURS[k])
    traits.set(xlabel="Solver step", ylabel="Trait mean ± SD")
    numbers.set(xlabel="Solver step", ylabel="Abundance")
    time = 100 if quick else 3000
    run = el.simulate(
        "niche-assembly",
        parameters=start,
        time=time,
        record_every=time / 100,
        snapshots=101,
        size=500 if quick else 30_000,
        replicates=1,
    )
    values = run.breeding_value.values[0, :, 0, ::40]
    individuals.plot(
        np.repeat(run.snapshot.values, values.shape[1]), values.ravel(), ".", color="black", ms=1, alpha=0.3, mew=0
    )
    for mean in result["mean"].values:
        individuals.axhline(mean, color=COLOURS[1], lw=0.8)
    individuals.set(xlabel="Time", ylabel="Individuals (lines: assembled)", ylim=traits.get_ylim())
    table = result[["history_abundance", "history_mean", "history_variance"]].to_dataframe(["step", "lineage"]).dropna()
    return figure, table.reset_index().rename(columns=lambda name: name.removeprefix("history_"))


def spectrum_widths(quick: bool) -> Drawn:
    """Figs. 2A and 2B."""
    widths = (1, 3) if quick else np.linspace(1, 6, 60)
    table = scan("niche-assembly", ("moments", "no-variance"), [{"V_r": w**2, "M": M} for w in widths], quick)
    figure, axes = panels(1, 2, sharey=True)
    for each, (limit, part) in zip(axes, table.groupby("limit"), strict=True):
        each.fill_between([1, 6], [-1, -6], [1, 6], color="#EEEEEE")
        draw_species(each, part.V_r**0.5, part)
        each.set(xlabel="Half width of the resource spectrum", title=limit)
    for width in (3,) if quick else (2, 3, 4.2, 5.5):
        draw_individuals(axes[0], width, "niche-assembly", {"V_r": width**2, "M": M}, quick)
    axes[0].set_ylabel("Trait (orange: individuals)")
    return figure, table


def mutation_variances(quick: bool) -> Drawn:
    """Fig. 2C. The paper gives the width as about 4.2; at V_r = 18 the central pair merges where it says."""
    powers, variance = ((-10, -4), 9) if quick else (np.linspace(-12, -2, 41), 18)
    table = scan("niche-assembly", ("moments",), [{"V_r": variance, "M": 10.0**power} for power in powers], quick)
    figure, axes = panels(1, 1)
    draw_species(axes, np.log10(table.M), table)
    for mean in assembled("niche-assembly", "no-variance", {"V_r": variance})["mean"]:
        axes.axhline(mean, color="black", lw=0.5, ls=":")
    axes.set(xlabel="log10 mutation variance", ylabel="Trait (dotted: without variance)")
    return figure, table


def draw_densities(axes: list[Any], scenario: str, parameters: dict[str, float], quick: bool) -> pd.DataFrame:
    """Individuals, the density and the assembled species, with a panel for each class."""
    settings = {"parameters": parameters, "time": 20 if quick else 1500, "record_every": 100, "snapshots": 1}
    run = el.simulate(scenario, **settings, size=500 if quick else 10_000, replicates=2)
    density, table = el.solve(scenario, "density", **settings), assembled(scenario, "moments", parameters)
    for each, place in zip(axes, run["class"].values if "class" in run.dims else [""], strict=True):
        where, own = {"class": place} if place else {}, table[table["class"] == place] if place else table
        values = run.breeding_value.sel(where).values.ravel()
        values, total = (
            values[~np.isnan(values)],
            float(run["class_abundance" if place else "abundance"].sel(where)[:, -1].mean()),
        )
        heights, edges = np.histogram(values, 80, density=True)
        each.stairs(total * heights, edges, fill=True, color="#CCCCCC", label="individuals")
        each.plot(density.trait.sel(where).values.ravel(), density.density.sel(where).values.ravel(), label="density")
        z, (abundance, mean, variance) = (
            np.linspace(edges[0], edges[-1], 600),
            own[["abundance", "mean", "variance"]].values.T,
        )
        each.plot(
            z,
            np.exp(-((z[:, None] - mean) ** 2) / (2 * variance)) @ (abundance / np.sqrt(2 * np.pi * variance)),
            "k--",
            lw=1,
            label="assembled",
        )
        each.set(xlabel="Trait", title=", ".join([*(f"{k} = {v:.3g}" for k, v in parameters.items()), *where.values()]))
    return table


def communities(quick: bool) -> Drawn:
    """Figs. 2D to 2G, at widths of our choice."""
    cases = [(4, 1e-4)] if quick else [(4, M), (9, M), (18, M), (5.5**2, M)]
    figure, axes = panels(1 if quick else 2, 1 if quick else 2, squeeze=False)
    tables = [
        draw_densities([each], "niche-assembly", {"V_r": v, "M": m}, quick)
        for each, (v, m) in zip(axes.flat, cases, strict=True)
    ]
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure, pd.concat(tables)


def patch_optima(quick: bool) -> Drawn:
    """Figs. 3A and 3B."""
    optima = (0.1, 0.7) if quick else np.linspace(0, 2, 51)
    table = scan(
        "two-patch", ("moments",) if quick else ("moments", "no-variance"), [{"x_opt": x} for x in optima], quick
    )
    figure, axes = panels(1, 2, sharey=True)
    for each, place, side in zip(axes, ("west", "east"), (-1, 1), strict=True):
        part = table[(table["class"] == place) & (table.abundance > 0.01)]
        each.fill_between([0, 2], [-2, 2 * side - 2], [2, 2 * side + 2], color="#EEEEEE")
        draw_species(each, part.x_opt, part)
        for optimum in (0.7,) if quick else (0.1, 0.35, 0.7, 1.5):
            draw_individuals(each, optimum, "two-patch", {"x_opt": optimum}, quick, place)
        each.set(xlabel="x_opt", title=f"{place}: species above an abundance of 0.01")
    axes[0].set_ylabel("Trait (orange: individuals)")
    axes[0].legend(frameon=False, fontsize=8)
    return figure, table


def patch_communities(quick: bool) -> Drawn:
    """Figs. 3C to 3F."""
    optima = (0.1,) if quick else (0.1, 0.35, 0.7, 1.5)
    figure, axes = panels(len(optima), 2, squeeze=False)
    tables = [
        draw_densities(row, "two-patch", {"x_opt": optimum}, quick) for row, optimum in zip(axes, optima, strict=True)
    ]
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure, pd.concat(tables)


FIGURES = [history, spectrum_widths, mutation_variances, communities, patch_optima, patch_communities]

if __name__ == "__main__":
    main("assembly", __doc__, FIGURES)
