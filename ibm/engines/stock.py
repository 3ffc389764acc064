"""What the parts of a discrete step share: the individuals, one thread's job, and the tasks that parts are given.

A part is a plug (see `ibm.numerics.plugs`). It gets every task that `phases` lists for it, with the index of a
population or a block, and ignores those that it has no use for.
"""

from abc import ABC
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engines.protocol import Cursor, Output, Plan
from ibm.model.errors import EcolimitError
from ibm.model.formula import Array
from ibm.numerics.bits import Words
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import copy
from ibm.numerics.plugs import Plug
from ibm.numerics.streams import Stream, open_stream, uniform

# The phases of a step, of which threads can share the odd ones. Each is a task too, as are the last three.
FOUND, MEASURE, RECORD, EXPRESS, CROWD, BREED, ALLOT, PLACE, TURN, FEEL, AWAKEN, COURT = range(12)

_WHOLES = ("start", "count", "active", "dormant", "born", "block", "block_end")
POPULATION = np.dtype([(name, "i8") for name in _WHOLES] + [("crowding", "f8")])


class Stock(Bundle):
    """A population's `active` individuals come first, and are cut into blocks. The `dormant` ones follow them."""

    populations: Any
    values: Array  # by side, row and individual: the living on `side`; phenotypes, and then the young, on the other
    genomes: Words  # by side, individual and word
    broods: NDArray[np.int32]
    fitness: Array  # the mean broods; empty without sex
    blocks: Any
    suitors: Plug  # the part that finds fathers nearby
    traits: int  # the first rows of `values`; axes and rasters follow
    side: int = 0
    block_count: int = 0


class Job(Bundle):
    """One thread's view of a run, with working memory for a block."""

    plan: Plan
    output: Output
    cursor: Cursor
    stock: Stock
    stream: Stream
    expressed: Array  # by row: phenotypes
    crowding: Array  # BREED turns it into the logs of the mean broods
    spare: Array
    registers: Array
    parents: NDArray[np.uint32]  # mothers and fathers
    population: int = 0  # whose mothers are courted


class Part(ABC):
    """The Python side of a plug."""

    function: Callable[..., int]
    own: Bundle
    registers: int = 0  # that its formulas need

    def make_room(self, room: int) -> None:  # noqa: B027
        """The stock now has room for so many individuals."""

    def refit(self, stock: Stock) -> None:
        """Meet NEEDS_GRID."""
        raise NotImplementedError

    def explain(self, status: int, cursor: Cursor, t: float) -> EcolimitError:
        raise NotImplementedError


@inline
def open_for(job: Job, index: int, task: int) -> None:
    plan, cursor = job.plan, job.cursor
    open_stream(job.stream, plan.seed, plan.first_replicate + cursor.replicate, cursor.step, index, task)


@kernel
def carry(stock: Stock, side: int, start: int, to_side: int, to: int, count: int) -> None:
    """Copy whole individuals. Within a side, they may only move down."""
    for d in range(stock.values.shape[1]):
        copy(stock.values[side, d][start : start + count], stock.values[to_side, d][to:])
    for i in range(count if stock.genomes.shape[2] else 0):
        for w in range(stock.genomes.shape[2]):
            stock.genomes[to_side, to + i, w] = stock.genomes[side, start + i, w]


@kernel
def shuffle_front(stream: Stream, stock: Stock, side: int, start: int, count: int, chosen: int) -> None:
    """Bring a random `chosen` of `count` individuals to the front, in random order."""
    values, genomes = stock.values[side], stock.genomes[side]
    for i in range(start, start + chosen):
        j = min(i + int(uniform(stream) * (start + count - i)), start + count - 1)
        for d in range(len(values)):
            values[d, i], values[d, j] = values[d, j], values[d, i]
        for w in range(genomes.shape[1]):
            genomes[i, w], genomes[j, w] = genomes[j, w], genomes[i, w]
