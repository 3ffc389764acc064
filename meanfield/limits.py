"""The ladder of limits: which exist, where each applies, and how each is solved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.schedule import check_scaling
from ibm.model.schema import Run
from meanfield.densities import solve_density, solve_map, solve_spde
from meanfield.moments import solve_moment_sde, solve_moments
from meanfield.plants import solve_plant_map

Solver = Callable[[Community, Run], xr.Dataset]


@dataclass(frozen=True)
class Limit:
    """A limit lies below the first of `above` that applies, or else below the individuals, by the error `adds`."""

    description: str
    solvers: Mapping[str, Solver]  # by life cycle
    above: tuple[str, ...]
    adds: str
    stochastic: bool = False


LIMITS = {
    "map": Limit(
        "the exact recursion for many individuals",
        {"generations": solve_map, "annual-plant": solve_plant_map},
        (),
        "finite size",
    ),
    "density": Limit("the trait density in continuous time", {"generations": solve_density}, ("map",), "time step"),
    "moments": Limit(
        "abundance, mean and variance of a normal density", {"generations": solve_moments}, ("density",), "closure"
    ),
    "spde": Limit("the trait density with demographic noise", {"generations": solve_spde}, (), "time step", True),
    "moment-sde": Limit(
        "the three moments with demographic noise", {"generations": solve_moment_sde}, ("spde",), "closure", True
    ),
}
_WHY_NOT = {"annual-plant": "a plant's year cannot be shortened and its traits are not inherited"}


def available(community: Community) -> list[str]:
    return [name for name, limit in LIMITS.items() if community.life_cycle in limit.solvers]


def known_limit(name: str, community: Community) -> str:
    """The name as the ladder spells it, if that limit applies."""
    spelled = str(name).strip().lower().replace("_", "-")
    if spelled not in LIMITS:
        raise InputError("limit", f"there is no limit {shown(name)}. {suggestion(spelled, LIMITS)}")
    if spelled not in (usable := available(community)):
        reason = _WHY_NOT[community.life_cycle]
        raise InputError("limit", f"{spelled!r} does not apply, because {reason}. Choose from: {', '.join(usable)}.")
    return spelled


def ladder(name: str, community: Community) -> list[str]:
    """The limits from the one next to the individuals down to this one."""
    above = [step for step in LIMITS[name].above if step in available(community)]
    return [*(ladder(above[0], community) if above else []), name]


def exact_limit(community: Community) -> str:
    """The limit that individuals reach by size alone."""
    return available(community)[0]


def solve(community: Community, run: Run, name: str) -> xr.Dataset:
    check_scaling(community.complete(), run)
    return LIMITS[known_limit(name, community)].solvers[community.life_cycle](community, run)
