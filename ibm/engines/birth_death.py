"""Births, deaths and moves in continuous time (Wickman, Koffel & Klausmeier 2023, eqs. 2 and 14), exactly.

Events are proposed at upper bounds on their rates, and thinned to the true rates. Competition is bounded by what
each population would feel if all traits were equal, which is kept up to date with the counts. A proposal picks one
competitor and passes with the value of the kernel (as in Fournier & Méléard 2004), so no sum is ever taken, and an
event costs the same for any number of individuals. Resources are counted in units of one individual's weight.

Environmental noise is expressed afresh at every event, as in eq. 5.9 of Barabás & D'Andrea (2016, supplement).
"""

import math
from typing import Self

import numpy as np

from ibm.engines import events as e
from ibm.engines import protocol as p
from ibm.engines.events import Channels, build_channels, is_valid, rate_at
from ibm.engines.genomes import draw_genomes, new_genetics, record_genomes, words_in
from ibm.engines.happenings import fault, propose
from ibm.engines.populations import BLOCK_TYPE, Origins, draw_from, measure_blocks, origins, roots, sample, summarise
from ibm.engines.protocol import Cursor, Engine, Output, Plan
from ibm.engines.roster import AHEAD, INDEX, POPULATION, SETTLE, TALLY, WANDER, State, supply
from ibm.engines.vicinity import Vicinity, fit_cells, nearby, new_vicinity
from ibm.model.community import Community
from ibm.model.errors import EcolimitError, InputError, undefined_rate
from ibm.model.formula import Array
from ibm.model.schedule import TICKS, spatial_step, weight
from ibm.model.schema import Run
from ibm.numerics import BLOCK
from ibm.numerics.bundle import Bundle
from ibm.numerics.field import extent
from ibm.numerics.jit import entry, inline, kernel
from ibm.numerics.plugs import Plug, call, plug
from ibm.numerics.samplers import rounded
from ibm.numerics.streams import fill_uniform, new_stream, open_stream, uniform

START, STOP, EVENTS, RECORDED = range(4)
PROPOSALS = 128  # about, in one window of time


