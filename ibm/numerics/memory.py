"""A hint to the processor, for memory that will be read soon and in no order."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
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
