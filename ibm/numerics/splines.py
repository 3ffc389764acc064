"""The four weights of a cubic B-spline as one vector, which LLVM does not find for itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FOUR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
# Each weight is a cubic in the fraction of a cell. These are the coefficients, from the highest power down.
_POWERS = ([-1 / 6, 1 / 2, -1 / 2, 1 / 6], [1 / 2, -1, 1 / 2, 0], [-1 / 2, 0, 1 / 2, 0], [1 / 6, 2 / 3, 1 / 6, 0])


def _cells_and_weights(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    grid, position = arguments
    cell = builder.fptosi(position, ir.IntType(64))
    fraction, spread = builder.fsub(position, builder.sitofp(cell, ir.DoubleType())), _FOUR(ir.Undefined)
    for lane in range(4):
        spread = builder.insert_element(spread, fraction, _LANE(lane))
    weights = _FOUR(_POWERS[0])
    for power in _POWERS[1:]:
        weights = builder.fadd(builder.fmul(weights, spread), _FOUR([float(each) for each in power]))
    data = context.make_array(signature.args[0])(context, builder, grid).data
    return builder.bitcast(builder.gep(data, [builder.sub(cell, cell.type(1))]), _FOUR.as_pointer()), weights


@intrinsic
def add_at(_: Any, grid: Any, position: Any) -> Any:
    """Spread a unit over the four cells around a position, which is at least 1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cells, weights = _cells_and_weights(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(cells, align=8), weights), cells, align=8)

    return types.void(grid, types.float64), generate


@intrinsic
def value_at(_: Any, grid: Any, position: Any) -> Any:
    """The weighted mean of those four cells."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells, weights = _cells_and_weights(context, builder, signature, arguments)
        terms = builder.fmul(builder.load(cells, align=8), weights)
        a, b, c, d = (builder.extract_element(terms, _LANE(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(grid, types.float64), generate
