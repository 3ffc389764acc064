"""An exponential that LLVM can vectorise, which a call to libm prevents. It is within 2 ulp of libm."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ibm.model.formula import Array
from ibm.numerics.jit import inline, kernel

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which the low bits then hold
_LOG2_HIGH = math.floor(math.log(2) * 2.0**32) / 2.0**32
_LOG2_LOW = 1.9082149292705877e-10  # log(2) - _LOG2_HIGH
_LOG2_E = 1 / math.log(2)


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """2**k, given k + _ROUNDER."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        exponent = builder.add(builder.bitcast(arguments[0], whole), whole(1023))
        return builder.bitcast(builder.shl(exponent, whole(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@inline
def _exp(x: float) -> float:
    x = -746.0 if x < -746.0 else x  # comparisons, unlike min and max, let NaN through
    x = 710.0 if x > 710.0 else x
    k = (x * _LOG2_E + _ROUNDER) - _ROUNDER
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    s = r * r
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800)))))
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    half = k * 0.5 + _ROUNDER  # two factors, so that subnormal results and overflow come out right
    rest = (k - (half - _ROUNDER)) + _ROUNDER
    return (1 + (r + s * (even + r * odd))) * _power_of_two(half) * _power_of_two(rest)  # type: ignore[call-arg]


@kernel
def exponentiate(values: Array, out: Array) -> None:
    for i in range(values.size):
        out[i] = _exp(values[i])
