"""Demographic noise, drawn exactly, and its alternation with a deterministic flow."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.schema import Run

STEP_PER_RATE = 0.1  # a step lasts this share of the time over which the fastest process acts
MAX_SUBSTEPS = 10**6

State = TypeVar("State")


def generator(run: Run) -> np.random.Generator:
    return np.random.default_rng([run.seed, 0x11417])


def intensity(community: Community, run: Run) -> Array:
    """V / K: the variance that a unit of abundance gains in a unit of time."""
    return community.each("diffusion_variance") / run.size


def feller_step(rng: np.random.Generator, masses: Array, variance: Array) -> Array:
    """Solve dX = sqrt(v X) dW over a step with `variance` = v dt: a Poisson number of exponentials (Feller 1951)."""
    lineages = 2 * masses / variance
    drawn = rng.standard_gamma(rng.poisson(np.minimum(lineages, 1e18))) * variance / 2
    return np.where(lineages < 1e18, drawn, masses)  # beyond that the noise is below 2e-9 of the mass


def alternate(
    state: State,
    start: float,
    end: float,
    flow: Callable[[State, float, float], tuple[State, float]],
    noise: Callable[[State, float], State],
    fastest: float,
) -> tuple[State, float]:
    """Strang splitting from `start` to `end`. `flow(state, t, dt)` also returns the fastest rate that it met.

    Steps take few distinct lengths, so that what depends on them can be kept, and shorten as soon as rates rise.
    """
    t, owed = start, 0.0
    while t < end - 1e-9 * (end - start):
        parts = (end - start) * fastest / STEP_PER_RATE
        if not parts < MAX_SUBSTEPS:
            raise RunError(f"The limit runs away near t = {t:g}. Check for growth or selection without bound.")
        whole = 2.0 ** math.floor(math.log2(max(parts, 1)))
        dt = min((end - start) / (math.ceil(max(parts, 1) * 4 / whole) * whole // 4), end - t)
        state, fastest = flow(noise(state, owed + dt / 2), t, dt)
        t, owed = t + dt, dt / 2
    return noise(state, owed), fastest
