"""Mean, variance, skewness and kurtosis from blocks, merged in a fixed order and without cancellation."""

import math
from typing import Any

from ibm.model.formula import Array
from ibm.numerics.jit import inline, kernel, summing

BLOCK_FIELDS = [("count", "i8"), ("centre", "f8"), ("sum1", "f8"), ("sum2", "f8"), ("sum3", "f8"), ("sum4", "f8")]


@summing
def measure(values: Array, block: Any) -> None:
    """Store the sums of powers about the block's first value, which lies among the rest."""
    centre = values[0]
    sum1 = sum2 = sum3 = sum4 = 0.0
    for i in range(values.size):
        d = _difference(values[i], centre)
        square = d * d
        sum1 += d
        sum2 += square
        sum3 += square * d
        sum4 += square * square
    block.centre, block.sum1, block.sum2, block.sum3, block.sum4 = centre, sum1, sum2, sum3, sum4


@inline
def _difference(value: float, centre: float) -> float:
    """A subtraction that the reordering of sums leaves alone."""
    return value - centre


@summing
def _mean_product(first: Array, centre: float, second: Array, other_centre: float) -> float:
    total = 0.0
    for i in range(first.size):
        total += _difference(first[i], centre) * _difference(second[i], other_centre)
    return total / first.size


@kernel
def joint(traits: Array, start: int, end: int, out: Array) -> None:
    """Write the means of some columns of an array with a row for each trait, and then their covariance matrix."""
    count = len(traits)
    for a in range(count):
        values, total = traits[a][start:end], 0.0
        for i in range(values.size):
            total += values[i] - values[0]
        out[a] = values[0] + total / values.size
        for b in range(a + 1):
            covariance = _mean_product(values, out[a], traits[b][start:end], out[b])
            out[count * (1 + a) + b] = out[count * (1 + b) + a] = covariance


@kernel
def merge(blocks: Any, out: Array) -> None:
    """Write the mean, the variance (over n), the skewness and the excess kurtosis of all blocks together."""
    origin, count, total = blocks[0].centre, 0.0, 0.0
    for b in range(blocks.size):
        count += blocks[b].count
        total += blocks[b].sum1 + blocks[b].count * (blocks[b].centre - origin)
    second = third = fourth = 0.0
    for b in range(blocks.size):
        block = blocks[b]
        d = (block.centre - origin) - total / count
        second += block.sum2 + d * (2 * block.sum1 + d * block.count)
        third += block.sum3 + d * (3 * block.sum2 + d * (3 * block.sum1 + d * block.count))
        fourth += block.sum4 + d * (4 * block.sum3 + d * (6 * block.sum2 + d * (4 * block.sum1 + d * block.count)))
    variance = max(second / count, 0.0)
    out[0], out[1] = origin + total / count, variance
    out[2] = third / count / (variance * math.sqrt(variance))
    out[3] = fourth / count / (variance * variance) - 3
