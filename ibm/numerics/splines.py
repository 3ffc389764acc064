"""The four weights of a cubic B-spline as one vector, which LLVM does not find for itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ibm.numerics.jit import inline

_FOUR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
# Each weight is a cubic in the fraction of a cell. These are the coefficients, from the highest power down.
_POWERS = ([-1 / 6, 1 / 2, -1 / 2, 1 / 6], [1 / 2, -1, 1 / 2, 0], [-1 / 2, 0, 1 / 2, 0], [1 / 6, 2 / 3, 1 / 6, 0])


_TABLE = np.array(_POWERS, float)


@inline
def spline_weight(cell: int, fraction: float) -> float:
    """One of the four weights."""
    return ((_TABLE[0, cell] * fraction + _TABLE[1, cell]) * fraction + _TABLE[2, cell]) * fraction + _TABLE[3, cell]


def _four_of(builder: Any, value: Any) -> Any:
    copies = _FOUR(ir.Undefined)
    for lane in range(4):
        copies = builder.insert_element(copies, value, _LANE(lane))
    return copies


def _cells_and_weights(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    grid, position = arguments[:2]
    cell = builder.fptosi(position, ir.IntType(64))
    spread = _four_of(builder, builder.fsub(position, builder.sitofp(cell, ir.DoubleType())))
    weights = _FOUR(_POWERS[0])
    for power in _POWERS[1:]:
        weights = builder.fadd(builder.fmul(weights, spread), _FOUR([float(each) for each in power]))
    data = context.make_array(signature.args[0])(context, builder, grid).data
    return builder.bitcast(builder.gep(data, [builder.sub(cell, cell.type(1))]), _FOUR.as_pointer()), weights


@intrinsic
def add_at(_: Any, grid: Any, position: Any, amount: Any) -> Any:
    """Spread an amount over the four cells around a position, which is at least 1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cells, weights = _cells_and_weights(context, builder, signature, arguments)
        added = builder.fmul(weights, _four_of(builder, arguments[2]))
        builder.store(builder.fadd(builder.load(cells, align=8), added), cells, align=8)

    return types.void(grid, types.float64, types.float64), generate


@intrinsic
def value_at(_: Any, grid: Any, position: Any) -> Any:
    """The weighted mean of those four cells."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells, weights = _cells_and_weights(context, builder, signature, arguments)
        terms = builder.fmul(builder.load(cells, align=8), weights)
        a, b, c, d = (builder.extract_element(terms, _LANE(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(grid, types.float64), generate
