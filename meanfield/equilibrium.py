"""Where the exact limit of a community settles, for any life cycle, with the environment held as it is at t = 0."""

from dataclasses import dataclass, replace

import numpy as np

from ibm.model import records
from ibm.model.community import Community, Founders
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield import limits
from meanfield.coexistence import plant_equilibrium
from meanfield.densities import Solution, exact_solution
from meanfield.lattice import MAX_TRAITS, Grid
from meanfield.matrices import diagonal
from meanfield.moments import solve_moments
from meanfield.plants import Year

SETTLED = 1e-3  # the relative change over the second half of a solution
TIMES = (32, 128, 512, 2048)
QUANTILES = 1000
SHORTEST_BURN_IN, LONGEST_BURN_IN = 15, 200


@dataclass(frozen=True)
class Equilibrium:
    """Unless `steady`, abundance is an average over time. It is infinite where growth has no bound."""

    community: Community  # founded there
    steady: bool
    grids: tuple[Grid, ...] = ()  # with `masses`, the distributions of inherited traits, if they are known
    masses: Array | None = None

    @property
    def founders(self) -> list[Founders]:
        return [population.founders for population in self.community.populations]

    @property
    def abundance(self) -> Array:
        """By species."""
        return self.community.start()[0].reshape(-1, len(self.community.classes)).sum(axis=1)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.abundance).all())


def _with_abundance(community: Community, abundance: Array, steady: bool) -> Equilibrium:
    founders = [
        replace(own.founders, abundance=float(n)) for own, n in zip(community.populations, abundance, strict=True)
    ]
    return Equilibrium(community.founded_by(founders), steady)


def _at_end(
    community: Community, series: records.Moments, abundance: Array, steady: bool, solution: Solution | None
) -> Equilibrium:
    founders = [Founders(*each) for each in zip(abundance, series.means[0, -1], series.covariance[0, -1], strict=True)]
    if solution is None:
        return Equilibrium(community.founded_by(founders, series.levels[0, -1]), steady)
    lattice = solution.lattice
    masses = solution.masses * (abundance / np.maximum(series.abundance[0, -1], 1e-300))[lattice.owner, None]
    for g in np.flatnonzero(abundance > 0) if len(community.traits) == 1 else ():
        shares = np.cumsum(masses[lattice.parts[g], 0])
        values = lattice.traits[0, lattice.parts[g]][
            np.searchsorted(shares, (np.arange(QUANTILES) + 0.5) / QUANTILES * shares[-1])
        ]
        founders[g] = replace(founders[g], values=tuple(values.tolist()))
    return Equilibrium(community.founded_by(founders, series.levels[0, -1]), steady, tuple(lattice.grids), masses)


def _evolving(community: Community, run: Run, most_traits: int) -> Equilibrium:
    times = TIMES[: -1 if community.continuous else None]  # continuous time takes many more steps
    for time in times:
        own, last = (
            Run(time=time, rescale=run.rescale, snapshots=0, record_every=1 + community.continuous * (time // 32 - 1)),
            time == times[-1],
        )
        try:
            solution = (
                exact_solution(limits.on_lattice(community), own) if len(community.traits) <= most_traits else None
            )
            series = records.recorded(community, solution.data if solution else solve_moments(community, own))
        except RunError:
            break
        late, peak = series.abundance[0, len(series.abundance[0]) // 2 :], series.abundance[0].max(axis=0)
        if np.any(late[-1] > 1e30) or (last and np.any((late[-1] > 100 * late[0]) & (late[-1] == peak))):
            break
        dying = (late[-1] < 1e-9 * peak) & (late[-1] <= late[-2]) | (peak == 0)
        with np.errstate(all="ignore"):  # a fall that slows may turn into a rescue
            dying &= ~(late[-1] / late[-2] > (1 + 1e-3) * late[1] / late[0]) | last
        steady = bool(np.all(dying | (np.ptp(late, axis=0) <= SETTLED * late[-1])))
        if steady or last:
            return _at_end(
                community, series, np.where(dying, 0, late[-1] if steady else late.mean(axis=0)), steady, solution
            )
    return _with_abundance(community, np.full(len(community.populations), np.inf), False)


def settle(community: Community, run: Run, rough: bool = False) -> Equilibrium:
    """The state that the limit reaches from the community's founders. If `rough`, two traits are taken to be normal."""
    community = community.at_time(0.0)
    if community.inherits:
        return _evolving(community, run, 1 if rough and not community.of_plants else MAX_TRAITS)
    return _with_abundance(community, *plant_equilibrium(Year(community), community.start()[0], community.structured))


def burn_in_time(equilibrium: Equilibrium, run: Run) -> int:
    """The time in which the limit forgets a push in abundance and traits, to a twentieth of it."""
    community, own = equilibrium.community, Run(time=LONGEST_BURN_IN, rescale=run.rescale, snapshots=0)
    abundance, means, covariance = community.start()
    sd = np.sqrt(diagonal(covariance))

    def series(push: float) -> Array:
        pushed = community.founded_by(
            [Founders(*each) for each in zip(abundance * (1 + push), means + push * sd, covariance, strict=True)]
        )
        found = records.recorded(pushed, limits.solve(pushed, own, limits.exact_limit(pushed)))
        with np.errstate(all="ignore"):
            relative = np.concatenate([(found.abundance / abundance)[0, ..., None], found.means[0] / sd], axis=-1)
        return np.nan_to_num(relative, posinf=0, neginf=0)

    push = 0.01
    remembered = np.flatnonzero(np.abs(series(push) - series(0.0)).max(axis=(1, 2)) > push / 20)
    return int(np.clip(remembered.max(initial=0) + 1, SHORTEST_BURN_IN, LONGEST_BURN_IN))
