"""Individuals in continuous space: placing founders, moving, and counting by cell.

An array of individuals has rows for the traits, then for the axes, then for the rasters at each one's place.
"""

import math
from typing import Any

import numpy as np

from ibm.model.community import Community
from ibm.model.formula import Array, number
from ibm.model.geography import EDGES
from ibm.numerics import BLOCK
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import copy
from ibm.numerics.programs import RESULT, Assembler, evaluate
from ibm.numerics.samplers import fill_normal, first_above
from ibm.numerics.streams import Stream, uniform

PERIODIC, ABSORBING = EDGES.index("periodic"), EDGES.index("absorbing")
TALLIES = 3  # in a cell: the count, and the sums of the first trait and of its square, about the founders' mean
MEAN, VARIANCE = 2, 3  # among a population's formulas, after the variances of its steps
_AXIS = np.dtype([("low", "f8"), ("length", "f8"), ("edge", "i8"), ("cells", "i8"), ("fine", "i8")])
_RASTER = np.dtype([("start", "i8"), ("shape", "i8", 2), ("low", "f8", 2), ("spacing", "f8", 2)])
_FLAGS = [(name, "i8") for name in ("varies", "diffuses", "heavy", "moves", "shifted", "scaled", "table")]
_KIND = np.dtype(
    [("first", "i8", 4), ("last", "i8", 4), ("steps", "f8", 2), ("mean", "f8"), ("variance", "f8"), *_FLAGS]
)


class Terrain(Bundle):
    axes: Any
    rasters: Any
    raster_values: Array
    kinds: Any  # by population
    instructions: Any
    shares: Array  # running sums of the founders' densities over the fine cells, for those that are not even
    traits: int


def new_terrain(community: Community) -> tuple[Terrain, int]:
    """With the number of registers that its formulas need."""
    space, formulas, rows, tables = community.space, [], [], dict[Any, int]()
    assert space
    for own in community.populations:
        assert own.movement and own.placing
        steps, placing = (*own.movement.variances, number(0))[:2], own.placing
        formulas += [*steps, placing.mean or number(0), placing.variance or number(0)]
        table = tables.setdefault(placing.density, len(tables)) if placing.density.names else -1
        flags = own.movement.varies, own.movement.diffuses, own.movement.heavy, steps != (number(0),) * 2
        founders = own.founders.mean, own.founders.variance
        rows.append(([v.value for v in steps], *founders, *flags, bool(placing.mean), bool(placing.variance), table))
    programs = Assembler(formulas, community.variables)
    spans, sizes = np.reshape(programs.spans, (-1, 4, 2)), [raster.values.size for raster in space.rasters]
    shares = [np.cumsum(space.on_cells(density, space.fine_cells)) for density in tables]
    axes = [(a.low, a.length, EDGES.index(a.edge), a.cells, space.fine_cells[0]) for a in space.axes]
    rasters = [(sum(sizes[:k]), r.values.shape, r.low, r.spacing) for k, r in enumerate(space.rasters)]
    terrain = Terrain(
        axes=np.array(axes, _AXIS),
        rasters=np.array(rasters, _RASTER),
        raster_values=np.concatenate([np.zeros(0), *(raster.values.ravel() for raster in space.rasters)]),
        kinds=np.array([(*span.T, *row) for span, row in zip(spans, rows, strict=True)], _KIND),
        instructions=programs.instructions,
        shares=np.reshape(shares, (len(shares), math.prod(space.fine_cells))),
        traits=len(community.traits),
    )
    return terrain, len(programs.registers(1))


@kernel
def _read_rasters(terrain: Terrain, values: Array, start: int, end: int) -> None:
    for k in range(terrain.rasters.size):
        raster, out = terrain.rasters[k], values[terrain.traits + terrain.axes.size + k]
        for i in range(start, end):
            cell = 0
            for a in range(terrain.axes.size):
                along = int((values[terrain.traits + a, i] - raster.low[a]) / raster.spacing[a])
                cell = cell * raster.shape[a] + min(max(along, 0), raster.shape[a] - 1)
            out[i] = terrain.raster_values[raster.start + cell]


@kernel
def _formula(terrain: Terrain, g: int, which: int, values: Array, start: int, count: int, registers: Array) -> None:
    for d in range(terrain.traits, len(values)):
        copy(values[d][start : start + count], registers[-d])
    evaluate(terrain.instructions, terrain.kinds[g].first[which], terrain.kinds[g].last[which], registers, count, 0.0)


@kernel
def settle(stream: Stream, terrain: Terrain, g: int, values: Array, start: int, end: int, registers: Array) -> None:
    """Give founders their places, and the mean and variance that their trait has there."""
    kind, axes = terrain.kinds[g], terrain.axes
    for i in range(start, end):
        cell = 0
        if kind.table >= 0:
            shares = terrain.shares[kind.table]
            cell = first_above(shares, 0, shares.size - 1, uniform(stream) * shares[shares.size - 1])
        for a in range(axes.size - 1, -1, -1):
            share = uniform(stream) if kind.table < 0 else (cell % axes[a].fine + uniform(stream)) / axes[a].fine
            values[terrain.traits + a, i] = axes[a].low + share * axes[a].length
            cell //= axes[a].fine
    _read_rasters(terrain, values, start, end)
    for first in range(start, end if kind.shifted or kind.scaled else start, registers.shape[1]):
        count, z = min(registers.shape[1], end - first), values[0][first:]
        _formula(terrain, g, VARIANCE, values, first, count, registers)
        for i in range(count if kind.scaled and kind.variance > 0 else 0):
            z[i] = kind.mean + (z[i] - kind.mean) * math.sqrt(max(registers[RESULT, i], 0.0) / kind.variance)
        _formula(terrain, g, MEAN, values, first, count, registers)
        for i in range(count if kind.shifted else 0):
            z[i] += registers[RESULT, i] - kind.mean


