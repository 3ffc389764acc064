"""An invader's chance as a branching process: its founders meet the residents' equilibrium, and never each other.

The chance p that a lineage never dies out is the largest solution of p = 1 - f(1 - p), where f is the probability
generating function of one individual's offspring. Where traits are inherited, p is a function of the breeding value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.optimize import brentq

from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield.equilibrium import Equilibrium
from meanfield.lattice import Axis, Lattice, first_axis
from meanfield.plants import Year
from meanfield.selection import Phenotypes

MAX_KINDS = 4096
MAX_NODES = 6000
SETTLED = 1e-3  # the relative change on refining and widening the lattice


@dataclass(frozen=True)
class Prediction:
    chance: float  # that one founder's line lasts for ever
    growth_factor: float  # of the founders, per unit of time

    def probability(self, founders: int) -> float:
        return 1 - (1 - self.chance) ** founders


def _plants(community: Community, run: Run, residents: Equilibrium | None, goal: float | None) -> Prediction:
    year, abundance = Year(community), np.r_[residents.abundance if residents else [], 0]
    germination, stays = year.germination[-1], (1 - year.germination[-1]) * year.survival[-1]
    kinds, factor = year.kinds[-1], float(year.growth_factors(abundance)[-1])
    seeds, shares = kinds.seeds(year.germination * abundance), kinds.shares
    if seeds.size > MAX_KINDS:  # pool neighbours, keeping their mean
        order, first = np.argsort(seeds), np.arange(0, seeds.size, math.ceil(seeds.size / MAX_KINDS))
        pooled = np.add.reduceat(shares[order], first)
        seeds, shares = np.add.reduceat((seeds * shares)[order], first) / pooled, pooled
    if (variation := community.species[-1].fecundity.variation) is not None:
        values, weights = variation.nodes(1 / 16)
        seeds, shares = np.outer(seeds, values / (weights @ values)).ravel(), np.outer(shares, weights).ravel()

    def excess(p: float) -> float:
        return stays - germination * float(shares @ np.expm1(-seeds * p)) / p - 1

    if excess(1.0) >= 0:
        return Prediction(1.0, factor)
    return Prediction(brentq(excess, 1e-13, 1, xtol=1e-15) if excess(1e-13) > 0 else 0.0, factor)


def _crowding(community: Community, residents: Equilibrium | None, traits: Array) -> Array | float:
    """What the last species feels at these phenotypes."""
    if residents is None or not community.trait_kernel:
        return 0.0 if residents is None else float(community.strength[-1, :-1] @ residents.abundance)
    from scipy.interpolate import CubicSpline

    kernel = community.kernel_variance()[-1, :-1]
    spread = kernel + community.each("environmental_variance")[:-1]
    count = min(20_000, 4 + math.ceil(20 * np.ptp(traits) / math.sqrt(spread.min())))
    points, felt = np.linspace(traits.min() - 1e-6, traits.max() + 1e-6, count), np.zeros(count)
    for j, (nodes, masses) in enumerate(residents.distributions):
        peak, held = community.strength[-1, j] * math.sqrt(kernel[j] / spread[j]), masses > 1e-12 * masses.sum()
        for node, mass in zip(nodes[held], masses[held], strict=True):
            felt += peak * mass * np.exp(-((points - node) ** 2) / (2 * spread[j]))
    return CubicSpline(points, felt)(traits)


def _on_lattice(community: Community, run: Run, residents: Equilibrium | None, axis: Axis) -> Prediction:
    """Newton's method from p = 1, which falls monotonically to the largest solution."""
    invader, count = community.species[-1], len(community.species)
    lattice = Lattice(community.only([count - 1]).founded_by([replace(invader.founders, abundance=1.0)]), [axis])
    detail = math.sqrt(community.kernel_variance()[-1].min()) if community.trait_kernel else math.inf
    expressed = Phenotypes(lattice, lambda growth: np.exp(np.minimum(growth / run.rescale, 600)), detail)(0, 0.0)
    means = np.exp(
        np.clip((expressed.growth - _crowding(community, residents, expressed.traits)) / run.rescale, -300, 40)
    )
    # A negative binomial brood has f(1 - u) = (1 + odds u)**(-mean / odds); Poisson is the limit of small odds.
    odds = np.maximum((invader.offspring_variance or 0.0) / means - 1, 1e-12)
    mutation = lattice.mutation(1 / run.rescale)
    mutation = sparse.diags_array(1 / mutation.sum(axis=1)) @ mutation
    chance, entries = np.ones(lattice.nodes.size), mutation.tocoo()
    reach = int(np.abs(entries.row - entries.col).max())
    for _ in range(200):
        young = (mutation @ chance)[:, None]
        log_fails = -means / odds * np.log1p(odds * young)
        lasts = -(expressed.weights * np.expm1(log_fails)).sum(axis=1)
        slope = (expressed.weights * np.exp(log_fails) * means / (1 + odds * young)).sum(axis=1)
        bands = np.zeros((2 * reach + 1, chance.size))
        bands[reach + entries.row - entries.col, entries.col] = -slope[entries.row] * entries.data
        bands[reach] += 1 + 1e-13
        step = solve_banded((reach, reach), bands, lasts - chance)
        chance = np.clip(chance + step, 0, 1)
        if np.abs(step).max() < 1e-12:
            break
    found = float(lattice.start @ chance)
    return Prediction(
        found * (found > 1e-11), float(lattice.start @ (expressed.weights * means).sum(axis=1)) ** run.rescale
    )


def _generations(community: Community, run: Run, residents: Equilibrium | None, goal: float | None) -> Prediction:
    invader = community.species[-1]
    axis = first_axis(invader, 100.0)
    if axis.spacing and invader.mutation_variance and goal is not None:
        beyond = goal - axis.centre
        axis = replace(axis, below=axis.below + max(-beyond, 0), above=axis.above + max(beyond, 0))
    axis = replace(axis, spacing=4 * axis.spacing)
    found = _on_lattice(community, run, residents, axis)
    while axis.spacing and axis.size < MAX_NODES:
        axis = Axis(axis.centre, axis.spacing / 2, 1.25 * axis.below, 1.25 * axis.above)
        coarse, found = found, _on_lattice(community, run, residents, axis)
        if abs(found.chance - coarse.chance) <= SETTLED * found.chance:
            break
    return found


_PREDICT: dict[str, Callable[..., Prediction]] = {"annual-plant": _plants, "generations": _generations}


def predict(
    community: Community, run: Run, residents: Equilibrium | None, goal: float | None = None
) -> Prediction | None:
    """For the last species; None if rates change in time. `goal` is a trait that the invader is known to evolve to."""
    if community.changes_in_time:
        return None
    return _PREDICT[community.life_cycle](community, run, residents, goal)
