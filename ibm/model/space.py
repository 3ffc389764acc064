"""Continuous space, once bound: the habitat, where founders are, and how individuals move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ibm.model.formula import Array, Node

FINE_CELLS = {1: (8192,), 2: (512, 512)}  # on which founders are placed and formulas are checked
MATING_REACH = 4.0  # radii along an axis, beyond which nobody is a mate


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    edge: str  # reflecting, periodic or absorbing
    radius: float  # the SD of the kernel of competition
    mating_radius: float  # per root of a unit of time for generations, and otherwise per birth
    cells: int  # in which individuals are recorded

    @property
    def length(self) -> float:
        return self.high - self.low

    def centres(self, cells: int) -> Array:
        return self.low + (np.arange(cells) + 0.5) * (self.length / cells)


@dataclass(frozen=True, eq=False)
class Raster:
    """A value for each cell of a grid, by x and y. A line has one cell along y."""

    values: Array
    low: tuple[float, float]
    spacing: tuple[float, float]

    def at(self, x: Array, y: Array | float = 0.0) -> Array:
        cells = zip((x, y), self.low, self.spacing, self.values.shape, strict=True)
        return self.values[tuple(np.clip(np.floor((v - low) / h), 0, n - 1).astype(int) for v, low, h, n in cells)]


@dataclass(frozen=True, eq=False)
class Habitat:
    """In bound formulas the axes, and then the rasters, take the names that resources have elsewhere."""

    axes: tuple[Axis, ...]
    rasters: tuple[Raster, ...]
    spacing: float | None  # of the limits' grid, if the user fixed it
    step: float | None  # likewise, of time

    @property
    def area(self) -> float:
        return math.prod(axis.length for axis in self.axes)

    @property
    def fine_cells(self) -> tuple[int, ...]:
        return FINE_CELLS[len(self.axes)]

    def places(self, cells: Sequence[int]) -> list[Array]:
        """The axes and rasters at the centres of so many cells, in shapes that broadcast."""
        grids = np.meshgrid(*(a.centres(n) for a, n in zip(self.axes, cells, strict=True)), indexing="ij", sparse=True)
        return [*grids, *(raster.at(*grids) for raster in self.rasters)]

    def on_cells(self, formula: Node, cells: Sequence[int], z: Array | float = 0.0) -> Array:
        """At t = 0."""
        return formula.at([np.broadcast_to(z, cells)], 0.0, self.places(cells))


@dataclass(frozen=True)
class Placing:
    """Founders lie in proportion to `density`. Unless None, `mean` and `variance` are their trait's, by place."""

    density: Node
    mean: Node | None = None
    variance: Node | None = None


@dataclass(frozen=True)
class Movement:
    """Steps along each axis, of a variance per unit of time; for a kernel in continuous time, per birth.

    Diffusion follows Fick's law, and so evens a population out. A kernel takes its variance from the parent's place,
    and so gathers the young where that is small.
    """

    variances: tuple[Node, ...]
    diffuses: bool
    heavy: bool = False  # Laplace's kernel: a normal one whose variance is drawn from an exponential distribution

    @property
    def varies(self) -> bool:
        return any(variance.names for variance in self.variances)
