"""Random streams keyed by seed, replicate, step, block and purpose, and never by thread.

Philox4x64-10 (Salmon et al. 2011) turns the key into the state of an SFC64 generator (Doty-Humphrey's
PractRand), which then supplies the block. Both are the generators of the same names in NumPy. Long arrays are filled
by `LANES` such generators side by side, whose states that one draws.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ibm.model.formula import Array
from ibm.numerics import BLOCK
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import scratch

Stream = NDArray[np.uint64]
State = tuple[Any, Any, Any, Any]
U = np.uint64
LANES = 4
LANES_FROM = 32  # numbers; fewer do not repay the seeding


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


@intrinsic
def _run_lanes(_: Any, out: Any, rounds: Any) -> Any:
    """`advance` on vectors. `out` begins with a, b and c for every lane, and the counters start at 1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, add = ir.VectorType(ir.IntType(64), LANES), builder.add
        target = builder.bitcast(context.make_array(out)(context, builder, arguments[0]).data, vector.as_pointer())
        one, three, eleven, left, right = (vector([k] * LANES) for k in (1, 3, 11, 24, 40))
        first = [builder.load(builder.gep(target, [ir.IntType(64)(k)]), align=8) for k in range(3)]
        state = [cgutils.alloca_once_value(builder, value) for value in (*first, one)]
        with cgutils.for_range(builder, arguments[1]) as loop:
            a, b, c, counter = map(builder.load, state)
            bits, turned = add(add(a, counter), b), builder.or_(builder.shl(c, left), builder.lshr(c, right))
            builder.store(bits, builder.gep(target, [loop.index]), align=8)
            following = builder.xor(b, builder.lshr(b, eleven)), add(c, builder.shl(c, three)), add(turned, bits)
            for place, value in zip(state, (*following, add(counter, one)), strict=True):
                builder.store(value, place)

    return types.void(out, types.int64), generate


@kernel
def fill_bits(stream: Stream, out: NDArray[np.uint64]) -> None:
    state, rounds = load(stream), out.size // LANES if out.size >= LANES_FROM else 0
    if rounds:
        for i in range(3 * LANES):
            out[i], state = advance(state)
        _run_lanes(out, rounds)  # type: ignore[call-arg]
    for i in range(rounds * LANES, out.size):
        out[i], state = advance(state)
    store(stream, state)


@intrinsic
def _fraction(_: Any, bits: Any) -> Any:
    """(k + 1/2) / 2**52 for the top 52 bits k. They are made the digits of a number from 1 to 2, which vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, real = ir.IntType(64), ir.DoubleType()
        digits = builder.or_(builder.lshr(arguments[0], whole(12)), whole(1023 << 52))
        return builder.fsub(builder.bitcast(digits, real), real(1 - 2.0**-53))

    return types.float64(types.uint64), generate


@inline
def uniform(stream: Stream) -> float:
    """Strictly between 0 and 1."""
    return _fraction(next_bits(stream))  # type: ignore[call-arg, no-any-return]


@kernel
def fill_uniform(stream: Stream, out: Array) -> None:
    bits: Any = scratch(np.uint64)  # type: ignore[call-arg]
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(stream, bits[: part.size])
        for i in range(part.size):
            part[i] = _fraction(bits[i])  # type: ignore[call-arg]
