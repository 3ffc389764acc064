"""The pattern, stability and robustness of one community, as a study."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ibm.model import records
from ibm.model.community import Community
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.records import Moments
from ibm.model.schema import Run
from meanfield import limits, patterns, stability
from meanfield.dynamics import among, run_to_rest
from meanfield.equilibrium import settle
from meanfield.matrices import diagonal
from validation.study import Study

THRESHOLD = 1e-3  # that of Barabás & D'Andrea (2016)
MAX_POPULATIONS = 500
EQUATIONS = "fixed-variance", "moments", "no-variance"
_NUMBERS = (
    "richness_ratio", "closest_pair", "spacing_cv", "spacing_p", "robustness", "robustness_heterogeneity",
    "feasibility_domain", "feasibility_error", "leading_eigenvalue",
)  # fmt: skip


def usual_limit(community: Community) -> str:
    return "map" if community.of_plants else "fixed-variance" if community.sexual.all() else "moments"


def _check_size(count: int) -> None:
    if count > MAX_POPULATIONS:
        raise InputError("species", f"times classes are {count}, and analyse takes {MAX_POPULATIONS}. Use fewer.")


def _answer(found: dict[str, Any]) -> str:
    count = found["richness"]
    text = f"{count} of {found['pool']} species {'is' if count == 1 else 'are'} present"
    if rest := found.get("equilibrium"):
        text += " at a checked equilibrium" if rest["checked"] else ", and no equilibrium was confirmed"
    text += "."
    if not math.isnan(found["spacing_cv"]):
        text += f" Their spacing has a CV of {found['spacing_cv']:.3g} (p = {found['spacing_p']:.2g} for one as even)."
    if found["robustness"] > 0:
        text += f" Average robustness is {found['robustness']:.3g}, with heterogeneity"
        text += f" {found['robustness_heterogeneity']:.3g}."
    return text


def _linearised(community: Community, state: Moments, species: np.ndarray, fixed: bool) -> stability.Linearised:
    living = community.only(species.tolist()).complete()
    return stability.linearised(living, among(state, species, len(community.classes)), fixed)


def _matrices(community: Community, abundance: Array, competition: Array) -> tuple[xr.Dataset, dict[str, Any]]:
    matrix, pair = -abundance[:, None] * competition, ("target", "source")
    numbers: dict[str, Any] = dict(zip(_NUMBERS[4:6], stability.robustness(matrix), strict=True))
    if not community.structured:
        numbers |= dict(zip(_NUMBERS[6:8], stability.feasibility_domain(competition), strict=True))
    variables = {"competition": (pair, competition), "community_matrix": (pair, matrix)}
    return xr.Dataset(variables, dict.fromkeys(pair, community.labels)), numbers


def describe(community: Community, state: Moments, threshold: float, seed: int, source: str, **more: Any) -> Study:
    """`source` is "individuals", a limit, or "table", which has no dynamics."""
    classes, fixed = len(community.classes), source == "fixed-variance" or bool(community.sexual.all())
    whole = records.pooled(state, classes)
    alive = np.flatnonzero((whole.abundance > 0) & (whole.abundance >= threshold))
    _check_size(alive.size * classes)
    environment = community.each("environment")[::classes]
    phenotypic = diagonal(whole.covariance + environment)[alive]
    found: dict[str, Any] = {"source": source, "pool": len(community.names), "richness": alive.size, **more}
    found |= dict.fromkeys(_NUMBERS, math.nan) | patterns.spacing(whole.means[alive], seed)
    columns = {name: ("species", values[alive]) for name, values in records.columns(community, whole).items()}
    for k, name in enumerate(community.traits):
        columns["phenotypic_variance" + f"_{name}" * bool(k)] = "species", phenotypic[:, k]
    data = xr.Dataset(columns, {"species": np.array(community.names)[alive]})
    if alive.size and community.trait_kernel:
        kernel = 2 * community.each("widths")[alive * classes].mean(axis=0)
        found["richness_ratio"] = patterns.richness_ratio(phenotypic.mean(axis=0), kernel)
    if alive.size and (source != "table" or community.trait_kernel):
        own, abundance = _linearised(community, state, alive, fixed), among(state, alive, classes).abundance
        matrices, numbers = _matrices(community.only(alive.tolist()), abundance, own.competition)
        data, found = data.merge(matrices), found | numbers
        if (
            "equilibrium" in more
            and not community.of_plants
            and (present := np.flatnonzero(whole.abundance > 0)).size > alive.size
        ):
            own = _linearised(community, state, present, fixed)  # without the rare ones it would be no equilibrium
        if source != "table":
            found |= {"leading_eigenvalue": own.leading, "stable": own.leading < 0}
            data = data.assign_coords(change_in=own.variables, variable=own.variables)
            data["jacobian"] = ("change_in", "variable"), own.jacobian
    found["convergence"] = stability.convergence(community, state) if source != "table" else None
    return Study(data, {"answer": _answer(found), "threshold": threshold, **found})


def at_equilibrium(community: Community, run: Run, limit: str | None, threshold: float) -> Study:
    """Of the limit, from the founders, in the environment of t = 0."""
    name = limits.known_limit(limit or usual_limit(community), community)
    community = community.complete().at_time(0.0)
    if community.of_plants:
        rest = settle(community, run)
        if not rest.bounded:
            raise InputError("competition.strength", "the plants grow without bound. Give them competition.")
        state = Moments(*rest.community.start(), community.levels())
        source = limits.exact_limit(community)
        return describe(community, state, threshold, run.seed, source, equilibrium={"checked": rest.steady})
    if name not in EQUATIONS:
        raise InputError("limit", f"is {shown(name)}. Choose from {', '.join(EQUATIONS)}, or analyse what solve gives.")
    _check_size(len(community.populations))
    community = community.without_variance() if name == "no-variance" else community
    state, checks = run_to_rest(community, name != "moments")
    return describe(community, state, threshold, run.seed, name, equilibrium=checks)
