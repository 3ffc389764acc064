"""Shirani & Miller (2021), Figs. 2 to 11, and where finite populations stall or die though the limit spreads."""

from typing import Any

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import COLOURS, Drawn, main, on_all_cores, panels, varied

FIELDS = {"local_density": "Density", "local_mean": "Trait mean", "local_variance": "Trait variance"}


def _draw(axes: Any, solved: el.Result, every: int = 1) -> pd.DataFrame:
    """Curves over time, the last one bold. The table has each species' totals and range."""
    own = solved.isel(replicate=0, time=np.unique(np.r_[0 : solved.sizes["time"] : every, solved.sizes["time"] - 1]))
    for each, (name, title) in zip(axes, FIELDS.items(), strict=False):
        values = own[name].where((own.local_density > 0.02 * own.local_density.max("x")) | (name == "local_density"))
        for s in range(own.sizes["species"]):
            each.plot(own.x, values[:, s].T, color=COLOURS[s], lw=0.5, alpha=0.6)
            each.plot(own.x, values[-1, s], color=COLOURS[s], lw=2)
        each.set(xlabel="x", ylabel=title)
    axes[0].set_title(f"To t = {own.time.values[-1]:g}", fontsize=10)
    return el.ranges(solved).to_dataframe().assign(abundance=solved.abundance.values.ravel())


def _figure(models: dict[str, el.Model], quick: bool, every: int = 1, columns: int = 3) -> Drawn:
    solved = on_all_cores(el.solve, [(model, "moments") for model in models.values()], quick)
    figure, axes = panels(len(models), columns, squeeze=False)
    tables = [_draw(row, each, every).assign(case=name) for row, each, name in zip(axes, solved, models, strict=True)]
    for row, name in zip(axes, models, strict=True):
        row[1].set_title(name, fontsize=10)
    return figure, pd.concat(tables)


def _after(model: el.Model, earlier: el.Result, **run: Any) -> el.Model:
    """The model with its first species as it was at the end of an earlier solution."""
    end = earlier.isel(replicate=0, time=-1, species=0)
    rasters = {f"old_{name}": {"values": end[f"local_{name}"].values} for name in ("density", "mean", "variance")}
    first = {"initial": {name.removeprefix("old_"): name for name in rasters}}
    return varied(model, first, space={"rasters": rasters}).changed(**run)


def expansion(quick: bool) -> Drawn:
    """Figs. 2 and 3."""
    models = {
        "gradient 0.2": el.load("range-expansion"),
        "gradient 2": el.load("range-expansion", gradient=2, slope=0.9),
    }
    return _figure({name: model.changed(time=8 if quick else 50) for name, model in models.items()}, quick, 2)


def _wave(gradient: float, limit: str, founders: str, time: float) -> dict[str, Any]:
    start = {"density": "exp(-x^2)", "mean": "gradient * x", "variance": 1}
    model = varied(
        el.load("range-expansion", gradient=gradient, slope=1),
        {"initial": start} if founders == "compact" else {},
        space={"x": [-4 * time, 4 * time], "step": 0.05},
    )
    found = el.ranges(el.solve(model, limit, time=time, record_every=time / 20)).findings["species"]["focal"]
    return {"gradient": gradient, "limit": limit, "founders": founders} | {k: found[k] for k in ("speed", "amplitude")}


def waves(quick: bool) -> Drawn:
    """Fig. 4. The paper's founders have a long, adapted tail, which sets the speed. Compact ones spread more slowly."""
    gradients = [0.2, 2] if quick else [*np.arange(0, 1, 0.1), *np.arange(1, 6.6, 0.5)]
    kinds = [(limit, founders) for founders in ("long-tailed", "compact") for limit in ("moments", "fixed-variance")]
    cases = [(g, *kind, 10 if quick else 50) for kind in kinds for g in gradients]
    table, (figure, axes) = pd.DataFrame(on_all_cores(_wave, cases, quick)).astype({"speed": float}), panels(1, 2)
    for each, name in zip(axes, ("speed", "amplitude"), strict=True):
        for kind, own in table.groupby(["limit", "founders"], sort=False):
            each.plot(own.gradient, own[name].where(own.amplitude > 1e-3, 0), "o-", ms=3, label=", ".join(kind))
        each.set(xlabel="Gradient", ylabel=f"Wave {name}")
    axes[1].legend(frameon=False)
    return figure, table


def fluctuation(quick: bool) -> Drawn:
    """Figs. 5 and 6, from the state of Fig. 2 at t = 4. The paper's S = 0.6 leaves a remnant, and 0.7 none."""
    earlier = el.solve("range-expansion", "moments", time=4)
    run = {"time": 8 if quick else 50, "record_every": 2}
    return _figure(
        {f"S = {S}": _after(el.load("climate-fluctuation", S=S), earlier, **run) for S in (0.2, 0.6, 0.7)}, quick
    )


def limits(quick: bool) -> Drawn:
    """Fig. 7, and the exclusion that follows from unequal growth rates."""
    unequal = varied(el.load("range-limits", R1=3), space={"step": 0.25 if quick else 0.05})
    equal = el.load("range-limits").changed(time=20 if quick else 50, record_every=2)
    return _figure({"R1 = R2 = 2": equal, "R1 = 3": unequal.changed(time=460, record_every=20)}, quick)


