"""How things are timed and compared."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    figure: float
    target: float | None = None
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.target is None or (self.figure <= self.target if self.at_most else self.figure >= self.target)

    def markdown(self) -> str:
        figure = f"{self.figure:,.{2 if self.figure < 10 else 1 if self.figure < 100 else 0}f}"
        if self.target is None:
            return f"| {self.what} | {self.measured} | {figure} | | |"
        target = f"at {'most' if self.at_most else 'least'} {self.target:,g}"
        return f"| {self.what} | {self.measured} | {figure} | {target} | {'yes' if self.met else '**no**'} |"


def best(jobs: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, tuple[float, Any]]:
    """The shortest time of each job, and its value. Jobs take turns, so that a busy spell falls on all of them."""
    found: dict[str, tuple[float, Any]] = {}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            value = job()
            found[name] = min(time.perf_counter() - start, found.get(name, (float("inf"),))[0]), value
    return found


def slim(script: str, count: int, **constants: float) -> list[float]:
    """The last so many numbers that one of the SLiM scripts here prints."""
    defined = [word for name, value in constants.items() for word in ("-d", f"{name}={value!r}")]
    arguments = ["slim", "-s", "1", *defined, str(Path(__file__).with_name(f"{script}.slim"))]
    return [float(word) for word in subprocess.check_output(arguments, text=True).split()[-count:]]


def _peaks(*jobs: Callable[[], Any]) -> list[int]:
    found = []
    for job in jobs:
        job()
        found.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    return found


def peak_memory(warm_up: Callable[[], Any], job: Callable[[], Any]) -> list[int]:
    """The bytes of a new process at their peak, after the warm-up and after the job."""
    warm_up()  # compiling would raise the peak
    with ProcessPoolExecutor(1, get_context("forkserver")) as fresh:
        return fresh.submit(_peaks, warm_up, job).result()


def check_same(what: str, ours: float, theirs: float, tolerance: float) -> None:
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(
            f"{what}: ecolimit gives {ours:g} and the peer {theirs:g}, so they do not simulate the same thing."
        )
