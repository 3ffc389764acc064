"""Crowding through a Gaussian trait kernel in O(N): deposit on a grid, convolve, interpolate.

The kernel of a pair has the sum of two niche widths as its variance, so it factors: smooth each species by its own
width, mix the species, and smooth by the width of the species affected. Cubic B-splines deposit and interpolate, and
the variance that they add, a third of a squared cell each, is taken off the kernels. The crowding from each species
is within 1e-3 of the exact sum, plus 1e-5 of the effect of one identical neighbour.

The grid is laid over the population at every step. Empty stretches are cut out, so outliers cost no more than others.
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
from ibm.numerics.splines import add_at, value_at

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
    kernels: Array  # by species, centred on column `margin`
    reach: NDArray[np.int64]
    mixing: Array
    own: Array  # what an individual adds to its own crowding, where that is to be left out
    grid: Array  # by species: individuals, and after `convolve` the crowding that they feel
    smooth: Array  # by species, and a spare row


def new_field(community: Community, weight: float, used: bool) -> Field:
    count = len(community.species) if used else 0
    widths = community.each("niche_width")[:count]
    spacing = math.sqrt(2 * widths.min()) / CELLS_PER_SD if used else 1.0
    variances = widths[:, None] / spacing**2 - 1 / 3
    reach = np.ceil(REACH * np.sqrt(variances[:, 0]))
    _check_size(2 * reach.max(initial=0) * count)
    margin = int(reach.max(initial=0)) + 3
    kernels = np.exp(-(np.arange(-margin, margin + 1) ** 2) / (2 * variances)) / np.sqrt(2 * math.pi * variances)
    strength = weight * community.strength[:count, :count]
    mixing = strength * np.sqrt(2 * math.pi * (widths[:, None] + widths)) / spacing
    own = np.diag(strength) * (not community.include_self)
    return Field(
        spacing=spacing * used,
        margin=margin,
        segments=np.zeros((2, 1)),
        kernels=kernels,
        reach=reach.astype(np.int64),
        mixing=np.ascontiguousarray(mixing),
        own=own,
        grid=np.zeros((count, 0)),
        smooth=np.zeros((count + 1, 0)),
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
def lay_out(field: Field, low: float, high: float, count: int) -> bool:
    """Lay the grid over `count` traits from `low` to `high`. False if that needs `refit` first."""
    span = (high - low) / field.spacing
    if _is_compact(span, count):
        field.cells, field.stretches = int(span) + 2 * field.margin + 2, 1
        field.segments[0, 0], field.segments[1, 0] = low, field.margin
        field.ready = field.cells <= field.grid.shape[1]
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
    _check_size(cells * count)
    field.cells, field.segments, field.stretches, field.ready = int(cells), segments, segments.shape[1], 1
    if cells > field.grid.shape[1]:
        room = int(1.25 * cells)
        field.grid, field.smooth = np.zeros((count, room)), np.zeros((count + 1, room))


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
def _clear(cells: Array) -> None:
    for c in range(cells.size):
        cells[c] = 0.0


@inline
def _add_scaled(out: Array, values: Array, scale: float) -> None:
    for c in range(values.size):
        out[c] += scale * values[c]


@summing
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for c in range(right.size):
        total += left[c] * right[c]
    return total


@kernel
def deposit(field: Field, species: int, traits: Array) -> None:
    """Put all individuals of one species on the grid."""
    grid = field.grid[species]
    _clear(grid[: field.cells])
    whole, low, first, scale = field.stretches == 1, field.segments[0, 0], field.segments[1, 0], 1 / field.spacing
    for i in range(traits.size):
        add_at(grid, (traits[i] - low) * scale + first if whole else _position(field, traits[i]))  # type: ignore[call-arg]


@kernel
def convolve(field: Field) -> None:
    """Replace the individuals in each occupied cell by the crowding there."""
    cells, margin, count = field.cells, field.margin, len(field.grid)
    for j in range(count):
        grid, smooth, reach = field.grid[j], field.smooth[j], field.reach[j]
        _clear(smooth[:cells])
        taps = field.kernels[j][margin - reach : margin + reach + 1]
        for c in range(cells):
            if grid[c] != 0:
                _add_scaled(smooth[c - reach :], taps, grid[c])
    mixed = field.smooth[count]
    for i in range(count):
        grid, reach = field.grid[i], field.reach[i]
        _clear(mixed[:cells])
        for j in range(count):
            if field.mixing[i, j] != 0:
                _add_scaled(mixed, field.smooth[j][:cells], field.mixing[i, j])
        taps = field.kernels[i][margin - reach : margin + reach + 1]
        for c in range(cells):
            if grid[c] != 0:
                grid[c] = _dot(mixed[c - reach :], taps)


@kernel
def gather(field: Field, species: int, traits: Array, out: Array) -> None:
    """The crowding felt by individuals that were deposited."""
    grid, own = field.grid[species], field.own[species]
    whole, low, first, scale = field.stretches == 1, field.segments[0, 0], field.segments[1, 0], 1 / field.spacing
    for i in range(traits.size):
        out[i] = value_at(grid, (traits[i] - low) * scale + first if whole else _position(field, traits[i])) - own  # type: ignore[call-arg]
