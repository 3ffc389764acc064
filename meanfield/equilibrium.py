"""Where the exact limit of a community settles, for any life cycle, with the environment held as it is at t = 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ibm.model.community import Community, Founders
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield import limits
from meanfield.coexistence import plant_equilibrium
from meanfield.densities import map_solution
from meanfield.plants import Year

SETTLED = 1e-4  # the relative change over the second half of a solution
LONGEST = 2048
QUANTILES = 1000
SHORTEST_BURN_IN, LONGEST_BURN_IN = 15, 200


@dataclass(frozen=True)
class Equilibrium:
    """`abundance` is infinite where growth has no bound. Unless `steady`, it is an average over time."""

    abundance: Array
    steady: bool
    founders: list[Founders]  # that start a run there
    distributions: list[tuple[Array, Array]]  # breeding values and the abundance at each

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.abundance).all())


def _at_start(community: Community, abundance: Array, steady: bool) -> Equilibrium:
    founders = [replace(s.founders, abundance=float(n)) for s, n in zip(community.species, abundance, strict=True)]
    return Equilibrium(abundance, steady, founders, [(np.array([f.mean]), np.array([f.abundance])) for f in founders])


def _plants(community: Community, run: Run) -> Equilibrium:
    return _at_start(community, *plant_equilibrium(Year(community), community.start()[0]))


def _founders(abundance: float, nodes: Array, masses: Array) -> Founders:
    if not abundance > 0:
        return Founders(0.0, 0.0, 0.0)
    shares = np.cumsum(masses) / masses.sum()
    values = nodes[np.searchsorted(shares, (np.arange(QUANTILES) + 0.5) / QUANTILES)]
    return Founders(abundance, float(values.mean()), float(values.var()), tuple(values.tolist()))


def _generations(community: Community, run: Run) -> Equilibrium:
    time, found = 32, None
    while time <= LONGEST:
        try:
            solution = map_solution(community, Run(time=time, rescale=run.rescale, snapshots=0))
        except RunError:
            break
        series = solution.data.abundance.values[0]
        late, peak = series[time // 2 :], series.max(axis=0)
        dying = (late[-1] < 1e-9 * peak) & (late[-1] <= late[-2]) | (peak == 0)
        with np.errstate(all="ignore"):  # a fall that slows may turn into a rescue
            dying &= ~(late[-1] / late[-2] > (1 + 1e-3) * late[1] / late[0]) | (time == LONGEST)
        steady = bool(np.all(dying | (np.ptp(late, axis=0) <= SETTLED * late[-1])))
        abundance = np.where(dying, 0, late[-1] if steady else late.mean(axis=0))
        if np.any(late[-1] > 1e30) or (time == LONGEST and np.any((late[-1] > 100 * late[0]) & (late[-1] == peak))):
            found = None
            break
        lattice, masses = solution.lattice, solution.masses[:, 0]
        shapes = [
            (lattice.nodes[k], masses[k] * (n / masses[k].sum() if n > 0 else 0))
            for k, n in zip(lattice.parts, abundance, strict=True)
        ]
        founders = [_founders(float(n), *shape) for n, shape in zip(abundance, shapes, strict=True)]
        found = Equilibrium(abundance, steady, founders, shapes)
        if steady:
            return found
        time *= 2
    return found if found and time > LONGEST else _at_start(community, np.full(len(community.species), np.inf), False)


_SETTLE: dict[str, Callable[[Community, Run], Equilibrium]] = {"annual-plant": _plants, "generations": _generations}


def settle(community: Community, run: Run) -> Equilibrium:
    """The state that the limit reaches from the community's founders."""
    return _SETTLE[community.life_cycle](community.at_time(0.0), run)


def burn_in_time(community: Community, run: Run, equilibrium: Equilibrium) -> int:
    """The time in which the limit forgets a push in abundance and trait, to a twentieth of it."""

    def series(push: float) -> Array:
        founders = [
            Founders(f.abundance * (1 + push), f.mean + push * f.variance**0.5, f.variance)
            for f in equilibrium.founders
        ]
        pushed = community.at_time(0.0).founded_by(founders)
        data = limits.solve(
            pushed, Run(time=LONGEST_BURN_IN, rescale=run.rescale, snapshots=0), limits.exact_limit(pushed)
        )
        abundance, mean, variance = (data[name].values[0] for name in ("abundance", "mean", "variance"))
        with np.errstate(all="ignore"):
            relative = np.array([abundance / equilibrium.abundance, mean / np.sqrt(variance[0])])
        return np.nan_to_num(relative, posinf=0, neginf=0)

    push = 0.01
    remembered = np.flatnonzero(np.abs(series(push) - series(0.0)).max(axis=(0, 2)) > push / 20)
    return int(np.clip(remembered.max(initial=0) + 1, SHORTEST_BURN_IN, LONGEST_BURN_IN))
