"""The ladder of limits: which exist, where each applies, and how each is solved."""

import functools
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
from meanfield.moments import solve_moments
from meanfield.plants import solve_plant_map
from meanfield.space.densities import has_variation, solve_spatial_density, solve_spatial_map
from meanfield.space.ranges import solve_ranges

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


_SPACE = _if(lambda c: c.space, "it is not derived for continuous space")
_NO_SPACE = _if(lambda c: not c.space, "the model has no continuous space")
_SPATIAL_TRAITS = _if(lambda c: c.space and len(c.traits) > 1, "the limits in continuous space take one trait")
_PLANE = _if(
    lambda c: c.space and len(c.space.axes) > 1 and any(map(has_variation, c.populations)),
    "a density over a trait and two axes of space is too large",
)
_CLINE = _if(
    lambda c: any(own.placing and own.placing.mean for own in c.populations),
    "it gives each species one trait, and the founders' mean varies in space",
)


def _hypergeometric(community: Community, run: Run) -> xr.Dataset:
    return (solve_density if community.continuous else solve_map)(community, run)


def _map(community: Community, run: Run) -> xr.Dataset:
    if community.space:
        return solve_spatial_map(community, run)
    return solve_map(community.infinitesimal(), run) if community.inherits else solve_plant_map(community, run)


def _density(community: Community, run: Run) -> xr.Dataset:
    """Sex in every one of ever shorter generations keeps the density normal, at twice the segregation variance."""
    normal = community.sexual.all() and not community.continuous
    if community.space:
        return solve_ranges(community, run, with_radius=True) if normal else solve_spatial_density(community, run)
    return (solve_moments if normal else solve_density)(community.infinitesimal(), run)


def _moments(community: Community, run: Run, fixed: bool = False) -> xr.Dataset:
    """With `fixed`, quantitative genetics (Barabás & D'Andrea 2016, eqs. 2 to 6); a clone keeps its first variance."""
    return solve_ranges(community, run, fixed=fixed) if community.space else solve_moments(community, run, fixed)


def _no_variance(community: Community, run: Run) -> xr.Dataset:
    """Classical competition between fixed traits."""
    alike = community.without_variance()
    for s, name in enumerate(alike.names):
        if len({tuple(each.means) for each in alike.origins(s)}) > 1:
            raise InputError(
                "limit", f"no-variance gives {name} one trait, so its classes and immigrants need the same mean."
            )
    return _moments(alike, run).drop_vars(["trait", "density", "snapshot"], errors="ignore")


LIMITS = {
    "hypergeometric": Limit(
        _hypergeometric,
        None,
        lambda c: ["finite size"] + ["unequal loci"] * (not why_not_exchangeable(c)),
        (why_not_exchangeable, _SPACE),
    ),
    "map": Limit(_map, "hypergeometric", lambda c: ["finite loci"] * bool(c.most_loci), (_EVENTS, _TRAITS, _PLANE)),
    "density": Limit(_density, "map", lambda c: ["time step"] * (not c.continuous), (_YEARS, _TRAITS, _MIXED, _PLANE)),
    "nonlocal-moments": Limit(
        functools.partial(solve_ranges, with_radius=True), "density", lambda _: ["closure"], (_YEARS, _NO_SPACE)
    ),
    "moments": Limit(_moments, "nonlocal-moments", lambda c: ["interaction radius"] * bool(c.space), (_YEARS,)),
    "fixed-variance": Limit(functools.partial(_moments, fixed=True), "moments", lambda _: ["variance held"], (_YEARS,)),
    "spde": Limit(
        solve_spde, None, lambda c: ["time step"] * (not c.continuous), (_YEARS, _EVENTS, _TRAITS, _SEX, _SPACE), True
    ),
    "moment-sde": Limit(solve_moment_sde, "spde", lambda _: ["closure"], (_YEARS, _SEX, _SPACE), True),
    "no-variance": Limit(_no_variance, "moments", lambda _: ["variance left out"], (_YEARS, _CLINE)),
}


def why_not(name: str, community: Community) -> str | None:
    return next(filter(None, (obstacle(community) for obstacle in (*LIMITS[name].obstacles, _SPATIAL_TRAITS))), None)


def available(community: Community) -> list[str]:
    return [name for name in LIMITS if not why_not(name, community)]


def known_limit(name: str, community: Community) -> str:
    """The name as the ladder spells it, if that limit applies."""
    spelled = str(name).strip().lower().replace("_", "-")
    if spelled not in LIMITS:
        raise InputError("limit", f"there is no limit {shown(name)}. {suggestion(spelled, LIMITS)}")
    if reason := why_not(spelled, community):
        usable = ", ".join(available(community))
        remedy = f"Choose from: {usable}." if usable else "Nor does any other; use run."
        raise InputError("limit", f"{spelled!r} does not apply, because {reason}. {remedy}")
    return spelled


def ladder(name: str, community: Community) -> dict[str, str]:
    """The limits from the one next to the individuals down to this one, each with the errors that it adds."""
    errors, above = LIMITS[name].adds(community), LIMITS[name].above
    while above and why_not(above, community):
        errors, above = LIMITS[above].adds(community) + errors, LIMITS[above].above
    return (ladder(above, community) if above else {}) | {name: listed(errors)}


def exact_limit(community: Community) -> str:
    """The limit that individuals reach by size alone, or the nearest to it that applies."""
    return next(iter(available(community)), None) or known_limit(
        "moments" if community.continuous else "map", community
    )


def on_lattice(community: Community) -> Community:
    """The community as that limit takes it."""
    return community.infinitesimal() if why_not_exchangeable(community) else community


def solve(community: Community, run: Run, name: str) -> xr.Dataset:
    check_scaling(community.complete(), run)
    return LIMITS[known_limit(name, community)].solver(community, run)
