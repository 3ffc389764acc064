"""Crowding in continuous space in O(N): deposit on a mesh, convolve along each axis, interpolate.

Cubic B-splines deposit and interpolate, and the variance that they add is taken off the kernels. Past an edge the
habitat repeats, or is mirrored unless it is periodic, so an even population feels the same everywhere. A trait kernel
gives the mesh a last axis, which follows the phenotypes. The crowding from each species is within 3e-3 of the exact
sum, plus 3e-3 of the effect of one identical neighbour in the same place.

The mesh always has three axes, of which the first may have a single node.
"""

import math
from typing import Any

import numpy as np

from ibm.model.community import Community
from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.numerics.bundle import Bundle
from ibm.numerics.cells import inside
from ibm.numerics.field import add_scaled, clear, is_occupied
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import copy
from ibm.numerics.splines import add_at, spline_weight, value_at

CELLS_PER_SD, REACH = 3, 5.0  # the reach is in SDs
PAD = 2  # nodes beyond each end, which splines touch
MAX_NODES = 2**28  # over all species
OWN_STEPS = 200  # per radius, in the table of what an individual's mirror images add to its own crowding
_AXIS = np.dtype(
    [(name, "i8") for name in ("row", "cells", "nodes", "periodic", "reach")]
    + [(name, "f8") for name in ("low", "length", "scale", "own_scale")]
)


class Mesh(Bundle):
    axes: Any  # `row` is that of the individuals' values, or -1
    taps: Array  # by axis
    niches: Array  # by the species affected, the species that acts, and the offset in the trait: strengths
    own: Array  # by species
    images: Array  # by axis and distance from the nearer edge
    grids: Array  # by species: individuals; and one to spare
    felt: Array  # by species: crowding
    line: Array
    by_trait: int


def _gaussian(sd: Any, reach: int, shift: Any = 0.0) -> Array:
    """In cells, with what the two splines add taken off."""
    weights = np.exp(-((np.arange(-reach, reach + 1.0) - shift) ** 2) / (2 * (sd**2 - 2 / 3)))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def new_mesh(community: Community, weight: float) -> Mesh:
    space, by_trait, count = community.space, community.trait_kernel, len(community.populations)
    assert space
    axes, first = np.array([(-1, 1, 1, 0, 0, 0, 0, 0, 0)] * 3, _AXIS), 3 - by_trait - len(space.axes)
    taps, images = [np.ones(1)] * 3, np.ones((3, 4 * OWN_STEPS + 2))
    for k, axis in enumerate(space.axes, first):
        cells = math.ceil(min(max(CELLS_PER_SD * axis.length / axis.radius, 2 * PAD), MAX_NODES))
        sd, scale, periodic = axis.radius * cells / axis.length, cells / axis.length, axis.edge == "periodic"
        row, reach = len(community.traits) + k - first, math.ceil(REACH * sd)
        own_scale = 4 * OWN_STEPS / min(4 * axis.radius, axis.length / 2)
        axes[k] = row, cells, cells + 2 * PAD, periodic, reach, axis.low, axis.length, scale, own_scale
        taps[k] = _gaussian(sd, reach) * scale
        turns, depth = np.arange(-100, 101)[:, None] * axis.length, np.arange(images.shape[1]) / own_scale
        distances = [turns] if periodic else [2 * turns, 2 * turns + 2 * depth]
        images[k] = sum(np.exp(-((d / axis.radius) ** 2) / 2).sum(axis=0) for d in distances)
        images[k] /= math.sqrt(2 * math.pi) * axis.radius
    niches = weight * community.strength[..., None]
    if by_trait:
        variance = community.kernel_variance()[..., None]
        scale = CELLS_PER_SD / math.sqrt(variance.min())
        sds, shift = np.sqrt(variance) * scale, community.asymmetry * variance * scale
        reach = math.ceil((REACH * sds + np.abs(shift)).max())
        _check(count * count * 2.0 * reach)
        axes[2] = 0, 1, 1, 0, reach, 0, 0, scale, 0
        niches = niches * _gaussian(sds, reach, shift) * math.sqrt(2 * math.pi) * sds
    width = max(each.size for each in taps)
    mesh = Mesh(
        axes=axes,
        taps=np.array([np.pad(each, (0, width - each.size)) for each in taps]),
        niches=np.ascontiguousarray(niches),
        own=weight * community.own_strength(),
        images=images,
        grids=np.zeros((count + 1, 0)),
        felt=np.zeros((count, 0)),
        line=np.zeros(0),
        by_trait=by_trait,
    )
    make_room(mesh)
    return mesh


