"""How things are timed and compared."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    figure: float
    target: float
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.figure <= self.target if self.at_most else self.figure >= self.target


def best(jobs: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, tuple[float, Any]]:
    """The shortest time of each job, and its value. Jobs take turns, so that a busy spell falls on all of them."""
    found: dict[str, tuple[float, Any]] = {}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            value = job()
            found[name] = min(time.perf_counter() - start, found.get(name, (float("inf"),))[0]), value
    return found


def check_same(what: str, ours: float, theirs: float, tolerance: float) -> None:
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(
            f"{what}: ecolimit gives {ours:g} and the peer {theirs:g}, so they do not simulate the same thing."
        )
