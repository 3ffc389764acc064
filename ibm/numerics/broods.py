"""Broods of given mean W and variance V: negative binomial (Week et al. 2020, eq. 106), or Poisson.

With q = 1 - W/V, P(0) = (1 - q)**(W**2 / (V q)) and P(k + 1) = P(k) (W**2 / V + q k) / (k + 1). Poisson broods
are the case V = W.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ibm.model.formula import Array
from ibm.numerics import BLOCK
from ibm.numerics.exponential import exponentiate
from ibm.numerics.jit import inline, kernel
from ibm.numerics.samplers import gamma, invert, poisson
from ibm.numerics.streams import Stream, fill_uniform

POISSON = -1.0  # in place of a variance
LARGEST_BROOD = 2.0**31 - 1
MEANS = 1  # the row of the workspace in which the mean broods are left
TERMS = 8  # of the inverse distribution function, taken without a branch
_UNFINISHED = np.int32(TERMS)


def workspace() -> Array:
    return np.zeros((8, BLOCK))  # broods take four rows, and dispersal all


@inline
def _shape(mean: float, variance: float) -> tuple[float, float]:
    """q and W**2 / V."""
    share = mean * (1 / variance) if variance > 0 else 1.0
    return 1 - share, mean * share


@inline
def _invertible(mean: float, q: float) -> bool:
    """Whether inversion takes few steps. False for NaN, and for a variance below the mean."""
    return (mean < 30) & (q >= 0)


@kernel
def draw_broods(stream: Stream, log_means: Array, variance: float, out: NDArray[np.int32], spare: Array) -> int:
    """Fill `out`. Returns -1, or the first index whose mean is NaN or above the variance.

    The passes are short and apart, so that the processor overlaps their long chains of arithmetic.
    """
    count, log_variance = log_means.size, math.log(abs(variance))
    uniforms, means, log_zeros, zeros = spare[0], spare[MEANS], spare[2], spare[3]
    fill_uniform(stream, uniforms[:count])
    exponentiate(log_means, means)
    for i in range(count):
        q, start = _shape(means[i], variance)
        series = -1 - q * (1 / 2 + q * (1 / 3 + q * (1 / 4)))
        log_over_q = series if q < 1e-4 else (log_means[i] - log_variance) / q
        log_zeros[i] = start * log_over_q if start > 0 else 0.0
    exponentiate(log_zeros[:count], zeros)
    for i in range(count):
        q, start = _shape(means[i], variance)
        mass = total = zeros[i]
        k = 1.0 if uniforms[i] > total else 0.0
        for j in range(TERMS - 1):
            mass *= start * (1 / (j + 1)) + q * (j / (j + 1))
            total += mass
            k += 1.0 if uniforms[i] > total else 0.0
        out[i] = np.int32(k if _invertible(means[i], q) else float(TERMS))
    for i in range(count):
        if out[i] == _UNFINISHED:
            mean = means[i]
            q, start = _shape(mean, variance)
            if not (q > -1e-12 and mean >= 0):
                return i
            if _invertible(mean, q):
                brood = invert(uniforms[i] - zeros[i], zeros[i], 0.0, start, q)
            else:
                brood = poisson(stream, mean if q < 1e-12 else gamma(stream, start / q) * mean * q / start)
            out[i] = np.int32(min(brood, LARGEST_BROOD))
    return -1


@intrinsic
def _write_copies(_: Any, array: Any, place: Any, value: Any) -> Any:
    """Store TERMS copies of a value with one vector instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        kind = ir.VectorType(ir.DoubleType(), TERMS)
        copies = kind(ir.Undefined)
        for lane in range(TERMS):
            copies = builder.insert_element(copies, arguments[2], ir.IntType(32)(lane))
        builder.store(copies, builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer()), align=8)

    return types.void(array, types.int64, types.float64), generate


@kernel
def clone(parents: Array, broods: NDArray[np.int32], young: Array) -> None:
    """Repeat each parent's value by its brood."""
    born = 0
    for i in range(parents.size):
        parent, brood = parents[i], broods[i]
        if brood <= TERMS and born + TERMS <= young.size:
            _write_copies(young, born, parent)  # type: ignore[call-arg]  # the next parent overwrites the surplus
        else:
            for j in range(brood):
                young[born + j] = parent
        born += brood
