"""The even state of a species alone on an endless gradient, and the gradient on which that dies out.

There the mean follows the optimum, and moves of variance s per unit of time add s * gradient**2 to the variance. For
quadratic growth and a Gaussian kernel, the balance is eqs. 15 and 16 of Shirani & Miller (2021).
"""

import math

import numpy as np
from scipy.optimize import brentq

from ibm.model.community import Community
from meanfield.space.cells import Cells
from meanfield.space.local import Average, Rivalry


def plateau(community: Community, g: int) -> dict[str, float] | None:
    """With the rates of the middle of the habitat at t = 0; None unless growth has one quadratic peak there."""
    alone = community.only([g])
    own, cells = alone.populations[0], Cells(alone, math.inf, False)
    growth, middle = Average(own.growth, cells, own.founders.mean), tuple(count // 2 for count in cells.shape)
    if not own.movement or alone.life_cycle != "generations" or alone.asymmetry or alone.strength[0, 0] <= 0:
        return None
    if len(alone.traits) > 1 or not growth.quadratic or not np.all(growth.parabola(0.0)[2] < 0):
        return None
    value, slope, curvature = growth.parabola(0.0)
    peak, bend = float((value - slope**2 / (2 * curvature))[middle]), float(curvature[middle])
    slopes = np.array([np.gradient(-slope / curvature, width, axis=k)[middle] for k, width in enumerate(cells.widths)])
    moves = np.array([cells.of(variance)[middle] for variance in own.movement.variances])
    gradient, factor = float(np.linalg.norm(slopes)), float(cells.of(own.sensitivity.formula)[middle])
    mixing = float(moves @ slopes**2 / gradient**2 if gradient > 1e-9 else moves[0])
    most, mutation = -2 * peak / bend - own.environmental_variance, float(own.mutation[0, 0])

    def state(variance: float) -> tuple[float, float]:
        """The density at which growth stops, and the rate at which selection then removes variance."""
        crowding = Rivalry(alone)(0, np.zeros(1), np.full(1, variance), np.array([[[1.0]], [[0.0]], [[variance]]]))
        density = bend / 2 * (variance - most) / (factor * crowding[0][0])
        return float(density), float(variance**2 * (density * factor * crowding[2][0] - bend))

    if most <= 0 or factor <= 0:
        return None
    gained, found = mutation + mixing * gradient**2, {"gradient": gradient}
    if own.sex:
        variance = 2 * float(own.segregation[0, 0])
        return found | {"density": max(state(variance)[0], 0), "variance": variance, "critical_gradient": math.nan}
    found["critical_gradient"] = math.sqrt(max(state(most)[1] - mutation, 0) / mixing) if mixing else math.inf
    if gained >= state(most)[1]:
        return found | {"density": 0.0, "variance": math.nan}
    variance = brentq(lambda v: state(v)[1] - gained - 1e-20, 0, most, xtol=1e-14)
    return found | {"density": state(variance)[0], "variance": variance}