@inline
def _folded(axis: Any, x: float) -> float:
    turns = np.floor((x - axis.low) / axis.length)
    inside = min(max(x - axis.low - turns * axis.length, 0.0), axis.length)
    return axis.low + (axis.length - inside if axis.edge != PERIODIC and turns % 2 != 0 else inside)


@kernel
def _spreads(
    terrain: Terrain, g: int, values: Array, start: int, count: int, duration: float, registers: Array, out: Array
) -> None:
    """The SDs of the steps, by axis."""
    for a in range(terrain.axes.size):
        if terrain.kinds[g].varies:
            _formula(terrain, g, a, values, start, count, registers)
            for i in range(count):
                out[a, i] = math.sqrt(max(registers[RESULT, i], 0.0) * duration)
        else:
            sd, row = math.sqrt(terrain.kinds[g].steps[a] * duration), out[a]
            for i in range(count):
                row[i] = sd


def workspace() -> Array:
    return np.zeros((8, BLOCK))


@kernel
def _even_out(stream: Stream, terrain: Terrain, values: Array, start: int, count: int, spare: Array) -> None:
    """Take back steps by the Metropolis rule for an even population, which makes their limit Fick's law."""
    for i in range(count):
        odds = 1.0
        for a in range(terrain.axes.size):
            here, step, there = spare[a, i], spare[2 + a, i], spare[6 + a, i]
            if here != there:
                odds *= here / there * math.exp(step * step / 2 * (1 / (here * here) - 1 / (there * there)))
        if not uniform(stream) < odds:
            for a in range(terrain.axes.size):
                values[terrain.traits + a, start + i], spare[2 + a, i] = spare[4 + a, i], 0.0


@kernel
def _absorb(stream: Stream, axis: Any, diffuses: int, sd: Array, steps: Array, before: Array, marks: Array) -> int:
    """Those that land outside are lost. A diffusing one is also lost if its path touched an edge on the way."""
    lost = 0
    for i in range(marks.size):
        start = before[i] - axis.low
        end, kept = start + steps[i], 1.0
        if not 0 <= end <= axis.length:
            kept = 0.0
        elif diffuses and steps[i] != 0:
            for product in (start * end, (axis.length - start) * (axis.length - end)):
                if product < 20 * sd[i] * sd[i]:
                    kept -= math.exp(-2 * product / (sd[i] * sd[i]))
        if kept < 1 and uniform(stream) >= kept:
            marks[i], lost = math.nan, lost + 1
    return lost


@kernel
def disperse(
    stream: Stream,
    terrain: Terrain,
    g: int,
    values: Array,
    start: int,
    end: int,
    duration: float,
    registers: Array,
    spare: Array,
) -> int:
    """Move individuals. The lost get NaN in the first row; returns 0 if there are none.

    `spare` has two rows each for the SDs, the steps, the old places and the SDs at the new ones.
    """
    kind, axes, lost = terrain.kinds[g], terrain.axes, 0
    for first in range(start, end if kind.moves else start, registers.shape[1]):
        count = min(registers.shape[1], end - first)
        _spreads(terrain, g, values, first, count, duration, registers, spare)
        for i in range(count if kind.heavy else 0):
            stretch = math.sqrt(-math.log(uniform(stream)))
            for a in range(axes.size):
                spare[a, i] *= stretch
        for a in range(axes.size):
            sd, steps, before, places = spare[a], spare[2 + a][:count], spare[4 + a], values[terrain.traits + a][first:]
            low, high = axes[a].low, axes[a].low + axes[a].length
            fill_normal(stream, steps, 0.0, 1.0)
            for i in range(count):
                steps[i] *= sd[i]
                before[i] = places[i]
                places[i] += steps[i]
            for i in range(count):
                if not low <= places[i] <= high:
                    places[i] = _folded(axes[a], places[i])
        _read_rasters(terrain, values, first, first + count)
        if kind.varies and kind.diffuses:
            _spreads(terrain, g, values, first, count, duration, registers, spare[6:])
            _even_out(stream, terrain, values, first, count, spare)
            _read_rasters(terrain, values, first, first + count)
        for a in range(axes.size):
            if axes[a].edge == ABSORBING:
                marks = values[0][first : first + count]
                lost += _absorb(stream, axes[a], kind.diffuses, spare[a], spare[2 + a], spare[4 + a], marks)
    return lost


@kernel
def tally(terrain: Terrain, g: int, values: Array, start: int, end: int, out: Array) -> None:
    """`out` is by cell and tally."""
    across, along, centre = terrain.axes[0], terrain.axes[terrain.axes.size - 1], terrain.kinds[g].mean
    xs, ys, z = values[terrain.traits], values[terrain.traits + terrain.axes.size - 1], values[0]
    rows, x_scale = along.cells if terrain.axes.size > 1 else 1, across.cells / across.length
    x_low, y_low, y_scale, last = across.low, along.low, rows / along.length, across.cells - 1
    for cell in range(len(out)):
        out[cell, 0] = out[cell, 1] = out[cell, 2] = 0.0
    for i in range(start, end if len(out) else start):
        cell = min(int((xs[i] - x_low) * x_scale), last) * rows + min(int((ys[i] - y_low) * y_scale), rows - 1)
        out[cell, 0] += 1
        out[cell, 1] += z[i] - centre
        out[cell, 2] += (z[i] - centre) * (z[i] - centre)
