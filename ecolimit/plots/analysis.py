"""A community along its traits, and the eigenvalues of its community matrix."""

import numpy as np
from matplotlib.patches import Ellipse

from ecolimit.plots.style import GREY, INK, Figure, colour, label, legend, panels
from ecolimit.result import Result


def draw(result: Result) -> Figure:
    traits, entries, matrix = result.model.traits, {}, "community_matrix" in result
    figure, axes = panels(1, 1 + matrix, 5.2, 3.8, width_ratios=[3, 2][: 1 + matrix])
    place, sds = axes[0, 0], np.sqrt(result.phenotypic_variance.values)
    for k, (name, mean, abundance) in enumerate(
        zip(result.species.values, result["mean"].values, result.abundance.values, strict=True)
    ):
        if len(traits) > 1:
            other, height = result[f"mean_{traits[1]}"].values[k], result[f"phenotypic_variance_{traits[1]}"].values[k]
            place.add_patch(Ellipse((mean, other), 2 * sds[k], 2 * height**0.5, color=colour(k), alpha=0.3, lw=0))
            entries[name] = place.plot(mean, other, "o", ms=4, color=colour(k))[0]
        elif sds.all():
            scores = np.linspace(-4, 4, 161)
            density = abundance * np.exp(-(scores**2) / 2) / (sds[k] * np.sqrt(2 * np.pi))
            entries[name] = place.fill_between(mean + sds[k] * scores, density, color=colour(k), alpha=0.5, lw=1)
        else:
            entries[name] = place.plot([mean, mean], [0, abundance], color=colour(k), lw=2.5)[0]
    height_name = "Abundance per unit of phenotype" if sds.all() else "Abundance"
    place.set(xlabel=f"Phenotype {label(traits[0])}", ylabel=label(traits[1]) if len(traits) > 1 else height_name)
    place.set_title(label(result.model.title, 60), fontsize=10)
    if matrix:
        moduli, side = np.sort(np.abs(np.linalg.eigvals(result.community_matrix.values)))[::-1], axes[0, 1]
        side.plot(np.arange(1, moduli.size + 1), moduli, "o", color=INK, ms=4)
        side.axhline(result.findings["robustness"], color=GREY, ls="--")
        side.set(xlabel="Rank", ylabel="Modulus of eigenvalue", yscale="log" if moduli.all() else "linear")
        side.xaxis.get_major_locator().set_params(integer=True)
        side.set_title("Community matrix (dashed: average robustness)", fontsize=10)
    if 0 < len(entries) <= 8:
        legend(figure, entries)
    return figure