def exclusion(quick: bool) -> Drawn:
    """Fig. 8: a faster species is released in the middle of the final state of Fig. 2."""
    earlier, model = el.solve("range-expansion", "moments"), el.load("range-limits", R2=2.5, start=0)
    model = varied(_after(model, earlier, time=500, record_every=20), space={"step": 0.25 if quick else 0.05})
    return _figure({"R2 = 2.5": model}, quick)


def _at_the_margin(optimum: str, end: float, dispersal: float, quick: bool) -> el.Model:
    """No founders lie beyond the barrier: they would find a refuge at the far edge, where gene flow is one-sided."""
    species = [
        {
            "growth": f"R{k} - S/2 * (z - ({optimum}))^2",
            "initial": {
                "density": f"(x < 45) / (exp((x - {place}) / sqrt(2)) + exp(({place} - x) / sqrt(2)))",
                "mean": optimum,
                "variance": 1,
            },
        }
        for k, place in ((1, 20 if quick else -15), (2, 40 if quick else 15))
    ]
    space = {"x": [10 if quick else -20, end], "step": 0.5 if quick else 0.1}
    space |= {"spacing": 0.5 if quick else 0.1} if end > 50 else {}
    model = varied(el.load("range-limits", R1=2.1, D=dispersal), *species, space=space)
    return model.changed(time=2000 if quick else 7000, record_every=200)


def margin(quick: bool) -> Drawn:
    """Figs. 9 and 10: the weaker species lives on at a reflecting edge, and at a barrier only if it disperses far."""
    barrier = "gradient * x + (10 - gradient) * max(x - 45, 0)"
    models = {"reflecting edge": _at_the_margin("gradient * x", 50, 1, quick)}
    models |= {f"barrier, D = {D}": _at_the_margin(barrier, 60, D, quick) for D in ((1,) if quick else (1, 5))}
    return _figure(models, quick, columns=2)


def patchy(quick: bool) -> Drawn:
    """Fig. 11. The resident starts on its plateau, scaled by its capacity."""
    small = {"x": [-100 / 7, 100 / 7], "y": [0, 100 / 7], "step": 0.5, "spacing": 1} if quick else {}
    models = [varied(el.load("patchy-invasion", D2=D), space=small).changed(record_every=50) for D in (1, 6)]
    figure, axes = panels(3, 5, sharex=True, sharey=True)
    first, second = on_all_cores(el.solve, [(model, "moments") for model in models], quick)
    rows = (
        (first, 0, "Resident", "Oranges"),
        (first, 1, "Invader, D2 = 1", "Greens"),
        (second, 1, "Invader, D2 = 6", "Greens"),
    )
    for row, (solved, s, title, shades) in zip(axes, rows, strict=True):
        density = solved.local_density[0, :, s]
        for each, own in zip(row, density, strict=True):
            image = each.pcolormesh(own.x, own.y, own.T, cmap=shades, vmin=0, vmax=density.max())
            each.set(title=f"{title}, t = {own.time.item():g}", aspect=1)
        figure.colorbar(image, ax=row)
    figure.set_size_inches(16, 9)
    return figure, pd.concat(own.to_dataframe().assign(D2=D) for own, D in ((first, 1), (second, 6)))


def drift(quick: bool) -> Drawn:
    """Founders fill the middle of the line in the state of the plateau. Mutation (U = 0.02) renews their variance."""
    gradients, sizes = ([0.2, 3], [1, 30]) if quick else ([0.1, 0.2, 0.5, 1, 2, 3, 4, 5], [0.3, 1, 3, 10, 30, 100])
    rows, run = [], {"time": 20 if quick else 60, "record_every": 10, "replicates": 8 if quick else 16}
    for gradient in gradients:
        model = varied(el.load("range-expansion", gradient=gradient, U=0.02), space={"x": [-30, 30]}).changed(**run)
        plateau = el.ranges(el.solve(model, "moments", time=1)).findings["species"]["focal"]["plateau"]
        start = {
            "density": f"{plateau['density']} * (abs(x) < 5)",
            "mean": "gradient * x",
            "variance": plateau["variance"],
        }
        model, level = varied(model, {"initial": start}), plateau["density"] / 2
        limit = el.ranges(el.solve(model, "moments"), level=level).occupied[0, -1, 0].item()
        for size in sizes:
            last = el.simulate(model, size=size).abundance[:, -1, 0].values / (2 * level)
            outcomes = {"died": np.mean(last == 0), "stalled": np.mean((last > 0) & (last < 0.8 * limit))}
            rows.append({"gradient": gradient, "size": size, "limit_range": limit, "range": last.mean(), **outcomes})
    table, (figure, axes) = pd.DataFrame(rows), panels(1, 3, sharey=True)
    shown = {
        "range": "Abundance, as a share of the limit's",
        "stalled": "Runs short of 80% of it",
        "died": "Runs that died out",
    }
    for each, (name, title) in zip(axes, shown.items(), strict=True):
        shares = (table[name] / (table.limit_range if name == "range" else 1)).to_numpy().reshape(len(gradients), -1)
        image = each.imshow(shares.T, origin="lower", vmin=0, vmax=1, aspect="auto")
        each.set(title=title, xlabel="Gradient", xticks=range(len(gradients)), xticklabels=gradients)
    axes[0].set(ylabel="Size", yticks=range(len(sizes)), yticklabels=sizes)
    figure.colorbar(image, ax=axes, label=f"At t = {run['time']}")
    return figure, table


FIGURES = [expansion, waves, fluctuation, limits, exclusion, margin, patchy, drift]

if __name__ == "__main__":
    main("ranges", __doc__, FIGURES)
