"""The grid of cells on which a limit is solved. Arrays over it have the axes of the habitat last."""

import math
from collections.abc import Sequence

import numpy as np

from ibm.model.community import Community, Population
from ibm.model.errors import InputError
from ibm.model.fields import regrouped
from ibm.model.formula import Array, Node
from ibm.model.space import Axis

BLOCK = 20  # cells come in multiples of this, so that coarser zones hold whole ones
FEWEST = {1: 100, 2: 40}  # along an axis, by the number of axes
MOST = {1: 4000, 2: 400}
MOST_IF_ASKED = 4_000_000  # in all


def _count(community: Community, k: int, step: float, with_radius: bool) -> int:
    """A cell is about one SD of the narrowest kernel wide, at which a sampled Gaussian is exact to 1e-8."""
    space = community.space
    assert space
    axis, dimensions = space.axes[k], len(space.axes)
    if space.spacing:
        return math.ceil(min(axis.length / space.spacing, 1e9) - 1e-9)
    widths = [axis.radius / 1.2] * with_radius + [raster.spacing[k] for raster in space.rasters]
    for own in community.populations:
        assert own.movement
        variance = float(np.median(space.on_cells(own.movement.variances[k], [64] * dimensions)))
        per_step = variance * (step if own.movement.diffuses or not community.continuous else 0.25)
        rough = own.movement.varies or own.movement.heavy or axis.edge == "absorbing"
        widths += [math.sqrt(per_step) / (3 - dimensions / 2 if rough else 1)] * (variance > 0)
    wanted = np.clip(axis.length / min(widths, default=math.inf), FEWEST[dimensions], MOST[dimensions])
    return BLOCK * math.ceil(wanted / BLOCK - 1e-9)


class Cells:
    def __init__(self, community: Community, step: float, with_radius: bool) -> None:
        assert community.space
        self.space = community.space
        self.axes: Sequence[Axis] = self.space.axes
        self.shape = tuple(_count(community, k, step, with_radius) for k in range(len(self.axes)))
        self.size = math.prod(self.shape)
        if self.size > MOST_IF_ASKED or min(self.shape) < 2:
            raise InputError(
                "space.spacing", f"needs from 2 cells along an axis to {MOST_IF_ASKED:,} in all. Change it."
            )
        self.widths = [axis.length / count for axis, count in zip(self.axes, self.shape, strict=True)]
        self.area, self.places = math.prod(self.widths), self.space.places(self.shape)

    def of(self, formula: Node, z: Array | float = 0.0, t: float = 0.0) -> Array:
        return formula.at([np.broadcast_to(z, np.broadcast_shapes(np.shape(z), self.shape))], t, self.places)

    def founders(self, own: Population) -> tuple[Array, Array, Array]:
        """Density, mean and variance. A density with detail between the cells' centres is averaged over them."""
        placing, space = own.placing, self.space
        assert placing
        density, fine = self.of(placing.density), space.on_cells(placing.density, space.fine_cells)
        if not abs(density.mean() - fine.mean()) <= 1e-5 * fine.mean():
            density = regrouped((fine, 0 * fine, 0 * fine), self.shape)[0]
        mean, variance = (
            np.nan_to_num(self.of(formula)) if formula else np.full(self.shape, value)
            for formula, value in ((placing.mean, own.founders.mean), (placing.variance, own.founders.variance))
        )
        return density * (own.founders.abundance / (density.sum() * self.area)), mean, np.maximum(variance, 0)
