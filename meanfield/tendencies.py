"""How abundance N, means x and covariance G change, if every population's breeding values are normal.

A process of rate f has an average F, with gradient g and curvature H in the mean. Within a population (Week et al.
2020, eqs. 46 and 51; Wickman, Koffel & Klausmeier 2023, eq. 8) it adds F to d log N, G g to dx and G H G to dG.
From a source s into a target d, with a = G g, B = G H G and e = x_s - x_d, it adds N_s / N_d times (their eq. 19)

    F to d log N,    a + F e to dx,    B + F (G_s - G_d) + F e e' + a e' + e a' + F M to dG.

Competition within a species is one term of the sum over all populations, and appears nowhere else.

Sex averages two parents, so a birth has B / 2 + a a' / (2 F) - F G / 2 in place of B, and the segregation variance as
M. Short generations do that so often that G stays at twice the segregation variance, and then dx = G g is eq. 3 of
Barabás & D'Andrea (2016). Explicit loci count as the infinitesimal model that they resemble.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ibm.model.community import CERTAIN, Community, Process
from ibm.model.formula import Array, Node, trait_name
from ibm.model.records import Moments
from meanfield import matrices as m
from meanfield.averages import GaussianAverages

PAIRS_AT_ONCE = 2**14  # replicates x populations x populations, to stay in cache
LOG_LARGEST = 690.0
LOG_FASTEST = math.log(1e12)  # of N_s / N_d, so that an all but empty class fills at a finite rate


class State(NamedTuple):
    """Any leading axes, then population (or resource), then traits."""

    log_abundance: Array
    means: Array
    covariance: Array
    levels: Array


class Flows(NamedTuple):
    """Births, moves and immigration, by flow."""

    rate: Array
    first: Array  # a
    second: Array  # B
    source: State


@dataclass(frozen=True)
class Rates:
    """`processes` and `crowding` hold F, g and H, packed along the last axis."""

    processes: Array
    crowding: Array
    flows: Flows
    supply: Array  # the change in each resource, uptake included
    uptake: Array


def unpacked(packed: Array, traits: int) -> tuple[Array, Array, Array]:
    return (
        packed[..., 0],
        packed[..., 1 : 1 + traits],
        packed[..., 1 + traits :].reshape(*packed.shape[:-1], traits, traits),
    )


def state_of(moments: Moments) -> State:
    return State(np.log(np.maximum(moments.abundance, 1e-300)), moments.means, moments.covariance, moments.levels)


def start_of(community: Community) -> State:
    abundance, means, covariance = community.start()
    return state_of(Moments(abundance, means, covariance, community.levels()))


class Tendencies:
    """With `fixed`, no covariance changes."""

    def __init__(self, community: Community, fixed: bool = False) -> None:
        self.held = fixed | (community.sexual & (not community.continuous))
        self.community, self.traits, populations = community, len(community.traits), community.populations
        self.processes, self.environment = community.processes, community.each("environment")
        self.sources = np.array([each.source for each in self.processes], int)
        self._averages = GaussianAverages([each.rate for each in self.processes], self.traits)
        self.diffusion = community.each("mutation") * (not community.continuous)
        widths, self._shifts = community.each("widths"), community.shifts()
        self._spread = widths[..., None] * np.eye(self.traits) + self.environment
        self._peak_area = community.strength * np.sqrt((widths[:, None] + widths).prod(axis=-1))
        self.losses = self.summing(growth=1, death=-1, move=-1)
        self._uptake = np.array(
            [[p.kind == "uptake" and p.target == k for p in self.processes] for k in range(len(community.resources))],
            float,
        )

        self._moving = np.array([k for k, each in enumerate(self.processes) if each.kind in ("birth", "move")], int)
        moving = [self.processes[k] for k in self._moving]
        self._hosts = [g for g, own in enumerate(populations) if own.immigration]
        self.flow_kinds = np.array([each.kind for each in moving] + ["immigration"] * len(self._hosts), str)
        self.flow_sources = np.array([each.source for each in moving] + [-1] * len(self._hosts), int)
        self.targets = np.array([each.target for each in moving] + self._hosts, int)
        self.into = (np.arange(len(populations))[:, None] == self.targets).astype(float)
        births, noise = self.flow_kinds == "birth", community.each("mutation") + community.each("segregation")
        self.mutation = noise[self.flow_sources] * births[:, None, None]
        self._mated = np.flatnonzero(births & community.sexual[self.flow_sources])
        chances = [populations[g].establishment for g in self.targets[self._mated]]
        self._settling = GaussianAverages(chances, self.traits) if set(chances) - {CERTAIN} else None
        tried = [
            k
            for k, each in enumerate(moving)
            if each.kind == "birth" and populations[each.target].establishment != CERTAIN and k not in self._mated
        ]
        self._tried = np.array(tried, int)
        self._established = GaussianAverages([self._with_establishment(moving[k]).rate for k in tried], 2 * self.traits)

    def start(self) -> State:
        """The founders. A sexual population whose covariance is held has twice that of segregation."""
        state, settled = start_of(self.community), (self.held & self.community.sexual)[:, None, None]
        return state._replace(covariance=np.where(settled, 2 * self.community.each("segregation"), state.covariance))

    def summing(self, **signs: float) -> Array:
        """The matrix that adds up each population's own processes, with a sign for each kind."""
        matrix = np.zeros((len(self.community.populations), len(self.processes)))
        matrix[self.sources, np.arange(self.sources.size)] = [signs.get(each.kind, 0) for each in self.processes]
        return matrix

    def _with_establishment(self, birth: Process) -> Process:
        """The rate of births that establish, in the newborn's traits and then the parent's."""
        chance = self.community.populations[birth.target].establishment
        parent = birth.rate.formula.renamed({trait_name(k): trait_name(self.traits + k) for k in range(self.traits)})
        rate = replace(birth.rate, formula=Node("*", (chance.formula, parent)), source=chance.source)
        return replace(birth, rate=rate)

    def _of_processes(self, state: State) -> tuple[Array, Array]:
        return state.means[..., self.sources, :], (state.covariance + self.environment)[..., self.sources, :, :]

    def _of_newborns(self, state: State, expressed: bool = True) -> tuple[Array, Array]:
        """The joint moments of newborn and parent: of their phenotypes, or else of their breeding values."""
        parents = self.flow_sources[self._tried]
        means, own = state.means[..., parents, :], state.covariance[..., parents, :, :]
        young, old = (self.environment[g] * expressed for g in (self.targets[self._tried], parents))
        joint = np.block([[own + self.mutation[self._tried] + young, own], [own, own + old]])
        return np.concatenate([means, means], axis=-1), joint

    def refine(self, state: State, t: float) -> bool:
        """Make the quadrature fine enough for this state. True if it had to change."""
        changed = self._averages.refine(*self._of_processes(state), t, state.levels)
        if self._settling:
            sources, spread = self.flow_sources[self._mated], self.environment[self.targets[self._mated]]
            spread = spread + self.mutation[self._mated] + state.covariance[..., sources, :, :] / 2
            changed |= self._settling.refine(state.means[..., sources, :], spread, t, state.levels)
        return self._established.refine(*self._of_newborns(state), t, state.levels) or changed

    def overlaps(self, means: Array, covariance: Array, felt: slice = slice(None)) -> tuple[Array, Array, Array]:
        """For each pair: the mean crowding per unit of abundance, b = (widths + P_i + P_j)**-1, and b (x_i - x_j)."""
        spread = self._spread + (np.maximum(covariance, 0) if self.traits == 1 else covariance)
        b = m.inverse(spread[..., felt, None, :, :] + spread[..., None, :, :, :])
        distance = (means + self._shifts)[..., felt, None, :] - (means - self._shifts)[..., None, :, :]
        pull = m.applied(b, distance)
        exponent = (pull * distance)[..., 0] if self.traits == 1 else (pull * distance).sum(axis=-1)
        return self._peak_area[felt] * np.sqrt(m.determinant(b)) * np.exp(-0.5 * exponent), b, pull

    def _crowding(self, abundance: Array, means: Array, covariance: Array) -> Array:
        found = np.zeros((*abundance.shape, 1 + self.traits + self.traits**2))
        if not self.community.trait_kernel:
            found[..., 0] = abundance @ self.community.strength.T
            return found
        rows = max(1, PAIRS_AT_ONCE // abundance.shape[-1] ** 2)
        if abundance.ndim > 1 and len(abundance) > rows:
            parts = (slice(first, first + rows) for first in range(0, len(abundance), rows))
            return np.concatenate([self._crowding(abundance[k], means[k], covariance[k]) for k in parts])
        step = max(1, PAIRS_AT_ONCE // abundance.shape[-1])
        for some in (slice(first, first + step) for first in range(0, abundance.shape[-1], step)):
            overlap, b, pull = self.overlaps(means, covariance, some)
            felt, bend = (overlap * abundance[..., None, :])[..., None, :], m.outer(pull, pull) - b
            found[..., some, 0] = felt.sum(axis=(-2, -1))
            found[..., some, 1 : 1 + self.traits] = -(felt @ pull)[..., 0, :]
            found[..., some, 1 + self.traits :] = (felt @ bend.reshape(*overlap.shape, -1))[..., 0, :]
        return found

    def _flows(self, state: State, processes: Array, t: float) -> Flows:
        count, sources = self.traits, self.flow_sources
        source = State(
            state.log_abundance[..., sources],
            state.means[..., sources, :],
            state.covariance[..., sources, :, :],
            state.levels,
        )
        packed = np.zeros((*source.log_abundance.shape, processes.shape[-1]))
        packed[..., : self._moving.size, :] = processes[..., self._moving, :]
        for k, g in enumerate(self._hosts, self._moving.size):
            own = self.community.populations[g]
            pool = own.pool or own.founders
            packed[..., k, 0], source.log_abundance[..., k] = own.immigration(0.0, t), 0
            source.means[..., k, :], source.covariance[..., k, :, :] = pool.means, pool.covariance
        rate, gradient, curvature = unpacked(packed, count)
        first, second = m.applied(source.covariance, gradient), m.sandwich(source.covariance, curvature)
        if self._tried.size:
            joint = self._of_newborns(state, expressed=False)[1]
            rate[..., self._tried], gradient, curvature = unpacked(
                self._established(*self._of_newborns(state), t, state.levels), 2 * count
            )
            first[..., self._tried, :] = m.applied(joint, gradient)[..., :count]
            second[..., self._tried, :, :] = m.sandwich(joint, curvature)[..., :count, :count]
        flows = Flows(rate, first, second, source)
        if self._mated.size:
            mated = self._mated
            rate[..., mated], first[..., mated, :], second[..., mated, :, :] = self._after_mating(flows, t)
        return flows

    def _after_mating(self, flows: Flows, t: float) -> tuple[Array, Array, Array]:
        """F, a and B of sexual births. Establishment takes the newborn to be normal."""
        k, rate, own = self._mated, flows.rate[..., self._mated], flows.source.covariance[..., self._mated, :, :]
        each = 1 / np.maximum(rate, 1e-290)[..., None]
        shift, noise = flows.first[..., k, :] * each, self.mutation[k]
        young = (own + flows.second[..., k, :, :] * each[..., None] - m.outer(shift, shift)) / 2 + noise
        chance, pull, squeeze = np.ones(rate.shape), 0 * shift, 0 * young
        if self._settling:
            means, spread = flows.source.means[..., k, :] + shift, young + self.environment[self.targets[k]]
            chance, gradient, curvature = unpacked(self._settling(means, spread, t, flows.source.levels), self.traits)
            pull, squeeze = m.applied(young, gradient), m.sandwich(young, curvature)
        second = chance[..., None, None] * (young + m.outer(shift, shift) - own - noise) + squeeze
        second += m.outer(shift, pull) + m.outer(pull, shift)
        return rate * chance, rate[..., None] * (chance[..., None] * shift + pull), rate[..., None, None] * second

    def rates(self, state: State, t: float) -> Rates:
        abundance = np.exp(np.minimum(state.log_abundance, LOG_LARGEST))
        processes = self._averages(*self._of_processes(state), t, state.levels)
        supply = uptake = np.zeros(state.levels.shape)
        if supply.size:
            levels, nowhere = np.moveaxis(np.maximum(state.levels, 0), -1, 0), np.zeros(state.levels.shape[:-1])
            supply = np.stack([resource.rate(nowhere, t, levels) for resource in self.community.resources], axis=-1)
            uptake = (processes[..., 0] * abundance[..., self.sources]) @ self._uptake.T
        crowding = self._crowding(abundance, state.means, state.covariance)
        return Rates(processes, crowding, self._flows(state, processes, t), supply - uptake, uptake)

    def local_terms(self, state: State, packed: Array) -> tuple[Array, Array, Array]:
        """What processes within a population add to d log N, dx and dG."""
        rate, gradient, curvature = unpacked(packed, self.traits)
        return rate, m.applied(state.covariance, gradient), m.sandwich(state.covariance, curvature)

    def flow_terms(self, state: State, flows: Flows) -> list[dict[str, Array]]:
        """What each flow adds to d log N, dx and dG of its target, term by term."""
        source, targets = flows.source, self.targets
        weight = np.exp(np.minimum(source.log_abundance - state.log_abundance[..., targets], LOG_FASTEST))
        rate, first = (weight * flows.rate)[..., None], weight[..., None] * flows.first
        apart = source.means - state.means[..., targets, :]
        tilt = m.outer(first, apart)
        return [
            {"rate": rate[..., 0]},
            {"directional selection": first, "mean flow": rate * apart},
            {
                "stabilising selection": weight[..., None, None] * flows.second,
                "variance flow": rate[..., None] * (source.covariance - state.covariance[..., targets, :, :]),
                "between to within": m.outer(rate * apart, apart),
                "adaptation and selection": tilt + m.transposed(tilt),
                "mutation": rate[..., None] * self.mutation,
            },
        ]

    def received(self, values: Array, trailing: int) -> Array:
        """Sums over the flows into each population, of values with so many axes over traits."""
        lead, rest = values.shape[: values.ndim - trailing], values.shape[values.ndim - trailing :]
        return (self.into @ values.reshape(*lead, math.prod(rest))).reshape(*lead[:-1], len(self.into), *rest)

    def __call__(self, state: State, t: float) -> State:
        return self.derivative(state, self.rates(state, t))

    def derivative(self, state: State, rates: Rates) -> State:
        changes = list(self.local_terms(state, self.losses @ rates.processes - rates.crowding))
        for k, terms in enumerate(self.flow_terms(state, rates.flows) if self.targets.size else ()):
            changes[k] = np.add(changes[k], self.received(functools.reduce(np.add, terms.values()), k))
        return State(changes[0], changes[1], (changes[2] + self.diffusion) * ~self.held[:, None, None], rates.supply)
