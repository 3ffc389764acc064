"""The ladder of limits: which exist, where each applies, and how each is solved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import xarray as xr

from ibm.model import schema
from ibm.model.community import Community
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.schedule import check_scaling
from ibm.model.schema import Run
from meanfield import lattice
from meanfield.densities import solve_density, solve_map, solve_spde
from meanfield.moment_noise import solve_moment_sde
from meanfield.moments import solve_moments, solve_no_variance
from meanfield.plants import solve_plant_map

Solver = Callable[[Community, Run], xr.Dataset]


@dataclass(frozen=True)
class Limit:
    """A limit lies below `above` by the error `adds`; if that does not apply, below the individuals by `skips`."""

    solvers: Mapping[str, Solver]  # by life cycle
    above: str | None
    adds: str
    skips: str
    stochastic: bool = False
    most_traits: int = schema.MAX_TRAITS


def _inheriting(solver: Solver) -> dict[str, Solver]:
    return {"generations": solver, "birth-death": solver}


LIMITS = {
    "map": Limit(
        {"generations": solve_map, "annual-plant": solve_plant_map}, None, "", "finite size", False, lattice.MAX_TRAITS
    ),
    "density": Limit(_inheriting(solve_density), "map", "time step", "finite size", False, lattice.MAX_TRAITS),
    "moments": Limit(_inheriting(solve_moments), "density", "closure", "finite size and closure"),
    "spde": Limit({"generations": solve_spde}, None, "", "time step", True, lattice.MAX_TRAITS),
    "moment-sde": Limit(_inheriting(solve_moment_sde), "spde", "closure", "closure", True),
    "no-variance": Limit(_inheriting(solve_no_variance), "moments", "variance left out", ""),
}
_WHY_NOT = {
    "annual-plant": "a plant's year cannot be shortened and its traits are not inherited",
    "birth-death": "it is a limit of discrete generations",
}


def _why_not(name: str, community: Community) -> str | None:
    if community.life_cycle not in LIMITS[name].solvers:
        return _WHY_NOT[community.life_cycle]
    return (
        "a density over more than two traits is too large" if len(community.traits) > LIMITS[name].most_traits else None
    )


def available(community: Community) -> list[str]:
    return [name for name in LIMITS if not _why_not(name, community)]


def known_limit(name: str, community: Community) -> str:
    """The name as the ladder spells it, if that limit applies."""
    spelled = str(name).strip().lower().replace("_", "-")
    if spelled not in LIMITS:
        raise InputError("limit", f"there is no limit {shown(name)}. {suggestion(spelled, LIMITS)}")
    if reason := _why_not(spelled, community):
        usable = ", ".join(available(community))
        raise InputError("limit", f"{spelled!r} does not apply, because {reason}. Choose from: {usable}.")
    return spelled


def ladder(name: str, community: Community) -> dict[str, str]:
    """The limits from the one next to the individuals down to this one, each with the error that it adds."""
    limit = LIMITS[name]
    if limit.above is None or _why_not(limit.above, community):
        return {name: limit.skips}
    return ladder(limit.above, community) | {name: limit.adds}


def exact_limit(community: Community) -> str:
    """The limit that individuals reach by size alone; or `moments`, where there are too many traits for that."""
    return available(community)[0]


def solve(community: Community, run: Run, name: str) -> xr.Dataset:
    check_scaling(community.complete(), run)
    return LIMITS[known_limit(name, community)].solvers[community.life_cycle](community, run)
