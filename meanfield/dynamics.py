"""A community's moment equations as a dynamical system: its Jacobian, and the equilibrium that it runs to."""

import warnings

import numpy as np
from scipy.integrate import LSODA

from ibm.model import records
from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.records import Moments
from ibm.model.schema import Run
from meanfield import matrices as m
from meanfield.moments import Packing, jacobian, solve_moments
from meanfield.rest import polished
from meanfield.tendencies import State, Tendencies, state_of, unpacked

HORIZON = 1e10  # that of Barabás & D'Andrea (2016)
MAX_STEPS = 50_000
LOST, LOST_ALONE = 1e-7, 1e-9  # shares of the largest abundance, and of a unit
SEED_RAIN = 1e-30  # per unit of time; it keeps a lost species within reach, should its mean evolve into a gap


class Dynamics:
    """Points hold log abundances, and the means, covariances and resources that can change. Time stands still."""

    def __init__(self, community: Community, state: State, fixed: bool) -> None:
        self.community, self.tendencies = community, Tendencies(community, fixed)
        count, traits = state.means.shape
        self._packing, self._state = Packing(count, traits), state
        self._whole = self._packing.vector(state)
        variance = m.diagonal(state.covariance + community.each("mutation") * ~self.tendencies.held[:, None, None])
        sd, free = (
            np.sqrt(variance + 1e-300),
            (variance > 0) | self.tendencies.into.any(axis=1)[:, None] & community.structured,
        )
        varying = (m.outer(np.sign(variance), np.sign(variance)) > 0) & ~self.tendencies.held[:, None, None]
        self._free = np.flatnonzero(self._packing.vector(State(np.ones(count), free, varying, 1 + 0 * state.levels)))
        spread = np.sqrt(sd**2 + m.diagonal(community.each("environment")) + 1e-6 * (variance == 0))
        self.scales = self._packing.vector(State(np.ones(count), spread, m.outer(sd, sd), 1e-3 + state.levels))[
            self._free
        ]
        self.start, self.abundances = self._whole[self._free], self._free % self._packing.width == 0
        self.abundances &= self._free < count * self._packing.width
        self.tendencies.refine(state, 0.0)

    @property
    def names(self) -> list[str]:
        traits = self.community.traits
        pairs = zip(*np.triu_indices(len(traits)), strict=True)
        parts = ["abundance", *(f"mean {name}" for name in traits)]
        parts += [f"variance {traits[a]}" if a == b else f"covariance {traits[a]} {traits[b]}" for a, b in pairs]
        whole = [f"{label}: {part}" for label in self.community.labels for part in parts]
        whole += [f"{resource.name}: level" for resource in self.community.resources]
        return [whole[k] for k in self._free]

    @property
    def resources(self) -> np.ndarray:
        return self._free >= self._whole.size - self._state.levels.size

    @property
    def in_closed_form(self) -> bool:
        own, community = self.tendencies, self.community
        return bool(own.held.all() and community.trait_kernel and not (own.targets.size or community.resources))

    def state(self, points: Array) -> State:
        whole = np.empty((*points.shape[:-1], self._whole.size))
        whole[...] = self._whole
        whole[..., self._free] = points
        return self._packing.state(whole)

    def change(self, points: Array) -> Array:
        return self._packing.vector(self.tendencies(self.state(points), 0.0))[..., self._free]

    def slopes(self, point: Array) -> Array:
        """The Jacobian; in closed form for quantitative genetics (Barabás & D'Andrea 2016, SI eq. 2.14)."""
        own = self.tendencies
        if not self.in_closed_form:
            return jacobian(self.change, point, 1e-5 * self.scales)
        state = self.state(point)
        (count, traits), rates = state.means.shape, own.rates(state, 0.0)
        _, gradient, curvature = unpacked(own.losses @ rates.processes - rates.crowding, traits)
        overlap, b, pull = own.overlaps(state.means, state.covariance)
        felt, each = overlap * np.exp(np.minimum(state.log_abundance, 600)), np.arange(count)
        blocks, means = np.zeros((count, count, self._packing.width, self._packing.width)), slice(1, 1 + traits)
        blocks[..., 0, 0], blocks[..., 0, means] = -felt, -felt[..., None] * pull
        blocks[..., means, 0] = felt[..., None] * pull
        blocks[..., means, means] = felt[..., None, None] * (m.outer(pull, pull) - b)
        blocks[each, each, 0, means] += gradient
        blocks[each, each, means, means] += curvature
        blocks[..., means, :] = m.product(state.covariance[:, None], blocks[..., means, :])
        return blocks.transpose(0, 2, 1, 3).reshape(self._whole.size, -1)[np.ix_(self._free, self._free)]