def _check(nodes: float) -> None:
    if not nodes <= MAX_NODES:
        raise RunError(
            f"Competition in space needs more than {MAX_NODES:,} nodes: space.radius is tiny beside the habitat, or a "
            "niche beside the spread of the traits. Widen it, or use fewer species."
        )


def make_room(mesh: Mesh) -> None:
    nodes, spare = mesh.axes["nodes"].astype(float), 1.25 if mesh.by_trait else 1
    _check(nodes.prod() * (len(mesh.grids) + len(mesh.felt)))
    mesh.grids = np.zeros((len(mesh.grids), int(spare * nodes.prod()) + 1))
    mesh.felt = np.zeros((len(mesh.felt), mesh.grids.shape[1]))
    mesh.line = np.zeros(int(spare * nodes[2] + 2 * mesh.axes["reach"][2]) + 1)


@kernel
def lay_traits(mesh: Mesh, low: float, high: float) -> bool:
    """False if the mesh needs more room for phenotypes between these."""
    axis = mesh.axes[2]
    axis.low, axis.nodes = low, int(min((high - low) * axis.scale, 1e12)) + 2 * PAD + 1
    fits = float(mesh.axes[0].nodes) * mesh.axes[1].nodes * axis.nodes <= mesh.grids.shape[1]
    return fits and axis.nodes + 2 * axis.reach <= mesh.line.size


@inline
def _position(axis: Any, value: float) -> float:
    return (value - axis.low) * axis.scale + (PAD - 0.5)


@inline
def _touched(axis: Any, values: Array, i: int) -> tuple[int, int, float]:
    """The first node that an individual touches, how many it does, and the fraction that sets their weights."""
    if axis.row < 0:
        return 0, 1, 0.0
    position = _position(axis, values[axis.row, i])
    return int(position) - 1, 4, position - int(position)


@kernel
def deposit(mesh: Mesh, species: int, values: Array, last: Array, start: int, end: int) -> None:
    """`last` holds the values along the last axis."""
    grid, outer, middle, inner = mesh.grids[species], mesh.axes[0], mesh.axes[1], mesh.axes[2]
    rows, width = middle.nodes, inner.nodes
    clear(grid[: outer.nodes * rows * width])
    for i in range(start, end):
        (a, planes, u), (b, lines, v) = _touched(outer, values, i), _touched(middle, values, i)
        position = _position(inner, last[i])
        for j in range(planes):
            share, first = spline_weight(j, u) if planes > 1 else 1.0, ((a + j) * rows + b) * width
            if lines == 1:
                add_at(grid, position, 1.0)  # type: ignore[call-arg]
            else:
                for k in range(4):
                    add_at(grid[np.uint64(first + k * width) :], position, share * spline_weight(k, v))  # type: ignore[call-arg]


@kernel
def _add_shifted(line: Array, taps: Array, out: Array) -> None:
    """out[i] += taps @ line[i:], four taps to a pass."""
    whole = taps.size - taps.size % 4
    for k in range(0, whole, 4):
        a, b, c, d, own = taps[k], taps[k + 1], taps[k + 2], taps[k + 3], line[k:]
        for i in range(out.size):
            out[i] += a * own[i] + b * own[i + 1] + c * own[i + 2] + d * own[i + 3]
    for k in range(whole, taps.size):
        add_scaled(out, line[k : k + out.size], taps[k])


