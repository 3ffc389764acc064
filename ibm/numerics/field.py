"""Crowding through a Gaussian trait kernel in O(N): deposit on a grid, convolve, interpolate.

The kernel of a pair has the sum of two niche widths as its variance, so it factors: smooth each species by its own
width, mix the species, and smooth by the width of the species affected. Cubic B-splines deposit and interpolate, and
the variance that they add, a third of a squared cell each, is taken off the kernels. The crowding from each species
is within 1e-3 of the exact sum, plus 1e-5 of the effect of one identical neighbour.

The grid is laid over the population at every step. Empty stretches are cut out, so outliers cost no more than others.
A second trait gives the grid rows, of which none are cut out; a single trait has one row.
"""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import comparing, inline, kernel, summing
from ibm.numerics.splines import add_at, spline_weight, value_at

CELLS_PER_SD = 12  # of the narrowest kernel
REACH = 8.5  # SDs, beyond which a Gaussian is below 1e-15 of its peak
MAX_CELLS = 2**25  # over all species


class Field(Bundle):
    spacing: float  # 0 if there is no trait kernel
    margin: int  # empty cells around each stretch of the grid
    cells: int = 0
    stretches: int = 0
    ready: int = 0  # 1 just after `refit`
    segments: Array  # the lowest trait of each stretch of the grid, and the cell where it lies
    kernels: Array  # for spreading and for collecting, by species, centred on column `margin`
    reach: NDArray[np.int64]
    row_spacing: float  # this and the next four are the same for a second trait; 0 if there is none
    row_low: float = 0.0
    rows: int = 0
    row_kernels: Array
    row_reach: NDArray[np.int64]
    mixing: Array
    own: Array  # what an individual adds to its own crowding, where that is to be left out
    grid: Array  # by species: individuals, and after `convolve` the crowding that they feel
    smooth: Array  # by species, one for their mixture, and one for a single row


def _taps(widths: Array, asymmetry: float = 0.0) -> tuple[float, NDArray[np.int64], Array]:
    """Along one trait: the spacing of the cells, and each species' reach and kernel in cells."""
    spacing = math.sqrt(2 * widths.min()) / CELLS_PER_SD if widths.size else 0.0
    variances = widths[:, None] / spacing**2 - 1 / 3
    shifts = asymmetry * widths[:, None] / (spacing or 1)
    reach = np.ceil(REACH * np.sqrt(variances[:, 0]) + np.abs(shifts[:, 0]))
    _check_size(2 * reach.max(initial=0) * widths.size)
    offsets = np.arange(-reach.max(initial=0) - 3, reach.max(initial=0) + 4) + shifts
    return spacing, reach.astype(np.int64), np.exp(-(offsets**2) / (2 * variances)) / np.sqrt(2 * math.pi * variances)


def new_field(community: Community, weight: float, used: bool) -> Field:
    count = len(community.populations) if used else 0
    widths, single = community.each("widths")[:count], (0.0, np.zeros(count, np.int64), np.ones((count, 1)))
    spacing, reach, kernels = _taps(widths[:, 0], community.asymmetry)
    row_spacing, row_reach, row_kernels = _taps(widths[:, 1]) if widths.shape[1] > 1 else single
    strength = weight * community.strength[:count, :count]
    area = np.sqrt(2 * math.pi * (widths[:, None] + widths)).prod(axis=-1) / (spacing * (row_spacing or 1))
    return Field(
        spacing=spacing,
        margin=kernels.shape[1] // 2,
        segments=np.zeros((2, 1)),
        kernels=np.array([kernels, kernels[:, ::-1]]),
        reach=reach,
        row_spacing=row_spacing,
        rows=1,
        row_kernels=row_kernels,
        row_reach=row_reach,
        mixing=np.ascontiguousarray(strength * area),
        own=weight * community.own_strength()[:count],
        grid=np.zeros((count, 0)),
        smooth=np.zeros((count + 2, 0)),
    )


def _check_size(cells: float) -> None:
    if not cells <= MAX_CELLS:
        raise RunError(
            f"Trait competition needs more than {MAX_CELLS:,} grid cells: the narrowest niche is tiny beside the "
            "spread of the traits or the widest niche. Widen it, or use fewer individuals."
        )


@inline
def _is_compact(span: float, count: int) -> bool:
    return span < 4096 + count / 8


@kernel
def lay_rows(field: Field, low: float, high: float) -> None:
    """Lay the rows over a second trait, before `lay_out`."""
    margin = field.row_kernels.shape[1] // 2
    field.row_low, field.rows = (
        low - margin * field.row_spacing,
        int(min((high - low) / field.row_spacing, 1e9)) + 2 * margin + 2,
    )


@kernel
def lay_out(field: Field, low: float, high: float, count: int) -> bool:
    """Lay the grid over `count` traits from `low` to `high`. False if that needs `refit` first."""
    span = (high - low) / field.spacing
    if _is_compact(span, count):
        field.cells, field.stretches = int(span) + 2 * field.margin + 2, 1
        field.segments[0, 0], field.segments[1, 0] = low, field.margin
        field.ready = field.cells * field.rows <= field.grid.shape[1]
    ready, field.ready = field.ready, 0
    return ready != 0


