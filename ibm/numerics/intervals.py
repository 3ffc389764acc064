"""Bounds on a formula over ranges of its variables, by running its program on intervals."""

import math
from typing import Any

import numpy as np

from ibm.model.formula import Array
from ibm.numerics import programs as op
from ibm.numerics.jit import inline, kernel

Interval = tuple[float, float]
INF = math.inf


@inline
def _times(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y


@kernel
def _product(a: float, b: float, c: float, d: float) -> Interval:
    corners = _times(a, c), _times(a, d), _times(b, c), _times(b, d)
    return min(corners), max(corners)


@inline
def _magnitude(low: float, high: float) -> Interval:
    return max(low, -high, 0.0), max(-low, high)


@kernel
def _power(a: float, b: float, c: float, d: float) -> Interval:
    signed = a < 0 and np.floor(d) >= c  # a negative base has whole powers
    low, high = _magnitude(a, b) if signed else (max(a, 0.0), max(b, 0.0))
    corners = low**c, low**d, high**c, high**d
    return -max(corners) if signed and not (c == d and c % 2 == 0) else min(corners), max(corners)


@kernel
def _sine(low: float, high: float) -> Interval:
    if not high - low < 2 * math.pi:
        return -1.0, 1.0
    ends, turn = (math.sin(low), math.sin(high)), 2 * math.pi
    trough = np.floor((high + math.pi / 2) / turn) > np.floor((low + math.pi / 2) / turn)
    crest = np.floor((high - math.pi / 2) / turn) > np.floor((low - math.pi / 2) / turn)
    return -1.0 if trough else min(ends) - 1e-12, 1.0 if crest else max(ends) + 1e-12


@inline
def _rising(code: int, x: float) -> float:
    if code == op.EXP:
        return math.exp(x)
    if code == op.SQRT or code == op.LOG:
        return math.sqrt(max(x, 0.0)) if code == op.SQRT else math.log(max(x, 0.0))
    return math.tanh(x) if code == op.TANH else math.erf(x)


@kernel
def _apply(step: Any, ranges: Array, start: float, end: float) -> Interval:
    code, a, b, c, d = step.code, ranges[step.a, 0], ranges[step.a, 1], ranges[step.b, 0], ranges[step.b, 1]
    if code <= op.TIME:
        return (start, end) if code == op.TIME else (step.shift, step.shift)
    if code == op.AFFINE:
        low, high = _product(a, b, step.scale, step.scale)
        return low + step.shift, high + step.shift
    if code <= op.SUBTRACT:
        return (a + c, b + d) if code == op.ADD else (a - d, b - c)
    if code == op.ABS or (code == op.MULTIPLY and step.a == step.b):
        low, high = _magnitude(a, b)
        return (low, high) if code == op.ABS else (low * low, high * high)
    if code == op.MULTIPLY:
        return _product(a, b, c, d)
    if code == op.DIVIDE:
        return (-INF, INF) if c < 0 < d else _product(a, b, -INF if d == 0 else 1 / d, INF if c == 0 else 1 / c)
    if code <= op.AT_MOST:
        return 1.0 if b < c else 0.0, 0.0 if a > d else 1.0
    if code <= op.MAX:
        return (min(a, c), min(b, d)) if code == op.MIN else (max(a, c), max(b, d))
    if code == op.WHERE:
        e, f = ranges[step.c, 0], ranges[step.c, 1]
        return (c, d) if a > 0 or b < 0 else (e, f) if a == b else (min(c, e), max(d, f))
    if code == op.POWER:
        return _power(a, b, c, d)
    if code == op.SIN or code == op.COS:
        shift = math.pi / 2 if code == op.COS else 0.0
        return _sine(a + shift, b + shift)
    return _rising(code, a), _rising(code, b)


@kernel
def enclose(instructions: Any, first: int, last: int, ranges: Array, start: float, end: float) -> Interval:
    """Bounds, up to rounding, on the values that are defined for times from `start` to `end`.

    `ranges` has a low and a high end for each register, and those of the variables are filled in.
    """
    for row in range(first, last):
        step = instructions[row]
        low, high = _apply(step, ranges, start, end)
        ranges[step.out, 0], ranges[step.out, 1] = low if low == low else -INF, high if high == high else INF
    return ranges[op.RESULT, 0], ranges[op.RESULT, 1]
