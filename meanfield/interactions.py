"""Competition coefficients, selection gradients and coevolution between species (Week et al. 2020, eqs. 53 to 59)."""

import math

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.records import Moments
from meanfield.tendencies import Tendencies, state_of


def interactions(community: Community, moments: Moments, t: float) -> xr.Dataset:
    """What each `source` species does to each `target`, taking traits to be normal. Extinct species have NaN.

    With m the target's growth rate averaged over its phenotypes, and r the same without competitors: `competition`
    is -(dm/dN) / r, and the gradients are the source's part of the averages of the first and second derivatives of
    growth in the trait. `coevolution` multiplies the sums of absolute gradients in the two directions.
    """
    if community.of_plants:
        raise InputError("life_cycle", "annual plants have no growth rate to split. Use coexistence instead.")
    if community.structured or len(community.traits) > 1:
        raise InputError("interactions", "are defined for one trait and one class. For more, use moment_terms.")
    abundance, mean, variance = moments.abundance, moments.means[:, 0], moments.covariance[:, 0, 0]
    tendencies, alive = Tendencies(community.complete()), abundance > 0
    state = state_of(moments)
    tendencies.refine(state, t)
    rates = tendencies.rates(state, t)
    growth = tendencies.losses @ rates.processes[:, 0] + tendencies.into @ rates.flows.rate
    growth -= [own.immigration(0.0, t) for own in community.populations]
    overlap, b, pull = community.strength, 0.0 * alive, 0.0 * alive
    if community.trait_kernel:
        overlap, b, pull = (each.reshape(alive.size, -1) for each in tendencies.overlaps(state.means, state.covariance))
    linear, quadratic = abundance * overlap * pull, abundance * overlap * (b - pull**2)
    selection = np.abs(linear) + np.abs(quadratic)
    with np.errstate(all="ignore"):
        pairs = {
            "competition": overlap / growth[:, None],
            "linear_gradient": linear,
            "quadratic_gradient": quadratic,
            "coevolution": selection * selection.T,
        }
    own = {"abundance": abundance, "mean": mean, "variance": variance, "intrinsic_growth": growth}
    return xr.Dataset(
        {name: (("target", "source"), np.where(np.outer(alive, alive), v, np.nan)) for name, v in pairs.items()}
        | {name: ("target", v if name == "abundance" else np.where(alive, v, np.nan)) for name, v in own.items()},
        {"target": community.names, "source": community.names},
    )


def interaction_covariances(
    *, strength: float, precision: float, variance_of_means: float, abundance: float, growth: float, use: float = 1.0
) -> dict[str, float]:
    """Covariances of the competition coefficient with the selection gradients, over pairs of like species.

    Trait means are normal among species. `precision` is b = 1 / (2 (niche width + phenotypic variance)). These are
    eqs. 58 and 59 of Week et al. (2020), derived afresh: with d normal of variance 2 V and q = 1 + 2 V k,
    E exp(-k d**2 / 2) = q**-0.5, and the averages with |d| and d**2 as factors are sqrt(4 V / pi) / q and 2 V q**-1.5.
    """
    for name, value in (("precision", precision), ("variance_of_means", variance_of_means)):
        if not value >= 0:
            raise InputError(name, f"is {value}. Give a value of 0 or more.")
    if growth == 0:
        raise InputError("growth", "is 0, and competition coefficients are relative to it. Give another value.")
    s = precision * variance_of_means
    factor = (strength * precision * use**2) ** 2 * abundance / (2 * math.pi * growth)
    return {
        "linear_gradient": 0.0,  # odd in d, where the coefficient is even
        "absolute_linear_gradient": factor
        * math.sqrt(4 * variance_of_means / math.pi)
        * (1 / (1 + 4 * s) - (1 + 2 * s) ** -1.5),
        "quadratic_gradient": factor * ((1 + 2 * s) / (1 + 4 * s) ** 1.5 - (1 + 2 * s) ** -2),
    }
