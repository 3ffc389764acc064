"""The part for the branching random walk of Week et al. (2020, SM 5.8).

Each generation, an individual has a brood of mean W = exp((growth - crowding) / n), and dies.
"""

import math
from typing import Any

import numpy as np

from ibm.engines import protocol as p
from ibm.engines.protocol import Cursor
from ibm.engines.stock import BREED, Job, Part, copy
from ibm.model.community import LARGEST, Community
from ibm.model.errors import EcolimitError, brood_variance_too_small, undefined_rate
from ibm.model.schema import Run
from ibm.numerics.broods import POISSON, draw_broods
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import entry
from ibm.numerics.programs import RESULT, Assembler, evaluate, first_outside

_GROWTH = np.dtype([("program", "i8"), ("program_end", "i8"), ("brood_variance", "f8")])


class Growth(Bundle):
    table: Any  # by population
    instructions: Any
    duration: float


class Generations(Part):
    def __init__(self, community: Community, run: Run) -> None:
        self.populations = community.populations
        programs = Assembler([own.growth.formula for own in self.populations], community.variables)
        rows = [
            (*span, own.offspring_variance or POISSON)
            for span, own in zip(programs.spans, self.populations, strict=True)
        ]
        self.function, self.registers = _breed, len(programs.registers(1))
        self.own = Growth(table=np.array(rows, _GROWTH), instructions=programs.instructions, duration=1 / run.rescale)

    def explain(self, status: int, cursor: Cursor, t: float) -> EcolimitError:
        population = self.populations[cursor.population]
        if status == p.BAD_RATE or math.isnan(cursor.value):
            return undefined_rate(population.growth.source, cursor.value, cursor.trait, t)
        return brood_variance_too_small(population.name, population.diffusion_variance, cursor.value, t)


@entry
def _breed(growth: Growth, job: Job, task: int, b: int) -> int:
    if task != BREED:
        return p.RUNNING
    block = job.stock.blocks[b]
    own, count, crowding, duration = growth.table[block.species], block.count, job.crowding, growth.duration
    for d in range(len(job.expressed)):
        copy(job.expressed[d][:count], job.registers[-d])
    evaluate(
        growth.instructions, own.program, own.program_end, job.registers, count, p.clock(job.plan, job.cursor.step)
    )
    rates = job.registers[RESULT][:count]
    bad = first_outside(rates, -math.inf, LARGEST)
    if bad >= 0:
        block.value, block.trait = rates[bad], job.expressed[0, bad]
        return p.BAD_RATE
    for i in range(count):
        rates[i] = (rates[i] - crowding[i]) * duration
    bad = draw_broods(job.stream, rates, own.brood_variance, job.stock.broods[block.start :], job.spare)
    if bad >= 0:
        block.value, block.trait = math.exp(rates[bad]), job.expressed[0, bad]
        return p.BAD_BROOD
    return p.RUNNING
