"""An assembled community, its fitness landscape, and the way there."""

from typing import Any

import numpy as np

from ecolimit.plots.style import GREY, INK, Figure, colour, label, panels
from ecolimit.result import Result

DASHES = ("-", "--", ":", "-.")


def _history(traits: Any, numbers: Any, result: Result) -> None:
    """Each round takes the same width, over which time runs logarithmically."""
    rounds, elapsed = result["round"].values, np.log1p(result.elapsed.values)
    x = rounds + elapsed / np.array([max(elapsed[rounds == k].max(), 1e-9) for k in range(rounds.max() + 1)])[rounds]
    for k in range(result.sizes["lineage"]):
        mean, sd = result.history_mean.values[:, k], np.sqrt(np.abs(result.history_variance.values[:, k]))
        traits.plot(x, mean, color=colour(k), lw=1.2)
        traits.fill_between(x, mean - sd, mean + sd, color=colour(k), alpha=0.2, lw=0)
        numbers.plot(x, result.history_abundance.values[:, k], color=colour(k), lw=1.2)
    for event in (event for event in result.findings["events"] if event["event"] in ("branching", "invasion")):
        for each in (traits, numbers):
            each.axvline(event["round"], color=GREY, lw=0.6, ls=":")
        if rounds.max() < 12:
            traits.annotate(
                event["event"],
                (event["round"], 1),
                xycoords=("data", "axes fraction"),
                rotation=90,
                ha="right",
                va="top",
                fontsize=8,
            )
    for each, name in ((traits, "Trait mean ± SD"), (numbers, "Abundance")):
        each.set(xlabel="Round (time runs logarithmically in each)", ylabel=name)
        each.locator_params(axis="x", integer=True)


def _community(axes: Any, result: Result, low: float, high: float) -> None:
    points, lineages = np.linspace(low, high, 800), result.findings["lineages"]
    classes = result["class"].values if "class" in result.coords else [""]
    for row in result.to_dataframe().to_dict("records"):
        style = {"color": colour(lineages[row["species"]]), "ls": DASHES[list(classes).index(row.get("class", "")) % 4]}
        if row["variance"] > (1e-3 * (high - low)) ** 2:
            shape = np.exp(-((points - row["mean"]) ** 2) / (2 * row["variance"])) / np.sqrt(
                2 * np.pi * row["variance"]
            )
            axes.plot(points, row["abundance"] * shape, **style)
        else:
            axes.plot([row["mean"]] * 2, [0, row["abundance"]], marker="o", markevery=[1], **style)
    if 1 < len(classes) <= len(DASHES):
        handles = [axes.plot([], [], color=INK, ls=dash)[0] for dash in DASHES[: len(classes)]]
        axes.legend(handles, [" " + label(name) for name in classes], frameon=False, fontsize=8)
    axes.set(
        ylabel="Abundance" + " per unit of trait" * (result.findings["limit"] == "moments"),
        xlim=(low, high),
        ylim=(0, None),
    )


def _landscape(axes: Any, result: Result) -> None:
    positions, names, fitness = result.position.values, result.trait.values, result.fitness.values
    if names.size == 2:
        reach = max(abs(fitness.max()), 0.05 * np.ptp(fitness), 1e-9)
        image = axes.tricontourf(
            *positions.T, fitness.max(axis=0), np.linspace(-4 * reach, reach, 21), extend="min", cmap="Blues"
        )
        axes.figure.colorbar(image, label="Growth rate when rare", format="%.2g")
        axes.plot(result["mean"].values.ravel(), result[f"mean_{names[1]}"].values.ravel(), "o", color=colour(1))
        axes.set_ylabel(label(names[1]))
        return
    points, place = np.unique(positions[:, 0], return_inverse=True)
    best = np.array([[own[place == k].max() for k in range(points.size)] for own in fitness])  # over other traits
    axes.plot(points, best.T, color=INK, lw=1.2)
    axes.axhline(0, color=GREY, lw=0.6)
    means = result["mean"].values.ravel()
    axes.plot(means, 0 * means, "|", color=colour(1), ms=12)
    among = best[:, (points >= means.min()) & (points <= means.max())] if means.size else best
    reach = 3 * max(np.abs(among).max(initial=0), abs(best.max())) or np.ptp(best) / 4 or 1
    axes.set(ylabel="Growth rate when rare, without variance", ylim=(-2 * reach, reach))


def draw(result: Result) -> Figure:
    figure, ((traits, community), (numbers, landscape)) = panels(2, 2, 5.2, 3.3)
    _history(traits, numbers, result)
    if "fitness" not in result:
        community.remove()
        landscape.remove()
    else:
        _community(community, result, *result.findings["span"][0])
        _landscape(landscape, result)
        for each in (community, landscape):
            each.set_xlabel(label(result.trait.values[0]))
    figure.suptitle(label(result.findings["answer"], 130), fontsize=10)
    return figure
