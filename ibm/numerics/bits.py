"""Bits: mixing two words by a mask, and counting in one word or at each place over many."""

from typing import Any

import numpy as np
from llvmlite import ir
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


@intrinsic
def blend(_: Any, out: Any, place: Any, words: Any, first: Any, apart: Any, masks: Any, chosen: Any) -> Any:
    """Write two words at `place`: the bits of those at `first` where two masks have ones, else of those further on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pair = ir.VectorType(ir.IntType(64), 2)

        def at(array: int, index: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            return builder.bitcast(builder.gep(data, [index]), pair.as_pointer())

        mask = builder.load(at(5, arguments[6]), align=8)
        one, other = (builder.load(at(2, k), align=8) for k in (arguments[3], builder.add(*arguments[3:5])))
        builder.store(builder.xor(other, builder.and_(builder.xor(one, other), mask)), at(0, arguments[1]), align=8)

    return types.void(out, types.int64, words, types.int64, types.int64, masks, types.int64), generate


def counters(words: int) -> Words:
    """Working memory for `add_ones`: wide enough to vectorise, and a whole number of rows."""
    return np.zeros((8, words * -(-64 // max(words, 1))), U)


@kernel
def add_ones(words: Words, spare: Words, counts: Array) -> None:
    """Add the ones at each place of rows that lie end to end, with 64 counts to a word of a row.

    A word of `spare` holds eight counters of a byte each, which are emptied before they can overflow.
    """
    width, mask = spare.shape[1], U(0x0101010101010101)
    for first in range(0, words.size, 255 * width):
        for start in range(first, min(first + 255 * width, words.size), width):
            part = words[start : start + width]
            for shift in range(8):
                sums = spare[shift]
                for k in range(part.size):
                    sums[k] += (part[k] >> U(shift)) & mask
        for k in range(min(width, words.size)):
            out = counts[64 * k % counts.size :]
            for shift in range(8):
                for byte in range(8):
                    out[8 * byte + shift] += np.int64((spare[shift, k] >> U(8 * byte)) & U(255))
                spare[shift, k] = 0
