"""Mutation between the nodes of a lattice: a sampled Gaussian with exactly the right covariance."""

import functools
import math

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ibm.model.errors import RunError
from ibm.model.formula import Array

MAX_ENTRIES = 100_000_000


@functools.lru_cache(maxsize=1024)
def gaussian_taps(variance: float) -> Array:
    """Along a line, with this variance in squared steps."""
    if variance < 1e-3:
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = math.ceil(8.5 * math.sqrt(variance)) + 1
    squares = np.arange(-reach, reach + 1.0) ** 2

    def sampled(width: float) -> Array:
        weights = np.exp(-squares / (2 * width))
        return weights / weights.sum()

    return sampled(variance if variance > 2 else brentq(lambda w: sampled(w) @ squares - variance, 0.01, 3, xtol=1e-15))


def _lines(covariance: Array) -> list[tuple[float, tuple[int, ...]]]:
    """Variances along whole-number directions that add up to a covariance (Selling's reduction, for two traits)."""
    if len(covariance) == 1:
        return [(covariance[0, 0], (1,))]
    base, turns = np.array([[1, 0], [0, 1], [-1, -1]]), ((0, 1, 2), (0, 2, 1), (1, 2, 0))
    for _ in range(100):
        i, j, k = max(turns, key=lambda turn: base[turn[0]] @ covariance @ base[turn[1]])
        if base[i] @ covariance @ base[j] <= 1e-6 * covariance.trace():
            break
        base[k], base[i] = base[i] - base[j], -base[i]
    return [(-(base[i] @ covariance @ base[j]), (-int(base[k, 1]), int(base[k, 0]))) for i, j, k in turns]


def mutation_factors(covariance: Array, shape: tuple[int, ...]) -> list[sparse.csr_array]:
    """Matrices to apply one after another to masses on a grid of this shape. The covariance is in squared cells."""
    factors, size, index = [], math.prod(shape), np.indices(shape).reshape(len(shape), -1)
    for variance, direction in _lines(covariance):
        taps = gaussian_taps(float(variance)) if variance > 0 else np.ones(1)
        if size * taps.size > MAX_ENTRIES:
            raise RunError("Mutation is too wide beside the finest detail of the trait density. Use the moments limit.")
        reached = index[..., None] + np.multiply.outer(direction, np.arange(taps.size) - taps.size // 2)[:, None]
        inside = np.all((reached >= 0) & (reached < np.array(shape)[:, None, None]), axis=0)
        columns, starts = (
            np.ravel_multi_index(tuple(reached[:, inside]), shape),
            np.r_[0, np.cumsum(inside.sum(axis=1))],
        )
        factors.append(sparse.csr_array((np.broadcast_to(taps, inside.shape)[inside], columns, starts), (size, size)))
    return factors
