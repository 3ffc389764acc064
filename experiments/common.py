"""What every experiment shares: its options, and the saving of each figure beside its numbers."""

import argparse
import os
import tomllib
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ecolimit as el

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
Drawn = tuple[Figure, pd.DataFrame]


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((4.4 * columns, 3.2 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.locator_params(axis="x", nbins=6)
        each.set_prop_cycle(color=COLOURS)
    return figure, axes


def draw_community(axes: Any, species: pd.DataFrame, growth: Callable[[Any], Any], reach: float) -> None:
    """The phenotypes of the species that `el.analyse` lists, under the growth rate, which is not to scale."""
    z = np.linspace(-reach, reach, 1201)
    for k, one in enumerate(species.itertuples()):
        colour, variance = COLOURS[k % len(COLOURS)], one.phenotypic_variance
        if variance:
            density = one.abundance * np.exp(-((z - one.mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
            axes.fill_between(z, density, color=colour, alpha=0.4, lw=0.5)
        else:
            axes.plot([one.mean] * 2, [0, one.abundance], color=colour, lw=2)
    axes.plot(z, growth(z) / growth(z).max() * axes.dataLim.ymax * 1.05, "--", color="grey", lw=1)
    axes.set(xlabel="Trait", ylabel="Density")


def varied(model: el.Model, *species: dict[str, Any], space: dict[str, Any] | None = None) -> el.Model:
    """With keys of the first so many species, and of the space, replaced."""
    given = tomllib.loads(model.to_toml())
    for old, new in zip(given["species"], species, strict=False):
        old.update(new)
    return el.Model(**given | ({"space": given.get("space", {}) | space} if space else {}))


def on_all_cores(job: Callable[..., Any], cases: Sequence[tuple[Any, ...]], quick: bool) -> list[Any]:
    if quick:
        return [job(*case) for case in cases]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which have a core each
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(job, *zip(*cases, strict=True)))


def main(name: str, about: str | None, figures: Sequence[Callable[[bool], Drawn]]) -> None:
    """Each function of `figures` takes `quick`, and gives its name to a picture and a table."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=about)
    parser.add_argument("--quick", action="store_true", help="a small version that takes seconds")
    parser.add_argument("--only", choices=[make.__name__ for make in figures], help="one figure")
    parser.add_argument("--out", type=Path, default=Path("results", name))
    parser.add_argument("--overwrite", action="store_true")
    given = parser.parse_args()
    chosen = {given.out / make.__name__: make for make in figures if given.only in (None, make.__name__)}
    for path in (stem.with_suffix(suffix) for stem in chosen for suffix in (".png", ".csv")):
        if path.exists() and not given.overwrite:
            parser.error(f"{path} exists. Choose another --out, or pass --overwrite.")
    given.out.mkdir(parents=True, exist_ok=True)
    for stem, make in chosen.items():
        figure, table = make(given.quick)
        figure.savefig(stem.with_suffix(".png"), dpi=130)
        table.to_csv(stem.with_suffix(".csv"), index=False)
        print(f"Wrote {stem}.png and .csv")
