"""The compiled phases of a discrete step.

A step is a row of phases. Serial ones alternate with ones that treat each block of individuals on its own, and that
threads can share. Broods are counted first and placed afterwards, so the order of the young never depends on threads.
The engine itself does uniform competition and clonal inheritance. The rest is done by its parts, in these tasks:

phase    life cycle        crowding        mating                    movement
FOUND                                      draw genomes              place founders
RECORD   AWAKEN seeds                      record them               count by cell
CROWD                      fill the grid
BREED    draw the broods   FEEL it         keep the mean broods
ALLOT                                      index them
PLACE                                      draw fathers, fertilise   in continuous space
TURN                                       sum the response          between patches
"""

import math
from typing import Any

from ibm.engines import protocol as p
from ibm.engines.populations import Origins, draw_from, sample, summarise
from ibm.engines.stock import (
    ALLOT,
    AWAKEN,
    BREED,
    CROWD,
    EXPRESS,
    FEEL,
    FOUND,
    MEASURE,
    PLACE,
    RECORD,
    TURN,
    Job,
    Stock,
    carry,
    open_for,
)
from ibm.model.formula import Array
from ibm.numerics import BLOCK, moments
from ibm.numerics.broods import clone
from ibm.numerics.bundle import Bundle
from ibm.numerics.field import extent
from ibm.numerics.jit import entry, inline, kernel
from ibm.numerics.memory import copy
from ibm.numerics.plugs import Plug, call
from ibm.numerics.samplers import add_correlated, rounded

SHARED_FROM = 64  # blocks


class Rules(Bundle):
    origin: Origins
    environment: Array  # this and the next are roots of covariances
    noise: Array  # of mutation or segregation
    sexual: Any  # by population
    strength: Array  # per individual
    own: Array  # what an individual would add to its own crowding
    life: Plug
    crowding: Plug
    mating: Plug
    movement: Plug


@inline
def _room_for(job: Job, count: int) -> int:
    if count > job.plan.cap:
        return p.OVER_CAP
    job.cursor.needed = count
    return p.NEEDS_ROOM if count > job.stock.broods.size else p.RUNNING


@kernel
def _cut(stock: Stock) -> None:
    """Into blocks of one population each."""
    blocks = 0
    for g in range(stock.populations.size):
        own = stock.populations[g]
        own.block = blocks
        for first in range(0, own.active, BLOCK):
            block = stock.blocks[blocks]
            block.species, block.start, block.count = g, own.start + first, min(BLOCK, own.active - first)
            blocks += 1
        own.block_end = blocks
    stock.block_count = blocks


@entry
def cut(stock: Stock) -> None:
    _cut(stock)


@kernel
def _found(rules: Rules, job: Job) -> int:
    stock, step, total = job.stock, job.cursor.step, 0
    for g in range(stock.populations.size):
        own = stock.populations[g]
        own.start = total
        if step == p.founding(job.plan, g, stock.populations.size):
            open_for(job, g, FOUND)
            count = int(min(rounded(job.stream, rules.origin.counts[g]), 1e18))
            status = _room_for(job, total + count)
            if status != p.RUNNING:
                return status
            own.count = count
            draw_from(job.stream, rules.origin, g, stock.values[stock.side][: stock.traits], total, total + count)
            call(rules.mating, job, FOUND, g)
            call(rules.movement, job, FOUND, g)
        elif step == 0:
            own.count = 0
        own.active, own.dormant = own.count, 0
        total += own.count
    _cut(stock)
    return p.RUNNING


@kernel
def _record(rules: Rules, job: Job) -> None:
    stock, cursor, output = job.stock, job.cursor, job.output
    snapshot, values = job.plan.snapshot_of[cursor.record], stock.values[stock.side]
    for g in range(stock.populations.size):
        own, row = stock.populations[g], output.summaries[cursor.replicate, cursor.record, g]
        summarise(values[: stock.traits], own.start, own.count, stock.blocks[own.block : own.block_end], row)
        if snapshot >= 0:
            open_for(job, g, RECORD)
            sample(
                job.stream, values[0][own.start : own.start + own.count], output.samples[cursor.replicate, snapshot, g]
            )
        call(rules.mating, job, RECORD, g)
        call(rules.movement, job, RECORD, g)
    cursor.record += 1


@inline
def _awaken(rules: Rules, job: Job) -> int:
    populations, resting = job.stock.populations, False
    for g in range(populations.size):
        status = call(rules.life, job, AWAKEN, g)
        if status != p.RUNNING:
            return status
        resting |= populations[g].active < populations[g].count
    if resting:
        _cut(job.stock)
    return p.RUNNING


@inline
def _crowd(rules: Rules, populations: Any) -> None:
    for i in range(populations.size):
        crowding = -rules.own[i]
        for j in range(populations.size):
            crowding += rules.strength[i, j] * populations[j].active
        populations[i].crowding = crowding


@inline
def _breed(rules: Rules, job: Job, b: int) -> None:
    stock, block, crowding = job.stock, job.stock.blocks[b], job.crowding
    g, start, count, local = block.species, block.start, block.count, rules.crowding.function != 0
    for d in range(len(job.expressed)):
        side = 1 - stock.side if local and d < stock.traits else stock.side
        copy(stock.values[side, d][start : start + count], job.expressed[d])
    if local:
        call(rules.crowding, job, FEEL, b)
    else:
        add_correlated(job.stream, job.expressed, 0, count, rules.environment[g])
        shared = stock.populations[g].crowding
        for i in range(count):
            crowding[i] = shared
    block.status = call(rules.life, job, BREED, b)
    call(rules.mating, job, BREED, b)
    born, broods = 0, stock.broods[start:]
    for i in range(count):
        born += broods[i]
    block.born = born


