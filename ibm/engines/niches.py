"""The part that finds crowding through a trait kernel, in a well-mixed population."""

import math

import numpy as np

from ibm.engines import protocol as p
from ibm.engines.stock import CROWD, FEEL, Job, Part, Stock
from ibm.model.community import Community
from ibm.model.schedule import weight
from ibm.model.schema import Run
from ibm.numerics.field import Field, convolve, deposit, extent, gather, lay_out, lay_rows, new_field, refit
from ibm.numerics.jit import entry


class Niches(Part):
    own: Field

    def __init__(self, community: Community, run: Run) -> None:
        self.function, self.own = _crowd, new_field(community, weight(run), True)

    def refit(self, stock: Stock) -> None:
        traits = stock.values[1 - stock.side, 0]
        refit(self.own, np.concatenate([traits[own["start"] :][: own["active"]] for own in stock.populations]))


@entry
def _crowd(field: Field, job: Job, task: int, b: int) -> int:
    stock, last = job.stock, job.stock.traits - 1
    if task == FEEL:
        block = stock.blocks[b]
        gather(field, block.species, job.expressed[0][: block.count], job.expressed[last], job.crowding)
    elif task == CROWD and stock.block_count:
        first, second = stock.values[1 - stock.side, 0], stock.values[1 - stock.side, last]
        low, high, row_low, row_high, total = math.inf, -math.inf, math.inf, -math.inf, 0
        for k in range(stock.block_count):
            block = stock.blocks[k]
            low, high, total = min(low, block.low), max(high, block.high), total + block.count
            if field.row_spacing != 0:
                lowest, highest = extent(second[block.start : block.start + block.count])
                row_low, row_high = min(row_low, lowest), max(row_high, highest)
        if field.row_spacing != 0:
            lay_rows(field, row_low, row_high)
        if not lay_out(field, low, high, total):
            return p.NEEDS_GRID
        for g in range(stock.populations.size):
            own = stock.populations[g]
            deposit(field, g, first[own.start : own.start + own.active], second[own.start :])
        convolve(field)
        job.cursor.work += field.cells * field.rows * stock.populations.size
    return p.RUNNING
