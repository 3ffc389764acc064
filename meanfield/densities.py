"""The limits that keep the whole distribution of breeding values.

map      one generation multiplies each breeding value's mass by its mean brood, then mates, mutates and disperses
density  generations: du/dt = m u + (mu / 2) u''; birth-death: eq. 14 of Wickman, Koffel & Klausmeier (2023)
spde     the first of those, plus sqrt(v u) times space-time white noise (Week et al. 2020, eq. 44)

Each is solved again on a better lattice for as long as the last one proves too short or too coarse.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.special import exprel

from ibm.model import records, schedule
from ibm.model.community import Community
from ibm.model.errors import InputWarning, RunError
from ibm.model.formula import Array
from ibm.model.records import Moments
from ibm.model.schema import Run
from meanfield import noise
from meanfield.averages import pieces, time_breaks
from meanfield.lattice import MAX_NODES, Grid, Lattice
from meanfield.matrices import diagonal
from meanfield.moments import check_levels
from meanfield.profiles import with_profiles
from meanfield.selection import Broods, Change, Malthusian, Seeds
from meanfield.survey import Outgrown, Survey, first_grid

# By the number of traits:
STEP_ERROR = {1: 1e-6, 2: 3e-5}  # the share of a species that one step of `density` may misplace
LATTICE_ERROR = {1: 2e-4, 2: 3e-3}  # relative, in the summaries
REFINED_NODES = {1: 10_000, 2: 40_000}  # per population, past which that error is not pursued
NOISY_NODES_PER_SD = 8
MAX_ATTEMPTS = 16

Held = tuple[Array, Array]  # masses, and the levels of resources
Advance = Callable[[Held, float, float], Held]  # from one time to another
Stepper = Callable[[Lattice, Run, Survey], Advance]


@dataclass(frozen=True)
class Solution:
    data: xr.Dataset
    lattice: Lattice
    masses: Array  # at the end
    survey: Survey
    outgrown: float | None = None  # the time at which the attempt was given up


def _generations(lattice: Lattice, run: Run, survey: Survey) -> Advance:
    broods = (Seeds if lattice.community.of_plants else Broods)(lattice, run.rescale)
    dispersal = lattice.dispersal(run.rescale)

    def advance(held: Held, start: float, end: float) -> Held:
        masses = held[0]
        for step in range(round(start * run.rescale), round(end * run.rescale)):
            t = step / run.rescale
            masses = dispersal @ lattice.young(masses * broods(masses, t), 1 / run.rescale) + broods.dormant(t) * masses
            survey.watch_edges(masses, t)
        return masses, held[1]

    return advance


def _grown(held: Held, change: Change, dt: float) -> Held:
    exponent = np.minimum((change.growth - change.crowding) * dt, 50)
    masses = held[0] * np.exp(exponent)
    return masses if change.inflow is None else masses + change.inflow * dt * exprel(exponent), held[
        1
    ] + change.supply * dt


def _flow(rates: Malthusian, held: Held, t: float, dt: float) -> tuple[Held, Change]:
    """One exponential midpoint step, and the rates that it used. Only with births can too long a step go negative."""

    def diffused(held: Held) -> Held:
        return held if rates.community.continuous else (rates.lattice.mutate(held[0], dt / 2), held[1])

    held = diffused(held)
    change = rates.netted(*_grown(held, rates.netted(*held, t + dt / 4), dt / 2), t + dt / 2)
    return diffused(_grown(held, change, dt)), change


def _continuous(lattice: Lattice, run: Run, survey: Survey) -> Advance:
    rates, halvings, allowed = Malthusian(lattice), 3, STEP_ERROR[len(lattice.traits)]

    def by_species(masses: Array) -> Array:
        return lattice.total(masses).reshape(len(lattice.grids), -1).sum(axis=1)

    def advance(held: Held, start: float, end: float) -> Held:
        """Halve or double the step by comparing one step with two of half its length."""
        nonlocal halvings
        done = 0.0
        while done < 1:
            t, dt = start + done * (end - start), (end - start) / 2**halvings
            whole = _flow(rates, held, t, dt)[0]
            halves = _flow(rates, _flow(rates, held, t, dt / 2)[0], t + dt / 2, dt / 2)[0]
            apart = np.r_[by_species(np.abs(whole[0] - halves[0])), np.abs(whole[1] - halves[1])]
            sizes = np.r_[by_species(halves[0]), np.abs(halves[1]) + 1e-3 * np.abs(halves[1]).max(initial=0)]
            error = np.max(apart / np.maximum(sizes, 1e-280)) / 3
            if np.any(halves[0] < -1e-30 * halves[0].max()):
                error = np.inf
            if not error <= allowed and (halvings < 30 or by_species(held[0]).all()):  # from nothing, no step is small
                if halvings >= 40:
                    raise RunError(f"The density changes without bound near t = {t:g}. Check the rates' formulas.")
                halvings += 1
                continue
            held, done, survey.last_step = (np.maximum(halves[0], 0), halves[1]), done + 0.5**halvings, dt
            survey.watch_edges(held[0], t)
            if error < allowed / 10 and halvings and (done * 2**halvings) % 2 == 0:
                halvings -= 1
        return held

    return advance


def _noisy(lattice: Lattice, run: Run, survey: Survey) -> Advance:
    rates, rng = Malthusian(lattice), noise.generator(run)
    intensity = noise.intensity(lattice.community, run)[lattice.owner, None]

    def flow(held: Held, t: float, dt: float) -> tuple[Held, float]:
        (after, levels), change = _flow(rates, held, t, dt)
        survey.watch_edges(after, t)
        squares = np.maximum(np.maximum(change.growth - change.crowding, -1e3) ** 2, change.crowding**2)
        mean_square = lattice.total((after * squares).sum(axis=1)) / np.maximum(
            lattice.total(after.sum(axis=1)), 1e-280
        )
        return (after, levels), float(np.sqrt(mean_square.max()))

    def shake(held: Held, dt: float) -> Held:
        return noise.feller_step(rng, held[0], intensity * dt), held[1]

    fastest = flow((lattice.start[:, None], lattice.community.levels()), 0.0, 1e-9 * run.time)[1]

    def advance(held: Held, start: float, end: float) -> Held:
        nonlocal fastest
        held, fastest = noise.alternate(held, start, end, flow, shake, fastest)
        return held

    return advance


def _attempt(community: Community, run: Run, grids: list[Grid], stepper: Stepper) -> Solution:
    lattice, replicates = Lattice(community, grids), run.replicates if stepper is _noisy else 1
    if lattice.size * replicates > 20 * MAX_NODES:
        raise RunError(f"The spde limit would hold {lattice.size:,} nodes for each replicate. Use fewer of them.")
    survey = Survey(lattice, run.time, stepper is _noisy)
    times = schedule.record_times(run, replicates * len(community.populations))
    snapshots, profiles = schedule.snapshot_records(run, times), list[list[Array]]()
    held, advance = (
        (np.repeat(lattice.start[:, None], replicates, axis=1), community.levels()),
        stepper(lattice, run, survey),
    )
    breaks = np.zeros(0) if stepper is _generations else time_breaks(community, run.time)
    first = vars(lattice.moments(*held))
    rows = {name: np.full((replicates, times.size, *values.shape[1:]), np.nan) for name, values in first.items()}

    def dataset() -> xr.Dataset:
        check_levels(community, rows["levels"][0])
        rows["abundance"][:, 0], rows["means"][:, 0], rows["covariance"][:, 0] = community.start()
        return with_profiles(
            community, records.trajectories(community, times, Moments(**rows)), times[snapshots], profiles
        )

    for k, time in enumerate(times):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for piece in pieces(times[k - 1], time, breaks) if k else ():
                    held = advance(held, *piece)
        except Outgrown as outgrown:
            return Solution(dataset(), lattice, held[0], survey, outgrown.args[0])
        except RunError as error:
            error.partial = dataset()
            raise
        for name, values in vars(lattice.moments(*held)).items():
            rows[name][:, k] = values
        if stepper is not _noisy:
            survey.watch_detail(held[0], diagonal(rows["covariance"][0, k]), time)
        if k in snapshots:
            profiles.append(lattice.profiles(held[0]))
    return Solution(dataset(), lattice, held[0], survey)


def _adapted(community: Community, run: Run, stepper: Stepper, grids: list[Grid] | None = None) -> Solution:
    grids = grids or [first_grid(community, s, run.time) for s in range(len(community.names))]
    reached, steps = [-np.inf, -np.inf], []
    for _ in range(MAX_ATTEMPTS):
        solution = _attempt(community, run, grids, stepper)
        if (better := solution.survey.better_grids()) == grids:
            return solution
        if solution.outgrown:
            reached.append(solution.outgrown)
            steps.append(solution.survey.last_step)
            stalled = len(steps) > 4 and reached[-4] <= solution.outgrown < 1.05 * reached[-4]  # more room buys no time
            if stalled or (
                len(steps) > 3 and steps[0] >= 16 * steps[-1] and not community.continuous
            ):  # or it speeds up
                break
        grids = better
    error = RunError(
        f"The trait density runs away near t = {solution.outgrown or run.time:.3g}. Check for selection without "
        "bound, or shorten the time."
    )
    error.partial = solution.data
    raise error


def _checked(community: Community, run: Run, stepper: Stepper) -> Solution:
    """Mutation between nodes is right to second order, so a coarser lattice tells the error of the one in use.

    That error matters where a population descends from the far tail of its founders.
    """
    solution, traits = _adapted(community, run, stepper), len(community.traits)
    if not community.each("birth_noise").any():
        return solution

    def spaced(factor: float) -> list[Grid]:
        return [tuple(replace(axis, spacing=axis.spacing * factor) for axis in grid) for grid in solution.lattice.grids]

    fine, coarse = (
        records.recorded(community, each.data) for each in (solution, _attempt(community, run, spaced(1.5), stepper))
    )
    variance = diagonal(fine.covariance).max(axis=1)
    with np.errstate(all="ignore"):
        gaps = (
            (fine.abundance - coarse.abundance) / fine.abundance.max(axis=1),
            (fine.means - coarse.means) / variance**0.5,
        )
        error = max(
            np.abs(np.nan_to_num(gap, posinf=0, neginf=0)).max()
            for gap in (*gaps, diagonal(fine.covariance - coarse.covariance) / variance)
        )
    affordable = (solution.lattice.size / REFINED_NODES[traits] / len(community.populations)) ** (1 / traits)
    factor = max((1.25 * LATTICE_ERROR[traits] / max(error, 1e-30)) ** 0.5, 1 / 8, affordable)
    if (left := error / 1.25 * min(factor, 1) ** 2) > 10 * LATTICE_ERROR[traits]:
        warnings.warn(
            f"The trait density is too intricate to resolve well: its error may be {left:.1%}.", InputWarning, 2
        )
    return solution if factor > 0.8 else _adapted(community, run, stepper, spaced(factor))


def exact_solution(community: Community, run: Run) -> Solution:
    """The limit that size leads to, with its final distributions, and without the check that early tails need."""
    return _adapted(community, run, _continuous if community.continuous else _generations)


def solve_map(community: Community, run: Run) -> xr.Dataset:
    schedule.record_steps(community, run, schedule.record_times(run, len(community.populations)))
    return _checked(community, run, _generations).data


def solve_density(community: Community, run: Run) -> xr.Dataset:
    return _checked(community, run, _continuous).data


def solve_spde(community: Community, run: Run, refinement: float = 1.0) -> xr.Dataset:
    """Starts from the lattice that suits `density`, coarsened, since the noise has no smooth detail to resolve."""
    smooth, grids = _adapted(community, run, _continuous), []
    for s, (grid, variances) in enumerate(zip(smooth.lattice.grids, smooth.survey.narrowest, strict=True)):
        measured = any(own.founders.values for own in community.classes_of(s))
        wanted = np.where(np.isfinite(variances) & (not measured), np.sqrt(variances) / NOISY_NODES_PER_SD, 0)
        grids.append(
            tuple(
                replace(a, spacing=a.spacing and max(a.spacing, w) / refinement)
                for a, w in zip(grid, wanted, strict=True)
            )
        )
    return _adapted(community, run, _noisy, grids).data
