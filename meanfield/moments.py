"""Abundance N, mean x and variance G of breeding values, taking every trait distribution to be normal.

With m(z) the growth less the crowding, averaged over phenotypes of variance P = G + eta (Week et al. 2020, eq. 46):

    dN = N E[m] dt + sqrt(v N) dW
    dx = G E[m'] dt + sqrt(v G / N) dW
    dG = (mu + G**2 E[m''] - v G / N) dt + G sqrt(2 v / N) dW

where v is the brood variance over the size: 0 for `moments`. Averaging a Gaussian kernel gives their eq. 51, in which
self-competition appears once, as a term of the sum over species.
"""

import numpy as np
import xarray as xr
from scipy.integrate import DOP853, LSODA

from ibm.model import schedule
from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield import noise
from meanfield.averages import GaussianAverages
from meanfield.profiles import normal_profile, with_profiles

PAIRS_AT_ONCE = 2**16  # replicates x species x species, to stay in cache
LOG_LARGEST = 690.0


class Tendencies:
    """The deterministic part of the moment equations, for states with species on the last axis."""

    def __init__(self, community: Community) -> None:
        self.community = community
        self.averages = GaussianAverages([population.growth for population in community.species])
        self.environment = community.each("environmental_variance")
        self.mutation = community.each("mutation_variance")
        self._widths = community.each("niche_width")
        self._peak_area = community.strength * np.sqrt(community.kernel_variance())

    def sd(self, variance: Array) -> Array:
        return np.sqrt(np.maximum(variance, 0) + self.environment)

    def overlaps(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """For each pair: the mean crowding per unit of abundance, b = 1 / (widths + P_i + P_j), and b (x_i - x_j)."""
        spread = self._widths + self.environment + np.maximum(variance, 0)
        b = 1 / (spread[..., :, None] + spread[..., None, :])
        distance = mean[..., :, None] - mean[..., None, :]
        pull = b * distance
        return self._peak_area * np.sqrt(b) * np.exp(-0.5 * pull * distance), b, pull

    def _crowding(self, abundance: Array, mean: Array, variance: Array) -> Array:
        """E[C], E[C'] and E[C''] of the crowding C that each species feels."""
        if not self.community.trait_kernel:
            return np.array([abundance @ self.community.strength.T, 0 * mean, 0 * mean])
        rows = max(1, PAIRS_AT_ONCE // mean.shape[-1] ** 2)
        if mean.ndim > 1 and len(mean) > rows:
            parts = (slice(first, first + rows) for first in range(0, len(mean), rows))
            return np.concatenate([self._crowding(abundance[k], mean[k], variance[k]) for k in parts], axis=1)
        overlap, b, pull = self.overlaps(mean, variance)
        slope = overlap * pull
        return np.array([term @ abundance[..., None] for term in (overlap, -slope, slope * pull - overlap * b)])[..., 0]

    def __call__(self, abundance: Array, mean: Array, variance: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """E[m], G E[m'], G E[m''], and the crowding."""
        sd = self.sd(variance)
        growth, first, second = self.averages(mean, sd, t)
        crowding, slope, curvature = self._crowding(abundance, mean, variance)
        share = variance / np.maximum(sd, 1e-150) ** 2  # Stein's lemma: E[f'] = E[u f] / sd, and likewise for f''
        return growth - crowding, share * sd * first - variance * slope, share * second - variance * curvature, crowding


def _dataset(community: Community, run: Run, times: Array, states: Array) -> xr.Dataset:
    """From states by time, observable, replicate and species."""
    data = schedule.trajectories(
        community, times, dict(zip(schedule.OBSERVABLES, states.transpose(1, 2, 0, 3), strict=True))
    )
    snapshots = schedule.snapshot_records(run, times)
    profiles = [[normal_profile(*states[k, ..., s]) for s in range(states.shape[-1])] for k in snapshots]
    return with_profiles(data, times[snapshots], profiles)


def _runaway(t: float, partial: xr.Dataset) -> RunError:
    error = RunError(
        f"The moment equations run away near t = {t:g}: abundance or variance grows without bound. Under disruptive "
        "selection a normal distribution cannot split; try the density limit."
    )
    error.partial = partial
    return error


def solve_moments(community: Community, run: Run) -> xr.Dataset:
    """Integrates log abundance, so that a species keeps its accuracy when it is all but absent."""
    count = len(community.species)
    times = schedule.record_times(run, count)
    tendencies, (abundance, mean, variance) = Tendencies(community), community.start()
    present = abundance > 0

    def derivative(t: float, state: Array) -> Array:
        log_abundance, mean, variance = np.clip(np.nan_to_num(state), -1e60, 1e60).reshape(3, -1)
        growth, shift, squeeze, _ = tendencies(
            np.exp(np.minimum(log_abundance, LOG_LARGEST)) * present, mean, variance, t
        )
        return (np.array([growth, shift, tendencies.mutation + variance * squeeze]) * present).ravel()

    start = np.concatenate([np.log(np.where(present, abundance, 1)), mean, variance])
    scale = np.maximum(variance + tendencies.mutation * times[1], 1e-100)
    floor = 1e-10 * np.concatenate([np.ones(count), np.sqrt(scale), 1e-3 * scale])
    widest = 1e6 * max(1, *(variance + tendencies.mutation * run.time + tendencies.environment))
    longest = run.record_every if community.changes_in_time else np.inf
    method = LSODA if count <= 30 else DOP853  # LSODA copes with stiffness, at the price of a dense Jacobian
    states = np.full((times.size, 3, count), np.nan)
    states[0], refined = start.reshape(3, -1), True
    tendencies.averages.refine(mean, tendencies.sd(variance), 0.0)
    while refined:
        solver, done, steps = method(derivative, 0, start, run.time, rtol=1e-10, atol=floor, max_step=longest), 1, 0
        with np.errstate(all="ignore"):
            while (
                solver.status == "running"
                and np.abs(solver.y[count:]).max() < 1e50
                and solver.y[2 * count :].max() < widest
                and solver.y[:count].max() < LOG_LARGEST
            ):
                steps += 1
                if solver.step() or steps > 100_000:
                    break
                if (reached := int(np.searchsorted(times, solver.t, side="right"))) > done:
                    states[done:reached] = solver.dense_output()(times[done:reached]).T.reshape(-1, 3, count)
                    done, steps = reached, 0
        checked = np.unique(np.linspace(0, done - 1, 12).astype(int))
        refined = any(
            [tendencies.averages.refine(states[k, 1], tendencies.sd(states[k, 2]), float(times[k])) for k in checked]
        )
    states[:, 0], states[:, 2] = np.exp(np.minimum(states[:, 0], LOG_LARGEST)) * present, np.maximum(states[:, 2], 0)
    states[0, 0] = abundance
    data = _dataset(community, run, times, states[:, :, None])
    if done < times.size:
        raise _runaway(solver.t, data)
    return data


def solve_moment_sde(community: Community, run: Run) -> xr.Dataset:
    """Alternates the flow, by the midpoint rule, with noise that keeps N and G non-negative. N = 0 is absorbing."""
    times = schedule.record_times(run, run.replicates * len(community.species))
    tendencies, rng, intensity = Tendencies(community), noise.generator(run), noise.intensity(community, run)

    def rates_at(state: Array, t: float) -> tuple[Array, ...]:
        return tendencies(state[0], state[1], state[2], t)

    def moved(state: Array, rates: tuple[Array, ...], dt: float) -> Array:
        abundance, mean, variance = state
        alive, gain = (abundance > 0) * dt, (abundance > 0) * tendencies.mutation * dt / 2
        growth, shift, squeeze = (alive * rate for rate in rates[:3])
        return np.array([abundance * np.exp(growth), mean + shift, (variance + gain) * np.exp(squeeze) + gain])

    def fastest(state: Array, rates: tuple[Array, ...]) -> float:
        growth, shift, squeeze, crowding = np.abs(rates)
        speed = np.maximum.reduce([growth, shift / np.maximum(tendencies.sd(state[2]), 1e-150), squeeze, crowding])
        return float(np.max(speed, where=state[0] > 0, initial=0)) if state.max() < 1e100 else np.inf

    def flow(state: Array, t: float, dt: float) -> tuple[Array, float]:
        middle = moved(state, rates_at(state, t), dt / 2)
        rates = rates_at(middle, t + dt / 2)
        return moved(state, rates, dt), fastest(middle, rates)

    def shake(state: Array, dt: float) -> Array:
        abundance, mean, variance = state
        after = noise.feller_step(rng, abundance, intensity * dt)
        drift = np.where(after > 0, 2 * intensity * dt / np.maximum(abundance + after, 1e-150), 0)  # v dt / N
        first, second = rng.standard_normal((2, *mean.shape))
        wander = np.sqrt(-variance * np.expm1(-drift)) * first  # the mean takes up the variance that drift removes
        return np.array([after, mean + wander, variance * np.exp(np.sqrt(2 * drift) * second - 2 * drift)])

    states = np.full((times.size, 3, run.replicates, len(community.species)), np.nan)
    states[0] = community.start()[:, None]
    speed = fastest(states[0], rates_at(states[0], 0.0))
    for k in range(1, times.size):
        tendencies.averages.refine(states[k - 1, 1, :8], tendencies.sd(states[k - 1, 2, :8]), times[k - 1])
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                states[k], speed = noise.alternate(states[k - 1], times[k - 1], times[k], flow, shake, speed)
        except RunError:
            raise _runaway(times[k], _dataset(community, run, times, states)) from None
    return _dataset(community, run, times, states)
