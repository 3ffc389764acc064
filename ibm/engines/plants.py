"""Annual plants with a seed bank (Hart, Schreiber & Levine 2016, eq. 6; Godoy, Kraft & Levine 2014).

Each year a seed germinates with probability g, or else survives with probability s. A germinant sets a Poisson
number of seeds with mean fecundity / (1 + sensitivity * crowding), which may land in other patches.

This engine is for plants that inherit nothing, so the state is one count per species. A sum of Poisson numbers is
Poisson and a sum of like gamma numbers is gamma, so where germinants are exchangeable a year costs O(1).
"""

import math
from typing import Any, Self

import numpy as np

from ibm.engines import protocol as p
from ibm.engines.plant_rates import (
    FECUNDITY,
    GERMINATION,
    RATE_NAMES,
    SENSITIVITY,
    SURVIVAL,
    Tables,
    build_tables,
    fill_rates,
    has_trait_field,
    look_up,
)
from ibm.engines.protocol import Cursor, Engine, Output, Plan
from ibm.model.community import Community
from ibm.model.errors import EcolimitError, undefined_rate
from ibm.model.formula import Array
from ibm.model.schedule import weight
from ibm.model.schema import Run
from ibm.numerics import BLOCK
from ibm.numerics.bundle import Bundle
from ibm.numerics.field import Field, convolve, deposit, extent, gather, lay_out, new_field, refit
from ibm.numerics.jit import entry, inline, kernel, summing
from ibm.numerics.programs import TRAIT
from ibm.numerics.samplers import binomial, fill_normal, gamma, poisson, rounded
from ibm.numerics.streams import Stream, new_stream, open_stream

FOUND, GROW = range(2)
YEARS_PER_STREAM = 32  # opening one costs as much as a draw; only a year with a trait field is ever begun again
_COUNTS = np.dtype([(name, "f8") for name in ("seeds", "germinants", "next")] + [("start", "i8")])
_CROWDING, _FECUNDITY, _SENSITIVITY, _SCORES = range(4)  # rows of `columns`; drawn strengths take one each


class State(Bundle):
    counts: Any
    traits: Array  # of all germinants, where they compete through a trait kernel
    stream: Stream
    registers: Array
    columns: Array  # values for a block of germinants


class Plants(Engine):
    def __init__(self, community: Community, run: Run, pool: bool = True) -> None:
        """Without `pool`, every germinant is drawn on its own even where the sum would do."""
        super().__init__(community, run)
        self._tables, registers = build_tables(community, weight(run), pool)
        species = self._tables.species
        columns = np.zeros((_SCORES + 1 + int((species["pair_end"] - species["pair"]).max()), BLOCK))
        self._state = State(
            counts=np.zeros(species.size, _COUNTS),
            traits=np.zeros(0),
            stream=new_stream(),
            registers=registers,
            columns=columns,
        )
        self._field = new_field(community, weight(run), has_trait_field(community))
        if species["pooled"].all():
            self.cap = p.COUNT_CAP

    def advance(self, plan: Plan, output: Output, parts: int) -> int:
        return _run(plan, output, self.cursor, self._tables, self._state, self._field)

    def provide(self, status: int) -> None:
        needed = self.cursor.needed
        if status == p.NEEDS_GRID:
            refit(self._field, self._state.traits[:needed])
        else:
            self._state.traits = np.empty(int(1.25 * needed) + BLOCK)

    def explain(self, status: int, t: float) -> EcolimitError:
        cursor = self.cursor
        rate = getattr(self.community.populations[cursor.population], RATE_NAMES[cursor.rate])
        return undefined_rate(rate.source, cursor.value, cursor.trait, t)

    def memory(self) -> list[Bundle]:
        return [self._state, self._field]

    def individuals(self, population: int) -> Array:
        return np.broadcast_to(
            self._tables.species["mean"][population], (1, int(self._state.counts["seeds"][population]))
        )

    def admit(self, other: Self) -> None:
        self._state.counts["seeds"] += other._state.counts["seeds"]


