"""Fills the output of an ensemble: on threads or on a cluster, in rounds between which it can be saved."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from ibm.engines import protocol as p
from ibm.engines.birth_death import BirthDeath
from ibm.engines.execution import Arrays, Execution
from ibm.engines.plants import Plants
from ibm.engines.protocol import Engine, Output, Plan
from ibm.engines.stepping import Stepping
from ibm.model import schedule
from ibm.model.community import Community
from ibm.model.errors import EcolimitError, RunError
from ibm.model.schema import Run

EngineType = Callable[[Community, Run], Engine]
HUGE = 4_000_000  # individuals; one such population runs at a time, on all threads, to bound memory
CLUSTER_TASKS = 256  # at most, for one ensemble


class Failure(NamedTuple):
    replicate: int
    records: int  # that it kept
    error: EcolimitError


def engine_for(community: Community) -> EngineType:
    return BirthDeath if community.continuous else Stepping if community.inherits else Plants


class Ensemble:
    """Rows of the output are `waiting`, in ranges; or are with an engine, which is at work or `parked`; or are done."""

    def __init__(
        self, community: Community, run: Run, output: Output, execution: Execution, kind: EngineType | None, **plan: Any
    ) -> None:
        schedule.check_scaling(community.complete(), run)
        self.community, self.run, self.output, self.execution = community, run, output, execution
        self.kind, self.given = kind or engine_for(community), plan
        self.idle, self.parked = deque([self.kind(community, run)]), deque[Engine]()
        self.plan = Plan(
            seed=run.seed,
            cap=float(run.max_individuals or self.idle[0].cap),
            invaders=len(community.classes),
            per_unit=schedule.steps_per_unit(community, run),
            **plan,
        )
        self.replicates, self.threads = len(output.summaries), execution.thread_count
        self.workers = min(self.threads, self.replicates)
        chunk = math.ceil(self.replicates / (CLUSTER_TASKS if execution.cluster else 16 * self.workers))
        self.waiting = deque((k, min(k + chunk, self.replicates)) for k in range(0, self.replicates, chunk))
        self.left: dict[int, float] = {}  # of the ranges under way, by their ends
        self.busy: set[int] = set()  # threads
        self.failures: list[Failure] = []
        self.tasks: dict[Future[Any], tuple[int, int]] = {}
        self.pausing, self.one_huge = False, threading.Lock()

    def fill(self) -> Failure | None:
        """Returns the first replicate that failed. An interruption is saved before it is passed on."""
        store, start = self.execution.store, time.monotonic()
        name = store.next_name() if store else ""
        if resumed := store and store.load(name):
            self._restore(resumed)
        every, finished = store.every if store else math.inf, False
        try:
            while not finished:
                finished = (self._on_cluster if self.execution.cluster else self._on_threads)(time.monotonic() + every)
                if store and not self.failures and (not finished or time.monotonic() > start + every / 20):
                    began = time.monotonic()
                    store.save(name, self._state())
                    every = max(store.every, 4 * (time.monotonic() - began))
        except KeyboardInterrupt:
            if store and not (self.failures or self.busy):  # a second interruption can leave threads at work
                store.save(name, self._state())
            raise
        finally:
            for task in self.tasks:
                task.cancel()
        return min(self.failures, key=lambda failure: failure.replicate, default=None)

    def _state(self) -> Arrays:
        state = self.output.contents("output")
        for k, engine in enumerate(self.parked):
            for number, bundle in enumerate([engine.cursor, *engine.memory()]):
                state |= bundle.contents(f"engine{k}.{number}")
        waiting = np.array(sorted({*self.tasks.values(), *self.waiting}), int).reshape(-1, 2)
        return state | {"waiting": waiting, "parked": np.array(len(self.parked))}

    def _restore(self, state: Arrays) -> None:
        self.output.restore("output", state)
        self.waiting = deque(map(tuple, state["waiting"].tolist()))
        for k in range(int(state["parked"])):
            self.parked.append(engine := self.kind(self.community, self.run))
            for number, bundle in enumerate([engine.cursor, *engine.memory()]):
                bundle.restore(f"engine{k}.{number}", state)

    def _report(self) -> None:
        if self.execution.progress:
            ranges = [*self.waiting.copy(), *self.tasks.values()]
            left = sum(end - first for first, end in ranges) + sum(self.left.copy().values())
            self.execution.progress(1 - left / self.replicates)

    def _wanted(self, replicate: int) -> bool:
        """Replicates before a failed one are finished, so that what is kept does not depend on threads."""
        return all(replicate < failure.replicate for failure in self.failures)

    def _on_cluster(self, until: float) -> bool:
        assert self.execution.cluster
        while self.parked:
            cursor = self.parked.pop().cursor
            self.waiting.appendleft((cursor.replicate, cursor.end))
        arrays = self.output.contents("output")
        while self.waiting:
            rows, plan = slice(*self.waiting[0]), dict(self.given)
            plan["first_replicate"] += rows.start
            own = {name: values[rows] for name, values in arrays.items()}
            task = self.execution.cluster.submit(_filled, self.community, self.run, own, plan)
            self.tasks[task] = self.waiting[0]
            self.waiting.popleft()
        while any(self._wanted(first) for first, _ in self.tasks.values()):
            for task in wait(self.tasks, 0.1, FIRST_COMPLETED).done:
                if fault := task.exception():
                    raise RunError(f"A task on the cluster failed ({fault!r:.300}). Check its workers.") from fault
                (first, end), (filled, failure) = self.tasks[task], task.result()
                for name, values in filled.items():
                    arrays[name][first:end] = values
                self.failures += [failure._replace(replicate=first + failure.replicate)] if failure else []
                del self.tasks[task]
            self._report()
            if time.monotonic() > until:
                return False
        return True

    def _on_threads(self, until: float) -> bool:
        self.pausing = False
        if self.idle:  # compile here, where it can be interrupted
            self.idle[0].cursor = p.Cursor()
            self.idle[0].advance(self.plan, self.output, 1)
        with ThreadPoolExecutor(self.threads) as helpers, ThreadPoolExecutor(self.workers) as workers:
            try:
                futures = [workers.submit(self._work, helpers) for _ in range(self.workers)]
                while wait(futures, timeout=min(0.1, max(until - time.monotonic(), 0.002))).not_done:
                    self._report()
                    self.pausing = time.monotonic() > until
            finally:
                self.pausing = True
        for future in futures:
            future.result()
        firsts = [engine.cursor.replicate for engine in self.parked] + [first for first, _ in self.waiting]
        return not any(map(self._wanted, firsts))

    def _take(self) -> Engine | None:
        """Each pop is atomic."""
        try:
            return self.parked.popleft()
        except IndexError:
            pass
        try:
            first, end = self.waiting.popleft()
        except IndexError:
            return None
        try:
            engine = self.idle.pop()
        except IndexError:
            engine = self.kind(self.community, self.run)
        engine.cursor = p.Cursor(replicate=first, end=end)
        return engine

    def _work(self, helpers: Executor) -> None:
        self.busy.add(threading.get_ident())
        while not self.pausing and (engine := self._take()):
            try:
                self.drive(engine, helpers)
            except EcolimitError as error:
                self.failures.append(Failure(engine.cursor.replicate, engine.cursor.record, error))
                continue
            if engine.cursor.replicate < engine.cursor.end and self._wanted(engine.cursor.replicate):
                self.parked.append(engine)
            elif engine.cursor.needed <= HUGE:  # a huge one gives its memory back
                self.idle.append(engine)
        self.busy.discard(threading.get_ident())

    def drive(self, engine: Engine, helpers: Executor | None = None) -> None:
        """Until the engine has done its rows or reached its halt, or everything pauses."""
        cursor, team, huge = engine.cursor, self.threads // self.workers if helpers else 1, False
        with ExitStack() as held:
            while self._wanted(cursor.replicate) and not self.pausing:
                if cursor.needed > HUGE and helpers and not huge:
                    huge, team = held.enter_context(self.one_huge), self.threads
                    continue
                status = engine.advance(self.plan, self.output, team)
                self.left[cursor.end] = cursor.end - cursor.replicate - cursor.step / max(self.plan.steps, 1)
                if status == p.DONE or (status == p.PAUSED and 0 < cursor.halt == cursor.record):
                    return
                if status == p.SHARE and helpers:
                    self._share(engine, team, helpers)
                elif status not in (p.PAUSED, p.NEEDS_ROOM, p.NEEDS_GRID):
                    raise self._error(engine, status)
                elif status != p.PAUSED and (huge or not helpers or cursor.needed <= HUGE):
                    self._provide(engine, status)

    def _share(self, engine: Engine, team: int, helpers: Executor) -> None:
        count, parts = itertools.count(), 6 * team  # more parts than threads, so that a slow thread holds up little

        def take_parts() -> None:
            while (part := next(count)) < parts:
                engine.work(self.plan, self.output, part, parts)

        others = [helpers.submit(take_parts) for _ in range(1, team)]
        take_parts()
        for other in others:
            other.result()
        engine.cursor.phase += 1

    @staticmethod
    def _provide(engine: Engine, status: int) -> None:
        try:
            engine.provide(status)
        except MemoryError:
            raise RunError("The population does not fit in memory. Lower size, rescale or max_individuals.") from None

    def _error(self, engine: Engine, status: int) -> EcolimitError:
        cursor = engine.cursor
        t = max(cursor.step - self.plan.arrival, 0) / self.plan.per_unit
        if status != p.OVER_CAP:
            return engine.explain(status, t)
        return RunError(
            f"Replicate {self.plan.first_replicate + cursor.replicate} passed the cap of {self.plan.cap:,.0f} "
            f"individuals at t = {t:g}. If the growth is unintended, add competition. Otherwise lower size, or raise "
            "run.max_individuals (--max-individuals); an individual takes up to 25 bytes a trait."
        )


def _filled(community: Community, run: Run, empty: Arrays, plan: dict[str, Any]) -> tuple[Arrays, Failure | None]:
    """Some rows of an output, on a worker of a cluster."""
    output = Output(**{name.removeprefix("output."): np.array(values) for name, values in empty.items()})
    own = {name: np.array(value) if isinstance(value, np.ndarray) else value for name, value in plan.items()}
    failure = Ensemble(community, run, output, Execution(threads=1), None, **own).fill()
    return output.contents("output"), failure
