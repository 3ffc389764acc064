"""Counting bits: in one word, and at each place over many words."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ibm.model.formula import Array
from ibm.numerics.jit import kernel
from ibm.numerics.streams import U

Words = NDArray[np.uint64]


@intrinsic
def ones_in(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@kernel
def add_ones(rows: Words, column: int, counts: Array) -> None:
    """Add to 64 counts the ones at each place of a column. A word holds eight counters of a byte each."""
    mask = U(0x0101010101010101)
    for first in range(0, len(rows), 255):
        a = b = c = d = e = f = g = h = U(0)
        for i in range(first, min(first + 255, len(rows))):
            word = rows[U(i), U(column)]
            a, b = a + (word & mask), b + ((word >> U(1)) & mask)
            c, d = c + ((word >> U(2)) & mask), d + ((word >> U(3)) & mask)
            e, f = e + ((word >> U(4)) & mask), f + ((word >> U(5)) & mask)
            g, h = g + ((word >> U(6)) & mask), h + ((word >> U(7)) & mask)
        sums = a, b, c, d, e, f, g, h
        for place in range(64):
            counts[place] += np.int64((sums[place & 7] >> U(place & 56)) & U(255))
