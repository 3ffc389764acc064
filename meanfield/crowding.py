"""Crowding through the trait kernel, on one even mesh: interpolate, convolve by FFT, mix the populations."""

import math

import numpy as np
from scipy import fft, sparse

from ibm.model.errors import RunError
from ibm.model.formula import Array
from meanfield.lattice import Lattice
from meanfield.matrices import diagonal

POINTS_PER_SD = {1: 6, 2: 3}  # of the narrowest kernel, by traits; interpolation is then good to about 1e-6 and 1e-4
MAX_POINTS = 2**24
_STENCIL = np.arange(-2, 4)


class Crowding:
    """With `blurred`, what is felt is averaged over environmental noise; otherwise the mesh reaches the phenotypes."""

    def __init__(self, lattice: Lattice, blurred: bool) -> None:
        community, traits = lattice.community, len(lattice.traits)
        widths, environment = community.each("widths"), community.each("environment")
        exerted = widths[..., None] * np.eye(traits) + environment
        felt = exerted if blurred else exerted - environment
        narrowest = (
            diagonal(felt).min(axis=0) + diagonal(exerted).min(axis=0) if traits == 1 else 2 * widths.min(axis=0)
        )
        self.spacing = np.sqrt(narrowest) / POINTS_PER_SD[traits]
        cells = np.max([[axis.spacing for axis in grid] for grid in lattice.grids], axis=0)
        margin = 0 if blurred else 12 * np.sqrt(diagonal(environment).max(axis=0)) + 4 * cells
        self.low = lattice.traits.min(axis=1) - margin - 3 * self.spacing
        span = lattice.traits.max(axis=1) + margin - self.low + 9 * np.sqrt(2 * diagonal(exerted).max(axis=0))
        span += 2 * np.abs(community.shifts()).max(axis=0)
        if np.prod(span / self.spacing) * len(widths) > MAX_POINTS:
            raise RunError("A niche is too narrow beside the spread of the traits for this limit. Widen it.")
        self.shape = tuple(fft.next_fast_len(math.ceil(points), real=True) for points in span / self.spacing)
        self.size, self.count = math.prod(self.shape), len(widths)
        waves = [
            (fft.rfftfreq if d == traits - 1 else fft.fftfreq)(self.shape[d], self.spacing[d]) for d in range(traits)
        ]
        k = 2 * math.pi * np.array(np.meshgrid(*waves, indexing="ij"))
        turn = 1j * np.einsum("ga,a...->g...", community.shifts(), k) if community.asymmetry else 0
        self._felt, self._exerted = (
            np.exp(turn - np.einsum("gab,a...,b...->g...", v, k, k) / 2)[..., None] for v in (felt, exerted)
        )
        self._mixing = community.strength * (np.sqrt(2 * math.pi * (widths[:, None] + widths)) / self.spacing).prod(
            axis=-1
        )
        self.at_nodes = self.interpolation(lattice.owner[:, None], list(lattice.traits[..., None]), np.ones(1))
        self._from_nodes = self.at_nodes.T.tocsr()

    def interpolation(self, population: np.ndarray | int, traits: list[Array], weights: Array) -> sparse.csr_array:
        """The matrix that takes values on the mesh to weighted sums over each row of phenotypes."""
        if traits[0].size * _STENCIL.size ** len(traits) > 4 * MAX_POINTS:
            raise RunError("The map is too large with two traits, a kernel and environmental noise. Use density.")
        entries, columns = (np.broadcast_to(start, traits[0].shape)[..., None] for start in (weights, population))
        for values, low, spacing, size in zip(traits, self.low, self.spacing, self.shape, strict=True):
            cell, offset = np.divmod((values - low) / spacing, 1)
            gaps = [offset - point for point in _STENCIL]
            own = np.stack(
                [math.prod(gaps[j] / (p - q) for j, q in enumerate(_STENCIL) if q != p) for p in _STENCIL], -1
            )
            entries = (entries[..., None] * own[..., None, :]).reshape(*values.shape, -1)
            places = (cell.astype(int)[..., None, None] + _STENCIL) % size
            columns = (columns[..., None] * size + places).reshape(entries.shape)
        rows = np.arange(len(entries) + 1) * entries[0].size
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), rows), (len(entries), self.count * self.size))
        matrix.sum_duplicates()
        return matrix

    def __call__(self, masses: Array) -> Array:
        """By point (populations side by side) and replicate."""
        axes = tuple(range(1, 1 + len(self.shape)))
        waves = fft.rfftn((self._from_nodes @ masses).reshape(self.count, *self.shape, -1), axes=axes) * self._exerted
        mixed = (self._mixing @ np.ascontiguousarray(waves).reshape(self.count, -1).view(float)).view(complex)
        return fft.irfftn(mixed.reshape(waves.shape) * self._felt, self.shape, axes=axes).reshape(
            self.count * self.size, -1
        )
