"""How to run: on how many threads, on which cluster, with which checkpoints. None of it changes a result."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ibm.model.errors import InputError

MAX_THREADS = 1024
Arrays = Mapping[str, np.ndarray]


class Store(Protocol):
    """Where a study keeps the state of its ensembles, which it names in the order that it runs them."""

    every: float  # seconds

    def next_name(self) -> str: ...

    def load(self, name: str) -> Arrays | None: ...

    def save(self, name: str, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class Execution:
    threads: int | None = None
    progress: Callable[[float], None] | None = None
    store: Store | None = None
    cluster: Executor | None = None

    @property
    def thread_count(self) -> int:
        if self.threads is None:
            return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if not (isinstance(self.threads, int | np.integer) and 1 <= self.threads <= MAX_THREADS):
            raise InputError("threads", f"is {self.threads!r}. Give a whole number from 1 to {MAX_THREADS}.")
        return int(self.threads)
