"""Exponentials that LLVM can vectorise, which a call to libm prevents. `exponentiate` is within 2 ulp of libm."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from ibm.model.formula import Array
from ibm.numerics.jit import inline, kernel

F = np.float32
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which the low bits then hold
_LOG2_HIGH = math.floor(math.log(2) * 2.0**32) / 2.0**32
_LOG2_LOW = 1.9082149292705877e-10  # log(2) - _LOG2_HIGH
_LOG2_E = 1 / math.log(2)


def _series() -> tuple[float, ...]:
    """(exp(r) - 1 - r) / r**2 for |r| up to log(2) / 2: Taylor's series, shortened by Chebyshev's economisation."""
    taylor = Polynomial([1 / math.factorial(k + 2) for k in range(18)])
    dropped = taylor.convert(kind=Chebyshev, domain=(-0.3466, 0.3466))
    dropped.coef[:10] = 0
    return tuple((taylor - dropped.convert(kind=Polynomial)).coef[:10].tolist())


_SERIES = _series()


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """2**k, given k plus the rounder of its precision."""
    width, digits, bias = (64, 52, 1023) if rounded == types.float64 else (32, 23, 127)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(width)
        exponent = builder.add(builder.bitcast(arguments[0], whole), whole(bias))
        return builder.bitcast(builder.shl(exponent, whole(digits)), arguments[0].type)

    return rounded(rounded), generate


@inline
def _reduced(x: float) -> tuple[float, float]:
    """exp(x) / 2**k, and k + _ROUNDER."""
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    s, c = r * r, _SERIES
    even = c[0] + s * (c[2] + s * (c[4] + s * (c[6] + s * c[8])))
    odd = c[1] + s * (c[3] + s * (c[5] + s * (c[7] + s * c[9])))
    return 1 + (r + s * (even + r * odd)), rounded


@inline
def _anywhere(x: float) -> float:
    x = -746.0 if x < -746.0 else x  # comparisons, unlike min and max, let NaN through
    x = 710.0 if x > 710.0 else x
    digits, rounded = _reduced(x)
    half = (rounded - _ROUNDER) * 0.5 + _ROUNDER  # two factors, so that subnormal results and overflow come out right
    return digits * _power_of_two(half) * _power_of_two((rounded - half) + _ROUNDER)  # type: ignore[call-arg]


@inline
def rough_exp(x: Any) -> Any:
    """In single precision, to a relative 3e-7 (1 + |x|), for |x| up to 80."""
    rounded = x * F(_LOG2_E) + F(1.5 * 2.0**23)
    r = x - (rounded - F(1.5 * 2.0**23)) * F(_LOG2_HIGH)
    digits = F(1) + r * (F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720))))))
    return digits * _power_of_two(rounded)  # type: ignore[call-arg]


@kernel
def exponentiate(values: Array, out: Array) -> None:
    usual = 0
    for i in range(values.size):
        usual += abs(values[i]) < 700
    if usual < values.size:
        for i in range(values.size):
            out[i] = _anywhere(values[i])
        return
    for i in range(values.size):
        digits, rounded = _reduced(values[i])
        out[i] = digits * _power_of_two(rounded)  # type: ignore[call-arg]
