"""The moves of the young between patches, where generations are discrete."""

from typing import Any

from ibm.model.formula import Array
from ibm.numerics.jit import kernel
from ibm.numerics.samplers import binomial
from ibm.numerics.streams import Stream, uniform


@kernel
def _shuffle_front(stream: Stream, traits: Array, start: int, count: int, chosen: int) -> None:
    """Bring a random `chosen` of `count` individuals to the front, in random order."""
    for i in range(start, start + chosen):
        j = min(i + int(uniform(stream) * (start + count - i)), start + count - 1)
        for d in range(len(traits)):
            traits[d, i], traits[d, j] = traits[d, j], traits[d, i]


@kernel
def disperse(stream: Stream, populations: Any, chances: Array, moved: Any, young: Array, out: Array) -> None:
    """Copy the young, who lie population after population, to `out` in the order of where they settle."""
    classes, start = chances.shape[1], 0
    for g in range(populations.size):
        own, left, share = populations[g], populations[g].count, 1.0
        for step in range(1, classes + 1):  # the population's own class comes last
            k = (g + step) % classes
            moved[g, k] = binomial(stream, float(left), chances[g, k] / share) if step < classes and share > 0 else left
            left, share = left - moved[g, k], share - chances[g, k]
        _shuffle_front(stream, young, start, own.count, own.count - moved[g, g % classes])
        own.start = start
        start += own.count
    place = 0
    for g in range(populations.size):
        k, first = g % classes, place
        for source in range(g - k, g - k + classes):
            start = populations[source].start
            for step in range(1, (k - source - 1) % classes + 1):
                start += moved[source, (source + step) % classes]
            for d in range(len(young)):
                for i in range(moved[source, k]):
                    out[d, place + i] = young[d, start + i]
            place += moved[source, k]
        populations[g].count = place - first
