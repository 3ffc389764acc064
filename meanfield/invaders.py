"""The ways into a community at equilibrium: branching, and invasion from afar (Wickman, Koffel & Klausmeier 2023)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ibm.model.formula import Array
from meanfield.morphs import Dynamics, Morphs
from meanfield.rest import come_to_rest, unstable_direction

POINTS = {1: 801, 2: 51, 3: 13}  # along each trait, by the number of traits; 5 beyond
MAX_PEAKS = 80


@dataclass(frozen=True)
class Invader:
    kind: int
    row: Array
    growth: float
    settled: bool


def branching(dynamics: Dynamics, residents: Morphs, index: int) -> Array | None:
    """The direction in which two halves of a morph draw apart, if they do.

    To first order their difference leaves the environment as it is. So it grows exactly when the resident's own state
    is unstable in the equations of a rare invader.
    """
    row = dynamics.shares(residents.rows[index])

    def change(rows: Array) -> Array:
        return dynamics.invading(residents, residents.kinds[index], rows)[0]

    return unstable_direction(change, row, dynamics.scales(row[None])[0], dynamics.least_rate)


def grid_over(low: Array, high: Array) -> Array:
    count = POINTS.get(low.size, 5)
    return np.array(np.meshgrid(*np.linspace(low, high, count).T, indexing="ij")).reshape(low.size, -1).T


def viable_range(dynamics: Dynamics, kinds: list[int], empty: Morphs, around: Array) -> tuple[Array, Array]:
    """A box that holds the traits `around`, and is widened until nothing on its faces could live even alone."""
    low, high = around.min(axis=0) - dynamics.unit, around.max(axis=0) + dynamics.unit
    for _ in range(12):
        points = grid_over(low, high)
        viable = points[np.any([dynamics.fitness(empty, kind, points)[0] > 0 for kind in kinds], axis=0)]
        below, above = (np.any(viable == end, axis=0) | (not viable.size) for end in (low, high))
        if not (below.any() or above.any()):
            break
        low, high = low - below * (high - low) / 3, high + above * (high - low) / 3
    return low - (high - low) / 10, high + (high - low) / 10


def invaders(dynamics: Dynamics, residents: Morphs, kind: int, points: Array) -> list[Invader]:
    """Where rare invaders come to rest, started without variance from each peak of the fitness landscape."""
    growth, rows = dynamics.fitness(residents, kind, points)
    places = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    neighbours = KDTree(places).query(places, 1 + 2 * dynamics.traits)[1]
    peaks = np.flatnonzero((growth >= growth[neighbours].max(axis=1)) & (growth > growth[neighbours].min(axis=1)))
    peaks = peaks[(growth[peaks] > 0) | np.all((places[peaks] > 0) & (places[peaks] < 1), axis=1)]  # not the box's own
    found: list[Invader] = []
    for each in (
        _at_rest(dynamics, residents, kind, rows[peaks[np.argsort(-growth[peaks])][:MAX_PEAKS]]) if peaks.size else ()
    ):
        if not any(np.allclose(each.row, other.row, 0, 1e-3 * dynamics.scales(each.row[None])[0]) for other in found):
            found.append(each)
    return found


def _at_rest(dynamics: Dynamics, residents: Morphs, kind: int, start: Array) -> list[Invader]:
    """All at once; or one by one, if any comes to no rest."""

    def change(vectors: Array) -> Array:
        return dynamics.invading(residents, kind, vectors.reshape(-1, start.shape[1]))[0].reshape(vectors.shape)

    def scales(vector: Array) -> Array:
        return dynamics.scales(vector.reshape(start.shape)).ravel()

    ends, refined = start, True
    while refined:
        vector, ending = come_to_rest(change, ends.ravel(), scales, dynamics.least_rate, lambda *_: False)
        ends = vector.reshape(start.shape)
        refined = dynamics.refine((*residents.kinds, kind), *dynamics.beside(residents, ends))
    if ending != "rests" and len(start) > 1:
        return [each for row in start for each in _at_rest(dynamics, residents, kind, row[None])]
    rates = dynamics.invading(residents, kind, ends)[1]
    return [Invader(kind, row, float(rate), ending == "rests") for row, rate in zip(ends, rates, strict=True)]
