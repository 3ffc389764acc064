"""Random streams keyed by seed, replicate, step, block and purpose, and never by thread.

Philox4x64-10 (Salmon et al. 2011) turns the key into the state of an SFC64 generator (Doty-Humphrey's
PractRand), which then supplies the block. Both are the generators of the same names in NumPy.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ibm.model.formula import Array
from ibm.numerics.jit import inline, kernel

Stream = NDArray[np.uint64]
State = tuple[Any, Any, Any, Any]
U = np.uint64


def new_stream() -> Stream:
    return np.zeros(16, U)[:4]  # padded, so that two threads' streams share no cache line


@intrinsic
def _high_product(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@kernel
def open_stream(stream: Stream, seed: int, replicate: int, step: int, block: int, purpose: int) -> None:
    a, b, c, d = U(replicate), U(step), U(block), U(purpose)
    key, key2 = U(seed), U(0)
    first, second = U(0xD2E7470EE14C6C93), U(0xCA5A826395121157)
    for _ in range(10):
        high_a, high_c = _high_product(first, a), _high_product(second, c)  # type: ignore[call-arg, var-annotated]
        a, b, c, d = high_c ^ b ^ key, second * c, high_a ^ d ^ key2, first * a
        key, key2 = key + U(0x9E3779B97F4A7C15), key2 + U(0xBB67AE8584CAA73B)
    store(stream, (a, b, c, d))


@inline
def load(stream: Stream) -> State:
    """The state as four values, which a loop can keep in registers."""
    return stream[0], stream[1], stream[2], stream[3]


@inline
def store(stream: Stream, state: State) -> None:
    stream[0], stream[1], stream[2], stream[3] = state


@inline
def advance(state: State) -> tuple[Any, State]:
    """64 random bits, and the next state."""
    a, b, c, counter = state
    bits = a + b + counter
    return bits, (b ^ (b >> U(11)), c + (c << U(3)), ((c << U(24)) | (c >> U(40))) + bits, counter + U(1))


@inline
def next_bits(stream: Stream) -> Any:
    bits, state = advance(load(stream))
    store(stream, state)
    return bits


@inline
def _fraction(bits: Any) -> float:
    return (np.int64(bits >> U(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]


@inline
def uniform(stream: Stream) -> float:
    """Strictly between 0 and 1."""
    return _fraction(next_bits(stream))


@kernel
def fill_uniform(stream: Stream, out: Array) -> None:
    state = load(stream)
    for i in range(out.size):
        bits, state = advance(state)
        out[i] = _fraction(bits)
    store(stream, state)
