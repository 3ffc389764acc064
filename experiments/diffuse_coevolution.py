"""Week et al. (2020), Figs. 3 to 6: competition and coevolution among many species, with eqs. 51c and 59 corrected."""

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import COLOURS, Drawn, main, on_all_cores, panels


def community(time: int, seed: int = 1, **parameters: float) -> el.Result:
    return el.solve("diffuse-coevolution", "moment-sde", parameters=parameters, time=time, seed=seed)


def pair_table(result: el.Result, time: float | None = None) -> pd.DataFrame:
    """Each pair of surviving species once."""
    found = el.interactions(result, time=time)
    first, second = np.triu_indices(found.sizes["target"], 1)
    alpha = found.competition.values
    columns = {"competition": alpha * alpha.T, "coevolution": found.coevolution.values}
    return pd.DataFrame({name: matrix[first, second] for name, matrix in columns.items()}).dropna()


def dynamics(quick: bool) -> Drawn:
    """Fig. 3."""
    figure, axes = panels(3, 2, sharex=True)
    tables = []
    for column, (name, c) in zip(axes.T, (("Weak", 1e-7), ("Strong", 5e-6)), strict=True):
        result = community(50, S=10, c=c) if quick else community(1000, c=c)
        for each, observable in zip(column, ("mean", "variance", "abundance"), strict=True):
            each.plot(result.time, result[observable][0], lw=0.5)
            each.set(ylabel=observable.capitalize())
        column[0].set_title(f"{name} competition, c = {c:g}")
        column[2].set(xlabel="Time", yscale="log")
        tables.append(result.to_dataframe().assign(c=c))
    return figure, pd.concat(tables)


def joint_distribution(quick: bool) -> Drawn:
    """Fig. 4."""
    figure, axes = panels(1, 2)
    tables = []
    for each, (name, c) in zip(axes, (("Weak", 1e-8), ("Strong", 5e-7)), strict=True):
        pairs = pair_table(community(50, S=30, c=c) if quick else community(1000, S=1000, c=c))
        logs = np.log10(pairs[(pairs > 0).all(axis=1)])
        shown = logs[(logs >= logs.quantile(0.02)).all(axis=1)]
        each.hexbin(shown.coevolution, shown.competition, gridsize=45, cmap="Blues", bins="log", mincnt=1, lw=0)
        each.set(
            xlabel="log10 coevolution",
            ylabel="log10 of the coefficients' product",
            title=f"{name} competition, c = {c:g}",
        )
        tables.append(pairs.assign(c=c))
    return figure, pd.concat(tables)


def covariances(quick: bool) -> Drawn:
    """Fig. 5. The corrected covariance with the quadratic gradient is never negative."""
    ratios, fixed = np.linspace(0, 10, 201), {"strength": 1e-4, "precision": 0.1, "abundance": 1e10, "growth": 0.1}
    table = pd.DataFrame([el.interaction_covariances(variance_of_means=ratio / 0.2, **fixed) for ratio in ratios])
    figure, axes = panels(1, 2)
    for each, name in zip(axes, ("absolute_linear_gradient", "quadratic_gradient"), strict=True):
        each.plot(ratios, table[name])
        each.axhline(0, color="grey", lw=0.5)
        each.set(xlabel="2 b times the variance of means", ylabel=f"Cov(competition,\n{name.replace('_', ' ')})")
    return figure, table.assign(ratio=ratios)


def one_correlation(seed: int, quick: bool) -> dict[str, float]:
    """The paper does not give its ranges of a and c. These are log-uniform around its Table 2."""
    a, c = 10 ** np.random.default_rng(seed).uniform([-3, -8], [-0.7, -4])
    result = community(40, seed, S=10, a=a, c=c) if quick else community(2000, seed, a=a, c=c)
    late = result.isel(replicate=0, time=slice(result.sizes["time"] // 2, None))
    correlations = [pair_table(result, time).corr().iloc[0, 1] for time in late.time.values]
    ratio = late["mean"].var("species") / (late.variance.mean("species") + result.model.parameters["eta"])
    return {"a": a, "c": c, "variance_ratio": float(ratio.mean()), "correlation": float(np.mean(correlations))}


def correlation(quick: bool) -> Drawn:
    """Fig. 6. The full version solves 1,000 communities, which takes hours of processor time."""
    table = pd.DataFrame(on_all_cores(one_correlation, [(seed, quick) for seed in range(8 if quick else 1000)], quick))
    figure, axes = panels(1, 1)
    known = table.dropna()
    axes.plot(known.variance_ratio, known.correlation, ".", color="grey")
    axes.plot(*np.polynomial.Polynomial.fit(known.variance_ratio, known.correlation, 3).linspace(), color=COLOURS[1])
    axes.set(xlabel="Variance among species / within", ylabel="Corr(competition, coevolution)")
    return figure, table


FIGURES = [dynamics, joint_distribution, covariances, correlation]

if __name__ == "__main__":
    main("diffuse_coevolution", __doc__, FIGURES)
