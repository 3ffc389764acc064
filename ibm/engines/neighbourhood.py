"""The parts for continuous space in discrete steps: local crowding, and the places of founders and of the young."""

import math

from ibm.engines import protocol as p
from ibm.engines.stock import CROWD, FEEL, FOUND, PLACE, RECORD, Job, Part, Stock
from ibm.model.community import Community
from ibm.model.schedule import weight
from ibm.model.schema import Run
from ibm.numerics.jit import entry
from ibm.numerics.mesh import Mesh, convolve, deposit, gather, lay_traits, make_room, new_mesh
from ibm.numerics.terrain import Terrain, disperse, new_terrain, settle, tally


class Neighbours(Part):
    own: Mesh

    def __init__(self, community: Community, run: Run) -> None:
        self.function, self.own = _crowd, new_mesh(community, weight(run))

    def refit(self, stock: Stock) -> None:
        make_room(self.own)


@entry
def _crowd(mesh: Mesh, job: Job, task: int, b: int) -> int:
    stock = job.stock
    if task == FEEL:
        gather(mesh, stock.blocks[b].species, job.expressed, job.crowding[: stock.blocks[b].count])
    elif task == CROWD and stock.block_count:
        low, high = math.inf, -math.inf
        for k in range(stock.block_count):
            low, high = min(low, stock.blocks[k].low), max(high, stock.blocks[k].high)
        if mesh.by_trait and not lay_traits(mesh, low, high):
            return p.NEEDS_GRID
        last = stock.values[1 - stock.side if mesh.by_trait else stock.side, mesh.axes[2].row]
        for g in range(stock.populations.size):
            own = stock.populations[g]
            deposit(mesh, g, stock.values[stock.side], last, own.start, own.start + own.active)
        convolve(mesh)
        job.cursor.work += mesh.felt.size
    return p.RUNNING


class Roaming(Part):
    def __init__(self, community: Community, run: Run) -> None:
        self.function, (self.own, self.registers) = _roam, new_terrain(community)


@entry
def _roam(terrain: Terrain, job: Job, task: int, index: int) -> int:
    stock, cursor = job.stock, job.cursor
    if task == PLACE:
        block, young = stock.blocks[index], stock.values[1 - stock.side]
        start, end, duration = block.first_born, block.first_born + block.born, 1 / job.plan.per_unit
        block.lost += disperse(
            job.stream, terrain, block.species, young, start, end, duration, job.registers, job.spare
        )
    elif task == FOUND or (task == RECORD and job.output.fields.size):
        values, own = stock.values[stock.side], stock.populations[index]
        if task == FOUND:
            settle(job.stream, terrain, index, values, own.start, own.start + own.count, job.registers)
        else:
            cells = job.output.fields[cursor.replicate, cursor.record, index]
            tally(terrain, index, values, own.start, own.start + own.count, cells)
    return p.RUNNING
