"""The plug that gives births and deaths in continuous time a place.

Individuals are listed by cell. A rival or a father is proposed from a nearby cell as though that were as full as the
fullest, and passes with the value of the kernel, which is exact. A kernel moves each newborn. Diffusion moves everyone
at once, in the middle of each `schedule.spatial_step`, so its error is of second order in that step.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engines import roster as r
from ibm.engines.events import Channels, rate_at
from ibm.engines.happenings import COURTSHIPS
from ibm.engines.protocol import Cursor
from ibm.engines.roster import State, add_crowd, copy
from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.space import MATING_REACH
from ibm.numerics import BLOCK
from ibm.numerics.bundle import Bundle
from ibm.numerics.cells import Reach, cell_of, cells_for, closeness, new_reach, visited
from ibm.numerics.jit import entry, kernel
from ibm.numerics.samplers import first_above
from ibm.numerics.streams import uniform
from ibm.numerics.terrain import Terrain, disperse, new_terrain, settle, tally, workspace

RIVAL_REACH = 6.0  # radii
MAX_SLOTS = 2**30


class Lists(Bundle):
    """By population. Individuals are numbered within theirs."""

    counts: NDArray[np.int64]  # by cell
    members: NDArray[np.int32]  # by cell and slot
    slots: NDArray[np.int32]  # by individual
    fullest: NDArray[np.int64]  # no cell holds more


class Vicinity(Bundle):
    terrain: Terrain
    rivals: Reach
    mates: Reach
    lists: Lists
    channels: Channels
    cursor: Cursor
    fields: Array
    registers: Array
    spare: Array
    per_slot: float  # the most local density that one individual in every cell would give


def new_vicinity(community: Community, channels: Channels) -> Vicinity:
    space, count, traits = community.space, len(community.populations), len(community.traits)
    assert space
    radii, mating = [axis.radius for axis in space.axes], [axis.mating_radius for axis in space.axes]
    cells = cells_for(space, np.minimum(radii, mating) if community.sexual.any() else radii, count)  # type: ignore[arg-type]
    (terrain, registers), rivals = new_terrain(community), new_reach(space, traits, cells, radii, RIVAL_REACH)
    lists = Lists(
        counts=np.zeros((count, math.prod(cells)), np.int64),
        members=np.zeros((count, math.prod(cells), 0), np.int32),
        slots=np.zeros((count, 0), np.int32),
        fullest=np.zeros(count, np.int64),
    )
    return Vicinity(
        terrain=terrain,
        rivals=rivals,
        mates=new_reach(space, traits, cells, mating, MATING_REACH),
        lists=lists,
        channels=channels,
        cursor=Cursor(),
        fields=np.zeros((0,) * 5),
        registers=np.zeros((registers, BLOCK)),
        spare=workspace(),
        per_slot=rivals.summed[:, -1].prod() / math.prod(math.sqrt(2 * math.pi) * radius for radius in radii),
    )


def fit_cells(own: Vicinity, state: State) -> None:
    """Make room in the lists, and keep their order."""
    lists, state.cramped = own.lists, 0
    if lists.fullest.max() >= lists.members.shape[2]:
        more = int(1.3 * lists.fullest.max()) + 4 - lists.members.shape[2]
        if lists.counts.size * (lists.members.shape[2] + more) > MAX_SLOTS:
            raise RunError("The individuals are too clumped for so large a habitat. Shrink it, or widen space.radius.")
        lists.members = np.pad(lists.members, ((0, 0), (0, 0), (0, more)))
    lists.slots = np.pad(lists.slots, ((0, 0), (0, max(0, state.populations["room"].max() - lists.slots.shape[1]))))


@kernel
def _enter(own: Vicinity, state: State, g: int, number: int) -> None:
    lists, cell = own.lists, cell_of(own.rivals, state.traits, state.populations[g].start + number)
    slot = lists.counts[g, cell]
    if slot < lists.members.shape[2]:
        lists.members[g, cell, slot], lists.slots[g, number] = number, slot
    lists.counts[g, cell] += 1
    if slot == lists.fullest[g]:
        lists.fullest[g] += 1
        add_crowd(state, g, own.per_slot)
        state.cramped |= slot + 1 >= lists.members.shape[2]


@kernel
def _leave(own: Vicinity, state: State, individual: int) -> None:
    """The last of its cell takes its slot, and the last of its population its number."""
    g, lists, population = state.source, own.lists, state.populations[state.source]
    members, slots, number, last = lists.members[g], lists.slots[g], individual - population.start, population.count - 1
    cell = cell_of(own.rivals, state.traits, individual)
    lists.counts[g, cell] -= 1
    other = members[cell, lists.counts[g, cell]]
    members[cell, slots[number]], slots[other] = other, slots[number]
    if last != number:
        members[cell_of(own.rivals, state.traits, population.start + last), slots[last]] = number
        slots[number] = slots[last]


@kernel
def _neighbour(own: Vicinity, reach: Reach, state: State, individual: int) -> int:
    """One proposal: a member of the population `state.source`, or -1."""
    g, lists, stream, last = state.source, own.lists, state.stream, reach.summed.shape[1] - 1
    across = first_above(reach.summed[0], 0, 2 * reach.lanes[0].reach, uniform(stream) * reach.summed[0, last])
    along = first_above(reach.summed[1], 0, 2 * reach.lanes[1].reach, uniform(stream) * reach.summed[1, last])
    cell, slot = visited(reach, state.traits, individual, across, along), int(uniform(stream) * lists.fullest[g])
    if slot >= lists.counts[g, cell]:
        return -1
    other, ceiling = (
        state.populations[g].start + lists.members[g, cell, slot],
        reach.ceilings[0, across] * reach.ceilings[1, along],
    )
    return other if uniform(stream) * ceiling < closeness(reach, state.traits, individual, other, across, along) else -1


@kernel
def _father(own: Vicinity, state: State, mother: int) -> int:
    g, c, stream, reach, values = state.source, state.channel, state.stream, own.mates, state.traits
    barred, limit = -1 if state.genetics.kinds[g].among_fathers else mother, own.channels.table[c].bound
    for _ in range(COURTSHIPS):
        father = _neighbour(own, reach, state, mother)
        chance = rate_at(stream, own.channels, c, g, values, father, state.time) if 0 <= father != barred else 0.0
        if uniform(stream) * limit < chance:
            return father
    father, total = -1, 0.0
    for across in range(2 * reach.lanes[0].reach + 1):
        for along in range(2 * reach.lanes[1].reach + 1):
            cell = visited(reach, values, mother, across, along)
            for slot in range(own.lists.counts[g, cell]):
                other = state.populations[g].start + own.lists.members[g, cell, slot]
                weight = closeness(reach, values, mother, other, across, along) * (other != barred)
                weight *= max(rate_at(stream, own.channels, c, g, values, other, state.time), 0.0)
                total += weight
                father = other if uniform(stream) * total < weight else father
    return father


@kernel
def _wander(own: Vicinity, state: State, g: int, population: Any) -> None:
    start, end = population.start, population.start + population.count
    if disperse(state.stream, own.terrain, g, state.traits, start, end, state.tick, own.registers, own.spare):
        population.count = 0
        for i in range(start, end):
            if not math.isnan(state.traits[0, i]):
                copy(state, i, start + population.count)
                population.count += 1
        state.total -= end - start - population.count


@entry
def nearby(own: Vicinity, state: State, task: int, index: int) -> int:
    populations, terrain, values = state.populations, own.terrain, state.traits
    if task == r.RIVAL:
        return _neighbour(own, own.rivals, state, index)
    if task == r.FATHER:
        return _father(own, state, index)
    if task == r.DISPERSE and not terrain.kinds[state.source].diffuses:
        return disperse(state.stream, terrain, state.source, values, index, index + 1, 1.0, own.registers, own.spare)
    if task == r.ENTER:
        _enter(own, state, index, populations[index].count)
    elif task == r.LEAVE:
        _leave(own, state, index)
    elif task == r.SETTLE or (task == r.TALLY and own.fields.size):
        start, end = populations[index].start, populations[index].start + populations[index].count
        if task == r.SETTLE:
            settle(state.side_stream, terrain, index, values, start, end, own.registers)
        else:
            tally(terrain, index, values, start, end, own.fields[own.cursor.replicate, own.cursor.record, index])
    elif task == r.WANDER:
        for g in range(populations.size):
            if terrain.kinds[g].diffuses:
                _wander(own, state, g, populations[g])
        state.stale = 1
    elif task == r.INDEX:
        for g in range(populations.size):
            own.lists.fullest[g], populations[g].crowd = 0, 0.0
            for cell in range(own.lists.counts.shape[1]):
                own.lists.counts[g, cell] = 0
            for number in range(populations[g].count):
                _enter(own, state, g, number)
        own.cursor.work += own.lists.counts.size // 8
        return state.cramped
    return 0
