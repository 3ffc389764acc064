"""The ladder of limits: which exist, where each applies, and how each is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import InputError, listed, shown, suggestion
from ibm.model.schedule import check_scaling
from ibm.model.schema import Run
from meanfield import lattice
from meanfield.densities import solve_density, solve_map, solve_spde
from meanfield.mating import why_not_exchangeable
from meanfield.moment_noise import solve_moment_sde
from meanfield.moments import solve_fixed_variance, solve_moments, solve_no_variance
from meanfield.plants import solve_plant_map

Solver = Callable[[Community, Run], xr.Dataset]
Obstacle = Callable[[Community], str | None]


@dataclass(frozen=True)
class Limit:
    """A limit lies below `above`, or else below the individuals, by the errors that it `adds` for a community.

    It does not apply if one of its `obstacles` gives a reason. Its errors then pass to the next limit down.
    """

    solver: Solver
    above: str | None
    adds: Callable[[Community], list[str]]
    obstacles: tuple[Obstacle, ...]
    stochastic: bool = False


def _if(test: Callable[[Community], object], reason: str) -> Obstacle:
    return lambda community: reason if test(community) else None


_YEARS = _if(lambda c: c.of_plants, "a plant's year cannot be shortened")
_EVENTS = _if(lambda c: c.continuous, "it is a limit of discrete generations")
_TRAITS = _if(lambda c: len(c.traits) > lattice.MAX_TRAITS, "a density over more than two traits is too large")
_SEX = _if(lambda c: c.sexual.any(), "its noise is that of clonal inheritance")
_MIXED = _if(
    lambda c: not c.continuous and 0 < c.sexual.sum() < c.sexual.size,
    "short generations leave sexual species normal and clonal ones not",
)


def _hypergeometric(community: Community, run: Run) -> xr.Dataset:
    return (solve_density if community.continuous else solve_map)(community, run)


def _map(community: Community, run: Run) -> xr.Dataset:
    return solve_map(community.infinitesimal(), run) if community.inherits else solve_plant_map(community, run)


def _density(community: Community, run: Run) -> xr.Dataset:
    """Sex in every one of ever shorter generations keeps the density normal, at twice the segregation variance."""
    normal = community.sexual.all() and not community.continuous
    return (solve_moments if normal else solve_density)(community.infinitesimal(), run)


LIMITS = {
    "hypergeometric": Limit(
        _hypergeometric,
        None,
        lambda c: ["finite size"] + ["unequal loci"] * (not why_not_exchangeable(c)),
        (why_not_exchangeable,),
    ),
    "map": Limit(_map, "hypergeometric", lambda c: ["finite loci"] * bool(c.most_loci), (_EVENTS, _TRAITS)),
    "density": Limit(_density, "map", lambda c: ["time step"] * (not c.continuous), (_YEARS, _TRAITS, _MIXED)),
    "moments": Limit(solve_moments, "density", lambda _: ["closure"], (_YEARS,)),
    "fixed-variance": Limit(solve_fixed_variance, "moments", lambda _: ["variance held"], (_YEARS,)),
    "spde": Limit(
        solve_spde, None, lambda c: ["time step"] * (not c.continuous), (_YEARS, _EVENTS, _TRAITS, _SEX), True
    ),
    "moment-sde": Limit(solve_moment_sde, "spde", lambda _: ["closure"], (_YEARS, _SEX), True),
    "no-variance": Limit(solve_no_variance, "moments", lambda _: ["variance left out"], (_YEARS,)),
}


def why_not(name: str, community: Community) -> str | None:
    return next(filter(None, (obstacle(community) for obstacle in LIMITS[name].obstacles)), None)


def available(community: Community) -> list[str]:
    return [name for name in LIMITS if not why_not(name, community)]


def known_limit(name: str, community: Community) -> str:
    """The name as the ladder spells it, if that limit applies."""
    spelled = str(name).strip().lower().replace("_", "-")
    if spelled not in LIMITS:
        raise InputError("limit", f"there is no limit {shown(name)}. {suggestion(spelled, LIMITS)}")
    if reason := why_not(spelled, community):
        usable = ", ".join(available(community))
        raise InputError("limit", f"{spelled!r} does not apply, because {reason}. Choose from: {usable}.")
    return spelled


def ladder(name: str, community: Community) -> dict[str, str]:
    """The limits from the one next to the individuals down to this one, each with the errors that it adds."""
    errors, above = LIMITS[name].adds(community), LIMITS[name].above
    while above and why_not(above, community):
        errors, above = LIMITS[above].adds(community) + errors, LIMITS[above].above
    return (ladder(above, community) if above else {}) | {name: listed(errors)}


def exact_limit(community: Community) -> str:
    """The limit that individuals reach by size alone, or the nearest to it that applies."""
    return available(community)[0]


def on_lattice(community: Community) -> Community:
    """The community as that limit takes it."""
    return community.infinitesimal() if why_not_exchangeable(community) else community


def solve(community: Community, run: Run, name: str) -> xr.Dataset:
    check_scaling(community.complete(), run)
    return LIMITS[known_limit(name, community)].solver(community, run)
