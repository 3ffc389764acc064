"""The limits of the generations life cycle that keep the whole distribution of breeding values.

map      one generation multiplies each breeding value's mass by its mean brood, and then mutates
density  du/dt = m u + (mu / 2) u''
spde     the same, plus sqrt(v u) times space-time white noise (Week et al. 2020, eq. 44)

Each is solved again on a better lattice for as long as the last one proves too short or too coarse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ibm.model import schedule
from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield import noise
from meanfield.lattice import EDGE_SHARE, MAX_NODES, Axis, Lattice, Outgrown, Survey, first_axis
from meanfield.profiles import with_profiles
from meanfield.selection import Broods, Malthusian

STEP_ERROR = 1e-6  # the share of a species that one step of `density` may misplace
LATTICE_ERROR = 2e-4  # relative, in the summaries
REFINED_NODES = 10_000  # per species, past which that error is not pursued
NOISY_NODES_PER_SD = 8
MAX_ATTEMPTS = 16

Advance = Callable[[Array, float, float], Array]  # masses from one time to another
Stepper = Callable[[Lattice, Run, Survey], Advance]


@dataclass(frozen=True)
class Solution:
    data: xr.Dataset
    lattice: Lattice
    masses: Array  # at the end
    survey: Survey
    outgrown: float | None = None  # the time at which the attempt was given up


def _generations(lattice: Lattice, run: Run, survey: Survey) -> Advance:
    broods = Broods(lattice, run.rescale)

    def advance(masses: Array, start: float, end: float) -> Array:
        for step in range(round(start * run.rescale), round(end * run.rescale)):
            masses = lattice.mutate(masses * broods(masses, step / run.rescale), 1 / run.rescale)
            survey.watch_edges(masses, step / run.rescale)
        return masses

    return advance


def _flow(rates: Malthusian, masses: Array, t: float, dt: float) -> tuple[Array, Array, Array]:
    """One second-order step that cannot turn a mass negative. Also returns the growth and crowding that it used."""
    masses, growth = rates.lattice.mutate(masses, dt / 2), rates.growth(t + dt / 2)
    rates.phenotypes.check(masses)
    crowding = rates.crowding(masses * np.exp(np.minimum((growth - rates.crowding(masses)) * dt / 2, 50)))
    return rates.lattice.mutate(masses * np.exp(np.minimum((growth - crowding) * dt, 50)), dt / 2), growth, crowding


def _continuous(lattice: Lattice, run: Run, survey: Survey) -> Advance:
    rates, halvings = Malthusian(lattice), 3

    def advance(masses: Array, start: float, end: float) -> Array:
        """Halve or double the step by comparing one step with two of half its length."""
        nonlocal halvings
        done = 0.0
        while done < 1:
            t, dt = start + done * (end - start), (end - start) / 2**halvings
            whole = _flow(rates, masses, t, dt)[0]
            halves = _flow(rates, _flow(rates, masses, t, dt / 2)[0], t + dt / 2, dt / 2)[0]
            error = np.max(lattice.total(np.abs(whole - halves)) / np.maximum(lattice.total(halves), 1e-280)) / 3
            if not error <= STEP_ERROR:
                if halvings >= 40:
                    raise RunError(f"The density changes without bound near t = {t:g}. Check the growth formula.")
                halvings += 1
                continue
            masses, done, survey.last_step = halves, done + 0.5**halvings, dt
            survey.watch_edges(masses, t)
            if error < STEP_ERROR / 10 and halvings and (done * 2**halvings) % 2 == 0:
                halvings -= 1
        return masses

    return advance


def _noisy(lattice: Lattice, run: Run, survey: Survey) -> Advance:
    rates, rng = Malthusian(lattice), noise.generator(run)
    intensity = noise.intensity(lattice.community, run)[lattice.owner, None]

    def flow(masses: Array, t: float, dt: float) -> tuple[Array, float]:
        after, growth, crowding = _flow(rates, masses, t, dt)
        survey.watch_edges(after, t)
        squares = np.maximum(np.maximum(growth - crowding, -1e3) ** 2, crowding**2)
        mean_square = lattice.total((after * squares).sum(axis=1)) / np.maximum(
            lattice.total(after.sum(axis=1)), 1e-280
        )
        return after, float(np.sqrt(mean_square.max()))

    def shake(masses: Array, dt: float) -> Array:
        return noise.feller_step(rng, masses, intensity * dt)

    fastest = flow(lattice.start[:, None], 0.0, 1e-9 * run.time)[1]

    def advance(masses: Array, start: float, end: float) -> Array:
        nonlocal fastest
        masses, fastest = noise.alternate(masses, start, end, flow, shake, fastest)
        return masses

    return advance


def _attempt(community: Community, run: Run, axes: list[Axis], stepper: Stepper) -> Solution:
    lattice, replicates = Lattice(community, axes), run.replicates if stepper is _noisy else 1
    if lattice.nodes.size * replicates > 20 * MAX_NODES:
        raise RunError(f"The spde limit would hold {lattice.nodes.size:,} nodes for each replicate. Use fewer of them.")
    survey = Survey(lattice, run.time, 1e-7 if stepper is _noisy else EDGE_SHARE)
    times = schedule.record_times(run, replicates * len(axes))
    snapshots = schedule.snapshot_records(run, times)
    masses, advance = np.repeat(lattice.start[:, None], replicates, axis=1), stepper(lattice, run, survey)
    rows, profiles = np.full((times.size, len(schedule.SUMMARIES), len(axes), replicates), np.nan), list[list[Array]]()

    def dataset() -> xr.Dataset:
        columns = dict(zip(schedule.SUMMARIES, rows.transpose(1, 3, 0, 2), strict=True))
        return with_profiles(schedule.trajectories(community, times, columns), times[snapshots], profiles)

    for k, time in enumerate(times):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                masses = advance(masses, times[k - 1], time) if k else masses
        except Outgrown as outgrown:
            return Solution(dataset(), lattice, masses, survey, outgrown.args[0])
        except RunError as error:
            error.partial = dataset()
            raise
        rows[k] = lattice.summaries(masses)
        if stepper is not _noisy:
            survey.watch_detail(masses, rows[k, 2, :, 0], time)
        if k in snapshots:
            profiles.append(lattice.profiles(masses))
    rows[0, :3] = community.start()[..., None]
    return Solution(dataset(), lattice, masses, survey)


def _adapted(community: Community, run: Run, stepper: Stepper, axes: list[Axis] | None = None) -> Solution:
    axes = axes or [first_axis(population, run.time) for population in community.species]
    reached, steps = [-np.inf, -np.inf], []
    for _ in range(MAX_ATTEMPTS):
        solution = _attempt(community, run, axes, stepper)
        if (better := solution.survey.better_axes()) == axes:
            return solution
        if solution.outgrown:
            if reached[-2] <= solution.outgrown < 1.05 * reached[-2]:  # more room buys no more time
                break
            reached.append(solution.outgrown)
            steps.append(solution.survey.last_step)
            if len(steps) > 3 and steps[0] >= 16 * steps[-1]:  # the farther it goes, the faster
                break
        axes = better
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
    solution = _adapted(community, run, stepper)
    if not community.each("mutation_variance").any():
        return solution

    def spaced(factor: float) -> list[Axis]:
        return [replace(axis, spacing=axis.spacing * factor) for axis in solution.lattice.axes]

    fine, coarse = solution.data, _attempt(community, run, spaced(1.5), stepper).data
    variance = fine.variance.max("time")
    scales = {"abundance": fine.abundance.max("time"), "mean": variance**0.5, "variance": variance}
    with np.errstate(all="ignore"):
        error = max(float((abs(fine[k] - coarse[k]) / scale).fillna(0).max()) for k, scale in scales.items()) / 1.25
    factor = max(
        (LATTICE_ERROR / max(error, 1e-30)) ** 0.5,
        1 / 8,
        solution.lattice.nodes.size / REFINED_NODES / len(community.species),
    )
    return solution if factor > 0.8 else _adapted(community, run, stepper, spaced(factor))


def map_solution(community: Community, run: Run) -> Solution:
    """The map with its final distributions, without the check that early tails need."""
    return _adapted(community, run, _generations)


def solve_map(community: Community, run: Run) -> xr.Dataset:
    schedule.record_steps(run, schedule.record_times(run, len(community.species)))
    return _checked(community, run, _generations).data


def solve_density(community: Community, run: Run) -> xr.Dataset:
    return _checked(community, run, _continuous).data


def solve_spde(community: Community, run: Run, refinement: float = 1.0) -> xr.Dataset:
    """Starts from the lattice that suits `density`, coarsened, since the noise has no smooth detail to resolve."""
    smooth = _adapted(community, run, _continuous)
    axes = []
    for axis, variance, population in zip(smooth.lattice.axes, smooth.survey.narrowest, community.species, strict=True):
        spacing = max(axis.spacing, np.sqrt(variance) / NOISY_NODES_PER_SD) if np.isfinite(variance) else axis.spacing
        keep = axis.spacing == 0 or population.founders.values
        axes.append(replace(axis, spacing=float(axis.spacing if keep else spacing) / refinement))
    return _adapted(community, run, _noisy, axes).data
