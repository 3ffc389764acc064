"""Density n, mean q and variance v of each species at each place, if its breeding values are normal there.

Moves act on n, n q and n (v + q**2), which they only carry about. That gives every transport term in eqs. 1 to 7 of
Shirani & Miller (2021) without a division by n. With v held, this is the model of Kirkpatrick & Barton (1997), and of
Case & Taper (2000) for several species. Rivals and mates are those of the same place, or with `with_radius` those of a
neighbourhood, taken as one normal population.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ibm.model.community import CERTAIN, UNIT, Community, Rate
from ibm.model.errors import RunError
from ibm.model.fields import regrouped
from ibm.model.formula import Array
from ibm.model.schema import Run
from meanfield.profiles import normal_profile
from meanfield.space.local import Average, Rivalry, Shape, selected, weighted
from meanfield.space.marching import EMPTY, Flow, checked, march, runge_kutta


def sums(state: Array) -> Array:
    density, mean, variance = state
    return np.array([density, density * mean, density * (variance + mean * mean)])


def from_sums(summed: Array, before: Array) -> Array:
    """An empty cell keeps the traits that it had before."""
    some = summed[0] > EMPTY
    mean = summed[1] / summed[0]
    found = np.array([summed[0], mean, np.maximum(summed[2] / summed[0] - mean * mean, 0)])
    if not some.all():
        found[0, ~some], found[1:, ~some] = 0, before[1:, ~some]
    return found


class Ranges(Flow):
    """`state` is by species, field and cell. Its densities are over exp(`scales`), so that none underflows."""

    def __init__(self, community: Community, step: float, with_radius: bool, fixed: bool) -> None:
        super().__init__(community, step, with_radius)
        self.populations, self.rivalry = community.populations, Rivalry(community)
        self.held = fixed | (community.sexual & (not community.continuous))
        self.state = np.array([self.cells.founders(own) for own in self.populations])
        for g in np.flatnonzero(self.held & community.sexual):
            self.state[g, 2] = 2 * self.populations[g].segregation[0, 0]
        self.scales, self.values = np.zeros(len(self.state)), 10 * self.state.size
        self._averages: dict[tuple[int, int], Average] = {}
        self._widest = 1e6 * (1 + self.state[:, 2].max() + np.ptp(self.state[:, 1]) ** 2)

    def average(self, g: int, rate: Rate, state: Array, t: float) -> Shape:
        if (g, id(rate)) not in self._averages:
            self._averages[g, id(rate)] = Average(rate, self.cells, self.populations[g].founders.mean)
        return self._averages[g, id(rate)](state[0], state[1], state[2] + self.populations[g].environmental_variance, t)

    def _carried(self, state: Array, carry: Callable[[Array], Array]) -> Array:
        return from_sums(carry(sums(state)), state)

    def _put(self, g: int, state: Array) -> None:
        self.state[g, : 3 - self.held[g]] = state[: 3 - self.held[g]]

    def move(self, duration: float) -> None:
        for g in self.wandering:
            own = self.populations[g]
            state = from_sums(self.transport.diffuse(sums(self.state[g]), own.movement, duration), self.state[g])
            if not self.community.continuous:
                state[2] += own.mutation[0, 0] * duration
                if own.sex and self.with_radius:  # half of the genes come from the father's place
                    state[1] = self._carried(state, lambda s: self.transport.around(s, "mating_radius", duration / 2))[
                        1
                    ]
            self._put(g, state)

    def rates(self, states: Array, t: float) -> list[Shape]:
        """Of every species: growth less death and competition."""
        rivals = states
        if self.with_radius:
            rivals = np.array([self._carried(own, lambda s: self.transport.around(s, "radius")) for own in states])
        rivals = rivals.swapaxes(0, 1).copy()
        rivals[0] *= np.exp(self.scales).reshape(-1, *[1] * len(self.cells.shape))
        found = []
        for g, (own, state) in enumerate(zip(self.populations, states, strict=True)):
            crowding = self.rivalry(g, state[1], state[2], rivals)
            if own.sensitivity != UNIT:
                factor = self.average(g, own.sensitivity, state, t)[0]
                crowding = factor * crowding[0], factor * crowding[1], factor * crowding[2]
            if self.community.continuous:
                rate = self.average(g, own.death, state, t)
                found.append((-rate[0] - crowding[0], -rate[1] - crowding[1], -rate[2] - crowding[2]))
            else:
                rate = self.average(g, own.growth, state, t)
                found.append((rate[0] - crowding[0], rate[1] - crowding[1], rate[2] - crowding[2]))
        return found

    def _after(self, at: Array, t: float, duration: float) -> Array:
        after = np.empty(at.shape)
        for g, rate in enumerate(self.rates(at, t)):
            gain, after[g, 1], after[g, 2] = selected(self.state[g], at[g], rate, duration, self.held[g])
            after[g, 0] = self.state[g, 0] * np.exp(np.minimum(gain, 100))
        return after

    def select(self, t: float, duration: float) -> None:
        self.state = self._after(self._after(self.state, t + duration / 4, duration / 2), t + duration / 2, duration)
        for g, state in enumerate(self.state):
            if not 1e-20 < (peak := state[0].max()) < 1e20 and peak > 0:
                state[0] /= peak
                self.scales[g] += np.log(peak)
            if not state[2].max() < self._widest and not np.all(state[2][state[0] > 1e-9 * peak] < self._widest):
                raise RunError(f"The variance runs away near t = {t:g}. Add stabilising selection, or use density.")

    def _births(self, g: int, summed: Array, t: float) -> Array:
        own, state = self.populations[g], from_sums(summed, self.state[g])
        state[2] = self.state[g, 2] if self.held[g] else state[2]
        young = weighted(state, self.average(g, own.birth, state, t))
        if own.sex:
            fathers = (
                self._carried(young, lambda s: self.transport.around(s, "mating_radius")) if self.with_radius else young
            )
            young[1:] = (young[1] + fathers[1]) / 2, (young[2] + fathers[2]) / 4
        young[2] += own.birth_noise[0, 0]
        if g not in self.wandering:
            young = self._carried(young, lambda s: self.transport.jump(s, own.movement, 1.0))
        if own.establishment != CERTAIN:
            young = weighted(young, self.average(g, own.establishment, young, t))
        return sums(young)

    def breed(self, t: float, duration: float) -> None:
        for g, state in enumerate(self.state):
            self._put(g, from_sums(runge_kutta(lambda s, g=g: self._births(g, s, t), sums(state), duration), state))  # type: ignore[misc]

    def fields(self) -> Array:
        found = self.state.swapaxes(0, 1).copy()
        found[0] *= np.exp(self.scales).reshape(-1, *[1] * len(self.cells.shape))
        return found

    def profiles(self) -> list[Array]:
        cells = [min(count, 1000 if len(self.cells.shape) == 1 else 30) for count in self.cells.shape]
        density, mean, variance = (each.reshape(len(each), -1) for each in regrouped(self.fields(), cells))
        return [normal_profile(*own) for own in zip(density * self.cells.space.area, mean, variance, strict=True)]


def solve_ranges(community: Community, run: Run, with_radius: bool = False, fixed: bool = False) -> xr.Dataset:
    def attempt(step: float) -> tuple[Flow, xr.Dataset]:
        flow = Ranges(community.infinitesimal(), step, with_radius, fixed)
        return flow, march(flow, run)

    return checked(community, run, attempt)
