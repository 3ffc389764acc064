"""How time and memory grow with the work asked for, on the `branching` model."""

import functools
import time
from collections.abc import Iterator

import numpy as np

import ecolimit as el
from benchmarks.generations import STEPS, cost, model, ours
from benchmarks.timing import Row, best, peak_memory


def _run(replicates: int = 20, steps: int = 100, size: int = 5000) -> el.Result:
    """With the same number of records, however long it is."""
    return el.simulate(model(False), size=size, time=steps, record_every=steps // 10, replicates=replicates, threads=1)


def _sweep(points: int) -> el.Result:
    return el.sweep(model(False), {"seed": np.arange(points)}, size=1000, replicates=4, time=20, threads=1)


def tenfold() -> Iterator[Row]:
    _run(1)
    pairs = {
        "replicates": (_run, functools.partial(_run, replicates=200)),
        "steps": (_run, functools.partial(_run, steps=1000)),
        "sweep points": (functools.partial(_sweep, 30), functools.partial(_sweep, 300)),
    }
    for what, (few, many) in pairs.items():
        (short, _), (long, _) = best({"few": few, "many": many}, 3).values()
        yield Row(f"Ten times the {what}: times as long", f"{long:.2f} s against {short:.2f} s", long / short, 11, True)
        before, after = peak_memory(few, many)
        more = (many().nbytes - few().nbytes) / 1e6
        measured = f"{more:.1f} MB more is recorded; the target is four times that, and 5"
        yield Row("The same: MB more at the peak", measured, (after - before) / 1e6, round(4 * more + 5), True)


def extremes() -> Iterator[Row]:
    ours(1000, False, 2)
    start = time.perf_counter()
    peak = peak_memory(
        functools.partial(ours, 1000, False, 2), functools.partial(ours, 10**8, False, 2, max_individuals=2 * 10**8)
    )[1]
    yield Row("`branching`, 1e8: GB at the peak", f"{STEPS} steps in {time.perf_counter() - start:.0f} s", peak / 1e9)
    timed = best({"": functools.partial(ours, 100, False, 2, replicates=10**5)}, 2)[""]
    yield Row("`branching`, 1e5 replicates of 100: seconds", f"{cost(timed):.1f} ns on 2 threads", timed[0])
