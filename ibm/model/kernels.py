"""The trait kernels of competition. Each but the uniform one is a Gaussian, with a height and a shift of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import Array
from ibm.model.schema import Competition


@dataclass(frozen=True)
class Kernel:
    """`height(widths, use, asymmetry)` is by population affected and rival; `widths` is by population and trait."""

    height: Callable[[Array, Array, float], Array | float]
    keys: tuple[str, ...]  # which it takes of `competition.variance`, `competition.asymmetry` and `niche.use`


def _overlap(widths: Array, use: Array, asymmetry: float) -> Array:
    """Of two resource-use curves with one centre (Week et al. 2020, eq. 50)."""
    return np.asarray(np.outer(use, use) / np.sqrt(2 * math.pi * (widths[:, None] + widths)).prod(axis=-1))


def _shifted(widths: Array, use: Array, asymmetry: float) -> Array:
    """Shirani & Miller (2021), eq. 23."""
    height = np.sqrt(2 * widths[:, None] / (widths[:, None] + widths)).prod(axis=-1)
    return np.asarray(height * np.exp(asymmetry**2 * (widths[:, :1] + widths[:, 0]) / 2))


KERNELS = {
    "uniform": Kernel(lambda *_: 1.0, ()),
    "gaussian": Kernel(lambda *_: 1.0, ("variance",)),
    "overlap": Kernel(_overlap, ("use",)),
    "shifted": Kernel(_shifted, ("variance", "asymmetry")),
}


def kernel_of(given: Competition) -> Kernel:
    if given.kernel not in KERNELS:
        raise InputError("competition.kernel", f"is {shown(given.kernel)}. {suggestion(given.kernel, KERNELS)}")
    return KERNELS[given.kernel]


def check_taken(given: Competition, key: str, field: str) -> None:
    if key not in kernel_of(given).keys:
        other = next(name for name, kernel in KERNELS.items() if key in kernel.keys)
        raise InputError(field, f'has no effect on this kernel. Set kernel = "{other}".')
