"""What engines with inherited traits share: drawing founders, and recording a population.

Traits are held in an array with a row for each trait, of which a population has a stretch of columns.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ibm.model.community import Founders
from ibm.model.formula import Array
from ibm.numerics import BLOCK, moments
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import kernel
from ibm.numerics.samplers import add_correlated
from ibm.numerics.streams import Stream, uniform

SUMMARIES = 5  # count, mean, variance, skewness and excess kurtosis; with several traits, all moments follow
BLOCK_TYPE = np.dtype(
    moments.BLOCK_FIELDS
    + [(name, "i8") for name in ("species", "start", "born", "first_born", "lost", "status", "rate")]
    + [(name, "f8") for name in ("low", "high", "value", "trait")]
)


class Origins(Bundle):
    """Distributions from which individuals are drawn."""

    counts: Array
    means: Array
    roots: Array  # of the covariances
    measured: Array
    edges: Any  # of each distribution's measured values


def roots(covariances: Array) -> Array:
    """R with R R' as the covariance, which may be singular."""
    sd = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))[..., None]
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariances / unit / np.swapaxes(unit, -1, -2))
    return np.ascontiguousarray(sd * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def origins(founders: Sequence[Founders], weight: float) -> Origins:
    return Origins(
        counts=np.array([each.abundance / weight for each in founders]),
        means=np.array([each.means for each in founders], float),
        roots=roots(np.array([each.covariance for each in founders], float)),
        measured=np.array([value for each in founders for value in each.values], float),
        edges=np.cumsum([0] + [len(each.values) for each in founders], dtype=np.int64),
    )


@kernel
def draw_from(stream: Stream, origin: Origins, k: int, traits: Array, start: int, end: int) -> None:
    """Normal individuals; or whole copies of the measured ones, and a sample without replacement for the rest."""
    measured, out = origin.measured[origin.edges[k] : origin.edges[k + 1]], traits[0][start:end]
    if measured.size == 0:
        for d in range(len(traits)):
            for i in range(start, end):
                traits[d, i] = origin.means[k, d]
        add_correlated(stream, traits, start, end, origin.roots[k])
        return
    filled = out.size - out.size % measured.size
    for i in range(filled):
        out[i] = measured[i % measured.size]
    for i in range(measured.size):
        if uniform(stream) * (measured.size - i) < out.size - filled:
            out[filled] = measured[i]
            filled += 1


@kernel
def sample(stream: Stream, values: Array, out: Array) -> None:
    """Evenly spaced individuals from a random start, or everyone if there is room."""
    count, offset = min(values.size, out.size), uniform(stream)
    for k in range(count):
        out[k] = values[min(int((k + offset) * (values.size / count)), values.size - 1)]


@kernel
def measure_blocks(values: Array, blocks: Any) -> int:
    """Measure a population that is not kept in blocks. Returns how many blocks that took."""
    for b, first in enumerate(range(0, values.size, BLOCK)):
        part = values[first : first + BLOCK]
        blocks[b].count = part.size
        moments.measure(part, blocks[b])
    return (values.size + BLOCK - 1) // BLOCK


@kernel
def summarise(traits: Array, start: int, count: int, blocks: Any, row: Array) -> None:
    """`blocks` have measured the first trait."""
    row[0] = count
    if count:
        moments.merge(blocks, row[1:])
        if len(traits) > 1:
            moments.joint(traits, start, start + count, row[SUMMARIES:])