@inline
def _allot(rules: Rules, job: Job) -> int:
    """Give each block its place among the young, and leave room for the dormant."""
    stock, cursor, total = job.stock, job.cursor, 0
    for g in range(stock.populations.size):
        own = stock.populations[g]
        for b in range(own.block, own.block_end):
            block = stock.blocks[b]
            if block.status != p.RUNNING:
                cursor.population, cursor.rate, cursor.value, cursor.trait = g, block.rate, block.value, block.trait
                return block.status
            block.first_born = total
            total += block.born
        total += own.dormant
    status = _room_for(job, total)
    for g in range(stock.populations.size if status == p.RUNNING else 0):
        call(rules.mating, job, ALLOT, g)
    return status


@inline
def _place(rules: Rules, job: Job, b: int) -> None:
    """Parts mark the young that are lost with NaN in the first row."""
    stock, block = job.stock, job.stock.blocks[b]
    g, start, end, born = block.species, block.start, block.start + block.count, block.first_born + block.born
    values, young, places = stock.values[stock.side], stock.values[1 - stock.side], job.crowding[: block.count]
    for i in range(block.count if rules.sexual[g] else 0):
        places[i] = start - stock.populations[g].start + i
    for d in range(len(values)):
        parents = places if d == 0 and rules.sexual[g] else values[d][start:end]
        clone(parents, stock.broods[start:end], young[d][block.first_born : born])
    block.lost = 0
    call(rules.mating, job, PLACE, b)
    add_correlated(job.stream, young, block.first_born, born, rules.noise[g])
    call(rules.movement, job, PLACE, b)
    if block.lost:
        kept = block.first_born
        for i in range(block.first_born, born):
            if not math.isnan(young[0, i]):
                carry(stock, 1 - stock.side, i, 1 - stock.side, kept, 1)
                kept += 1
        block.born = kept - block.first_born


@inline
def _treat_blocks(rules: Rules, job: Job, first: int, last: int) -> None:
    phase, stock = job.cursor.phase, job.stock
    values, other = stock.values[stock.side], stock.values[1 - stock.side]
    for b in range(first, last):
        block = stock.blocks[b]
        start, end = block.start, block.start + block.count
        if phase == MEASURE:
            moments.measure(values[0][start:end], block)
            continue
        open_for(job, b, phase)
        if phase == EXPRESS:
            for d in range(stock.traits):
                copy(values[d][start:end], other[d][start:end])
            add_correlated(job.stream, other, start, end, rules.environment[block.species])
            block.low, block.high = extent(other[0][start:end])
        elif phase == BREED:
            _breed(rules, job, b)
        else:
            _place(rules, job, b)


@inline
def _turn(rules: Rules, job: Job) -> None:
    """Close the gaps that the lost have left, bring the dormant over, and change sides."""
    stock, place, other = job.stock, 0, 1 - job.stock.side
    for g in range(stock.populations.size):
        own, start = stock.populations[g], place
        for b in range(own.block, own.block_end):
            block = stock.blocks[b]
            if block.first_born != place:
                carry(stock, other, block.first_born, other, place, block.born)
            place += block.born
        if own.dormant:
            carry(stock, stock.side, own.start + own.active, other, place, own.dormant)
        own.start, own.born, own.count = start, place - start, place - start + own.dormant
        place += own.dormant
    stock.side = other
    for g in range(stock.populations.size):
        call(rules.mating, job, TURN, g)
    call(rules.movement, job, TURN, 0)
    job.cursor.step += 1


@inline
def _boundary(blocks: int, part: int, parts: int) -> int:
    """Parts get ever smaller, so that threads finish together."""
    return blocks - blocks * (parts - part) * (parts - part) // (parts * parts)


@entry
def run_steps(rules: Rules, job: Job, part: int, parts: int) -> int:
    plan, cursor, stock, populations = job.plan, job.cursor, job.stock, job.stock.populations
    if part < 0:
        cursor.work = 0
    while cursor.replicate < cursor.end:
        phase, status, over = cursor.phase, p.RUNNING, False
        if phase % 2:
            first, last = 0, stock.block_count
            if part >= 0:
                first, last = _boundary(last, part, parts), _boundary(last, part + 1, parts)
            elif (phase == MEASURE and not p.is_due(plan, cursor)) or (
                phase == EXPRESS and not rules.crowding.function
            ):
                last = 0
            elif parts > 1 and last >= SHARED_FROM * (8 if phase == MEASURE else 1):
                return p.SHARE
            _treat_blocks(rules, job, first, last)
            if part >= 0:
                return p.DONE
        elif phase == FOUND:
            if cursor.work > p.WORK_PER_CALL:
                return p.PAUSED
            status = _found(rules, job)
        elif phase == RECORD:
            if p.is_due(plan, cursor):
                _record(rules, job)
                if cursor.record == cursor.halt:
                    return p.PAUSED
            total = populations[populations.size - 1].start + populations[populations.size - 1].count
            invaders = total - populations[populations.size - plan.invaders].start
            cursor.work += total * (1 + stock.genomes.shape[2]) + 20 * populations.size
            over = p.is_over(plan, job.output, cursor, float(total), float(invaders))
            if not over:
                status = _awaken(rules, job)
        elif phase == CROWD:
            status = call(rules.crowding, job, CROWD, 0)
            if not rules.crowding.function:
                _crowd(rules, populations)
        elif phase == ALLOT:
            status = _allot(rules, job)
        else:
            _turn(rules, job)
        if status != p.RUNNING:
            return status
        cursor.phase = FOUND if over or phase == TURN else phase + 1
    return p.DONE
