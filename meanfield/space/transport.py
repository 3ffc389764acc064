"""Diffusion, dispersal kernels and neighbourhoods, as linear maps of arrays over the cells.

Every weight is positive, so a density keeps its relative accuracy where a species is all but absent. Past an edge the
habitat repeats, or is mirrored; a mirror image of opposite sign makes diffusion vanish at an absorbing edge.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.laguerre import laggauss
from scipy import sparse

from ibm.model.errors import RunError
from ibm.model.formula import Array
from ibm.model.space import Movement
from meanfield.mutation import MAX_ENTRIES, gaussian_taps
from meanfield.space.cells import Cells

Linear = Callable[[Array], Array]
DENSE_UP_TO = 400  # cells along an axis
STRETCHES = laggauss(12)  # of the variance, with their shares: the normal kernels that make up Laplace's


def _folded(reached: np.ndarray, count: int, edge: str) -> tuple[np.ndarray, Array]:
    """The cells that numbers past the ends stand for, and the factors of what lands there."""
    turns, rest = np.divmod(reached, count)
    mirrored = (turns % 2 == 1) & (edge != "periodic")
    factors = {"absorbing": 1.0 - 2 * mirrored, "open": 1.0 * (turns == 0)}.get(edge, np.ones(reached.shape))
    return np.where(mirrored, count - 1 - rest, rest), factors


def _steps(variances: Sequence[Array], edges: Sequence[str]) -> sparse.csr_array:
    """From the cell of a row to that of a column. The variances are by axis and source, in squared cells."""
    shape, size = variances[0].shape, variances[0].size
    weights, columns = np.ones((size, 1)), np.zeros((size, 1), int)
    for variance, edge, count, home in zip(variances, edges, shape, np.indices(shape), strict=True):
        levels, level_of = np.unique(variance.ravel(), return_inverse=True)
        if size * weights.shape[1] * 17 * math.sqrt(levels[-1]) > MAX_ENTRIES:
            raise RunError("A kernel is too wide beside the cells of the limit. Raise space.spacing.")
        taps = [gaussian_taps(float(f"{level:.4g}") if levels.size > 100 else float(level)) for level in levels]
        reach = taps[-1].size // 2
        table = np.array([np.pad(each, reach - each.size // 2) for each in taps])
        cells, factors = _folded(home.reshape(-1, 1) + np.arange(-reach, reach + 1), count, edge)
        weights = (weights[..., None] * (table[level_of] * factors)[:, None]).reshape(size, -1)
        columns = (columns[..., None] * count + cells[:, None]).reshape(size, -1)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), np.arange(size + 1) * weights.shape[1]), (size, size))
    matrix.sum_duplicates()
    return matrix.maximum(0)


def _even(cells: Cells, variances: Sequence[float], edges: Sequence[str]) -> Linear:
    """A Gaussian kernel that is the same everywhere, axis by axis."""
    lines = [
        _steps([np.full(count, variance / width**2)], [edge])
        for variance, edge, count, width in zip(variances, edges, cells.shape, cells.widths, strict=True)
    ]
    matrices = [line.toarray() if line.shape[0] <= DENSE_UP_TO else line for line in reversed(lines)]

    def spread(values: Array) -> Array:
        for matrix in matrices:
            values = (values.reshape(-1, values.shape[-1]) @ matrix).reshape(values.shape).swapaxes(-1, -len(lines))
        return np.ascontiguousarray(values)

    return spread


def _by_matrix(matrix: sparse.csr_array, weights: Sequence[float] = (0, 1)) -> Linear:
    """A polynomial of a matrix over all cells."""
    forward = matrix.T.tocsr()

    def spread(values: Array) -> Array:
        term = values.reshape(-1, forward.shape[0]).T
        total = weights[0] * term
        for weight in weights[1:]:
            term = forward @ term
            total += weight * term
        return np.ascontiguousarray(total.T).reshape(values.shape)

    return spread


def neighbourhood(cells: Cells, variances: Sequence[float]) -> Linear:
    """The average around each cell, with the weight that it would lose at an edge kept."""
    return _even(cells, variances, ["periodic" if axis.edge == "periodic" else "reflecting" for axis in cells.axes])


def jump(cells: Cells, movement: Movement, duration: float) -> Linear:
    """One move of individuals, with the variance of this duration."""
    edges = ["open" if axis.edge == "absorbing" and not movement.diffuses else axis.edge for axis in cells.axes]
    stretches, shares = STRETCHES if movement.heavy else ([1.0], [1.0])
    if not movement.varies:
        parts = [_even(cells, [v.value * duration * each for v in movement.variances], edges) for each in stretches]
        return lambda values: sum(share * part(values) for share, part in zip(shares, parts, strict=True))  # type: ignore[return-value]
    variances = [cells.of(v) * duration / width**2 for v, width in zip(movement.variances, cells.widths, strict=True)]
    matrix = sum(w * _steps([v * each for v in variances], edges) for each, w in zip(stretches, shares, strict=True))
    if movement.diffuses:  # the individuals' Metropolis rule
        accepted = matrix.minimum(matrix.T)  # type: ignore[union-attr]
        matrix = accepted + sparse.diags_array((matrix - accepted).sum(axis=1))
    return _by_matrix(matrix)


def _exchange(cells: Cells, movement: Movement) -> tuple[sparse.csr_array, Array]:
    """Finite volumes: the rates from each cell to its neighbours, and the whole rate of leaving it."""
    index, leaving = np.arange(cells.size).reshape(cells.shape), np.zeros(cells.shape)
    rates = sparse.csr_array((cells.size, cells.size))
    for k, side in itertools.product(range(len(cells.axes)), (-1, 1)):
        own, edge = cells.of(movement.variances[k]) / (2 * cells.widths[k] ** 2), cells.axes[k].edge
        other, outer = np.roll(own, -side, k), np.indices(cells.shape)[k] == (0 if side < 0 else cells.shape[k] - 1)
        outer &= edge != "periodic"
        rate = ~outer * (2 * own * other / np.maximum(own + other, 1e-300) if movement.diffuses else own)
        rates += sparse.csr_array((rate.ravel(), (index.ravel(), np.roll(index, -side, k).ravel())), rates.shape)
        leaving += rate + 2 * own * outer * (edge == "absorbing")
    return rates, leaving.ravel()


def diffusion(cells: Cells, movement: Movement, duration: float) -> Linear:
    """The limit of many short moves. Where their variance varies, by uniformisation (Jensen 1953)."""
    if not movement.varies:
        return _even(cells, [v.value * duration for v in movement.variances], [axis.edge for axis in cells.axes])
    rates, leaving = _exchange(cells, movement)
    fastest = max(float(leaving.max()), 1e-300)
    if (mean := fastest * duration) > 500:
        raise RunError("Dispersal is too fast in places for the cells of the limit. Lower space.step.")
    counts = np.arange(1, math.ceil(mean + 8 * math.sqrt(mean) + 8))
    chances = np.exp(-mean + np.r_[0, np.cumsum(np.log(mean / counts))])
    return _by_matrix(rates / fastest + sparse.diags_array(1 - leaving / fastest), chances.tolist())


class Transport:
    """The maps of one grid, each built once."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self._built = functools.lru_cache(maxsize=64)(lambda make, *arguments: make(cells, *arguments))

    def jump(self, values: Array, movement: Movement | None, duration: float) -> Array:
        return self._built(jump, movement, duration)(values)  # type: ignore[no-any-return]

    def diffuse(self, values: Array, movement: Movement | None, duration: float) -> Array:
        return self._built(diffusion, movement, float(f"{duration:.12g}"))(values)  # type: ignore[no-any-return]

    def around(self, values: Array, radius: str, duration: float = 1.0) -> Array:
        """`radius` names that of competition or of mating."""
        variances = tuple(float(f"{getattr(axis, radius) ** 2 * duration:.12g}") for axis in self.cells.axes)
        return self._built(neighbourhood, variances)(values)  # type: ignore[no-any-return]
