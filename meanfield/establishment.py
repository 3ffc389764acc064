"""An invader's chance as a branching process: its founders meet the residents' equilibrium, and never each other.

The chance p that a line never dies out depends on its first member's class and breeding value. It is the largest
solution of an equation F(p) = 0, to which Newton's method falls monotonically from p = 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, spsolve

from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield.equilibrium import Equilibrium
from meanfield.lattice import MAX_TRAITS, Axis, Grid, Lattice
from meanfield.limits import on_lattice
from meanfield.plants import Year
from meanfield.selection import Broods, Malthusian
from meanfield.survey import first_grid

MAX_KINDS = 4096
MAX_NODES = 5000
SETTLED = 1e-3  # the relative change on refining and widening the lattice
Equation = Callable[[Array], tuple[Array, Any]]  # F and its Jacobian


@dataclass(frozen=True)
class Prediction:
    chance: float  # that one founder's line lasts for ever
    growth_factor: float  # per unit of time, of invaders with the founders' traits

    def probability(self, founders: int) -> float:
        return 1 - (1 - self.chance) ** founders


def _solution(matrix: sparse.csr_array, right: Array) -> Array:
    """Iteration is tried first on large systems, whose factors fill in badly with two traits."""
    if matrix.nnz > 100_000:
        with np.errstate(all="ignore"):
            found, failed = bicgstab(
                matrix, right, rtol=1e-8, atol=1e-16, maxiter=500, M=sparse.diags_array(1 / matrix.diagonal())
            )
        if not failed and np.isfinite(found).all():
            return np.asarray(found)
    return np.asarray(spsolve(matrix.tocsc(), right))


def _solved(equation: Equation, start: Array, classes: int) -> tuple[float, float]:
    """The chance of a founder drawn from `start`, and the leading eigenvalue of F's slope at 0 for such founders."""
    chance, lean = np.ones(start.size), 1e-13 * sparse.eye_array(start.size)
    for _ in range(200):
        value, slope = equation(chance)
        step = _solution(sparse.csr_array(lean - slope), value)
        chance = np.clip(chance + step, 0, 1)
        if np.abs(step).max() < 1e-12:
            break
    found, traits = float(start @ chance / start.sum()), start.reshape(classes, -1).sum(axis=0) / start.sum()
    between = np.kron(np.eye(classes), traits) @ (
        equation(0 * chance)[1] @ np.kron(np.eye(classes), np.ones((traits.size, 1)))
    )
    return found * (found > 1e-11), float(np.linalg.eigvals(between).real.max())


def _seeds(year: Year, community: Community, g: int, abundance: Array) -> tuple[Array, Array]:
    """The mean seeds of kinds of germinant, and their shares."""
    seeds, shares = year.kinds[g].seeds(year.germination * abundance), year.kinds[g].shares
    if seeds.size > MAX_KINDS:  # pool neighbours, keeping their mean
        order, first = np.argsort(seeds), np.arange(0, seeds.size, math.ceil(seeds.size / MAX_KINDS))
        pooled = np.add.reduceat(shares[order], first)
        seeds, shares = np.add.reduceat((seeds * shares)[order], first) / pooled, pooled
    if (variation := community.populations[g].fecundity.variation) is None:
        return seeds, shares
    values, weights = variation.nodes(1 / 16)
    return np.outer(seeds, values / (weights @ values)).ravel(), np.outer(shares, weights).ravel()


def _plants(community: Community) -> Prediction:
    year, classes, abundance = Year(community), len(community.classes), community.start()[0]
    start, abundance[-classes:] = abundance[-classes:].copy(), 0
    germination, dying = year.germination[-classes:], (1 - (1 - year.germination) * year.survival)[-classes:]
    kinds, landing = (
        [_seeds(year, community, g, abundance) for g in range(-classes, 0)],
        community.dispersal()[-classes:],
    )

    def equation(chance: Array) -> tuple[Array, Any]:
        each = list(zip(kinds, landing @ chance, strict=True))
        lasts = germination * [-shares @ np.expm1(-seeds * p) for (seeds, shares), p in each]
        slope = germination * [shares @ (seeds * np.exp(-seeds * p)) for (seeds, shares), p in each]
        return lasts - dying * chance, slope[:, None] * landing - np.diag(dying)

    chance, rate = _solved(equation, start, classes)
    return Prediction(chance, 1 + rate)


def _to_young(step: sparse.csr_array, first: int) -> sparse.csr_array:
    """The matrix that averages over the young of each of the invader's nodes, none of whom is lost at an edge."""
    own = step.T.tocsr()[first:, first:]
    return sparse.diags_array(1 / own.sum(axis=1)) @ own


