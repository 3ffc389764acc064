"""What every engine is told, and what it reports.

An engine's kernel runs replicate after replicate, and returns only to have something done that compiled code cannot
do. A cursor holds its place, so calling it again goes on from there.
"""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ibm.model.community import Community
from ibm.model.errors import EcolimitError
from ibm.model.formula import Array
from ibm.model.schema import Run
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline

RUNNING, DONE, PAUSED, NEEDS_ROOM, NEEDS_GRID, SHARE, OVER_CAP, BAD_RATE, BAD_BROOD, BAD_BOUND = range(10)
UNDECIDED, LOST, ESTABLISHED = range(3)
WORK_PER_CALL = 4_000_000  # individuals and steps between pauses, at which a run can be interrupted
DEFAULT_CAP = 50_000_000  # of individuals that are handled one by one
COUNT_CAP = 10**15  # of individuals that are only counted


class Cursor(Bundle):
    replicate: int = 0  # the row of the output
    end: int = 0
    step: int = 0
    record: int = 0
    phase: int = 0
    halt: int = 0  # unless 0, the run pauses when it has so many records, and goes on after everyone has died
    work: int = 0  # since the last pause
    needed: int = 0  # individuals, with NEEDS_ROOM
    population: int = 0  # this and the rest describe a fault
    rate: int = 0
    value: float = 0.0
    trait: float = 0.0


class Plan(Bundle):
    seed: int
    first_replicate: int  # the key of the replicate in row 0 of the output
    steps: int
    arrival: int  # the step at which the last species is founded, and at which t starts to run
    invaders: int  # the populations of that species
    per_unit: float  # steps to a unit of time
    threshold: float  # the count at which the last species is established; 0 if no run is to be stopped
    cap: float
    record_steps: NDArray[np.int64]
    snapshot_of: NDArray[np.int64]  # for each record, the snapshot taken with it, or -1


class Output(Bundle):
    summaries: Array  # by replicate, record, population and `populations.SUMMARIES`
    levels: Array  # by replicate, record and resource
    samples: Array  # breeding values by replicate, snapshot, population and individual
    genetics: Array  # by replicate, record, population and `genetic_records.COLUMNS`; empty without sex
    frequencies: Array  # by replicate, record, population and locus
    genomes: NDArray[np.uint64]  # of a sample, by replicate, snapshot, population, individual and word
    fields: Array  # by replicate, record, population, cell and `terrain.TALLIES`; empty without space
    outcomes: NDArray[np.int64]  # by replicate: UNDECIDED, LOST or ESTABLISHED, and the steps since arrival


class Engine(ABC):
    """One thread's working memory for a life cycle."""

    cap = DEFAULT_CAP

    def __init__(self, community: Community, run: Run) -> None:
        self.community, self.run = community, run
        self.cursor = Cursor()

    @abstractmethod
    def advance(self, plan: Plan, output: Output, parts: int) -> int:
        """Run until done or in need. With `parts` above 1, a long phase is left for `work`, with the status SHARE."""

    def work(self, plan: Plan, output: Output, part: int, parts: int) -> None:
        """Do one part of a shared phase."""
        raise NotImplementedError

    @abstractmethod
    def provide(self, status: int) -> None:
        """Meet NEEDS_ROOM or NEEDS_GRID."""

    @abstractmethod
    def explain(self, status: int, t: float) -> EcolimitError:
        """The error behind one of the BAD statuses."""

    @abstractmethod
    def memory(self) -> list[Bundle]:
        """All that a paused run needs to go on, besides its cursor."""

    @abstractmethod
    def individuals(self, population: int) -> Array:
        """At a halt: a view of them, with a row for each variable that they carry."""

    @abstractmethod
    def admit(self, other: Self) -> None:
        """At a halt: take in the individuals of another halted engine for the same populations."""


@inline
def clock(plan: Plan, step: int) -> float:
    return max(step - plan.arrival, 0) / plan.per_unit


@inline
def founding(plan: Plan, population: int, count: int) -> int:
    """The step at which one of `count` populations is founded."""
    return plan.arrival if population >= count - plan.invaders else 0


@inline
def is_due(plan: Plan, cursor: Cursor) -> bool:
    return cursor.record < plan.record_steps.size and plan.record_steps[cursor.record] == cursor.step


@inline
def is_over(plan: Plan, output: Output, cursor: Cursor, total: float, invaders: float) -> bool:
    """Decide whether a replicate ends here, and if so move on to the next. Records left over stay at zero."""
    since = cursor.step - plan.arrival
    over = cursor.step >= plan.steps or (since >= 0 and total == 0 and not cursor.halt)
    if plan.threshold > 0 and since >= 0:
        outcome = LOST if invaders == 0 else ESTABLISHED if invaders >= plan.threshold else UNDECIDED
        output.outcomes[cursor.replicate, 0], output.outcomes[cursor.replicate, 1] = outcome, since
        over = over or outcome != UNDECIDED
    if over:
        cursor.replicate += 1
        cursor.step = cursor.record = 0
    return over
