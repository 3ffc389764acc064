"""The limits `moments`, `fixed-variance` and `no-variance`: the moment equations without noise."""

import functools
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
from meanfield.averages import pieces, time_breaks
from meanfield.profiles import normal_profile, with_profiles
from meanfield.tendencies import LOG_LARGEST, State, Tendencies

LOG_EMPTY = -230.0  # where a population without founders waits until something leads to it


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


def _reached(community: Community, present: np.ndarray, begin: float, end: float) -> np.ndarray:
    """The populations that are present, or that immigration, births or moves lead to between two times."""
    present = present.copy()
    for held in (
        [community.at_time(begin + share * (end - begin)) for share in (0.318, 0.707)]
        if community.changes_in_time
        else [community]
    ):
        present |= [bool(own.immigration) for own in held.populations]
        for _ in community.classes[1:]:
            for process in (each for each in held.processes if each.kind in ("birth", "move")):
                present[process.target] |= present[process.source]
    return present


def _primed(tendencies: Tendencies, state: State, opened: np.ndarray, t: float, instant: float) -> State:
    """Give populations that were empty what flows into them in an instant, so that they have a log abundance."""
    for _ in range(len(tendencies.community.classes) * bool(opened.any())):
        flows = tendencies.rates(state, t + instant).flows
        first = np.log(1e-25 + instant * tendencies.received(flows.rate * np.exp(flows.source.log_abundance), 0))
        state = state._replace(log_abundance=np.where(opened, first, state.log_abundance))
    return state


def _integrate(tendencies: Tendencies, run: Run, times: Array) -> tuple[State, float | None]:
    """States by time, and the time at which they ran away, if they did. Log abundance stays accurate near zero."""
    community, start = tendencies.community, tendencies.start()
    present, packing = community.start()[0] > 0, Packing(len(community.populations), len(community.traits))
    start = start._replace(log_abundance=np.where(present, start.log_abundance, LOG_EMPTY))
    first = packing.vector(start)

    def derivative(begin: float, end: float, moving: Array, elapsed: float, vector: Array) -> Array:
        t = min(max(begin + elapsed, begin + 1e-11 * run.time), end - 1e-11 * run.time)  # on this side of any jump
        return packing.vector(tendencies(packing.state(np.clip(np.nan_to_num(vector), -1e60, 1e60)), t)) * moving

    gained, pools = (
        community.each("mutation") + community.each("segregation"),
        [own.pool or own.founders for own in community.populations],
    )
    variance = matrices.diagonal(start.covariance + np.array([pool.covariance for pool in pools]))
    sd = np.sqrt(
        np.maximum(variance + matrices.diagonal(gained) * times[1], 1e-100 if not tendencies.targets.size else 1e-6)
    )
    floor = 1e-10 * packing.vector(
        State(np.ones(present.size), sd, 1e-3 * matrices.outer(sd, sd), 1e-3 * (1e-3 + start.levels))
    )
    widest = 1e6 * max(1, float((start.covariance + gained * run.time + tendencies.environment).max()))
    longest = run.record_every if community.changes_in_time else np.inf
    method = LSODA if first.size <= 90 or community.structured else DOP853  # LSODA needs a dense Jacobian
    vectors, done, vector = np.full((times.size, first.size), np.nan), 1, first
    vectors[0] = first
    for begin, end in pieces(0.0, run.time, time_breaks(community, run.time)):
        before, present = present, _reached(community, present, begin, end)
        vector = packing.vector(
            _primed(tendencies, packing.state(vector), present & ~before, begin, 1e-9 * (end - begin))
        )
        moving = np.r_[np.repeat(present, packing.width), np.ones(start.levels.size)]
        change, steps = functools.partial(derivative, begin, end, moving), 0
        solver = method(change, 0, vector, end - begin, rtol=1e-10, atol=floor, max_step=longest)
        while solver.status == "running":
            state, steps = packing.state(solver.y), steps + 1
            with np.errstate(all="ignore"):
                bounded = state.log_abundance.max() < LOG_LARGEST and state.covariance.max() < widest
                if not bounded or steps > 100_000 or solver.step():
                    return packing.state(vectors), begin + solver.t
            if (passed := int(np.searchsorted(times - begin, solver.t, side="right"))) > done:
                vectors[done:passed], done, steps = solver.dense_output()(times[done:passed] - begin).T, passed, 0
        vector = solver.y
    return packing.state(vectors), None


def solve_moments(community: Community, run: Run, fixed: bool = False) -> xr.Dataset:
    times, tendencies = schedule.record_times(run, len(community.populations)), Tendencies(community, fixed)
    tendencies.refine(tendencies.start(), 0.0)
    refined = True
    while refined:
        states, failed = _integrate(tendencies, run, times)
        solved = int(np.sum(~np.isnan(states.log_abundance[:, 0])))
        checked = np.unique(np.linspace(0, solved - 1, 12).astype(int))
        refined = any([tendencies.refine(State(*(part[k] for part in states)), float(times[k])) for k in checked])
    check_levels(community, states.levels)
    abundance = np.exp(np.minimum(states.log_abundance, LOG_LARGEST)) * ~np.isclose(
        states.log_abundance, LOG_EMPTY, 0, 1e-9
    )
    abundance[0], traits = community.start()[0], np.arange(len(community.traits))
    if not fixed:
        states.covariance[0] = community.start()[2]
    states.covariance[..., traits, traits] = np.maximum(matrices.diagonal(states.covariance), 0)
    moments = Moments(abundance[None], states.means[None], states.covariance[None], np.maximum(states.levels[None], 0))
    data = moment_dataset(community, run, times, moments)
    if failed is not None:
        raise runaway(failed, data)
    return data
