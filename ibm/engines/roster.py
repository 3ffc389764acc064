"""The individuals of a run in continuous time, and the bookkeeping as they come and go."""

import math
from typing import Any

import numpy as np

from ibm.engines.events import Channels
from ibm.engines.genomes import Genetics, Parents
from ibm.model.formula import Array
from ibm.numerics.bits import Words
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import prefetch
from ibm.numerics.plugs import Plug, call
from ibm.numerics.streams import Stream, uniform

AHEAD = 8  # picks of an individual that are drawn early, so that memory can be fetched in time
POPULATION = np.dtype(
    [(name, "i8") for name in ("start", "count", "room", "wanted")] + [("felt", "f8"), ("crowd", "f8")]
)
# The tasks of the plug for continuous space.
SETTLE, WANDER, INDEX, ENTER, LEAVE, RIVAL, FATHER, DISPERSE, TALLY = range(9)


class State(Bundle):
    """A population's `crowd` bounds its competitors: it is their count, or in space the most around any place."""

    populations: Any
    traits: Array  # the first `inherited` rows; axes and rasters follow
    genomes: Words
    genetics: Genetics
    parent: Parents  # working memory
    blocks: Any
    strength: Array  # per individual
    widths: Array  # by population and trait; none without a kernel
    mutation: Array  # roots of the covariances of mutation or segregation
    supplies: Array  # units of each resource at the start
    units: Array
    stream: Stream
    side_stream: Stream  # for founders and samples
    picks: Array
    space: Plug
    inherited: int
    asymmetry: float
    size: float
    include_self: int
    timed: int  # 1 if any rate depends on time
    tick: float = 0.0  # the time between moves in space; infinite without it
    next_move: float = 0.0
    stale: int = 0  # 1 if individuals have to be sorted into cells anew
    cramped: int = 0  # 1 if a cell is full
    source: int = 0  # this and the next two tell the plug what it is asked about
    channel: int = 0
    time: float = 0.0
    total: int = 0
    next_pick: int = 0
    now: float = 0.0
    due: float = 0.0  # the time of the next proposal; NaN if it has yet to be drawn
    pace: float = 0.0  # of proposals
    window: float = 0.0
    window_end: float = 0.0  # bounds hold until then; setting it to minus infinity has them renewed
    age: int = 0  # proposals since the boxes were fitted
    surveys: int = 0


@inline
def pick(state: State, own: Any) -> int:
    """A random individual. The pick that is drawn in its stead will most likely fall in the same population."""
    place, later = state.next_pick, uniform(state.stream)
    share, state.picks[place], state.next_pick = state.picks[place], later, (place + 1) % AHEAD
    for d in range(len(state.traits)):
        prefetch(state.traits[d], own.start + int(later * own.count))  # type: ignore[call-arg]
    return own.start + min(int(share * own.count), own.count - 1)


@inline
def add_crowd(state: State, g: int, change: float) -> None:
    populations = state.populations
    populations[g].crowd += change
    for i in range(populations.size):
        populations[i].felt += change * state.strength[i, g]


@kernel
def _count(state: State, g: int, change: int) -> None:
    populations = state.populations
    populations[g].count += change
    state.total += change
    if not state.space.function:
        add_crowd(state, g, float(change))


@kernel
def admit(state: State, channels: Channels, g: int) -> None:
    """Count in the individual that has been written just after its population."""
    own, box = state.populations[g], channels.boxes[g]
    for d in range(len(box)):
        z = state.traits[d, own.start + own.count]
        if own.count == 0 or not box[d, 0] <= z <= box[d, 1]:
            box[d, 0], box[d, 1] = (min(z, box[d, 0]), max(z, box[d, 1])) if own.count else (z, z)
            state.window_end = -math.inf
    call(state.space, state, ENTER, g)
    _count(state, g, 1)


@inline
def copy(state: State, source: int, target: int) -> None:
    for d in range(len(state.traits)):
        state.traits[d, target] = state.traits[d, source]
    for w in range(state.genomes.shape[1]):
        state.genomes[target, w] = state.genomes[source, w]


@kernel
def remove(state: State, g: int, individual: int) -> None:
    state.source = g
    call(state.space, state, LEAVE, individual)
    _count(state, g, -1)
    copy(state, state.populations[g].start + state.populations[g].count, individual)


@kernel
def supply(state: State, channels: Channels, k: int, change: float) -> None:
    state.units[k] = max(state.units[k] + change, 0.0)
    level = state.units[k] / state.size
    channels.registers[-len(state.traits) - k, 0] = level
    if not channels.windows[k, 0] <= level <= channels.windows[k, 1]:
        channels.windows[k, 0], channels.windows[k, 1] = 0.97 * level, 1.03 * level
        state.window_end = -math.inf