@kernel
def _rates(cursor: Cursor, tables: Tables, state: State, s: int, kind: int, out: Array, t: float) -> None:
    """The first value out of range is noted on the cursor."""
    bad = fill_rates(state.stream, tables, s, kind, state.registers, out, t)
    if bad >= 0:
        if cursor.needed >= 0:
            cursor.needed, cursor.population, cursor.rate = -1, s, kind
            cursor.value, cursor.trait = out[bad], state.registers[TRAIT, bad]
        fill_normal(state.stream, out, 0.0, 0.0)


@inline
def _common_rate(cursor: Cursor, tables: Tables, state: State, s: int, kind: int, t: float) -> float:
    """A rate that all individuals of a species share."""
    rate = tables.rates[s, kind]
    if not math.isnan(rate.fixed):
        return rate.fixed
    state.registers[TRAIT, 0] = tables.species[s].mean
    _rates(cursor, tables, state, s, kind, state.columns[0][:1], t)
    return state.columns[0, 0]


@kernel
def _add_drawn_strengths(tables: Tables, state: State, s: int, crowding: Array) -> None:
    """Each germinant draws its coefficients jointly, through equally correlated normal scores."""
    one, count = tables.species[s], crowding.size
    total = state.columns[_SCORES][:count]
    fill_normal(state.stream, total, 0.0, 0.0)
    for k in range(one.pair_end - one.pair):
        scores = state.columns[_SCORES + 1 + k][:count]
        fill_normal(state.stream, scores, 0.0, 1.0)
        for i in range(count):
            total[i] += scores[i]
    own, shared = one.own_score, one.shared_score
    for k in range(one.pair_end - one.pair):
        pair, scores = tables.pairs[one.pair + k], state.columns[_SCORES + 1 + k][:count]
        for i in range(count):
            scores[i] = own * scores[i] + shared * total[i]
        look_up(tables.quantiles[pair.table : pair.table_end], pair.measured, scores)
        rivals = tables.weight * (state.counts[pair.source].germinants - tables.own * (pair.source == s))
        for i in range(count):
            crowding[i] += rivals * scores[i]