def _generations(lattice: Lattice, masses: Array, mine: range, run: Run) -> Equation:
    broods, first = Broods(lattice, run.rescale), lattice.first[mine[0]]
    crowding, kinds = broods.crowding(masses), []
    for g in mine:
        own = lattice.community.populations[g]
        expressed = broods.phenotypes(g, own.growth, 0.0)
        felt = (
            broods.reader(g, [each.reshape(-1, 1) for each in expressed.traits], np.ones((expressed.values.size, 1)))
            @ crowding
        )
        means = np.exp(np.clip((expressed.values - felt.reshape(expressed.values.shape)) / run.rescale, -300, 40))
        # A negative binomial brood has f(1 - u) = (1 + odds u)**(-mean / odds); Poisson is the limit of small odds.
        kinds.append((expressed.weights, means, np.maximum((own.offspring_variance or 0.0) / means - 1, 1e-12)))
    to_young = _to_young(lattice.dispersal(run.rescale) @ lattice.mutation(1 / run.rescale), first)

    def equation(chance: Array) -> tuple[Array, Any]:
        lasts, slopes = [], []
        for (weights, means, odds), young in zip(kinds, (to_young @ chance).reshape(len(mine), -1, 1), strict=True):
            log_fails = -means / odds * np.log1p(odds * young)
            lasts.append(-(weights * np.expm1(log_fails)).sum(axis=1))
            slopes.append((weights * np.exp(log_fails) * means / (1 + odds * young)).sum(axis=1))
        return np.concatenate(lasts) - chance, sparse.diags_array(np.concatenate(slopes)) @ to_young - sparse.eye_array(
            chance.size
        )

    return equation


def _birth_death(lattice: Lattice, masses: Array, mine: range, run: Run) -> Equation:
    """A birth saves a line with the newborn's chance, if the parent's own fails: F = (1 - p) B p + moves - losses."""
    community, rates, first = lattice.community, Malthusian(lattice), lattice.first[mine[0]]
    levels, size = community.levels(), (lattice.size - first) // len(mine)
    change, to_young = rates(masses, levels, 0.0), _to_young(lattice.mutation(1.0), first)
    blocks = {kind: [[sparse.csr_array((size, size)) for _ in mine] for _ in mine] for kind in ("birth", "move")}
    for each in (each for each in community.processes if each.source in mine and each.kind in blocks):
        block, source = sparse.diags_array(rates.of(each, 0.0, levels)[:, 0]), each.source - mine[0]
        if each.kind == "birth":
            settles = rates.at_nodes(each.target, community.populations[each.target].establishment, 0.0, levels)[:, 0]
            own = slice(source * size, (source + 1) * size)
            block = block @ to_young[own, own] @ sparse.diags_array(settles)
        blocks[each.kind][source][each.target - mine[0]] = block
    births, moves = (sparse.block_array(rows, format="csr") for rows in blocks.values())
    linear = moves + sparse.diags_array((change.growth - change.crowding)[first:, 0])

    def equation(chance: Array) -> tuple[Array, Any]:
        saved = births @ chance
        return (1 - chance) * saved + linear @ chance, sparse.diags_array(1 - chance) @ births - sparse.diags_array(
            saved
        ) + linear

    return equation


def _on_grid(community: Community, run: Run, residents: Equilibrium | None, grid: Grid) -> Prediction:
    lattice = Lattice(community, [*(residents.grids if residents else ()), grid])
    mine = range(len(community.populations))[-len(community.classes) :]
    first, masses = lattice.first[mine[0]], np.zeros((lattice.size, 1))
    masses[:first] = residents.masses if residents else 0
    equation = (_birth_death if community.continuous else _generations)(lattice, masses, mine, run)
    chance, rate = _solved(equation, lattice.start[first:], len(mine))
    return Prediction(chance, math.exp(min(rate, 700)) if community.continuous else (1 + rate) ** run.rescale)


def predict(
    community: Community, run: Run, residents: Equilibrium | None, goal: Array | None = None
) -> Prediction | None:
    """For the last species, in a community founded at the residents' equilibrium. `goal` is where it can evolve to.

    None if rates change in time, there are too many traits for a lattice, or the invader is sexual (its lines then
    need each other) or a plant with inherited traits.
    """
    if community.changes_in_time or len(community.traits) > MAX_TRAITS:
        return None
    if not community.inherits:
        return _plants(community)
    if community.of_plants or community.sexual[-1]:
        return None
    community = on_lattice(community)
    grid, classes = first_grid(community, len(community.names) - 1, 100.0), len(community.classes)
    beyond = [0.0 if goal is None else goal[d] - axis.centre for d, axis in enumerate(grid)]
    coarsest = 4 if len(grid) == 1 else 2
    grid = tuple(
        Axis(a.centre, coarsest * a.spacing, a.below + max(-b, 0), a.above + max(b, 0), a.atoms)
        for a, b in zip(grid, beyond, strict=True)
    )
    found = _on_grid(community, run, residents, grid)
    while any(axis.spacing for axis in grid) and classes * math.prod(axis.size for axis in grid) < MAX_NODES:
        grid = tuple(
            replace(a, spacing=a.spacing / 2 ** (1 / len(grid)), below=1.25 * a.below, above=1.25 * a.above)
            for a in grid
        )
        coarse, found = found, _on_grid(community, run, residents, grid)
        if abs(found.chance - coarse.chance) <= SETTLED * found.chance:
            break
    return found
