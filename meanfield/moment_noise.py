"""The limit `moment-sde`: the moment equations with demographic noise (Week et al. 2020, eq. 46).

With v the variance that a unit of abundance gains in a unit of time, one population of one trait has

    dN = ... + sqrt(v N) dW,    dx = ... + sqrt(v G / N) dW,    dG = ... - v G / N dt + G sqrt(2 v / N) dW.

What flows between populations comes in packets of random amount, mean and covariance. Every part of a step keeps N
non-negative and G a covariance, and without immigration extinction is absorbing.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from ibm.model import schedule
from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.records import Moments
from ibm.model.schema import Run
from meanfield import matrices as m
from meanfield import noise
from meanfield.averages import pieces, time_breaks
from meanfield.moments import moment_dataset, runaway
from meanfield.tendencies import Rates, State, Tendencies, state_of, unpacked


class _Stepper:
    def __init__(self, community: Community, run: Run) -> None:
        self.community, self.run, self.rng = community, run, noise.generator(run)
        self.tendencies = own = Tendencies(community)
        self.traits, self._deaths = own.traits, own.summing(death=1)
        self._inner = own.flow_sources == own.targets  # births that stay; their noise is part of the turnover
        self._leaving = (np.arange(len(own.into))[:, None] == own.flow_sources) & (own.flow_kinds == "move")
        start = community.start()
        self.now = Moments(*(np.repeat(part[None], run.replicates, axis=0) for part in (*start, community.levels())))
        if community.continuous:  # here the chance in drawing founders is of the same order as the rest
            drawn = np.array([not population.founders.values for population in community.populations])
            drift = drawn / np.maximum(self.now.abundance * run.size, 1)
            wander, covariance = self._drifted(self.now.covariance, self.now.covariance, drift)
            self.now = replace(self.now, means=self.now.means + wander, covariance=covariance)

    def restart(self, now: Moments, t: float) -> float:
        """Take the rates afresh, and return the fastest."""
        self._rated = state_of(now)
        self.rates = self.tendencies.rates(self._rated, t)
        return self.fastest(now)

    def _selected(self, now: Moments, middle: Moments, rates: Rates, dt: float) -> Moments:
        """The processes within populations, at the rates of the `middle` of the step."""
        growth, gradient, curvature = unpacked(self.tendencies.losses @ rates.processes - rates.crowding, self.traits)
        span = (now.abundance > 0)[..., None, None] * dt
        squeeze, gain = m.product(middle.covariance, curvature) * span / 2, self.tendencies.diffusion * span / 2
        stretch = np.exp(squeeze) if self.traits == 1 else np.eye(self.traits) + squeeze + squeeze @ squeeze / 2
        means = now.means + m.applied(middle.covariance, gradient) * span[..., 0]
        covariance = m.sandwich(stretch, now.covariance + gain) + gain
        return replace(
            now, abundance=now.abundance * np.exp(growth * span[..., 0, 0]), means=means, covariance=covariance
        )

    def _drifted(self, covariance: Array, spread: Array, drift: Array) -> tuple[Array, Array]:
        """A random shift in the mean, and the covariance after it: the mean takes up what drift removes."""
        shape, drift = covariance.shape, drift[..., None, None]
        wander = m.applied(m.cholesky(-spread * np.expm1(-drift)), self.rng.standard_normal(shape[:-1]))
        freedom = self.traits - 1 + 1 / np.maximum(drift, 1e-30)  # a Wishart matrix of mean I, by Bartlett's factors
        factor = np.eye(self.traits) * np.sqrt(2 * self.rng.standard_gamma((freedom - np.arange(self.traits)) / 2))
        factor = factor + np.tril(self.rng.standard_normal(shape), -1) if self.traits > 1 else factor
        return wander, m.sandwich(
            m.cholesky(covariance), m.product(factor, m.transposed(factor)) * np.exp(-drift) / freedom
        )

    def _by_chance(
        self, now: Moments, share: Array, held: Array, tilt: Array, covariance: Array
    ) -> tuple[Moments, Array, Array, Array]:
        """Draw the packets between populations. The source of a move loses what its packet has more than expected."""
        size, own, expected, chance = self.run.size, self.tendencies, share * held, np.clip(share, 1e-100, 0.5)
        count = np.clip(held * size - 1, 1e-3, 1e15)  # those who move are a beta share, with a binomial's variance
        moved = self.rng.beta(chance * count, (1 - chance) * count)
        drawn = np.where(
            own.flow_kinds == "move", moved / chance * expected, self.rng.standard_gamma(expected * size) / size
        )
        amount = np.where(self._inner, expected, drawn)
        wander, scatter = self._drifted(covariance, covariance, ~self._inner / np.maximum(amount * size, 1e-3))
        first, second, source = (
            np.zeros(tilt.shape),
            np.zeros(covariance.shape),
            now.covariance[..., own.flow_sources, :, :],
        )
        for sign, part, centre, spread in ((1, amount, tilt + wander, scatter), (-1, expected, tilt, covariance)):
            weight = sign * (part / np.maximum(held, 1 / size))[..., None]
            first, second = (
                first + weight * centre,
                second + weight[..., None] * (spread + m.outer(centre, centre) - source),
            )
        shift = self._leaving @ first
        loss = np.einsum("gf,...fab->...gab", self._leaving, second) + m.outer(shift, shift)
        relative = np.abs(m.sandwich(m.inverse(m.cholesky(now.covariance)), loss)).sum(axis=(-2, -1), keepdims=True)
        kept = np.where(self._leaving, ((1 - moved) / (1 - chance))[..., None, :], 1).prod(axis=-1)
        now = Moments(
            now.abundance * kept, now.means - shift, now.covariance - loss / np.maximum(1, 2 * relative), now.levels
        )
        return now, amount, tilt + wander, scatter

    def _filled(self, now: Moments, rates: Rates, dt: float, noisy: bool) -> Moments:
        """Mix each flow's packet into its target."""
        own, (rate, first, second, source) = self.tendencies, rates.flows
        held = np.where(source.log_abundance > -690, np.exp(source.log_abundance), 0)
        amount, inverse = rate * held * dt, 1 / np.maximum(rate, 1e-100)[..., None]
        tilt = first * inverse
        covariance = source.covariance + own.mutation + second * inverse[..., None] - m.outer(tilt, tilt)
        if noisy and not self._inner.all():
            now, amount, tilt, covariance = self._by_chance(now, rate * dt, held, tilt, covariance)
        abundance = now.abundance + own.received(amount, 0)
        total = np.maximum(abundance, 1e-300)
        apart, share = (
            source.means + tilt - now.means[..., own.targets, :],
            (amount / total[..., own.targets])[..., None],
        )
        shift = own.received(share * apart, 1)
        mixed = own.received(share[..., None] * (covariance + m.outer(apart, apart)), 2) - m.outer(shift, shift)
        mixed += (now.abundance / total)[..., None, None] * now.covariance
        return replace(now, abundance=abundance, means=now.means + shift, covariance=mixed)

    def _moved(self, now: Moments, middle: Moments, rates: Rates, dt: float, noisy: bool) -> Moments:
        if self.tendencies.targets.size:
            now = self._filled(self._selected(now, middle, rates, dt / 2), rates, dt, noisy)
        now = self._selected(now, middle, rates, dt / 2 if self.tendencies.targets.size else dt)
        return replace(now, levels=np.maximum(now.levels + rates.supply * dt, 0))

    def fastest(self, now: Moments) -> float:
        rates = self.rates
        growth, gradient, curvature = unpacked(self.tendencies.losses @ rates.processes - rates.crowding, self.traits)
        shift = np.sqrt(np.abs(gradient * m.applied(now.covariance, gradient)).sum(axis=-1))
        squeeze = np.abs(m.diagonal(m.product(now.covariance, curvature))).max(axis=-1)
        speed = np.maximum.reduce([np.abs(growth), shift, squeeze, np.abs(rates.crowding[..., 0])])
        turnover = (2 * rates.uptake + np.abs(rates.supply)) / np.maximum(
            now.levels, 0.1 * now.levels.mean(axis=0) + 1 / self.run.size
        )
        born = rates.flows.rate[..., self.tendencies.flow_sources >= 0]
        found = max(np.max(speed, where=now.abundance > 0, initial=0), born.max(initial=0), turnover.max(initial=0) / 4)
        return float(found) if max(now.abundance.max(), now.covariance.max()) < 1e100 else np.inf

    def flow(self, now: Moments, t: float, dt: float) -> tuple[Moments, float]:
        """By the midpoint rule. The last step's rates do to reach the middle, unless flows could revive the dead."""
        rates = self.tendencies.rates(state_of(now), t) if self.tendencies.targets.size else self.rates
        middle = self._moved(now, now, rates, dt / 2, False)
        speed = self.restart(middle, t + dt / 2)
        return self._moved(now, middle, self.rates, dt, True), speed

    def shake(self, now: Moments, dt: float) -> Moments:
        """The noise of births and deaths within populations, at the rates of the last step."""
        rates, own, spread = self.rates, self.tendencies, now.covariance
        intensity = noise.intensity(self.community, self.run)
        if self.community.continuous:
            events, _, second = own.local_terms(self._rated, self._deaths @ rates.processes + rates.crowding)
            events = np.maximum(events + own.received(rates.flows.rate * self._inner, 0), 1e-100)
            second = second + own.received(rates.flows.second * self._inner[:, None, None], 2)
            intensity, spread = events / self.run.size, spread + second / events[..., None, None]
        after = noise.feller_step(self.rng, now.abundance, intensity * dt)
        drift = np.where(after > 0, 2 * intensity * dt / np.maximum(now.abundance + after, 1e-150), 0)  # v dt / N
        wander, covariance = self._drifted(now.covariance, spread, drift)
        exchanged = (np.abs(rates.supply + rates.uptake) + rates.uptake) / np.maximum(now.levels, 1 / self.run.size)
        levels = noise.feller_step(self.rng, now.levels, np.maximum(exchanged * dt / self.run.size, 1e-100))
        return Moments(after, now.means + wander, covariance, levels)


def solve_moment_sde(community: Community, run: Run) -> xr.Dataset:
    times, stepper = schedule.record_times(run, run.replicates * len(community.populations)), _Stepper(community, run)
    now, speed, names = stepper.now, stepper.restart(stepper.now, 0.0), ("abundance", "means", "covariance", "levels")
    breaks = time_breaks(community, run.time)
    kept = {name: np.full((run.replicates, times.size, *getattr(now, name).shape[1:]), np.nan) for name in names}
    for k, time in enumerate(times):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for start, end in pieces(times[k - 1], time, breaks) if k else ():
                    speed = stepper.restart(now, start + 1e-9 * (end - start)) if breaks.size else speed
                    now, speed = noise.alternate(now, start, end, stepper.flow, stepper.shake, speed)
        except RunError:
            raise runaway(time, moment_dataset(community, run, times, Moments(**kept))) from None
        stepper.tendencies.refine(State(*(part[:8] for part in state_of(now))), time)
        for name in names:
            kept[name][:, k] = getattr(now, name)
    return moment_dataset(community, run, times, Moments(**kept))