def refit(field: Field, traits: Array) -> None:
    """Make room for these traits, with a layout that skips the stretches across which nobody competes."""
    spacing, margin = field.spacing, field.margin
    span = float(traits.max() - traits.min()) / spacing
    segments, cells = field.segments, span + 2 * margin + 2
    if not _is_compact.py_func(span, traits.size):  # type: ignore[attr-defined]
        ends = pd.Series(traits).groupby(np.floor(traits / (margin * spacing))).agg(["min", "max"]).to_numpy()
        apart = ends[1:, 0] - ends[:-1, 1] > 2 * margin * spacing
        lows, highs = ends[np.r_[True, apart], 0], ends[np.r_[apart, True], 1]
        edges = np.r_[0, np.cumsum(np.floor((highs - lows) / spacing) + 2 * margin + 2)]
        segments, cells = np.array([lows, edges[:-1] + margin]), edges[-1]
    count = len(field.grid)
    _check_size(cells * field.rows * count)
    field.cells, field.segments, field.stretches, field.ready = int(cells), segments, segments.shape[1], 1
    if cells * field.rows > field.grid.shape[1]:
        room = int(1.25 * cells * field.rows)
        field.grid, field.smooth = np.zeros((count, room)), np.zeros((count + 2, room))


@comparing
def extent(traits: Array) -> tuple[float, float]:
    low = high = traits[0]
    for i in range(traits.size):
        low = traits[i] if traits[i] < low else low
        high = traits[i] if traits[i] > high else high
    return low, high


@kernel
def _position(field: Field, z: float) -> float:
    """Where a trait lies on a grid of several stretches, in cells."""
    segments, low, high = field.segments, 0, field.stretches
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if segments[0, middle] <= z else (low, middle)
    return (z - segments[0, low]) / field.spacing + segments[1, low]


@kernel
def clear(cells: Array) -> None:
    for c in range(cells.size):
        cells[c] = 0.0


@inline
def add_scaled(out: Array, values: Array, scale: float) -> None:
    for c in range(values.size):
        out[c] += scale * values[c]


@summing
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for c in range(right.size):
        total += left[c] * right[c]
    return total


@inline
def _row_of(field: Field, second: float) -> tuple[int, float]:
    """The first of the four rows that a second trait touches, and the fraction that sets its weights."""
    position = (second - field.row_low) / field.row_spacing
    return int(position) - 1, position - int(position)


@kernel
def deposit(field: Field, species: int, traits: Array, second: Array) -> None:
    """Put all individuals of one species on the grid. `second` is read only if there is a second trait."""
    grid = field.grid[species]
    clear(grid[: field.cells * field.rows])
    if field.stretches == 1 and field.rows == 1:
        low, first, scale = field.segments[0, 0], field.segments[1, 0], 1 / field.spacing
        for i in range(traits.size):
            add_at(grid, (traits[i] - low) * scale + first, 1.0)  # type: ignore[call-arg]
        return
    for i in range(traits.size):
        position, (row, fraction) = (
            _position(field, traits[i]),
            _row_of(field, second[i]) if field.rows > 1 else (0, 0.0),
        )
        for k in range(min(field.rows, 4)):
            add_at(grid[(row + k) * field.cells :], position, spline_weight(k, fraction) if field.rows > 1 else 1.0)  # type: ignore[call-arg]


@kernel
def is_occupied(cells: Array) -> bool:
    for c in range(cells.size):  # noqa: SIM110 (Numba has no generators)
        if cells[c] != 0:
            return True
    return False


@kernel
def _smooth(field: Field, s: int, back: bool) -> None:
    """Spread a species' occupied cells by its kernel; or `back`, collect the mixture into those cells by it."""
    cells, count, reach, row_reach = field.cells, len(field.grid), field.reach[s], field.row_reach[s]
    taps = field.kernels[1 if back else 0, s][field.margin - reach : field.margin + reach + 1]
    line = field.smooth[count + 1][:cells]
    row_taps, wide = (
        field.row_kernels[s][field.row_kernels.shape[1] // 2 - row_reach :],
        field.smooth[count if back else s],
    )
    for row in range(field.rows):
        grid = field.grid[s][row * cells : (row + 1) * cells]
        if not is_occupied(grid):
            continue
        clear(line)
        for c in range(0 if back else cells):
            if grid[c] != 0:
                add_scaled(line[c - reach :], taps, grid[c])
        for k in range(2 * row_reach + 1):
            near = wide[(row + k - row_reach) * cells : (row + k - row_reach + 1) * cells]
            add_scaled(line if back else near, near if back else line, row_taps[k])
        for c in range(cells if back else 0):
            if grid[c] != 0:
                grid[c] = _dot(line[c - reach :], taps)


@kernel
def convolve(field: Field) -> None:
    """Replace the individuals in each occupied cell by the crowding there."""
    size, count = field.cells * field.rows, len(field.grid)
    for j in range(count):
        clear(field.smooth[j][:size])
        _smooth(field, j, False)
    for i in range(count):
        clear(field.smooth[count][:size])
        for j in range(count):
            if field.mixing[i, j] != 0:
                add_scaled(field.smooth[count], field.smooth[j][:size], field.mixing[i, j])
        _smooth(field, i, True)


@kernel
def gather(field: Field, species: int, traits: Array, second: Array, out: Array) -> None:
    """The crowding felt by individuals that were deposited."""
    grid, own = field.grid[species], field.own[species]
    if field.stretches == 1 and field.rows == 1:
        low, first, scale = field.segments[0, 0], field.segments[1, 0], 1 / field.spacing
        for i in range(traits.size):
            out[i] = value_at(grid, (traits[i] - low) * scale + first) - own  # type: ignore[call-arg]
        return
    for i in range(traits.size):
        position, (row, fraction) = (
            _position(field, traits[i]),
            _row_of(field, second[i]) if field.rows > 1 else (0, 0.0),
        )
        out[i] = -own
        for k in range(min(field.rows, 4)):
            share = spline_weight(k, fraction) if field.rows > 1 else 1.0
            out[i] += share * value_at(grid[(row + k) * field.cells :], position)  # type: ignore[call-arg]
