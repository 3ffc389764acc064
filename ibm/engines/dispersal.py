"""The part that moves the young between patches."""

import numpy as np
from numpy.typing import NDArray

from ibm.engines import protocol as p
from ibm.engines.stock import TURN, Job, Part, carry, open_for, shuffle_front
from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.schema import Run
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import entry
from ibm.numerics.samplers import binomial


class Routes(Bundle):
    chances: Array  # by population and class
    moved: NDArray[np.int64]


class Patches(Part):
    def __init__(self, community: Community, run: Run) -> None:
        chances = community.dispersal(run.rescale)
        self.function, self.own = _disperse, Routes(chances=chances, moved=np.zeros(chances.shape, np.int64))


@entry
def _disperse(routes: Routes, job: Job, task: int, _: int) -> int:
    """Copy the new generation to the other side, in the order of where it settles."""
    if task != TURN:
        return p.RUNNING
    stock, stream, chances, moved = job.stock, job.stream, routes.chances, routes.moved
    populations, classes = stock.populations, chances.shape[1]
    open_for(job, 0, TURN)
    for g in range(populations.size):
        own, left, share = populations[g], populations[g].born, 1.0
        for step in range(1, classes + 1):  # the population's own class comes last
            k = (g + step) % classes
            moved[g, k] = binomial(stream, float(left), chances[g, k] / share) if step < classes and share > 0 else left
            left, share = left - moved[g, k], share - chances[g, k]
        shuffle_front(stream, stock, stock.side, own.start, own.born, own.born - moved[g, g % classes])
        moved[g, g % classes] += own.dormant
    place = 0
    for g in range(populations.size):
        k, first = g % classes, place
        for source in range(g - k, g - k + classes):
            start = populations[source].start
            for step in range(1, (k - source - 1) % classes + 1):
                start += moved[source, (source + step) % classes]
            carry(stock, stock.side, start, 1 - stock.side, place, moved[source, k])
            place += moved[source, k]
        populations[g].count = place - first
    stock.side = 1 - stock.side
    return p.RUNNING
