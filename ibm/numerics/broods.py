"""Broods of given mean W and variance V: negative binomial (Week et al. 2020, eq. 106), or Poisson.

With q = 1 - W/V, P(0) = (1 - q)**(W**2 / (V q)) and P(k + 1) = P(k) (W**2 / V + q k) / (k + 1). Poisson broods
are the case V = W.

A brood is the inverse of the distribution function at a uniform number. Single precision and 23 random bits decide
nearly all of them. Where the number lies within `MARGIN` of a step, it gets more bits and double precision decides. So
the distribution is exact.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from ibm.model.formula import Array
from ibm.numerics.exponential import F, rough_exp
from ibm.numerics.jit import kernel, signed
from ibm.numerics.memory import scratch
from ibm.numerics.samplers import gamma, invert, poisson
from ibm.numerics.streams import Stream, fill_bits, uniform

POISSON = -1.0  # in place of a variance
LARGEST_BROOD = 2.0**31 - 1
TERMS = 10  # of the inverse distribution function, taken without a branch
MARGIN = 1e-4  # over ten times the error of single precision
COPIES = 8
_SERIES = tuple(F(-1 / k) for k in range(1, 9))  # of log(1 - q) / q
_SHARES = tuple(F(1 / math.factorial(k)) for k in range(TERMS))
_NEAR = F(2 * MARGIN).view(np.uint32)


@kernel
def screen(log_means: Array, variance: float, bits: Any, out: NDArray[np.int32], open_: NDArray[np.uint8]) -> None:
    """The broods that 32 bits each decide. The passes are short, so that their chains of arithmetic overlap."""
    count, c, inverse, log_variance = log_means.size, _SERIES, F(1 / variance), math.log(abs(variance))
    slopes, starts, zeros = scratch(F), scratch(F), scratch(F)  # type: ignore[call-arg, var-annotated]
    for i in range(count):
        log_mean = F(log_means[i])
        zeros[i] = rough_exp(log_mean if log_mean > F(-15) else F(-15)) if log_mean < F(3) else F(math.nan)
    for i in range(count if variance < 0 else 0):
        slopes[i], starts[i], zeros[i] = 0, zeros[i], -zeros[i]
    for i in range(0 if variance < 0 else count):
        share = zeros[i] * inverse
        q, start = F(1) - share, zeros[i] * share
        series = c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * (c[5] + q * (c[6] + q * c[7]))))))
        log_zero = start * (series if q < F(0.2) else max(F(log_means[i] - log_variance), F(-1e4)) / q)
        slopes[i], starts[i], zeros[i] = q, start, log_zero if q > F(1e-5) else F(math.nan)
    for i in range(count):
        zeros[i] = rough_exp(zeros[i])
    for i in range(count):  # as whole numbers, negative floats have the top bit set, and lie above all positive ones
        product, factor, q = zeros[i], starts[i], slopes[i]
        left = F(np.int32(bits[i] >> np.uint32(9))) * F(2.0**-23) + F(MARGIN)
        passed, nearest = np.uint32(0), np.uint32(2**32 - 1)
        for k in range(TERMS):
            left -= product * _SHARES[k]
            product, factor, whole = product * factor, factor + q, F(left).view(np.uint32)
            passed, nearest = np.uint32(passed + (whole >> np.uint32(31))), min(nearest, whole)
        out[i], open_[i] = TERMS - np.int32(passed), not ((left < 0) & (nearest > _NEAR))


@kernel
def _exact(stream: Stream, point: float, log_mean: float, variance: float) -> float:
    """-1 if the mean is NaN or above the variance."""
    mean = math.exp(log_mean)
    share = mean / variance if variance > 0 else 1.0
    q, start = 1 - share, mean * share
    if not (q > -1e-12 and mean >= 0):
        return -1.0
    if mean >= 30:
        return poisson(stream, mean if q < 1e-12 else gamma(stream, start / q) * mean * q / start)
    zero = math.exp(-start if q < 1e-12 or start == 0 else start * math.log(share) / q)
    return invert(point - zero, zero, 0.0, start, max(q, 0.0))


@kernel
def draw_broods(stream: Stream, log_means: Array, variance: float, out: NDArray[np.int32]) -> int:
    """Of up to a block. Returns -1, or the first index whose mean is NaN or above the variance."""
    words, eights = scratch(np.uint64), scratch(np.uint64)  # type: ignore[call-arg, var-annotated]
    count, bits, open_ = log_means.size, words.view(np.uint32), eights.view(np.uint8)
    fill_bits(stream, words[: (count + 1) // 2])
    eights[count // 8] = 0
    screen(log_means, variance, bits, out, open_)
    for eight in range((count + 7) // 8):
        while eights[eight]:
            i = 8 * eight + signed(trailing_zeros(eights[eight])) // 8  # type: ignore[call-arg]
            eights[eight] &= eights[eight] - np.uint64(1)
            brood = _exact(stream, ((bits[i] >> np.uint32(9)) + uniform(stream)) * 2.0**-23, log_means[i], variance)
            if brood < 0:
                return i
            out[i] = np.int32(min(brood, LARGEST_BROOD))
    return -1


@intrinsic
def _write_copies(_: Any, array: Any, place: Any, value: Any) -> Any:
    """Store COPIES copies of a value with one vector instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        kind = ir.VectorType(ir.DoubleType(), COPIES)
        copies = kind(ir.Undefined)
        for lane in range(COPIES):
            copies = builder.insert_element(copies, arguments[2], ir.IntType(32)(lane))
        builder.store(copies, builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer()), align=8)

    return types.void(array, types.int64, types.float64), generate


@kernel
def clone(parents: Array, broods: NDArray[np.int32], young: Array) -> None:
    """Repeat each parent's value by its brood."""
    clear, after = parents.size, 0
    while clear and after < COPIES:  # the last parents have no room for surplus copies
        clear -= 1
        after += broods[clear]
    born = 0
    for i in range(clear):
        parent, end = parents[i], born + broods[i]
        _write_copies(young, born, parent)  # type: ignore[call-arg]  # the next parent overwrites the surplus
        while born + COPIES < end:
            born += COPIES
            _write_copies(young, born, parent)  # type: ignore[call-arg]
        born = end
    for i in range(clear, parents.size):
        for _ in range(broods[i]):
            young[born] = parents[i]
            born += 1