class BirthDeath(Engine):
    def __init__(self, community: Community, run: Run, slack: float = 1 + 1e-9) -> None:
        super().__init__(community, run)
        populations, traits = community.populations, len(community.traits)
        self._channels, self._rates = build_channels(community, slack)
        pools = [own.pool or own.founders for own in populations]
        self._origins = origins([own.founders for own in populations] + pools, weight(run))
        self._state = State(
            populations=np.zeros(len(populations), POPULATION),
            traits=np.zeros((community.carried, 0)),
            genomes=np.zeros((0, words_in(community)), np.uint64),
            genetics=new_genetics(community, 1),
            parent=np.zeros(1, np.uint32),
            blocks=np.zeros(0, BLOCK_TYPE),
            strength=np.ascontiguousarray(weight(run) * community.strength),
            widths=np.ascontiguousarray(community.each("widths")[:, : traits * community.trait_kernel]),
            mutation=roots(community.each("birth_noise")),
            supplies=community.levels() * run.size,
            units=np.zeros(len(community.resources)),
            stream=new_stream(),
            side_stream=new_stream(),
            picks=np.zeros(AHEAD),
            space=Plug(),
            inherited=traits,
            asymmetry=community.asymmetry,
            tick=spatial_step(community) if community.space else math.inf,
            size=run.size,
            include_self=community.include_self,
            timed=community.changes_in_time,
        )
        self._vicinity: Vicinity | None = new_vicinity(community, self._channels) if community.space else None
        self.provide(p.NEEDS_ROOM)

    def advance(self, plan: Plan, output: Output, parts: int) -> int:
        if self._vicinity:
            self._vicinity.fields, self._vicinity.cursor = output.fields, self.cursor
            if not self._state.space.function:
                self._state.space = plug(nearby, self._vicinity, self._state)
        return _run(plan, output, self.cursor, self._state, self._channels, self._origins)

    def provide(self, status: int) -> None:
        if status == p.NEEDS_ROOM:
            self._make_room()
        if self._vicinity:
            fit_cells(self._vicinity, self._state)

    def memory(self) -> list[Bundle]:
        return [self._state, self._channels, *([self._vicinity.lists] if self._vicinity else [])]

    def individuals(self, population: int) -> Array:
        own = self._state.populations[population]
        return self._state.traits[:, own["start"] : own["start"] + own["count"]]

    def admit(self, other: Self) -> None:
        state, own, theirs = self._state, self._state.populations, other._state.populations
        own["wanted"] = own["count"] + theirs["count"]
        self.provide(p.NEEDS_ROOM)
        for to, start, count in zip(own["start"] + own["count"], theirs["start"], theirs["count"], strict=True):
            state.traits[:, to : to + count] = other._state.traits[:, start : start + count]
            state.genomes[to : to + count] = other._state.genomes[start : start + count]
        own["count"], state.total, state.stale = own["wanted"], own["wanted"].sum(), 1
        state.now, state.due = self.cursor.step / TICKS, math.nan

    def _make_room(self) -> None:
        state, own = self._state, self._state.populations
        room = (1.5 * np.maximum(own["wanted"], own["count"])).astype(np.int64) + 64
        starts = np.cumsum(room) - room
        traits = np.zeros((len(state.traits), room.sum()))
        genomes = np.zeros((room.sum(), state.genomes.shape[1]), np.uint64)
        for old, new, count in zip(own["start"], starts, own["count"], strict=True):
            traits[:, new : new + count] = state.traits[:, old : old + count]
            genomes[new : new + count] = state.genomes[old : old + count]
        own["start"], own["room"] = starts, room
        state.traits, state.genomes, state.blocks = traits, genomes, np.zeros(room.max() // BLOCK + 1, BLOCK_TYPE)

    def explain(self, status: int, t: float) -> EcolimitError:
        cursor, field = self.cursor, self._rates[self.cursor.rate].source
        if status == p.BAD_RATE:
            return undefined_rate(field, cursor.value, cursor.trait, t)
        problem = (
            "has no finite bound" if math.isinf(cursor.value) else f"is {cursor.value:g}, above its thinning bound,"
        )
        return InputError(field, f"{problem} near z = {cursor.trait:g}, t = {t:g}. Cap the formula with min(..., 100).")


@kernel
def _survey(plan: Plan, cursor: Cursor, state: State, channels: Channels) -> None:
    """Shrink the boxes to the living, clear the rounding from what is felt, and take a new stream."""
    populations = state.populations
    for g in range(0 if state.space.function else populations.size):
        populations[g].crowd = populations[g].count
    for g in range(populations.size):
        own = populations[g]
        own.felt = 0.0
        for j in range(populations.size):
            own.felt += state.strength[g, j] * populations[j].crowd
        for d in range(len(state.traits) if own.count else 0):
            channels.boxes[g, d, 0], channels.boxes[g, d, 1] = extent(
                state.traits[d][own.start : own.start + own.count]
            )
    open_stream(state.stream, plan.seed, plan.first_replicate + cursor.replicate, state.surveys, 0, EVENTS)
    fill_uniform(state.stream, state.picks)
    state.next_pick = state.stale = 0
    state.surveys, state.age, state.window_end, state.due = state.surveys + 1, 0, -math.inf, math.nan


@kernel
def _weigh(state: State, channels: Channels) -> float:
    pace = 0.0
    for c in range(channels.table.size):
        channel = channels.table[c]
        own = state.populations[channel.source]
        each = channel.bound * (max(own.felt, 0.0) if channel.kind == e.CROWDING else 1.0)
        channel.weight = each * (state.size if channel.kind >= e.ARRIVAL else own.count)
        pace += channel.weight
    return pace


@kernel
def _renew(cursor: Cursor, state: State, channels: Channels, arrival: float) -> int:
    """Find bounds for a window of time that holds few proposals, so that they are tight."""
    while True:
        state.window_end = state.now + state.window if state.timed else math.inf
        start, end, loose = max(state.now - arrival, 0.0), max(state.window_end - arrival, 0.0), -1
        for c in range(channels.table.size):
            channel = channels.table[c]
            own, channel.bound = state.populations[channel.source], 0.0
            if channel.kind >= e.ARRIVAL or own.count:
                # A rate that is negative for everyone would never be proposed, so one individual is tried here.
                value = rate_at(state.stream, channels, c, channel.source, state.traits, own.start, start)
                if not is_valid(channels, c, value):
                    return fault(cursor, p.BAD_RATE, c, value, channels.expressed[0, 0])
                channel.bound = e.bound(channels, c, start, end)
                loose = c if channel.bound == math.inf else loose
        proposals = _weigh(state, channels) * state.window
        if state.timed and proposals > 4 * PROPOSALS and state.window > 1e-13 * (1 + state.now):
            state.window /= 4
        elif loose >= 0:
            return fault(cursor, p.BAD_BOUND, loose, math.inf, channels.boxes[channels.table[loose].source, 0, 0])
        else:
            state.window = min(2 * state.window, 1e10) if proposals < PROPOSALS else state.window
            return p.RUNNING


@inline
def _invaders(plan: Plan, state: State) -> int:
    count = 0
    for g in range(state.populations.size - plan.invaders, state.populations.size):
        count += state.populations[g].count
    return count


@kernel
def _until_stop(plan: Plan, cursor: Cursor, state: State, channels: Channels, origin: Origins) -> int:
    """Up to the next record, arrival or end. The next proposal waits there, so records change nothing."""
    stop = plan.record_steps[cursor.record] if cursor.record < plan.record_steps.size else plan.steps
    stop = min(stop, plan.arrival) if cursor.step < plan.arrival else stop
    arrival, end, watched = (
        plan.arrival / plan.per_unit,
        stop / plan.per_unit,
        plan.threshold > 0 and cursor.step >= plan.arrival,
    )
    status = p.RUNNING
    while status == p.RUNNING:
        cursor.work += 10
        if watched and not 0 < _invaders(plan, state) < plan.threshold:
            stop = min(stop, max(int(state.now * plan.per_unit), plan.arrival) + 1)
            break
        if state.total > plan.cap or cursor.work > p.WORK_PER_CALL:
            status = p.OVER_CAP if state.total > plan.cap else p.PAUSED
            break
        if state.cramped or (state.stale and call(state.space, state, INDEX, 0)):
            status = p.NEEDS_GRID
            break
        if math.isnan(state.due):
            if state.stale or state.age > 4 * state.total + 16 * channels.table.size + 64:
                _survey(plan, cursor, state, channels)
            if state.now >= state.window_end:
                status = _renew(cursor, state, channels, arrival)
            if status != p.RUNNING:
                break
            state.pace = _weigh(state, channels)
            state.due = state.now - math.log(uniform(state.stream)) / state.pace
        if min(state.due, state.window_end, state.next_move) > end:
            break
        if state.next_move < min(state.due, state.window_end):
            state.now, state.next_move, state.due = state.next_move, state.next_move + state.tick, math.nan
            call(state.space, state, WANDER, 0)
            cursor.work += state.total
            continue
        proposed, state.now, state.due = state.due < state.window_end, min(state.due, state.window_end), math.nan
        if proposed:
            state.age += 1
            status = propose(cursor, state, channels, origin, max(state.now - arrival, 0.0))
    cursor.step = stop if status == p.RUNNING else max(cursor.step, min(int(state.now * plan.per_unit), stop - 1))
    return status


@kernel
def _found(plan: Plan, cursor: Cursor, state: State, channels: Channels, origin: Origins) -> int:
    populations, replicate = state.populations, plan.first_replicate + cursor.replicate
    for g in range(populations.size):
        own = populations[g]
        if cursor.step == p.founding(plan, g, populations.size):
            open_stream(state.side_stream, plan.seed, replicate, cursor.step, g, START)
            own.wanted, state.total, own.count = (
                int(min(rounded(state.side_stream, origin.counts[g]), 1e18)),
                state.total - own.count,
                0,
            )
            cursor.needed = state.total + own.wanted
            if cursor.needed > plan.cap or own.wanted >= own.room:
                return p.OVER_CAP if cursor.needed > plan.cap else p.NEEDS_ROOM
            draw_from(state.side_stream, origin, g, state.traits[: state.inherited], own.start, own.start + own.wanted)
            draw_genomes(
                state.side_stream, state.genetics, g, state.genomes, state.traits, own.start, own.start + own.wanted
            )
            own.count, state.total = own.wanted, cursor.needed
            call(state.space, state, SETTLE, g)
    state.now, state.due, state.stale = cursor.step / plan.per_unit, math.nan, 1
    return p.RUNNING


@kernel
def _record(plan: Plan, output: Output, cursor: Cursor, state: State) -> None:
    snapshot = plan.snapshot_of[cursor.record]
    for g in range(state.populations.size):
        own = state.populations[g]
        values = state.traits[0][own.start : own.start + own.count]
        blocks = state.blocks[: measure_blocks(values, state.blocks)]
        call(state.space, state, TALLY, g)
        summarise(
            state.traits[: state.inherited],
            own.start,
            own.count,
            blocks,
            output.summaries[cursor.replicate, cursor.record, g],
        )
        if snapshot >= 0:
            open_stream(state.side_stream, plan.seed, plan.first_replicate + cursor.replicate, cursor.step, g, STOP)
            sample(state.side_stream, values, output.samples[cursor.replicate, snapshot, g])
        genomes = state.genomes[own.start : own.start + own.count]
        record_genomes(state.side_stream, output, cursor, snapshot, state.genetics, g, genomes)
    for k in range(state.units.size):
        output.levels[cursor.replicate, cursor.record, k] = state.units[k] / state.size
    cursor.record += 1
    cursor.work += state.total + 20


@entry
def _run(plan: Plan, output: Output, cursor: Cursor, state: State, channels: Channels, origin: Origins) -> int:
    cursor.work, status = 0, p.RUNNING
    while cursor.replicate < cursor.end and status == p.RUNNING:
        if cursor.phase == START:
            for g in range(state.populations.size):
                state.populations[g].count = 0
            state.total, state.surveys, state.window, state.next_move, cursor.phase = 0, 0, 1.0, state.tick / 2, STOP
            open_stream(state.side_stream, plan.seed, plan.first_replicate + cursor.replicate, 0, 1, EVENTS)
            for k in range(state.units.size):
                state.units[k], channels.windows[k, 1] = 0.0, -1.0
                supply(state, channels, k, rounded(state.side_stream, state.supplies[k]))
        elif cursor.phase == STOP:
            if cursor.step == 0 or cursor.step == plan.arrival:
                status = _found(plan, cursor, state, channels, origin)
            if status == p.RUNNING:
                cursor.phase = RECORDED
                if p.is_due(plan, cursor):
                    _record(plan, output, cursor, state)
                    status = p.PAUSED if cursor.record == cursor.halt else status
        elif cursor.phase == RECORDED:
            over = p.is_over(plan, output, cursor, 1.0, float(_invaders(plan, state)))  # immigrants may yet come
            cursor.phase = START if over else EVENTS
        else:
            status = _until_stop(plan, cursor, state, channels, origin)
            cursor.phase = STOP if status == p.RUNNING else EVENTS
    return p.DONE if status == p.RUNNING else status
