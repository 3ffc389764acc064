"""The branching random walk of Week et al. (2020, SM 5.8).

Each generation, an individual expresses its breeding value with environmental noise, has a brood of mean
W = exp((growth - crowding) / n), and dies. The young mutate by a variance of mu / n, and may move to another patch.

A step is a row of phases. Serial ones alternate with ones that treat each block of individuals on its own, and that
threads can share. Broods are counted first and placed afterwards, so the order of the young never depends on threads.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engines import protocol as p
from ibm.engines.dispersal import disperse
from ibm.engines.populations import BLOCK_TYPE, Origins, draw_from, origins, roots, sample, summarise
from ibm.engines.protocol import Cursor, Engine, Output, Plan
from ibm.model.community import LARGEST, Community
from ibm.model.errors import EcolimitError, brood_variance_too_small, undefined_rate
from ibm.model.formula import Array
from ibm.model.schedule import weight
from ibm.model.schema import Run
from ibm.numerics import BLOCK, moments
from ibm.numerics.broods import POISSON, clone, draw_broods, workspace
from ibm.numerics.bundle import Bundle
from ibm.numerics.field import Field, convolve, deposit, extent, gather, lay_out, lay_rows, new_field, refit
from ibm.numerics.jit import entry, inline, kernel
from ibm.numerics.programs import RESULT, TRAIT, Assembler, evaluate, first_outside
from ibm.numerics.samplers import add_correlated, rounded
from ibm.numerics.streams import Stream, new_stream, open_stream

FOUND, SURVEY, RECORD, BREED, ALLOT, PLACE, TURN = range(7)  # the odd ones can be shared
SHARED_FROM = 64  # blocks

_FLOATS = ("brood_variance", "crowding")
_WHOLES = ("program", "program_end", "start", "count", "block", "block_end")
_SPECIES = np.dtype([(name, "f8") for name in _FLOATS] + [(name, "i8") for name in _WHOLES])


class State(Bundle):
    species: Any
    instructions: Any
    environment: Array  # this and the next are roots of covariances
    mutation: Array
    dispersal: Array  # by population and class
    moved: NDArray[np.int64]
    strength: Array  # per individual
    own: Array  # what an individual would add to its own crowding
    rescale: float
    values: (
        Array  # by side, trait and individual: breeding values on `side`; phenotypes, and then the young, on the other
    )
    broods: NDArray[np.int32]
    blocks: Any
    side: int = 0
    block_count: int = 0


class Scratch(Bundle):
    stream: Stream
    registers: Array
    phenotypes: Array  # of a block, by trait
    spare: Array


class Generations(Engine):
    def __init__(self, community: Community, run: Run) -> None:
        super().__init__(community, run)
        self._programs = Assembler(
            [population.growth.formula for population in community.populations], community.variables
        )
        species = np.zeros(len(community.populations), _SPECIES)
        species["brood_variance"] = [s.offspring_variance or POISSON for s in community.populations]
        species["program"], species["program_end"] = np.array(self._programs.spans).T
        strength = np.ascontiguousarray(weight(run) * community.strength)
        own = np.diag(strength) * (not community.include_self)
        self._state = State(
            species=species,
            instructions=self._programs.instructions,
            environment=roots(community.each("environment")),
            mutation=roots(community.each("mutation") / run.rescale),
            dispersal=community.dispersal(run.rescale),
            moved=np.zeros((species.size, len(community.classes)), np.int64),
            strength=strength,
            own=own,
            rescale=run.rescale,
            values=np.empty((2, len(community.traits), 0)),
            broods=np.empty(0, np.int32),
            blocks=np.zeros(species.size, BLOCK_TYPE),
        )
        self._origins = origins([population.founders for population in community.populations], weight(run))
        self._field = new_field(community, weight(run), community.trait_kernel)
        self._scratch: dict[int, Scratch] = {}

    def _call(self, plan: Plan, output: Output, part: int, parts: int) -> int:
        key = max(part, 0)
        if key not in self._scratch:
            registers, phenotypes = self._programs.registers(), np.zeros((len(self.community.traits), BLOCK))
            self._scratch[key] = Scratch(
                stream=new_stream(), registers=registers, phenotypes=phenotypes, spare=workspace()
            )
        return _run(plan, output, self.cursor, self._state, self._origins, self._field, self._scratch[key], part, parts)

    def advance(self, plan: Plan, output: Output, parts: int) -> int:
        return self._call(plan, output, -1, parts)

    def work(self, plan: Plan, output: Output, part: int, parts: int) -> None:
        self._call(plan, output, part, parts)

    def provide(self, status: int) -> None:
        state = self._state
        side, count = state.side, int(state.species["count"].sum())
        if status == p.NEEDS_GRID:
            refit(self._field, state.values[1 - side, 0, :count])
            return
        room = int(1.25 * self.cursor.needed) + 4 * BLOCK
        values, broods = np.empty((*state.values.shape[:2], room)), np.empty(room, np.int32)
        blocks = np.zeros(room // BLOCK + state.species.size, BLOCK_TYPE)
        values[side, :, :count], broods[:count] = state.values[side, :, :count], state.broods[:count]
        blocks[: state.blocks.size] = state.blocks
        state.values, state.broods, state.blocks = values, broods, blocks

    def explain(self, status: int, t: float) -> EcolimitError:
        cursor = self.cursor
        population = self.community.populations[cursor.population]
        if status == p.BAD_RATE or math.isnan(cursor.value):
            return undefined_rate(population.growth.source, cursor.value, cursor.trait, t)
        return brood_variance_too_small(population.name, population.diffusion_variance, cursor.value, t)


@kernel
def _copy(source: Array, out: Array) -> None:
    for i in range(source.size):
        out[i] = source[i]


@inline
def _room_for(plan: Plan, cursor: Cursor, state: State, count: int) -> int:
    if count > plan.cap:
        return p.OVER_CAP
    cursor.needed = count
    return p.NEEDS_ROOM if count > state.broods.size else p.RUNNING


@kernel
def _found(plan: Plan, cursor: Cursor, state: State, origin: Origins, stream: Stream) -> int:
    """Add the founders that are due, and cut the population into blocks of one species each."""
    species, total, blocks = state.species, 0, 0
    for s in range(species.size):
        one = species[s]
        if cursor.step == p.founding(plan, s, species.size):
            open_stream(stream, plan.seed, plan.first_replicate + cursor.replicate, cursor.step, s, FOUND)
            count = rounded(stream, origin.counts[s])
            status = _room_for(plan, cursor, state, total + int(min(count, 1e18)))
            if status != p.RUNNING:
                return status
            one.count = count
            draw_from(stream, origin, s, state.values[state.side], total, total + one.count)
        elif cursor.step == 0:
            one.count = 0
        one.start, one.block = total, blocks
        for first in range(0, one.count, BLOCK):
            block = state.blocks[blocks]
            block.species, block.start, block.count = s, total + first, min(BLOCK, one.count - first)
            blocks += 1
        one.block_end = blocks
        total += one.count
    state.block_count = blocks
    return p.RUNNING


@kernel
def _record(plan: Plan, output: Output, cursor: Cursor, state: State, stream: Stream) -> None:
    snapshot = plan.snapshot_of[cursor.record]
    for s in range(state.species.size):
        one, row = state.species[s], output.summaries[cursor.replicate, cursor.record, s]
        summarise(state.values[state.side], one.start, one.count, state.blocks[one.block : one.block_end], row)
        if snapshot >= 0:
            open_stream(stream, plan.seed, plan.first_replicate + cursor.replicate, cursor.step, s, RECORD)
            values = state.values[state.side, 0][one.start : one.start + one.count]
            sample(stream, values, output.samples[cursor.replicate, snapshot, s])
    cursor.record += 1


@inline
def _crowd(state: State, field: Field, total: int) -> int:
    species, blocks = state.species, state.blocks
    if field.spacing == 0:
        for i in range(species.size):
            crowding = -state.own[i]
            for j in range(species.size):
                crowding += state.strength[i, j] * species[j].count
            species[i].crowding = crowding
    elif total:
        low, high = math.inf, -math.inf
        for b in range(state.block_count):
            low, high = min(low, blocks[b].low), max(high, blocks[b].high)
        first, second = state.values[1 - state.side, 0], state.values[1 - state.side, -1]
        if field.row_spacing != 0:
            lowest, highest = extent(second[:total])
            lay_rows(field, lowest, highest)
        if not lay_out(field, low, high, total):
            return p.NEEDS_GRID
        for s in range(species.size):
            deposit(field, s, first[species[s].start : species[s].start + species[s].count], second[species[s].start :])
        convolve(field)
    return p.RUNNING


@inline
def _breed(block: Any, state: State, field: Field, scratch: Scratch, t: float) -> None:
    """Count the broods of a block whose phenotypes are in the scratch space."""
    one, count = state.species[block.species], block.count
    traits, rates, spare = scratch.registers[TRAIT][:count], scratch.registers[RESULT][:count], scratch.spare[0]
    for d in range(len(scratch.phenotypes)):
        _copy(scratch.phenotypes[d][:count], scratch.registers[-d])
    evaluate(state.instructions, one.program, one.program_end, scratch.registers, count, t)
    block.status, bad = p.RUNNING, first_outside(rates, -math.inf, LARGEST)
    if bad >= 0:
        block.status, block.value, block.trait = p.BAD_RATE, rates[bad], traits[bad]
        return
    duration, crowding = 1 / state.rescale, one.crowding
    if field.spacing == 0:
        for i in range(count):
            rates[i] = (rates[i] - crowding) * duration
    else:
        gather(field, block.species, traits, scratch.phenotypes[-1], spare)
        for i in range(count):
            rates[i] = (rates[i] - spare[i]) * duration
    broods = state.broods[block.start : block.start + count]
    bad = draw_broods(scratch.stream, rates, one.brood_variance, broods, scratch.spare)
    if bad >= 0:
        block.status, block.value, block.trait = p.BAD_BROOD, math.exp(rates[bad]), traits[bad]
    born = 0
    for i in range(count):
        born += broods[i]
    block.born = born


@inline
def _allot(plan: Plan, cursor: Cursor, state: State) -> int:
    """Give each block its place among the young."""
    total = 0
    for b in range(state.block_count):
        block = state.blocks[b]
        if block.status != p.RUNNING:
            cursor.population, cursor.value, cursor.trait = block.species, block.value, block.trait
            return block.status
        block.first_born = total
        total += block.born
    return _room_for(plan, cursor, state, total)


@inline
def _treat_blocks(
    plan: Plan, cursor: Cursor, state: State, field: Field, scratch: Scratch, first: int, last: int
) -> None:
    phase, stream, values, other = cursor.phase, scratch.stream, state.values[state.side], state.values[1 - state.side]
    has_kernel, due = field.spacing != 0, p.is_due(plan, cursor)
    for b in range(first, last):
        block = state.blocks[b]
        s, start, end = block.species, block.start, block.start + block.count
        if phase == SURVEY and due:
            moments.measure(values[0][start:end], block)
        if phase == SURVEY and not has_kernel:
            continue
        open_stream(stream, plan.seed, plan.first_replicate + cursor.replicate, cursor.step, b, phase)
        if phase == SURVEY:
            for d in range(len(values)):
                _copy(values[d][start:end], other[d][start:end])
            add_correlated(stream, other, start, end, state.environment[s])
            block.low, block.high = extent(other[0][start:end])
        elif phase == BREED:
            for d in range(len(values)):
                _copy((other if has_kernel else values)[d][start:end], scratch.phenotypes[d])
            if not has_kernel:
                add_correlated(stream, scratch.phenotypes, 0, block.count, state.environment[s])
            _breed(block, state, field, scratch, p.clock(plan, cursor.step))
        else:
            born = block.first_born + block.born
            for d in range(len(values)):
                clone(values[d][start:end], state.broods[start:end], other[d][block.first_born : born])
            add_correlated(stream, other, block.first_born, born, state.mutation[s])


@inline
def _turn(plan: Plan, cursor: Cursor, state: State, stream: Stream) -> None:
    for s in range(state.species.size):
        one = state.species[s]
        one.count = 0
        for b in range(one.block, one.block_end):
            one.count += state.blocks[b].born
    if state.dispersal.shape[1] == 1:
        state.side = 1 - state.side
    else:
        open_stream(stream, plan.seed, plan.first_replicate + cursor.replicate, cursor.step, 0, TURN)
        disperse(
            stream, state.species, state.dispersal, state.moved, state.values[1 - state.side], state.values[state.side]
        )
    cursor.step += 1


@entry
def _run(
    plan: Plan,
    output: Output,
    cursor: Cursor,
    state: State,
    origin: Origins,
    field: Field,
    scratch: Scratch,
    part: int,
    parts: int,
) -> int:
    work = 0
    while cursor.replicate < cursor.end:
        phase, status, over = cursor.phase, p.RUNNING, False
        if phase % 2:
            first, last = 0, state.block_count
            if part >= 0:
                first, last = last * part // parts, last * (part + 1) // parts
            elif phase == SURVEY and field.spacing == 0 and not p.is_due(plan, cursor):
                last = 0
            elif parts > 1 and last >= SHARED_FROM:
                return p.SHARE
            _treat_blocks(plan, cursor, state, field, scratch, first, last)
            if part >= 0:
                return p.DONE
        elif phase == FOUND:
            if work > p.WORK_PER_CALL:
                return p.PAUSED
            status = _found(plan, cursor, state, origin, scratch.stream)
        elif phase == RECORD:
            if p.is_due(plan, cursor):
                _record(plan, output, cursor, state, scratch.stream)
            newest = state.species[state.species.size - 1]
            total = newest.start + newest.count
            invaders = total - state.species[state.species.size - plan.invaders].start
            work += total + 20 * state.species.size + field.cells * field.rows * state.species.size
            over = p.is_over(plan, output, cursor, float(total), float(invaders))
            if not over:
                status = _crowd(state, field, total)
        elif phase == ALLOT:
            status = _allot(plan, cursor, state)
        else:
            _turn(plan, cursor, state, scratch.stream)
        if status != p.RUNNING:
            return status
        cursor.phase = FOUND if over or phase == TURN else phase + 1
    return p.DONE
