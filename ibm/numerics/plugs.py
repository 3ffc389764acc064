"""Kernels that an engine calls by address.

Numba compiles a kernel together with all that it calls. An engine's optional parts would make every first run wait
for all of them, or each combination be compiled anew. A plug is compiled and cached on its own, when a model first
needs it. Every plug is an `entry` of the form `function(own, job, task, index) -> status`, where `own` is its bundle.
"""

from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline


class Plug(Bundle):
    function: int = 0  # 0 if the part is absent
    own: int = 0

    def contents(self, prefix: str) -> dict[str, Any]:
        """Addresses mean nothing to another process."""
        return {}

    def restore(self, prefix: str, contents: Mapping[str, Any]) -> None:
        pass


def plug(function: Callable[..., int], own: Bundle, job: Bundle) -> Plug:
    """The caller keeps `own` alive, and passes only jobs of this one's type."""
    dispatcher: Any = function
    signature = own._numba_type_, job._numba_type_, types.int64, types.int64
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    if compiled.signature.return_type != types.int64:
        raise TypeError(f"{function.__name__} must return a status")
    return Plug(function=compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name), own=own._address)


@intrinsic
def _jump(_: Any, function: Any, own: Any, job: Any, task: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds = job, job, types.int64, types.int64  # any bundle is a pointer
        callee = builder.inttoptr(arguments[0], context.call_conv.get_function_type(types.int64, kinds).as_pointer())
        passed = builder.inttoptr(arguments[1], ir.IntType(64).as_pointer()), *arguments[2:]
        return context.call_conv.call_function(builder, callee, types.int64, kinds, passed)[1]

    return types.int64(types.int64, types.int64, job, types.int64, types.int64), generate


@inline
def call(part: Plug, job: Any, task: int, index: int) -> int:
    """0 if the part is absent."""
    return _jump(part.function, part.own, job, task, index) if part.function else 0  # type: ignore[call-arg]