def moments_of(state: State) -> Moments:
    return Moments(np.exp(state.log_abundance), state.means, state.covariance, state.levels)


def among(moments: Moments, species: np.ndarray, classes: int) -> Moments:
    kept = (species[:, None] * classes + np.arange(classes)).ravel()
    return Moments(moments.abundance[kept], moments.means[kept], moments.covariance[kept], moments.levels)


def _followed(dynamics: Dynamics, rained_on: np.ndarray) -> tuple[Array, float]:
    """The last point, and its time."""
    rain, places = SEED_RAIN * rained_on, np.flatnonzero(dynamics.abundances)
    pressure, growth = None, np.zeros(0)
    if dynamics.abundances.all() and dynamics.in_closed_form:  # Lotka-Volterra, with constant coefficients
        pressure = dynamics.slopes(0 * dynamics.start)
        growth = dynamics.change(0 * dynamics.start) - pressure.sum(axis=1)

    def change(_: float, point: Array) -> Array:
        found = dynamics.change(point) if pressure is None else growth + pressure @ np.exp(np.minimum(point, 600))
        found[places] += rain * np.exp(np.minimum(-point[places], 100))
        return found

    def slopes(_: float, point: Array) -> Array:
        found = dynamics.slopes(point) if pressure is None else pressure * np.exp(np.minimum(point, 600))
        found[places, places] -= rain * np.exp(np.minimum(-point[places], 100))
        return found

    allowed = 1e-4 * dynamics.scales  # Newton's method sharpens the end
    solver, last = LSODA(change, 0, dynamics.start, HORIZON, rtol=1e-5, atol=allowed, jac=slopes), dynamics.start
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # LSODA's, about steps that it then reports as failed
        for _ in range(MAX_STEPS):
            if solver.status != "running" or solver.step() or not np.isfinite(solver.y).all():
                break
            last = solver.y.copy()
            if last[places].max() > 200 or np.any(np.abs(last / dynamics.scales)[~dynamics.abundances] > 1e9):
                raise RunError(
                    f"The equations run away near t = {solver.t:.3g}, so there is no equilibrium to analyse."
                )
    return last, solver.t


def run_to_rest(community: Community, fixed: bool) -> tuple[Moments, dict[str, float | bool]]:
    """From the founders, with abundance 0 for the species that are lost; and the checks of that state."""
    classes, state = len(community.classes), Tendencies(community, fixed).start()
    if not community.start()[0].all():  # empty classes need a first moment to fill
        first = records.recorded(community, solve_moments(community, Run(time=1e-3, snapshots=0), fixed))
        state = state_of(
            Moments(*(part[0, -1] for part in (first.abundance, first.means, first.covariance, first.levels)))
        )
    present, refined, t = state.log_abundance > -600, True, 0.0
    while refined:
        whole = Dynamics(community, state, fixed)
        point, t = _followed(whole, present)
        state = whole.state(point)
        refined = whole.tendencies.refine(state, 0.0)
    end = moments_of(state)
    alive = end.abundance.reshape(-1, classes).sum(axis=1) >= max(LOST * end.abundance.max(), LOST_ALONE)
    kept, abundance = np.repeat(alive, classes), np.zeros(end.abundance.size)
    end, residual, exact = Moments(abundance, end.means.copy(), end.covariance.copy(), end.levels.copy()), 0.0, True
    if alive.any():
        living = np.flatnonzero(alive)
        survivors = Dynamics(
            community.only(living.tolist()), state_of(among(moments_of(state), living, classes)), fixed
        )
        rest = polished(survivors.change, survivors.start, survivors.scales)
        exact, rest = rest is not None, survivors.start if rest is None else rest
        found, residual = (
            moments_of(survivors.state(rest)),
            float(np.abs(survivors.change(rest) / survivors.scales).max()),
        )
        abundance[kept], end.means[kept], end.covariance[kept] = found.abundance, found.means, found.covariance
        end.levels[:] = found.levels
    rare = state_of(end)._replace(log_abundance=np.where(kept, state_of(end).log_abundance, state.log_abundance))
    invasion = whole.tendencies(rare, 0.0).log_abundance[present & ~kept].max(initial=-np.inf)
    checked = bool(exact and t >= HORIZON and invasion < 1e-6)
    return end, {"checked": checked, "time": t, "residual": residual, "growth_of_the_lost": float(invasion)}
