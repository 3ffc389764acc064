"""Runs the replicates of a community on threads, and turns what engines report into datasets or errors."""

import itertools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ibm.engines import genetic_records
from ibm.engines import protocol as p
from ibm.engines.birth_death import BirthDeath
from ibm.engines.plant_rates import is_exchangeable
from ibm.engines.plants import Plants
from ibm.engines.populations import SUMMARIES
from ibm.engines.protocol import Engine, Output, Plan
from ibm.engines.stepping import Stepping
from ibm.model import fields, records, schedule
from ibm.model.community import Community
from ibm.model.errors import EcolimitError, InputError, RunError
from ibm.model.schema import Run
from ibm.numerics.terrain import TALLIES

EngineType = Callable[[Community, Run], Engine]
Progress = Callable[[float], None]
MAX_THREADS = 1024
HUGE = 4_000_000  # individuals; one such population runs at a time, on all threads, to bound memory
SAMPLE_SIZE = 2**15  # breeding values per species and snapshot, over all replicates
MAX_SAMPLES = 2**22


@dataclass(frozen=True)
class Execution:
    """How to run, none of which changes a result."""

    threads: int | None = None
    progress: Progress | None = None

    @property
    def thread_count(self) -> int:
        if self.threads is None:
            return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if not (isinstance(self.threads, int | np.integer) and 1 <= self.threads <= MAX_THREADS):
            raise InputError("threads", f"is {self.threads!r}. Give a whole number from 1 to {MAX_THREADS}.")
        return int(self.threads)


@dataclass(frozen=True)
class Arrival:
    """The last species arrives after `burn_in` steps; a run stops when it is lost or numbers `threshold`."""

    burn_in: int = 0
    threshold: float = 0.0


def engine_for(community: Community) -> EngineType:
    return BirthDeath if community.continuous else Stepping if community.inherits else Plants


class _Ensemble:
    def __init__(self, engine: Callable[[], Engine], plan: Plan, output: Output, execution: Execution) -> None:
        self.new_engine, self.plan, self.output, self.execution = engine, plan, output, execution
        self.replicates, self.threads = len(output.summaries), execution.thread_count
        self.workers = min(self.threads, self.replicates)
        self.chunk = math.ceil(self.replicates / (16 * self.workers))
        self.starts = itertools.count(0, self.chunk)
        self.done: dict[int, float] = {}
        self.failures: list[tuple[int, int, EcolimitError]] = []  # replicate, records kept, error
        self.interrupted = False
        self.one_huge = threading.Lock()

    def run(self) -> None:
        with ThreadPoolExecutor(self.threads) as self.helpers, ThreadPoolExecutor(self.workers) as workers:
            try:
                futures = [workers.submit(self._work) for _ in range(self.workers)]
                while wait(futures, timeout=0.1).not_done:
                    if self.execution.progress:
                        self.execution.progress(sum(list(self.done.values())) / self.replicates)
                for future in futures:
                    future.result()
            finally:
                self.interrupted = True

    def _wanted(self, replicate: int) -> bool:
        """Replicates before a failed one are finished, so that what is kept does not depend on threads."""
        return not self.interrupted and all(replicate < failed for failed, _, _ in self.failures)

    def _work(self) -> None:
        engine = self.new_engine()
        while (first := next(self.starts)) < self.replicates and self._wanted(first):
            engine.cursor = p.Cursor(replicate=first, end=min(first + self.chunk, self.replicates))
            with ExitStack() as held:
                try:
                    huge = self._drive(engine, first, held)
                except EcolimitError as error:
                    self.failures.append((engine.cursor.replicate, engine.cursor.record, error))
                    return
                if huge:
                    engine = self.new_engine()  # gives its memory back

    def _drive(self, engine: Engine, first: int, held: ExitStack) -> bool:
        plan, cursor, team, huge = self.plan, engine.cursor, self.threads // self.workers, False
        while self._wanted(cursor.replicate):
            status = engine.advance(plan, self.output, team)
            self.done[first] = cursor.replicate - first + cursor.step / max(plan.steps, 1)
            if status == p.DONE:
                break
            if status == p.SHARE:
                self._share(engine, team)
            elif status in (p.NEEDS_ROOM, p.NEEDS_GRID):
                if cursor.needed > HUGE and not huge:
                    huge, team = held.enter_context(self.one_huge), self.threads
                if self._wanted(cursor.replicate):
                    self._provide(engine, status)
            elif status != p.PAUSED:
                raise self._error(engine, status)
        return huge

    def _share(self, engine: Engine, team: int) -> None:
        count, parts = itertools.count(), 4 * team  # more parts than threads, so that a slow thread holds up little

        def take_parts() -> None:
            while (part := next(count)) < parts:
                engine.work(self.plan, self.output, part, parts)

        others = [self.helpers.submit(take_parts) for _ in range(1, team)]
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


def _execute(
    community: Community,
    run: Run,
    execution: Execution,
    engine: EngineType | None,
    output: Output,
    **plan: object,
) -> tuple[int, int, EcolimitError] | None:
    """Fill the output. Returns the first replicate that failed, the records that it kept, and why."""
    schedule.check_scaling(community.complete(), run)
    kind = engine or engine_for(community)
    ready = [kind(community, run)]
    cap = float(run.max_individuals or ready[0].cap)

    def new_engine() -> Engine:
        try:
            return ready.pop()
        except IndexError:
            return kind(community, run)

    plan |= {"invaders": len(community.classes), "per_unit": schedule.steps_per_unit(community, run)}
    ensemble = _Ensemble(new_engine, Plan(seed=run.seed, cap=cap, **plan), output, execution)  # type: ignore[arg-type]
    ensemble.run()
    return min(ensemble.failures, key=lambda failure: failure[0], default=None)


