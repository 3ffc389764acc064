"""The moment equations within a cell, for one trait. Arrays are over the cells.

A rate has an average F over a normal population, with slope g and curvature H in its mean q. It adds F to d log n,
v g to dq and v H v to dv, as in `meanfield.tendencies`. For quadratic growth and the shifted kernel these are the
reaction terms of eqs. 1 to 7 of Shirani & Miller (2021).
"""

import math

import numpy as np
from scipy.special import exprel

from ibm.model.community import Community, Rate
from ibm.model.distributions import normal_scores
from ibm.model.errors import InputError
from ibm.model.formula import Array
from meanfield.averages import NEGLIGIBLE, hermite_rule
from meanfield.space.cells import Cells

Shape = tuple[Array, Array, Array]  # F, g and H


def trait_rule(rate: Rate, extra: float) -> tuple[Array, Array]:
    """Normal scores and weights for a rate times a polynomial of degree `extra`; if infinite, any smooth function."""
    if (degree := rate.formula.degree({"z"}) + extra) <= 32:
        return hermite_rule(int(degree))
    return normal_scores(0.05 if any("z" in each.names for each in rate.formula.switches) else 0.4)


class Average:
    """Of one rate. A quadratic one is read off three points, and any other takes quadrature and Stein's lemma."""

    def __init__(self, rate: Rate, cells: Cells, centre: float) -> None:
        self.rate, self.cells, self.centre = rate, cells, centre
        self.quadratic, self._timed = rate.formula.degree({"z"}) <= 2, "t" in rate.formula.names
        self._scores, self._weights = trait_rule(rate, 2)
        self._kept: tuple[float, Shape] | None = None

    def _checked(self, values: Array, z: Array, t: float, matters: np.ndarray) -> Array:
        self.rate.check(values, np.broadcast_to(z, values.shape), t, matters)
        if np.any(np.isinf(values) & matters):
            raise InputError(self.rate.source, "is infinite in places, so it has no average. Use max().")
        return np.where(np.isfinite(values), values, 0)

    def parabola(self, t: float) -> Shape:
        """The value, slope and curvature at `centre`."""
        if self._kept is None or (self._timed and self._kept[0] != t):
            z = self.centre + np.array([-1.0, 0, 1]).reshape(3, *[1] * len(self.cells.shape))
            values = self.cells.of(self.rate.formula, z, t)
            below, value, above = self._checked(
                values, z, t, ~np.isfinite(values) | ("z" not in self.rate.formula.names)
            )
            self._kept = t, (value, (above - below) / 2, above + below - 2 * value)
        return self._kept[1]

    def __call__(self, density: Array, mean: Array, variance: Array, t: float) -> Shape:
        """`variance` is that of phenotypes."""
        if self.quadratic:
            (value, slope, curvature), apart = self.parabola(t), mean - self.centre
            bent = curvature * apart
            return value + apart * (slope + bent / 2) + curvature * variance / 2, slope + bent, curvature
        scores, weights = (each.reshape(-1, *[1] * mean.ndim) for each in (self._scores, self._weights))
        sd = np.sqrt(np.maximum(variance, 1e-10))
        z = mean + sd * scores
        values = self._checked(
            self.cells.of(self.rate.formula, z, t), z, t, weights * density > NEGLIGIBLE * density.max()
        )
        average = (weights * values).sum(axis=0)
        tilted = weights * (values - average) * scores
        return average, tilted.sum(axis=0) / sd, (tilted * scores).sum(axis=0) / sd**2


class Rivalry:
    """Crowding from the density, mean and variance that each species has in or around a cell."""

    def __init__(self, community: Community) -> None:
        self.community, self._shifts = community, community.shifts()[:, 0]
        self._spread = community.each("niche_width") + community.each("environmental_variance")
        self._peak_area = community.strength * np.sqrt(community.kernel_variance())

    def __call__(self, g: int, mean: Array, variance: Array, rivals: Array) -> Shape:
        """`rivals` is by field, species and cell."""
        density, means, variances = rivals
        lead = -1, *[1] * mean.ndim
        if not self.community.trait_kernel:
            return (self.community.strength[g].reshape(lead) * density).sum(axis=0), 0 * mean, 0 * mean
        precision = 1 / ((self._spread + self._spread[g]).reshape(lead) + variances + variance)
        distance = mean - means + (self._shifts + self._shifts[g]).reshape(lead)
        pull = precision * distance
        felt = self._peak_area[g].reshape(lead) * density * np.sqrt(precision) * np.exp(-0.5 * pull * distance)
        return felt.sum(axis=0), -(felt * pull).sum(axis=0), (felt * (pull * pull - precision)).sum(axis=0)


def selected(state: Array, at: Array, rate: Shape, dt: float, held: bool) -> tuple[Array, Array, Array]:
    """The log of the growth factor, and the new mean and variance, under a rate that was averaged at the state `at`.

    The rate is taken as quadratic in the breeding value, for which the step is exact, however strong selection is.
    """
    (_, mean, variance), (average, slope, curvature) = state, rate
    apart, reach = mean - at[1], variance * dt
    bent = curvature * apart
    own, gradient = average + apart * (slope + bent / 2) - curvature * at[2] / 2, slope + bent
    bend = np.minimum(curvature * reach, 0.5)
    if held:
        gain = dt * (own + curvature * variance / 2 + gradient**2 * reach / (2 - 2 * bend))
        return gain, mean + reach * gradient * exprel(bend), variance
    narrowing = 1 / (1 - bend)
    shift = reach * narrowing * gradient
    return dt * (own + shift * gradient / 2) + np.log(narrowing) / 2, mean + shift, variance * narrowing


def weighted(state: Array, rate: Shape) -> Array:
    """The moments of a population in which each counts by a rate."""
    (density, mean, variance), (average, slope, curvature) = state, rate
    each = variance / np.where(average > 0, average, math.inf)
    shift = each * slope
    return np.array(
        [density * np.maximum(average, 0), mean + shift, np.maximum(variance * (1 + each * curvature) - shift**2, 0)]
    )
