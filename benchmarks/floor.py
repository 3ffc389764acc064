"""The least that `branching` can cost: its random numbers and its memory traffic, without any biology."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from ibm.numerics import BLOCK
from ibm.numerics.memory import copy
from ibm.numerics.samplers import add_normal
from ibm.numerics.streams import fill_bits, new_stream, open_stream


@numba.njit(nogil=True)
def _steps(stream: np.ndarray, values: np.ndarray, broods: np.ndarray, steps: int) -> None:
    """Each individual takes two normal numbers and 32 bits. Its value is read twice, and that of one young written."""
    expressed, words = np.empty(BLOCK), np.empty(BLOCK // 2, np.uint64)
    bits = words.view(np.int32)
    for step in range(steps):
        old, young = values[step % 2], values[1 - step % 2]
        for first in range(0, old.size, BLOCK):
            own, out = old[first : first + BLOCK], broods[first:]
            open_stream(stream, 1, 0, step, first, 0)
            copy(own, expressed)
            add_normal(stream, expressed[: own.size], 0.3)
            fill_bits(stream, words)
            for i in range(own.size):
                out[i] = bits[i]
        for first in range(0, old.size, BLOCK):
            copy(old[first : first + BLOCK], young[first:])
            add_normal(stream, young[first : first + BLOCK], 0.1)


def floor(individuals: int, steps: int, threads: int) -> tuple[int]:
    """The individuals summed over steps. Threads share nothing, and never wait for each other."""

    def share(_: int) -> None:
        count = individuals // threads
        _steps(new_stream(), np.zeros((2, count)), np.zeros(count, np.int32), steps)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(share, range(threads)))
    return (individuals * steps,)
