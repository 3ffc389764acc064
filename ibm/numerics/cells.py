"""Cells over the habitat, and a Gaussian kernel's reach across them, for drawing a neighbour exactly.

Cells are numbered on past the edges, where the habitat repeats, or is mirrored unless it is periodic. So a kernel
keeps its whole weight there. A line is a rectangle with one cell along y.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ibm.model.formula import Array
from ibm.model.space import Habitat
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline

MAX_CELLS = 2**20  # over all populations
_LANE = np.dtype(
    [(name, "i8") for name in ("row", "cells", "periodic", "reach")]
    + [(name, "f8") for name in ("low", "length", "scale", "precision", "cutoff")]
)


class Reach(Bundle):
    lanes: Any  # by axis
    ceilings: Array  # by axis and offset, from minus its reach: the most that the kernel is between two such cells
    summed: Array  # their running sums


def cells_for(space: Habitat, widths: Sequence[float], populations: int) -> list[int]:
    """No narrower than these widths."""
    most = int((MAX_CELLS / populations) ** (1 / len(widths)))
    return [max(1, int(min(axis.length / width, most))) for axis, width in zip(space.axes, widths, strict=True)]


def new_reach(space: Habitat, traits: int, cells: Sequence[int], radii: Sequence[float], cutoff: float) -> Reach:
    """The kernel is cut off at `cutoff` radii along each axis."""
    lanes = np.array([(traits, 1, 1, 0, 0, 1, 0, 0, math.inf)] * 2, _LANE)
    for a, (axis, count, radius) in enumerate(zip(space.axes, cells, radii, strict=True)):
        reach, scale = math.ceil(cutoff * radius * count / axis.length), count / axis.length
        lanes[a] = (
            traits + a,
            count,
            axis.edge == "periodic",
            reach,
            axis.low,
            axis.length,
            scale,
            radius**-2,
            cutoff * radius,
        )
    offsets = np.arange(2 * lanes["reach"].max() + 1) - lanes["reach"][:, None]
    gaps = np.maximum(np.abs(offsets) - 1, 0) * (lanes["length"] / lanes["cells"])[:, None]
    ceilings = np.exp(-(gaps**2) * lanes["precision"][:, None] / 2) * (offsets <= lanes["reach"][:, None])
    return Reach(lanes=lanes, ceilings=ceilings, summed=ceilings.cumsum(axis=1))


@inline
def home(lane: Any, values: Array, individual: int) -> int:
    return min(int((values[lane.row, individual] - lane.low) * lane.scale), lane.cells - 1)


@inline
def inside(lane: Any, cell: int) -> int:
    """The cell of the habitat that a cell's number stands for."""
    if 0 <= cell < lane.cells:
        return cell
    turns, rest = divmod(cell, lane.cells)
    return lane.cells - 1 - rest if turns % 2 and not lane.periodic else rest


@inline
def cell_of(reach: Reach, values: Array, individual: int) -> int:
    return home(reach.lanes[0], values, individual) * reach.lanes[1].cells + home(reach.lanes[1], values, individual)


@inline
def visited(reach: Reach, values: Array, individual: int, across: int, along: int) -> int:
    """The cell at two offsets from an individual's own, which are counted as in `ceilings`."""
    x, y = reach.lanes[0], reach.lanes[1]
    column = inside(x, home(x, values, individual) + across - x.reach)
    return column * y.cells + inside(y, home(y, values, individual) + along - y.reach)


@inline
def _squared(lane: Any, values: Array, individual: int, other: int, offset: int) -> float:
    turns, place = (
        (home(lane, values, individual) + offset - lane.reach) // lane.cells,
        values[lane.row, other] - lane.low,
    )
    image = lane.low + turns * lane.length + (lane.length - place if turns % 2 and not lane.periodic else place)
    distance = image - values[lane.row, individual]
    return distance * distance * lane.precision if abs(distance) <= lane.cutoff else math.inf


@inline
def closeness(reach: Reach, values: Array, individual: int, other: int, across: int, along: int) -> float:
    """The kernel, of peak 1, between an individual and the image of another that lies at these offsets."""
    squares = _squared(reach.lanes[0], values, individual, other, across)
    return math.exp(-(squares + _squared(reach.lanes[1], values, individual, other, along)) / 2)
