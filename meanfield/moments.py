"""The limits `moments` and `no-variance`: the moment equations without noise."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.integrate import DOP853, LSODA

from ibm.model import records, schedule
from ibm.model.community import Community
from ibm.model.errors import InputError, RunError
from ibm.model.formula import Array
from ibm.model.records import Moments
from ibm.model.schema import Run
from meanfield import matrices
from meanfield.profiles import normal_profile, with_profiles
from meanfield.tendencies import LOG_LARGEST, State, Tendencies, start_of

LOG_EMPTY = -230.0  # where a class starts that has no founders, and will be filled


class Packing:
    """States as vectors: for each population its log abundance, means and distinct covariances; then the resources."""

    def __init__(self, populations: int, traits: int) -> None:
        self.populations, self.traits, self._upper = populations, traits, np.triu_indices(traits)
        self.width = 1 + traits + self._upper[0].size
        self._places = np.zeros((traits, traits), int)
        self._places[self._upper] = self._places[self._upper[::-1]] = np.arange(1 + traits, self.width)

    def vector(self, state: State) -> Array:
        parts = state.log_abundance[..., None], state.means, state.covariance[..., self._upper[0], self._upper[1]]
        return np.concatenate(
            [np.concatenate(parts, axis=-1).reshape(*state.levels.shape[:-1], -1), state.levels], axis=-1
        )

    def state(self, vector: Array) -> State:
        size = self.populations * self.width
        rows = vector[..., :size].reshape(*vector.shape[:-1], self.populations, self.width)
        return State(rows[..., 0], rows[..., 1 : 1 + self.traits], rows[..., self._places], vector[..., size:])


def jacobian(change: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """By central differences, in one call."""
    ahead, behind = change(point + np.array([np.diag(steps), -np.diag(steps)]).reshape(-1, point.size)).reshape(
        2, point.size, -1
    )
    return (ahead - behind).T / (2 * steps)


def moment_dataset(community: Community, run: Run, times: Array, moments: Moments) -> xr.Dataset:
    """From moments by replicate and time."""
    snapshots, first = (
        schedule.snapshot_records(run, times),
        (moments.abundance, moments.means[..., 0], moments.covariance[..., 0, 0]),
    )
    profiles = [
        [normal_profile(*(each[:, k, g] for each in first)) for g in range(len(community.populations))]
        for k in snapshots
    ]
    return with_profiles(community, records.trajectories(community, times, moments), times[snapshots], profiles)


def runaway(t: float, partial: xr.Dataset) -> RunError:
    error = RunError(
        f"The moment equations run away near t = {t:g}: abundance or variance grows without bound. Under disruptive "
        "selection a normal distribution cannot split; try the density limit."
    )
    error.partial = partial
    return error


def check_levels(community: Community, levels: Array) -> None:
    """`levels` is by time and resource."""
    for k in np.flatnonzero(np.any(levels < -1e-4 * np.fmax.reduce(np.abs(levels), axis=0) - 1e-9, axis=0)):
        raise InputError(
            f"resources[{community.resources[k].name}]",
            "is driven below 0. Make its uptake and its losses vanish with it, for instance as multiples of its level.",
        )


def reached(community: Community) -> np.ndarray:
    """The populations that have founders or immigrants, or that births or moves lead to from those."""
    present = np.array([own.founders.abundance > 0 or bool(own.immigration) for own in community.populations])
    for _ in community.classes[1:]:
        for process in community.processes:
            if process.kind in ("birth", "move"):
                present[process.target] |= present[process.source]
    return present


def _integrate(tendencies: Tendencies, run: Run, times: Array) -> tuple[State, float | None]:
    """States by time, and the time at which they ran away, if they did. Log abundance stays accurate near zero."""
    community, start = tendencies.community, start_of(tendencies.community)
    present, packing = reached(community), Packing(len(community.populations), len(community.traits))
    start = start._replace(
        log_abundance=np.where(present & (community.start()[0] == 0), LOG_EMPTY, start.log_abundance)
    )
    first = packing.vector(start)
    moving = np.r_[np.repeat(present, packing.width), np.ones(start.levels.size)]

    def derivative(t: float, vector: Array) -> Array:
        return packing.vector(tendencies(packing.state(np.clip(np.nan_to_num(vector), -1e60, 1e60)), t)) * moving

    gained, pools = community.each("mutation"), [own.pool or own.founders for own in community.populations]
    variance = matrices.diagonal(start.covariance + np.array([pool.covariance for pool in pools]))
    sd = np.sqrt(
        np.maximum(variance + matrices.diagonal(gained) * times[1], 1e-100 if not tendencies.targets.size else 1e-12)
    )
    floor = 1e-10 * packing.vector(
        State(np.ones(present.size), sd, 1e-3 * matrices.outer(sd, sd), 1e-3 * (1e-3 + start.levels))
    )
    widest = 1e6 * max(1, float((start.covariance + gained * run.time + tendencies.environment).max()))
    longest = run.record_every if community.changes_in_time else np.inf
    method = LSODA if first.size <= 90 or community.structured else DOP853  # LSODA needs a dense Jacobian
    solver = method(derivative, 0, first, run.time, rtol=1e-10, atol=floor, max_step=longest)
    vectors, done, steps = np.full((times.size, first.size), np.nan), 1, 0
    vectors[0] = first
    with np.errstate(all="ignore"):
        while solver.status == "running" and steps < 100_000:
            state, steps = packing.state(solver.y), steps + 1
            if not (state.log_abundance.max() < LOG_LARGEST and state.covariance.max() < widest) or solver.step():
                break
            if (passed := int(np.searchsorted(times, solver.t, side="right"))) > done:
                vectors[done:passed], done, steps = solver.dense_output()(times[done:passed]).T, passed, 0
    return packing.state(vectors), solver.t if done < times.size else None


def solve_moments(community: Community, run: Run) -> xr.Dataset:
    times, tendencies = schedule.record_times(run, len(community.populations)), Tendencies(community)
    tendencies.refine(start_of(community), 0.0)
    refined = True
    while refined:
        states, failed = _integrate(tendencies, run, times)
        solved = int(np.sum(~np.isnan(states.log_abundance[:, 0])))
        checked = np.unique(np.linspace(0, solved - 1, 12).astype(int))
        refined = any([tendencies.refine(State(*(part[k] for part in states)), float(times[k])) for k in checked])
    check_levels(community, states.levels)
    abundance = np.exp(np.minimum(states.log_abundance, LOG_LARGEST)) * reached(community)
    abundance[0], traits = community.start()[0], np.arange(len(community.traits))
    states.covariance[..., traits, traits] = np.maximum(matrices.diagonal(states.covariance), 0)
    moments = Moments(abundance[None], states.means[None], states.covariance[None], np.maximum(states.levels[None], 0))
    data = moment_dataset(community, run, times, moments)
    if failed is not None:
        raise runaway(failed, data)
    return data


def solve_no_variance(community: Community, run: Run) -> xr.Dataset:
    """Classical competition between fixed traits."""
    alike = community.without_variance()
    for s, name in enumerate(alike.names):
        if len({tuple(each.means) for each in alike.origins(s)}) > 1:
            raise InputError(
                "limit", f"no-variance gives {name} one trait, so its classes and immigrants need the same mean."
            )
    return solve_moments(alike, run).drop_vars(["trait", "density", "snapshot"], errors="ignore")