@summing
def _sum(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@summing
def _yield(fecundity: Array, sensitivity: Array, crowding: Array) -> float:
    total = 0.0
    for i in range(crowding.size):
        total += fecundity[i] / (1 + sensitivity[i] * (crowding[i] if crowding[i] > 0 else 0.0))
    return total


@kernel
def _one_by_one(cursor: Cursor, tables: Tables, state: State, field: Field, s: int, shared: float, t: float) -> float:
    """The expected seeds of a species' germinants, each with its own rates."""
    one, own, total = tables.species[s], state.counts[s], 0.0
    by_trait = math.isnan(tables.rates[s, FECUNDITY].fixed + tables.rates[s, SENSITIVITY].fixed)
    sensitivity = tables.rates[s, SENSITIVITY]
    alike = not (field.spacing != 0 or by_trait or one.pair_end > one.pair or sensitivity.table_end > sensitivity.table)
    for first in range(0, int(own.germinants), BLOCK):
        count = min(BLOCK, int(own.germinants) - first)
        traits, crowding = state.registers[TRAIT][:count], state.columns[_CROWDING][:count]
        if alike:  # in everything but fecundity
            _rates(cursor, tables, state, s, FECUNDITY, crowding, t)
            total += _sum(crowding) / (1 + sensitivity.fixed * shared)
            continue
        if field.spacing != 0:
            stored = state.traits[own.start + first :]
            for i in range(count):
                traits[i] = stored[i]
            gather(field, s, traits, traits, crowding)
        else:
            if by_trait:
                fill_normal(state.stream, traits, one.mean, one.sd)
            fill_normal(state.stream, crowding, shared, 0.0)
            if one.pair_end > one.pair:
                _add_drawn_strengths(tables, state, s, crowding)
        for kind in range(FECUNDITY, SENSITIVITY + 1):
            _rates(cursor, tables, state, s, kind, state.columns[_FECUNDITY + kind - FECUNDITY][:count], t)
        total += _yield(state.columns[_FECUNDITY], state.columns[_SENSITIVITY], crowding)
    return total


@kernel
def _trait_field(cursor: Cursor, tables: Tables, state: State, field: Field, total: int) -> int:
    cursor.needed = total
    if total > state.traits.size:
        return p.NEEDS_ROOM
    for s in range(state.counts.size):
        own, one = state.counts[s], tables.species[s]
        fill_normal(state.stream, state.traits[own.start : own.start + int(own.germinants)], one.mean, one.sd)
    low, high = extent(state.traits[:total])
    if not lay_out(field, low, high, total):
        return p.NEEDS_GRID
    for s in range(state.counts.size):
        own = state.counts[s]
        deposit(field, s, state.traits[own.start : own.start + int(own.germinants)], state.traits)
    convolve(field)
    return p.RUNNING


@inline
def _year(cursor: Cursor, tables: Tables, state: State, field: Field, t: float) -> int:
    """Fill in next year's counts. Nothing else changes, so a year that had to be left can be begun again."""
    counts, stream, total, classes = state.counts, state.stream, 0, tables.dispersal.shape[1]
    cursor.needed = 0  # negative once a rate is found out of range
    for s in range(counts.size):
        own = counts[s]
        own.germinants = binomial(stream, own.seeds, _common_rate(cursor, tables, state, s, GERMINATION, t))
        own.next = binomial(stream, own.seeds - own.germinants, _common_rate(cursor, tables, state, s, SURVIVAL, t))
        own.start = total
        total += int(own.germinants)
    if field.spacing != 0 and total and cursor.needed >= 0:
        status = _trait_field(cursor, tables, state, field, total)
        if status != p.RUNNING:
            return status
    for s in range(counts.size):
        own, one, crowding = counts[s], tables.species[s], 0.0
        if own.germinants == 0:
            continue
        for j in range(counts.size):
            crowding += tables.strength[s, j] * (counts[j].germinants - tables.own * (j == s))
        if one.pooled:
            expected = _common_rate(cursor, tables, state, s, FECUNDITY, t)
            expected *= gamma(stream, one.shape * own.germinants) / one.shape if one.shape > 0 else own.germinants
            expected /= 1 + _common_rate(cursor, tables, state, s, SENSITIVITY, t) * crowding
        else:
            expected = _one_by_one(cursor, tables, state, field, s, crowding, t)
        for k in range(classes):
            if tables.dispersal[s, k] > 0:
                counts[s - s % classes + k].next += poisson(stream, expected * tables.dispersal[s, k])
    return p.BAD_RATE if cursor.needed < 0 else p.RUNNING


@entry
def _run(plan: Plan, output: Output, cursor: Cursor, tables: Tables, state: State, field: Field) -> int:
    counts, work = state.counts, 0.0
    while cursor.replicate < cursor.end:
        replicate, total, invaders = plan.first_replicate + cursor.replicate, 0.0, 0.0
        for s in range(counts.size):
            if cursor.phase:  # just after a halt
                pass
            elif cursor.step == p.founding(plan, s, counts.size):
                open_stream(state.stream, plan.seed, replicate, cursor.step, s, FOUND)
                counts[s].seeds = rounded(state.stream, tables.species[s].founders)
            elif cursor.step == 0:
                counts[s].seeds = 0
            total += counts[s].seeds
            invaders += counts[s].seeds if s >= counts.size - plan.invaders else 0.0
            work += 20 + field.cells + (0.0 if tables.species[s].pooled else counts[s].seeds)
        if not total <= plan.cap:
            return p.OVER_CAP
        if p.is_due(plan, cursor):
            for s in range(counts.size):
                row = output.summaries[cursor.replicate, cursor.record, s]
                row[0], row[1], row[2] = counts[s].seeds, tables.species[s].mean, 0.0
            cursor.record += 1
            if cursor.record == cursor.halt:
                cursor.phase = 1
                return p.PAUSED
        cursor.phase = 0
        if p.is_over(plan, output, cursor, total, invaders):
            continue
        if field.spacing != 0 or cursor.step % YEARS_PER_STREAM == 0 or cursor.step == plan.arrival:
            open_stream(state.stream, plan.seed, replicate, cursor.step, 0, GROW)
        status = _year(cursor, tables, state, field, p.clock(plan, cursor.step))
        if status != p.RUNNING:
            return status
        for s in range(counts.size):
            counts[s].seeds = counts[s].next
        cursor.step += 1
        if work > p.WORK_PER_CALL:
            return p.PAUSED
    return p.DONE
