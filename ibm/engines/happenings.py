"""One proposed event in continuous time: whether it happens, and what it does."""

import math

from ibm.engines import events as e
from ibm.engines import protocol as p
from ibm.engines.events import Channels, express_in, is_valid, rate_at
from ibm.engines.genomes import draw_genomes, express, make_gametes
from ibm.engines.populations import Origins, draw_from
from ibm.engines.protocol import Cursor
from ibm.engines.roster import DISPERSE, FATHER, RIVAL, State, admit, copy, pick, remove, supply
from ibm.numerics.jit import inline, kernel
from ibm.numerics.plugs import call
from ibm.numerics.samplers import add_correlated
from ibm.numerics.streams import uniform

COURTSHIPS = 200  # fathers that are tried at random, before all are weighed


@inline
def fault(cursor: Cursor, status: int, rate: int, value: float, trait: float) -> int:
    cursor.rate, cursor.value, cursor.trait = rate, value, trait
    return status


@kernel
def _competes(state: State, channels: Channels, g: int, individual: int) -> bool:
    populations, stream, traits = state.populations, state.stream, state.traits
    left = uniform(stream) * populations[g].felt
    for j in range(populations.size):
        left -= state.strength[g, j] * populations[j].crowd
        if left < 0:
            state.source, exponent = j, 0.0
            rival = call(state.space, state, RIVAL, individual) if state.space.function else pick(state, populations[j])
            if rival < 0:
                return False
            if state.widths.shape[1]:
                express_in(stream, channels, g, traits, individual, 0)
                express_in(stream, channels, j, traits, rival, 1)
            for d in range(state.widths.shape[1]):
                variance = state.widths[g, d] + state.widths[j, d]
                distance = channels.expressed[d, 0] - channels.expressed[d, 1] + (d == 0) * state.asymmetry * variance
                exponent += distance * distance / variance
            return (rival != individual or state.include_self != 0) and uniform(stream) < math.exp(-exponent / 2)
    return False


@kernel
def _father(state: State, channels: Channels, c: int, mother: int, t: float) -> int:
    """Drawn in proportion to the birth rate of channel c; -1 if there is nobody to draw."""
    stream, g, limit = state.stream, channels.table[c].source, channels.table[c].bound
    if state.space.function:
        state.source, state.channel, state.time = g, c, t
        return call(state.space, state, FATHER, mother)
    own, barred = state.populations[g], -1 if state.genetics.kinds[g].among_fathers else mother
    for _ in range(COURTSHIPS):
        father = pick(state, own)
        if father != barred and uniform(stream) * limit < rate_at(stream, channels, c, g, state.traits, father, t):
            return father
    father, total = -1, 0.0
    for other in range(own.start, own.start + own.count):
        rate = rate_at(stream, channels, c, g, state.traits, other, t)
        if other != barred and rate > 0:
            total += rate
            father = other if uniform(stream) * total < rate else father
    return father


@kernel
def _fertilise(state: State, channels: Channels, c: int, mother: int, new: int, t: float) -> bool:
    """The newborn is a copy of its mother so far. False if there is no father."""
    stream, genetics, genomes = state.stream, state.genetics, state.genomes
    kind = genetics.kinds[channels.table[c].source]
    father = mother if uniform(stream) < kind.selfing else _father(state, channels, c, mother, t)
    if father >= 0 and kind.loci:
        for side in range(2):
            state.parent[0] = father if side else mother
            make_gametes(stream, genetics, kind, genomes, state.parent, genomes[new:], side)
        express(genetics, kind, genomes, state.traits, new, new + 1)
    elif father >= 0:
        for d in range(state.mutation.shape[1]):
            state.traits[d, new] = (state.traits[d, mother] + state.traits[d, father]) / 2
    return father >= 0


@inline
def propose(cursor: Cursor, state: State, channels: Channels, origin: Origins, t: float) -> int:
    stream, table, c = state.stream, channels.table, 0
    left = uniform(stream) * state.pace - table[0].weight
    while left >= 0 and c < table.size - 1:
        c += 1
        left -= table[c].weight
    if left >= 0:  # by rounding
        return p.RUNNING
    kind, source, target, limit = table[c].kind, table[c].source, table[c].target, table[c].bound
    individual = pick(state, state.populations[source]) if kind < e.ARRIVAL else 0
    rate = rate_at(stream, channels, c, source, state.traits, individual, t)
    if not (is_valid(channels, c, rate) and abs(rate) <= limit):
        status = p.BAD_BOUND if is_valid(channels, c, rate) else p.BAD_RATE
        return fault(cursor, status, c, rate, channels.expressed[0, 0])
    if uniform(stream) * limit >= abs(rate):
        return p.RUNNING
    if kind == e.DEATH or kind == e.CROWDING:
        if kind == e.DEATH or _competes(state, channels, source, individual):
            remove(state, source, individual)
    elif kind == e.UPTAKE or kind == e.SUPPLY:
        supply(state, channels, target, 1.0 if kind == e.SUPPLY and rate > 0 else -1.0)
    else:
        new = state.populations[target].start + state.populations[target].count
        if kind == e.ARRIVAL:
            draw_from(stream, origin, state.populations.size + target, state.traits, new, new + 1)
            draw_genomes(
                stream, state.genetics, state.populations.size + target, state.genomes, state.traits, new, new + 1
            )
        else:
            copy(state, individual, new)
        if kind == e.MOVE:
            remove(state, source, individual)
        elif kind == e.BIRTH:
            if state.genetics.kinds[source].sexual and not _fertilise(state, channels, c, individual, new, t):
                return p.RUNNING
            add_correlated(stream, state.traits, new, new + 1, state.mutation[source])
            state.source = source
            if call(state.space, state, DISPERSE, new):
                return p.RUNNING
            chance = rate_at(stream, channels, table.size + target, target, state.traits, new, t)
            if not is_valid(channels, table.size + target, chance):
                return fault(cursor, p.BAD_RATE, table.size + target, chance, channels.expressed[0, 0])
            if chance < 1 and uniform(stream) >= chance:
                return p.RUNNING
        admit(state, channels, target)
        if state.populations[target].count == state.populations[target].room:
            cursor.needed = state.total
            return p.NEEDS_ROOM
    return p.RUNNING
