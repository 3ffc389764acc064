"""Exact samplers. Counts are floats, whole up to 2**53."""

import math
from typing import Any

import numpy as np

from ibm.model.formula import Array
from ibm.numerics import BLOCK
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import scratch
from ibm.numerics.streams import Stream, U, fill_bits, next_bits, uniform

LAYERS = 1024
TAIL = 4.038849846109505  # where the base layer ends, if LAYERS layers of equal area are to close at the peak


def _layer_edges() -> Array:
    area = TAIL * math.exp(-(TAIL**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    edges = [area / math.exp(-(TAIL**2) / 2), TAIL]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(math.exp(-(edges[-1] ** 2) / 2) + area / edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _layer_edges()
_UNITS = EDGES * 2.0**-52
_CORES = (EDGES[1:] / EDGES[:-1] * (1 - 1e-15) * 2.0**63).astype(U)  # of the layers, in units of the random bits
_HEIGHTS = np.exp(-(EDGES**2) / 2)


@inline
def _candidate(bits: Any) -> tuple[Any, float]:
    layer = bits & U(LAYERS - 1)
    return layer, (np.int64(bits) >> 11) * _UNITS[layer]


@kernel
def _settle(stream: Stream, layer: Any, x: float) -> float:
    """Finish a draw that fell outside the core of its layer."""
    while abs(x) >= EDGES[layer + U(1)]:
        if layer == U(0):
            while True:
                beyond = -math.log(uniform(stream)) / TAIL
                if beyond * beyond < -2 * math.log(uniform(stream)):
                    return math.copysign(TAIL + beyond, x)
        if _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + U(1)] - _HEIGHTS[layer]) < math.exp(-x * x / 2):
            break
        layer, x = _candidate(next_bits(stream))
    return x


@inline
def _normal_from(stream: Stream, bits: Any) -> float:
    """The ziggurat method (Marsaglia & Tsang 2000), with separate bits for the layer and the value."""
    layer, x = _candidate(bits)
    core = _CORES[layer]
    return x if bits + core < core + core else _settle(stream, layer, x)


@inline
def normal(stream: Stream) -> float:
    return _normal_from(stream, next_bits(stream))


@kernel
def add_normal(stream: Stream, values: Array, sd: float) -> None:
    bits: Any = scratch(np.uint64)  # type: ignore[call-arg]
    for first in range(0, values.size if sd else 0, BLOCK):
        part = values[first : first + BLOCK]
        fill_bits(stream, bits[: part.size])
        for i in range(part.size):
            part[i] += sd * _normal_from(stream, bits[i])


@kernel
def add_correlated(stream: Stream, traits: Array, start: int, end: int, root: Array) -> None:
    """Add normal noise of covariance `root @ root.T` to some columns of an array whose first rows are traits."""
    if len(root) == 1:
        add_normal(stream, traits[0][start:end], root[0, 0])
        return
    for i in range(start, end):
        for j in range(len(root)):
            x = normal(stream)
            for d in range(len(root)):
                traits[d, i] += root[d, j] * x


@kernel
def fill_normal(stream: Stream, out: Array, mean: float, sd: float) -> None:
    for i in range(out.size):
        out[i] = mean
    add_normal(stream, out, sd)


@kernel
def gamma(stream: Stream, shape: float) -> float:
    """Unit scale, by Marsaglia & Tsang (2000)."""
    if shape <= 0:
        return 0.0
    boost = 1.0
    if shape < 1:
        boost = math.exp(math.log(uniform(stream)) / shape)
        shape += 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        y = c * x
        if y <= -1:
            continue
        excess = y * (3 + y * (3 + y))  # (1 + y)**3 - 1, without cancellation at huge shapes
        u = uniform(stream)
        if u < 1 - 0.0331 * (x * x) * (x * x) or math.log(u) < x * x / 2 + d * (3 * math.log1p(y) - excess):
            return boost * d * (1 + y) * (1 + y) * (1 + y)


_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(32)])


@kernel
def _log_poisson(k: float, mean: float) -> float:
    """The log probability, in the saddle-point form of Loader (2000), which stays accurate for huge means."""
    if k < _LOG_FACTORIALS.size:
        return k * math.log(mean) - mean - _LOG_FACTORIALS[int(k)]
    inverse = 1 / (k * k)
    stirling = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / k
    return (k - mean) - k * math.log1p((k - mean) / mean) - math.log(2 * math.pi * k) / 2 - stirling


@kernel
def invert(left: float, mass: float, k: float, start: float, slope: float) -> float:
    """Go on inverting a distribution with P(k + 1) = P(k) (start + slope k) / (k + 1).

    `mass` is P(k), and `left` is a uniform number less P(0) to P(k). Rounding cannot carry it past the tail.
    """
    while left > 0:
        ratio = (start + slope * k) / (k + 1)
        if ratio <= 0 or (mass < 1e-20 and ratio < 1):
            break
        mass *= ratio
        left -= mass
        k += 1
    return k


@kernel
def poisson(stream: Stream, mean: float) -> float:
    """By inversion, or from a mean of 10 by transformed rejection (PTRS; Hörmann 1993)."""
    if mean < 10:
        mass = math.exp(-mean)
        return invert(uniform(stream) - mass, mass, 0.0, mean, 0.0)
    if not mean < 1e18:  # far past any cap on a population
        return mean
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k < 0 or (edge < 0.013 and v > edge):
            continue
        if math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= _log_poisson(k, mean):
            return k


@kernel
def _rare_binomial(stream: Stream, n: float, p: float) -> float:
    """For p up to 1/2: by inversion, or from a mean of 10 by transformed rejection (BTRS; Hörmann 1993)."""
    hits, misses = n * p, n * (1 - p)
    if hits < 10:
        mass, odds = math.exp(n * math.log1p(-p)), p / (1 - p)
        return min(n, invert(uniform(stream) - mass, mass, 0.0, n * odds, -odds))
    sd = math.sqrt(hits * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + hits + 0.5)
        if k < 0 or k > n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        mode = np.floor(hits + p)
        odds = _log_poisson(k, hits) + _log_poisson(n - k, misses)
        odds -= _log_poisson(mode, hits) + _log_poisson(n - mode, misses)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= odds:
            return k


@inline
def binomial(stream: Stream, n: float, p: float) -> float:
    if n == 0 or p <= 0 or p >= 1:
        return n if p >= 1 else 0.0
    rare = _rare_binomial(stream, n, min(p, 1 - p))
    return rare if p <= 0.5 else n - rare


@kernel
def first_above(summed: Array, low: int, high: int, point: float) -> int:
    """The first place from `low` at which a running sum passes a point, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if summed[middle] > point else (middle + 1, high)
    return low


@inline
def rounded(stream: Stream, value: float) -> float:
    """One of the two whole numbers next to a value, with that value as its mean."""
    nearest = np.floor(value + 0.5)
    return nearest if abs(value - nearest) <= 1e-12 * value else np.floor(value + uniform(stream))
