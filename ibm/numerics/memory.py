"""Arrays as the processor likes them: aligned, fetched ahead, and viewed without an allocator."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from ibm.model.formula import Array
from ibm.numerics import BLOCK
from ibm.numerics.jit import kernel

AHEAD = 24  # items that are fetched while earlier ones are at work


def aligned(shape: tuple[int, ...], kind: type) -> np.ndarray:
    """An empty array of eight-byte items that starts on a cache line."""
    size = math.prod(shape)
    room: np.ndarray = np.empty(size + 8, kind)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)


@kernel
def copy(source: Array, out: Array) -> None:
    for i in range(source.size):
        out[i] = source[i]


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """A hint, for memory that will be read soon and in no order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.gep(
            context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]]
        )
        hint = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [pointer, *[whole] * 3]), "llvm.prefetch.p0"
        )
        builder.call(hint, [builder.bitcast(address, pointer), whole(0), whole(3), whole(1)])  # read, keep, data

    return types.void(array, types.int64), generate


def _view(context: Any, builder: Any, kind: Any, data: Any, size: Any) -> Any:
    view, itemsize = (
        context.make_array(kind)(context, builder),
        context.get_constant(types.intp, kind.dtype.bitwidth // 8),
    )
    populate_array(view, data=data, shape=[size], strides=[itemsize], itemsize=itemsize, meminfo=None)
    return view._getvalue()


@intrinsic
def scratch(_: Any, item: Any) -> Any:
    """An empty array of `BLOCK` items on the stack, which must not outlive the kernel that asks for it."""
    kind = types.Array(item.instance_type, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), BLOCK)
        data.align = 64
        return _view(context, builder, kind, data, context.get_constant(types.intp, BLOCK))

    return kind(item), generate


@intrinsic
def flat(_: Any, array: Any) -> Any:
    """A contiguous array along one axis."""
    kind = types.Array(array.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        return _view(context, builder, kind, whole.data, whole.nitems)

    return (kind(array), generate) if array.layout == "C" else None
