"""The part for the branching random walk of Week et al. (2020, SM 5.8).

Each generation, an individual has a brood of mean W = exp((growth - crowding) / n), and dies.
"""

import math
from typing import Any

import numpy as np

from ibm.engines import protocol as p
from ibm.engines.protocol import Cursor
from ibm.engines.stock import BREED, Job, Part
from ibm.model.community import LARGEST, Community
from ibm.model.errors import EcolimitError, brood_variance_too_small, undefined_rate
from ibm.model.schema import Run
from ibm.numerics.broods import POISSON, draw_broods
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import entry
from ibm.numerics.memory import copy
from ibm.numerics.programs import RESULT, Assembler, evaluate, first_outside

_GROWTH = np.dtype([("growth", "i8", 2), ("sensitivity", "i8", 2), ("brood_variance", "f8")])


class Growth(Bundle):
    table: Any  # by population
    instructions: Any
    duration: float


class Generations(Part):
    def __init__(self, community: Community, run: Run) -> None:
        self.populations = community.populations
        formulas = [rate.formula for own in self.populations for rate in (own.growth, own.sensitivity)]
        programs = Assembler(formulas, community.variables)
        rows = [
            (growth, sensitivity if own.sensitivity.formula.names else (0, 0), own.offspring_variance or POISSON)
            for growth, sensitivity, own in zip(
                programs.spans[::2], programs.spans[1::2], self.populations, strict=True
            )
        ]
        self.function, self.registers = _breed, len(programs.registers(1))
        self.own = Growth(table=np.array(rows, _GROWTH), instructions=programs.instructions, duration=1 / run.rescale)

    def explain(self, status: int, cursor: Cursor, t: float) -> EcolimitError:
        population = self.populations[cursor.population]
        if status == p.BAD_RATE or math.isnan(cursor.value):
            rate = population.sensitivity if cursor.rate else population.growth
            return undefined_rate(rate.source, cursor.value, cursor.trait, t)
        return brood_variance_too_small(population.name, population.diffusion_variance, cursor.value, t)


@entry
def _breed(growth: Growth, job: Job, task: int, b: int) -> int:
    if task != BREED:
        return p.RUNNING
    block = job.stock.blocks[b]
    own, count, crowding, duration = growth.table[block.species], block.count, job.crowding, growth.duration
    for d in range(len(job.expressed)):
        copy(job.expressed[d][:count], job.registers[-d])
    t, rates, block.rate = p.clock(job.plan, job.cursor.step), job.registers[RESULT][:count], 0
    if own.sensitivity[1]:
        evaluate(growth.instructions, own.sensitivity[0], own.sensitivity[1], job.registers, count, t)
        bad = first_outside(rates, 0.0, LARGEST)
        if bad >= 0:
            block.rate, block.value, block.trait = 1, rates[bad], job.expressed[0, bad]
            return p.BAD_RATE
        for i in range(count):
            crowding[i] *= rates[i]
    evaluate(growth.instructions, own.growth[0], own.growth[1], job.registers, count, t)
    bad = first_outside(rates, -math.inf, LARGEST)
    if bad >= 0:
        block.value, block.trait = rates[bad], job.expressed[0, bad]
        return p.BAD_RATE
    for i in range(count):
        crowding[i] = (rates[i] - crowding[i]) * duration
    bad = draw_broods(job.stream, crowding[:count], own.brood_variance, job.stock.broods[block.start :])
    if bad >= 0:
        block.value, block.trait = math.exp(crowding[bad]), job.expressed[0, bad]
        return p.BAD_BROOD
    return p.RUNNING