def cost_per_time(community: Community, run: Run, individuals: float) -> float:
    """Roughly the work in a unit of time, where an individual's generation is 1."""
    counted = not community.inherits and all(is_exchangeable(community, g) for g in range(len(community.populations)))
    return (10 * len(community.populations) + (0 if counted else individuals)) * (
        20 if community.continuous else run.rescale
    )


def _new_output(community: Community, run: Run, replicates: int, times: int, snapshots: int) -> Output:
    count, traits = len(community.populations), len(community.traits)
    summaries = np.full((replicates, times, count, SUMMARIES + (traits > 1) * traits * (1 + traits)), np.nan)
    summaries[..., 0] = 0
    sample = max(1, min(SAMPLE_SIZE, MAX_SAMPLES // max(1, snapshots * count)) // replicates)
    cells = [axis.cells for axis in community.space.axes] if community.space and snapshots else [0]
    fields.check_size(replicates * times * count, cells, "lower space.cells or replicates, or set snapshots = 0")
    return Output(
        fields=np.zeros((replicates, times, count, math.prod(cells), TALLIES)),
        summaries=summaries,
        levels=np.full((replicates, times, len(community.resources)), np.nan),
        samples=np.full((replicates, snapshots, count, sample), np.nan),
        **genetic_records.arrays(community, run, replicates, times, snapshots),
        outcomes=np.zeros((replicates, 2), np.int64),
    )


def _moments(output: Output, traits: int) -> records.Moments:
    rows = output.summaries
    joint = rows[..., SUMMARIES:] if traits > 1 else rows[..., 1:3]
    covariance = joint[..., traits:].reshape(*rows.shape[:-1], traits, traits)
    return records.Moments(rows[..., 0], joint[..., :traits], covariance, output.levels, rows[..., 3:SUMMARIES])


def _with_fields(community: Community, run: Run, output: Output, data: xr.Dataset) -> xr.Dataset:
    assert community.space
    count, first, second = np.moveaxis(output.fields, -1, 0)
    cells = [axis.cells for axis in community.space.axes]
    with np.errstate(all="ignore"):
        density = count * (schedule.weight(run) * math.prod(cells) / community.space.area)
        density[np.isnan(output.summaries[..., 0])] = np.nan
        found = density, community.start()[1][:, :1] + first / count, second / count - (first / count) ** 2
    return fields.with_fields(community.space, data, *(each.reshape(*count.shape[:-1], *cells) for each in found))


def simulate(
    community: Community,
    run: Run,
    execution: Execution = Execution(),
    arrival: Arrival = Arrival(),
    engine: EngineType | None = None,
) -> xr.Dataset:
    """Summaries and samples of every replicate. Time starts at the arrival, and records after a stop are missing."""
    schedule.check_scaling(community, run)
    count = len(community.populations)
    times = schedule.record_times(run, run.replicates * count)
    steps = schedule.record_steps(community, run, times) + arrival.burn_in
    snapshots = schedule.snapshot_records(run, times)[: None if community.inherits else 0]
    snapshot_of = np.full(times.size, -1, np.int64)
    snapshot_of[snapshots] = np.arange(snapshots.size)
    output = _new_output(community, run, run.replicates, times.size, snapshots.size)
    timing = {"steps": int(steps[-1]), "arrival": arrival.burn_in, "record_steps": steps, "snapshot_of": snapshot_of}
    failure = _execute(
        community, run, execution, engine, output, first_replicate=0, threshold=float(arrival.threshold), **timing
    )

    output.summaries[..., 0] /= run.size * run.rescale
    if arrival.threshold:
        output.summaries[steps > arrival.burn_in + output.outcomes[:, 1:]] = np.nan
    if failure:
        output.summaries[failure[0], failure[1] :] = np.nan
    data = records.trajectories(community, times, _moments(output, len(community.traits)))
    if arrival.threshold:
        data["outcome"] = "replicate", output.outcomes[:, 0]
    if snapshots.size:
        data = data.assign_coords(snapshot=times[snapshots])
        data["breeding_value"] = records.by_population(
            community, ("replicate", "snapshot", "species", "individual"), output.samples
        )
    if output.fields.size:
        data = _with_fields(community, run, output, data)
    if community.sexual.any():
        data = data.assign(genetic_records.variables(community, run, output, snapshots))
    if failure:
        failure[2].partial = data.isel(replicate=slice(failure[0] + 1))
        raise failure[2]
    return data


def invade(
    community: Community,
    run: Run,
    arrival: Arrival,
    replicates: range,
    execution: Execution = Execution(),
    engine: EngineType | None = None,
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
    """For each replicate: the outcome, the steps from arrival to it, and every population's abundance at arrival."""
    output = _new_output(community, run, len(replicates), 1, 0)
    failure = _execute(
        community,
        run,
        execution,
        engine,
        output,
        first_replicate=replicates.start,
        steps=arrival.burn_in + schedule.steps_in(run.time, community, run, "invasion.time"),
        arrival=arrival.burn_in,
        threshold=float(arrival.threshold),
        record_steps=np.array([arrival.burn_in], np.int64),
        snapshot_of=np.array([-1], np.int64),
    )
    if failure:
        raise failure[2]
    return output.outcomes[:, 0], output.outcomes[:, 1], output.summaries[:, 0, :, 0] * schedule.weight(run)