@kernel
def _smooth(mesh: Mesh, k: int, source: Array, out: Array) -> None:
    """Along one axis of space. It spoils the source."""
    axis, taps, stride = mesh.axes[k], mesh.taps[k][: 2 * mesh.axes[k].reach + 1], 1
    for later in range(k + 1, 3):
        stride *= mesh.axes[later].nodes
    clear(out)
    for first in range(0, out.size, axis.nodes * stride):
        own, result = source[first + PAD * stride :], out[first : first + axis.nodes * stride]
        for node in range(2 * PAD):  # fold in what lies beyond the ends
            cell = node - PAD if node < PAD else axis.cells + node - PAD
            beyond = first + (cell + PAD) * stride
            add_scaled(own[inside(axis, cell) * stride :], source[beyond : beyond + stride], 1.0)
        if stride == 1:
            for node in range(axis.nodes + 2 * axis.reach):
                mesh.line[node] = own[inside(axis, node - PAD - axis.reach)]
            _add_shifted(mesh.line, taps, result)
            continue
        for cell in range(-PAD - axis.reach, axis.cells + PAD + axis.reach):
            row = own[inside(axis, cell) * stride :][:stride]
            if is_occupied(row):
                for node in range(max(cell + PAD - axis.reach, 0), min(cell + PAD + axis.reach + 1, axis.nodes)):
                    add_scaled(result[node * stride :], row, taps[cell + PAD + axis.reach - node])


@kernel
def convolve(mesh: Mesh) -> None:
    """Turn the deposits into crowding."""
    count, width, reach = len(mesh.own), mesh.axes[2].nodes, mesh.axes[2].reach
    size = mesh.axes[0].nodes * mesh.axes[1].nodes * width
    for i in range(count):
        out, other = mesh.felt[i][:size], mesh.grids[count][:size]
        clear(out)
        for j in range(count):
            if not is_occupied(mesh.niches[i, j]):
                continue
            if not mesh.by_trait:
                add_scaled(out, mesh.grids[j][:size], mesh.niches[i, j, 0])
                continue
            clear(mesh.line)
            for first in range(0, size, width):
                if is_occupied(mesh.grids[j][first : first + width]):
                    copy(mesh.grids[j][first : first + width], mesh.line[reach:])
                    _add_shifted(mesh.line, mesh.niches[i, j], out[first : first + width])
        passes = 0
        for k in range(2 - mesh.by_trait, -1, -1):
            if mesh.axes[k].row >= 0:
                _smooth(mesh, k, out, other)
                out, other, passes = other, out, passes + 1
        if passes % 2:
            copy(out, other)


@kernel
def gather(mesh: Mesh, species: int, values: Array, out: Array) -> None:
    """The crowding of individuals that were deposited, less what each adds to its own."""
    grid, own = mesh.felt[species], mesh.own[species]
    outer, middle, inner = mesh.axes[0], mesh.axes[1], mesh.axes[2]
    rows, width, last = middle.nodes, inner.nodes, values[inner.row]
    for i in range(out.size):
        out[i] = -own
    for k in range(3 - mesh.by_trait):
        axis, images, top = mesh.axes[k], mesh.images[k], mesh.images.shape[1] - 2.0
        for i in range(out.size if axis.row >= 0 else 0):
            place = values[axis.row, i] - axis.low
            depth = min(min(place, axis.length - place) * axis.own_scale, top)
            step = np.uint64(int(max(depth, 0.0)))
            out[i] *= images[step] + (depth - step) * (images[step + np.uint64(1)] - images[step])
    for i in range(out.size):
        (a, planes, u), (b, lines, v) = _touched(outer, values, i), _touched(middle, values, i)
        position, total = _position(inner, last[i]), 0.0
        for j in range(planes):
            share, first = spline_weight(j, u) if planes > 1 else 1.0, ((a + j) * rows + b) * width
            if lines == 1:
                total += value_at(grid, position)  # type: ignore[call-arg]
            else:
                for k in range(4):
                    total += share * spline_weight(k, v) * value_at(grid[np.uint64(first + k * width) :], position)  # type: ignore[call-arg]
        out[i] += total
