"""The part for sex in discrete steps. Each of the young has a father of its own, drawn in proportion to his mean brood.

It also keeps the running sums of the selection differential and the response, in the first trait.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engines import protocol as p
from ibm.engines.genomes import Genetics, Parents, draw_genomes, express, make_gametes, new_genetics, record_genomes
from ibm.engines.stock import ALLOT, BREED, COURT, FOUND, PLACE, RECORD, TURN, Job, Part, Stock
from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.schema import Run
from ibm.numerics import BLOCK
from ibm.numerics.bundle import Bundle
from ibm.numerics.exponential import exponentiate
from ibm.numerics.jit import entry, inline, kernel, signed, summing
from ibm.numerics.memory import AHEAD, prefetch
from ibm.numerics.plugs import call
from ibm.numerics.samplers import first_above
from ibm.numerics.streams import Stream, U, fill_uniform, uniform

NOBODY = np.uint32(2**32 - 1)
_SUMS = ("breeding", "phenotype", "fitness", "as_father", "broods", "as_mother")
_TALLY = np.dtype([(name, "f8") for name in _SUMS])


class Mates(Bundle):
    """`stock.fitness` is summed up along each population, and `guide` says where each even share of that sum begins."""

    genetics: Genetics
    guide: NDArray[np.int32]
    tallies: Any  # by block
    selection: Array  # by population: the differential and the response so far


class Mating(Part):
    own: Mates

    def __init__(self, community: Community, run: Run) -> None:
        self.function = _mate
        self.own = Mates(
            genetics=new_genetics(community, run.rescale),
            guide=np.zeros(0, np.int32),
            tallies=np.zeros(0, _TALLY),
            selection=np.zeros((len(community.populations), 2)),
        )

    def make_room(self, room: int) -> None:
        self.own.guide = np.empty(room, np.int32)
        self.own.tallies = np.resize(self.own.tallies, room // BLOCK + len(self.own.selection))


@summing
def _tally(tally: Any, values: Array, phenotypes: Array, fitness: Array, broods: NDArray[np.int32]) -> None:
    breeding = phenotype = total = as_father = born = as_mother = 0.0
    for i in range(values.size):
        breeding += values[i]
        phenotype += phenotypes[i]
        total += fitness[i]
        as_father += fitness[i] * phenotypes[i]
        born += broods[i]
        as_mother += broods[i] * phenotypes[i]
    tally.breeding, tally.phenotype, tally.fitness, tally.as_father = breeding, phenotype, total, as_father
    tally.broods, tally.as_mother = born, as_mother


@kernel
def _index(fitness: Array, guide: NDArray[np.int32]) -> None:
    total = 0.0
    for i in range(fitness.size):
        total += fitness[i]
        fitness[i], guide[i] = total, 0
    scale = fitness.size / total if total > 1e-290 else 0.0
    for i in range(fitness.size - 1):  # whoever ends below a share cannot be drawn from it
        share = int(fitness[i] * scale * (1 + 1e-15)) + 1
        if share < guide.size:
            guide[U(share)] = i + 1
    reached = guide[0]
    for share in range(guide.size):
        reached = max(reached, guide[share])
        guide[share] = reached


@kernel
def _another(stream: Stream, summed: Array, mother: int) -> int:
    """A father other than the mother."""
    below = summed[mother - 1] if mother else 0.0
    own, total = summed[mother] - below, summed[summed.size - 1]
    if not total - own > 1e-14 * total:
        return signed(NOBODY)
    point = uniform(stream) * (total - own)
    return first_above(summed, 0, summed.size - 1, point + own if point >= below else point)


@kernel
def _draw_fathers(job: Job, kind: Any, summed: Array, guide: NDArray[np.int32], mothers: Parents, out: Parents) -> None:
    """As places within the population. The passes are short, so that their cache misses overlap."""
    last, count, points = U(summed.size - 1), mothers.size, job.crowding
    total, shares = summed[last], summed.size * (1 - 1e-15)
    fill_uniform(job.stream, points[:count])
    for i in range(count):
        out[i] = guide[U(np.int64(points[i] * shares))]
    for i in range(count):
        prefetch(summed, np.int64(out[U(min(i + AHEAD, count - 1))]))  # type: ignore[call-arg]
        father, point = U(out[i]), points[i] * total
        father += U(summed[father] < point)
        father += U(summed[father] < point)
        while summed[father] < point:
            father += U(1)
        out[i] = father
    for i in range(0 if kind.among_fathers else count):
        if out[i] == mothers[i]:
            out[i] = _another(job.stream, summed, signed(mothers[i]))


@kernel
def _fertilise(genetics: Genetics, job: Job, g: int, mothers: Parents, fathers: Parents, first: int) -> int:
    """Returns how many of the young are lost for want of a father."""
    stock, stream, kind, lost = job.stock, job.stream, genetics.kinds[g], 0
    start, young, marks = stock.populations[g].start, stock.values[1 - stock.side], job.crowding
    for i in range(mothers.size if kind.selfing > 0 else 0):
        fathers[i] = mothers[i] if uniform(stream) < kind.selfing else fathers[i]
    for i in range(mothers.size):
        lost += fathers[i] == NOBODY
    for i in range(mothers.size if lost else 0):
        marks[i], fathers[i] = (math.nan, mothers[i]) if fathers[i] == NOBODY else (0.0, fathers[i])
    if kind.loci:
        parents, genomes = stock.genomes[stock.side][start:], stock.genomes[1 - stock.side]
        make_gametes(stream, genetics, kind, parents, mothers, genomes[first:], 0)
        make_gametes(stream, genetics, kind, parents, fathers, genomes[first:], 1)
        express(genetics, kind, genomes, young, first, first + mothers.size)
    for d in range(0 if kind.loci else stock.traits):
        values, out = stock.values[stock.side, d][start:], young[d][first:]
        for i in range(mothers.size):
            out[i] = (values[mothers[i]] + values[fathers[i]]) / 2
    for i in range(mothers.size if lost else 0):
        young[0, first + i] += marks[i]
    return lost


@inline
def _place(mates: Mates, job: Job, b: int) -> None:
    """The other side's first row holds each of the young's mother, as her place in the population."""
    stock, block = job.stock, job.stock.blocks[b]
    g, own, end = block.species, stock.populations[block.species], block.first_born + block.born
    parents = slice(own.start, own.start + own.active)
    for first in range(block.first_born, end, BLOCK):
        row = stock.values[1 - stock.side, 0][first : min(first + BLOCK, end)]
        mothers, fathers = job.parents[0][: row.size], job.parents[1][: row.size]
        for i in range(row.size):
            mothers[i] = np.int64(row[i])
        if stock.suitors.function:
            job.population = g
            call(stock.suitors, job, COURT, row.size)
        else:
            _draw_fathers(job, mates.genetics.kinds[g], stock.fitness[parents], mates.guide[parents], mothers, fathers)
        block.lost += _fertilise(mates.genetics, job, g, mothers, fathers, first)


@summing
def _total(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@inline
def _respond(mates: Mates, stock: Stock, g: int) -> None:
    own = stock.populations[g]
    breeding = phenotype = fitness = as_father = broods = as_mother = 0.0
    for b in range(own.block, own.block_end):
        tally = mates.tallies[b]
        breeding, phenotype = breeding + tally.breeding, phenotype + tally.phenotype
        fitness, as_father = fitness + tally.fitness, as_father + tally.as_father
        broods, as_mother = broods + tally.broods, as_mother + tally.as_mother
    if own.born:
        selfed, young = mates.genetics.kinds[g].selfing, stock.values[stock.side, 0][own.start : own.start + own.born]
        parents = (1 + selfed) / 2 * as_mother / broods + (1 - selfed) / 2 * as_father / fitness
        mates.selection[g, 0] += parents - phenotype / own.active
        mates.selection[g, 1] += _total(young) / own.born - breeding / own.active


@entry
def _mate(mates: Mates, job: Job, task: int, index: int) -> int:
    stock, genetics, cursor = job.stock, mates.genetics, job.cursor
    g = stock.blocks[index].species if task % 2 else index
    own, values, genomes = stock.populations[g], stock.values[stock.side], stock.genomes[stock.side]
    if not genetics.kinds[g].sexual:
        return p.RUNNING
    if task == FOUND:
        mates.selection[g, 0] = mates.selection[g, 1] = 0.0
        draw_genomes(job.stream, genetics, g, genomes, values, own.start, own.start + own.count)
    elif task == RECORD and own.count:
        snapshot, row = job.plan.snapshot_of[cursor.record], job.output.genetics[cursor.replicate, cursor.record, g]
        record_genomes(
            job.stream, job.output, cursor, snapshot, genetics, g, genomes[own.start : own.start + own.count]
        )
        row[3], row[4] = mates.selection[g, 0], mates.selection[g, 1]
    elif task == BREED:
        start, count = stock.blocks[index].start, stock.blocks[index].count
        exponentiate(job.crowding[:count], stock.fitness[start:])
        _tally(
            mates.tallies[index],
            values[0][start : start + count],
            job.expressed[0],
            stock.fitness[start:],
            stock.broods[start:],
        )
    elif task == ALLOT and stock.suitors.function:
        call(stock.suitors, job, ALLOT, g)
    elif task == ALLOT and own.active:
        _index(stock.fitness[own.start : own.start + own.active], mates.guide[own.start : own.start + own.active])
    elif task == PLACE:
        _place(mates, job, index)
    elif task == TURN:
        _respond(mates, stock, g)
    return p.RUNNING
