"""The part for annual plants that are followed one by one, because each carries traits of its own.

The year is that of `plants`. Seeds that stay in the bank keep their breeding values.
"""

import math

from ibm.engines import protocol as p
from ibm.engines.plant_rates import FECUNDITY, GERMINATION, RATE_NAMES, SURVIVAL, Tables, build_tables, fill_rates
from ibm.engines.protocol import Cursor
from ibm.engines.stock import AWAKEN, BREED, Job, Part, open_for, shuffle_front
from ibm.model.community import Community
from ibm.model.errors import EcolimitError, undefined_rate
from ibm.model.schedule import weight
from ibm.model.schema import Run
from ibm.numerics.broods import POISSON, draw_broods
from ibm.numerics.jit import entry
from ibm.numerics.memory import copy
from ibm.numerics.samplers import binomial


class Seeds(Part):
    def __init__(self, community: Community, run: Run) -> None:
        self.function, self.populations = _year, community.populations
        self.own, registers = build_tables(community, weight(run), False)
        self.registers = len(registers)

    def explain(self, status: int, cursor: Cursor, t: float) -> EcolimitError:
        rate = getattr(self.populations[cursor.population], RATE_NAMES[cursor.rate])
        return undefined_rate(rate.source, cursor.value, cursor.trait, t)


@entry
def _year(tables: Tables, job: Job, task: int, index: int) -> int:
    stock, stream, cursor, spare = job.stock, job.stream, job.cursor, job.spare
    t = p.clock(job.plan, cursor.step)
    if task == AWAKEN:
        for kind in range(GERMINATION, SURVIVAL + 1):
            if fill_rates(stream, tables, index, kind, job.registers, spare[kind][:1], t) >= 0:
                cursor.population, cursor.rate, cursor.value, cursor.trait = index, kind, spare[kind, 0], 0.0
                return p.BAD_RATE
        own = stock.populations[index]
        open_for(job, index, AWAKEN)
        own.active = binomial(stream, float(own.count), spare[GERMINATION, 0])
        own.dormant = binomial(stream, float(own.count - own.active), spare[SURVIVAL, 0])
        if own.active < own.count:
            shuffle_front(stream, stock, stock.side, own.start, own.count, own.active + own.dormant)
    elif task == BREED:
        block = stock.blocks[index]
        count, means = block.count, job.crowding[: block.count]
        for d in range(len(job.expressed)):
            copy(job.expressed[d][:count], job.registers[-d])
        for k in range(2):
            bad = fill_rates(stream, tables, block.species, FECUNDITY + k, job.registers, spare[k][:count], t)
            if bad >= 0:
                block.rate, block.value, block.trait = FECUNDITY + k, spare[k, bad], job.expressed[0, bad]
                return p.BAD_RATE
        for i in range(count):
            means[i] = math.log(spare[0, i] / (1 + spare[1, i] * max(means[i], 0.0)))
        draw_broods(stream, means, POISSON, stock.broods[block.start :])
    return p.RUNNING
