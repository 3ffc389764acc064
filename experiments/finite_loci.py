"""Barabás & D'Andrea (2016), SI Figs. 19 and 20, and how long their hypergeometric model holds for individuals."""

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import COLOURS, Drawn, main, on_all_cores, panels


def _final(loci: int, noisy: bool, quick: bool) -> pd.DataFrame:
    sds = {} if noisy else {"sigma_low": 0, "sigma_high": 0}
    time, parameters = 10 if quick else 3000, sds | {"S": 6 if quick else 51, "loci": loci}
    found = el.solve("finite-loci", "hypergeometric", parameters=parameters, time=time, record_every=time, snapshots=1)
    alive = found.abundance[0, -1].values > 1e-3
    table = (
        found[["trait", "density"]].isel(snapshot=-1, species=alive).to_dataframe(["species", "point"]).reset_index()
    )
    return table.assign(loci=loci, environment=noisy)


def communities(quick: bool) -> Drawn:
    """SI Figs. 19 and 20, at t = 3000. The text does not give the paper's time, or how it draws the founders."""
    cases = [(25, False), (25, True), (10, True), (5, True)][:: 3 if quick else 1]
    tables = on_all_cores(_final, [(*case, quick) for case in cases], quick)
    figure, axes = panels(len(cases) // 2, 2, sharex=True)
    for each, table, (loci, noisy) in zip(axes.flat, tables, cases, strict=True):
        for k, (_, one) in enumerate(table.groupby("species")):
            each.fill_between(one.trait, one.density, alpha=0.4, color=COLOURS[k % len(COLOURS)])
        title = f"{loci} loci, {'with' if noisy else 'no'} environmental variance: {table.species.nunique()} species"
        each.set(xlabel="Genotypic value", ylabel="Density", xlim=(-0.65, 0.65))
        each.set_title(title, fontsize=10)
    return figure, pd.concat(tables)


def _selected(strength: float) -> el.Model:
    """Twenty-five loci and a founding variance of 0.5, half of the phenotypic one."""
    species = el.Species(
        name="focal",
        growth=f"1 - {strength} / 2 * z^2",
        inheritance=el.Inheritance(kind="loci", loci=25, heritability=0.5, phenotypic_variance=1),
        initial=el.Initial(abundance=1, mean=1),
    )
    return el.Model(life_cycle="generations", species=[species], competition=el.Competition(strength=1))


def exchangeability(quick: bool) -> Drawn:
    """Drift sets the loci apart, and stabilising selection then drives them further apart."""
    figure, axes = panels(2, 2, sharex=True, sharey="row")
    tables, settings = [], {"time": 100 if quick else 3000, "record_every": 10}
    for (top, bottom), strength in zip(axes.T, (0.05, 0.5), strict=True):
        limit = el.solve(_selected(strength), "hypergeometric", **settings).variance[0, :, 0]
        top.plot(limit.time, limit, "k--", label="hypergeometric")
        for size in (100,) if quick else (1000, 10_000, 100_000):
            runs = el.simulate(_selected(strength), size=size, replicates=8, **settings).isel(species=0)
            variance, spread = runs.variance.mean("replicate"), runs.allele_frequency.std("locus").mean("replicate")
            holds = runs.time.values[max(np.argmax(np.r_[abs(variance / limit - 1) > 0.05, True]) - 1, 0)]
            top.plot(runs.time, variance, label=f"size {size:,}: within 5% to t = {holds:g}")
            bottom.plot(runs.time, spread)
            columns = {"time": runs.time, "variance": variance, "limit": limit, "frequency_sd": spread}
            tables.append(pd.DataFrame(columns).assign(selection=strength, size=size, holds_until=holds))
        top.set(title=f"Stabilising selection of {strength:g}", ylabel="Genetic variance", ylim=(0, 0.55))
        bottom.set(xlabel="Generation", ylabel="SD of frequencies among loci")
        top.legend(frameon=False, fontsize=7)
    return figure, pd.concat(tables)


FIGURES = [communities, exchangeability]

if __name__ == "__main__":
    main("finite_loci", __doc__, FIGURES)
