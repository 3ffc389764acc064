"""Stability, feasibility and robustness of a community in a given state (Barabás & D'Andrea 2016, SI 2.2 to 4.2)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, ndtri

from ibm.model.community import Community, Founders
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.records import Moments
from meanfield.dynamics import Dynamics
from meanfield.moments import jacobian
from meanfield.plants import Year
from meanfield.tendencies import state_of

MAX_FEASIBILITY = 200  # species
BATCHES, POINTS = 8, 2**11


@dataclass(frozen=True)
class Linearised:
    """`competition[i, j]` is how much a unit of j lowers the growth of one of i, once resources have adjusted."""

    variables: list[str]
    jacobian: Array  # of the change per unit of time, or per year
    competition: Array
    leading: float  # the fastest rate at which a small push grows


def _of_plants(community: Community, moments: Moments) -> Linearised:
    """Traits are taken to be normal, and to stay as they are."""
    if len(community.traits) > 1:
        raise InputError("traits", "annual plants are analysed along a single trait.")
    parts = zip(community.populations, moments.abundance, moments.means, moments.covariance, strict=True)
    held = [replace(own, founders=Founders(n, x, 0 * g), environment=own.environment + g) for own, n, x, g in parts]
    year, abundance = Year(replace(community, populations=tuple(held))), np.maximum(moments.abundance, 1e-100)
    slopes = jacobian(lambda points: np.array([year.next(each) for each in points]), abundance, 1e-5 * abundance)
    competition = (np.diag(year.next(abundance) / abundance) - slopes) / abundance[:, None]
    names, largest = [f"{label}: abundance" for label in community.labels], np.abs(np.linalg.eigvals(slopes)).max()
    return Linearised(names, slopes - np.eye(len(slopes)), competition, math.log(max(largest, 1e-300)))


def linearised(community: Community, moments: Moments, fixed: bool) -> Linearised:
    if community.of_plants:
        return _of_plants(community, moments)
    dynamics = Dynamics(community, state_of(moments), fixed)
    slopes, own, levels = dynamics.slopes(dynamics.start), dynamics.abundances, dynamics.resources
    through = slopes[own][:, levels] @ np.linalg.pinv(slopes[levels][:, levels]) @ slopes[levels][:, own]
    units = np.where(own, np.exp(np.minimum(dynamics.start, 600)), 1)  # from log abundance to abundance
    whole = slopes * units[:, None] / units + np.diag(own * dynamics.change(dynamics.start))
    competition = (through - slopes[own][:, own]) / units[own]
    return Linearised(dynamics.names, whole, competition, float(np.linalg.eigvals(whole).real.max()))


def robustness(community_matrix: Array) -> tuple[float, float]:
    """The geometric mean and geometric SD of the eigenvalues' moduli (SI eqs. 4.3 and 4.4)."""
    moduli = np.abs(np.linalg.eigvals(community_matrix))
    if not moduli.min() > 1e-14 * moduli.max():
        return 0.0, math.nan
    return math.exp(np.log(moduli).mean()), math.exp(np.log(moduli).std())


def feasibility_domain(competition: Array) -> tuple[float, float]:
    """The growth vectors that give every species a positive abundance, as a share of the positive ones; and its error.

    They fill the cone of the matrix's columns. For two species that is eq. 8. For more, with columns of length 1 and x
    uniform over positive directions, the share is |det| E |matrix x|**-S.
    """
    count, lengths = len(competition), np.linalg.norm(competition, axis=0)
    if count > MAX_FEASIBILITY or not lengths.all():
        return math.nan, math.nan
    columns = competition / lengths
    if count < 3:
        angle = math.atan2(abs(np.linalg.det(columns)), columns[:, 0] @ columns[:, -1])
        return (1.0 if count == 1 else 2 * angle / math.pi), 0.0
    from scipy.stats import qmc

    logs = []
    for batch in range(BATCHES):
        x = ndtri((1 + qmc.Sobol(count, rng=batch).random(POINTS) + 2.0**-31) / 2)
        logs.append(logsumexp(-count * np.log(np.linalg.norm(x @ columns.T, axis=1) / np.linalg.norm(x, axis=1))))
    shares = np.exp(np.array(logs) - math.log(POINTS) + np.linalg.slogdet(columns)[1])
    return float(shares.mean()), float(shares.std(ddof=1) / math.sqrt(BATCHES))


def convergence(community: Community, moments: Moments) -> dict[str, float | bool] | None:
    """Whether two species that share a mean keep to it (SI eqs. 3.17 to 3.31), for one inherited trait and one class.

    The mean is the nearest at which their growth without competitors is highest. Their abundances are those that
    balance there, whatever the signs: `feasible` says if both are positive.
    """
    simple = len(community.populations) == len(community.names) == 2 and len(community.traits) == 1
    if (
        not (simple and community.trait_kernel and moments.covariance.all())
        or community.of_plants
        or community.resources
    ):
        return None
    state = state_of(moments)
    tendencies, spread = Dynamics(community, state, True).tendencies, math.sqrt(moments.covariance.max())

    def alone(mean: float) -> tuple[Array, Array]:
        """The growth rates, and the slopes of the changes in the means."""
        rare = state._replace(log_abundance=np.full(2, -600.0), means=np.full((2, 1), mean))
        change = [tendencies(rare._replace(means=rare.means + k * 1e-4 * spread), 0.0) for k in (-1, 0, 1)]
        return change[1].log_abundance, (change[2].means - change[0].means)[:, 0] / (2e-4 * spread)

    middle = float(moments.means.mean())
    reach = float(np.ptp(moments.means)) + 3 * math.sqrt((moments.covariance + community.each("environment")).max())
    best = minimize_scalar(
        lambda x: -alone(x)[0].sum(), bounds=(middle - reach, middle + reach), options={"xatol": 1e-7 * reach}
    )
    growth, slopes = alone(best.x)
    overlap, b, _ = tendencies.overlaps(np.zeros((2, 1)), moments.covariance)
    if abs(np.linalg.det(overlap)) < 1e-12 * overlap.max() ** 2:
        return None
    abundance = np.linalg.solve(overlap, growth)
    apart = moments.covariance[:, 0, 0] * b[0, 1, 0, 0] * overlap[[0, 1], [1, 0]] * abundance[::-1]
    block = np.diag(slopes) + apart[:, None] * np.array([[1, -1], [-1, 1]])
    trace, determinant = float(np.trace(block)), float(np.linalg.det(block))
    found = {"mean": float(best.x), "trace": trace, "determinant": determinant}
    return found | {"converges": trace < 0 < determinant, "feasible": bool(np.all(abundance > 0))}
