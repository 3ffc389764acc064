"""The part that draws each father from around the mother, in proportion to his mean brood and to a Gaussian kernel."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engines import protocol as p
from ibm.engines.mating import NOBODY
from ibm.engines.stock import ALLOT, COURT, Job, Part
from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.schema import Run
from ibm.model.space import MATING_REACH
from ibm.numerics.bundle import Bundle
from ibm.numerics.cells import Reach, cell_of, cells_for, closeness, new_reach, visited
from ibm.numerics.jit import entry, kernel, signed
from ibm.numerics.samplers import first_above
from ibm.numerics.streams import uniform

TRIES = 30  # at random, before everyone in reach is weighed


class Sorted(Bundle):
    reach: Reach
    among_fathers: Any  # by population
    starts: NDArray[np.int64]  # by population: where each cell begins in the next two
    order: NDArray[np.int32]
    summed: Array  # fitness, within each cell


class Suitors(Part):
    own: Sorted

    def __init__(self, community: Community, run: Run) -> None:
        assert community.space
        radii, count = (
            [a.mating_radius / math.sqrt(run.rescale) for a in community.space.axes],
            len(community.populations),
        )
        cells = cells_for(community.space, radii, count)
        self.function = _court
        self.own = Sorted(
            reach=new_reach(community.space, len(community.traits), cells, radii, MATING_REACH),
            among_fathers=np.array([bool(own.sex and own.sex.among_fathers) for own in community.populations]),
            starts=np.zeros((count, math.prod(cells) + 2), np.int64),
            order=np.zeros(0, np.int32),
            summed=np.zeros(0),
        )

    def make_room(self, room: int) -> None:
        self.own.order, self.own.summed = np.empty(room, np.int32), np.empty(room)


@kernel
def _sort(own: Sorted, values: Array, fitness: Array, starts: NDArray[np.int64], start: int, end: int) -> None:
    for cell in range(starts.size):
        starts[cell] = start if cell < 2 else 0
    for i in range(start, end):
        starts[cell_of(own.reach, values, i) + 2] += 1
    for cell in range(2, starts.size):
        starts[cell] += starts[cell - 1]
    for i in range(start, end):
        cell = cell_of(own.reach, values, i) + 1
        own.order[starts[cell]] = i
        starts[cell] += 1
    for cell in range(starts.size - 2):
        total = 0.0
        for k in range(starts[cell], starts[cell + 1]):
            total += fitness[own.order[k]]
            own.summed[k] = total


@kernel
def _weigh(own: Sorted, values: Array, starts: NDArray[np.int64], mother: int, out: Array) -> None:
    """Running sums, over the cells in reach, of the most that their fathers can weigh."""
    reach, total, rows = own.reach, 0.0, 2 * own.reach.lanes[1].reach + 1
    for across in range(2 * reach.lanes[0].reach + 1):
        for along in range(rows):
            cell = visited(reach, values, mother, across, along)
            if starts[cell + 1] > starts[cell]:
                total += reach.ceilings[0, across] * reach.ceilings[1, along] * own.summed[starts[cell + 1] - 1]
            out[across * rows + along] = total


@kernel
def _father(own: Sorted, job: Job, values: Array, mother: int, weights: Array) -> int:
    """-1 if there is nobody."""
    reach, stream, starts, rows = own.reach, job.stream, own.starts[job.population], 2 * own.reach.lanes[1].reach + 1
    barred, total = -1 if own.among_fathers[job.population] else mother, weights[weights.size - 1]
    for _ in range(TRIES if total > 1e-290 else 0):
        across, along = divmod(first_above(weights, 0, weights.size - 1, uniform(stream) * total), rows)
        cell = visited(reach, values, mother, across, along)
        last = starts[cell + 1] - 1
        father = signed(own.order[first_above(own.summed, starts[cell], last, uniform(stream) * own.summed[last])])
        ceiling = reach.ceilings[0, across] * reach.ceilings[1, along]
        if father != barred and uniform(stream) * ceiling < closeness(reach, values, mother, father, across, along):
            return father
    chosen, total = -1, 0.0
    for offset in range(weights.size):
        across, along = divmod(offset, rows)
        cell = visited(reach, values, mother, across, along)
        for k in range(starts[cell], starts[cell + 1]):
            other = signed(own.order[k])
            weight = (
                job.stock.fitness[other] * closeness(reach, values, mother, other, across, along) * (other != barred)
            )
            total += weight
            chosen = other if uniform(stream) * total < weight else chosen
    return chosen


@entry
def _court(own: Sorted, job: Job, task: int, index: int) -> int:
    """For COURT, the index is the number of mothers in `job.parents`."""
    stock, lanes = job.stock, own.reach.lanes
    values, population = stock.values[stock.side], stock.populations[job.population if task == COURT else index]
    if task == ALLOT:
        _sort(own, values, stock.fitness, own.starts[index], population.start, population.start + population.active)
        return p.RUNNING
    weights, weighed = job.spare[0][: (2 * lanes[0].reach + 1) * (2 * lanes[1].reach + 1)], -1
    for i in range(index):
        mother = population.start + np.int64(job.parents[0, i])
        cell = cell_of(own.reach, values, mother)
        if cell != weighed:
            _weigh(own, values, own.starts[job.population], mother, weights)
            weighed = cell
        father = _father(own, job, values, mother, weights)
        job.parents[1, i] = father - population.start if father >= 0 else np.int64(NOBODY)
    return p.RUNNING
