"""Independent jobs on the cores of this machine, or on a cluster."""

import functools
import signal
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

import loky

from ibm.engines.execution import Execution

Results = Generator[tuple[int, Any], None, None]
AT_ONCE = 2000  # jobs that a cluster is given ahead


def _results(pool: Executor, jobs: Mapping[int, Callable[[], Any]], waiting: deque[int], ahead: int) -> Results:
    """Each job's value, or the exception that took its place. A broken pool leaves the rest waiting."""
    running: dict[Future[Any], int] = {}
    try:
        while waiting or running:
            try:
                while waiting and len(running) < ahead:
                    running[pool.submit(jobs[waiting[0]])] = waiting[0]
                    waiting.popleft()
            except loky.BrokenProcessPool:
                if not running:
                    return
            for future in wait(running, 0.5, FIRST_COMPLETED).done:
                yield running.pop(future), future.exception() or future.result()
    finally:
        for future in running if not isinstance(pool, loky.ProcessPoolExecutor) else ():
            future.cancel()


def _locally(jobs: Mapping[int, Callable[[], Any]], waiting: deque[int], workers: int) -> Results:
    """A process that is killed takes its pool with it, so the jobs that were under way are tried again alone."""
    while waiting:
        pool, suspects = loky.ProcessPoolExecutor(workers, timeout=30, initializer=_leave_ctrl_c_to_the_parent), []
        try:
            for key, found in _results(pool, jobs, waiting, 2 * workers if workers > 1 else 1):
                if isinstance(found, loky.BrokenProcessPool) and workers > 1:
                    suspects.append(key)
                else:
                    yield key, found
        finally:
            pool.shutdown(kill_workers=True)
        yield from _locally(jobs, deque(suspects), 1)


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def completed(jobs: Mapping[int, Callable[..., Any]], execution: Execution) -> Results:
    """In any order. A job is told how many `threads` it may use."""
    workers = max(1, min(execution.thread_count, len(jobs)))
    threads = 1 if execution.cluster else execution.thread_count // workers
    ready = {key: functools.partial(job, threads=threads) for key, job in jobs.items()}
    if execution.cluster:
        return _results(execution.cluster, ready, deque(jobs), AT_ONCE)
    if workers > 1:
        return _locally(ready, deque(jobs), workers)
    return ((key, job()) for key, job in ready.items())
