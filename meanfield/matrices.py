"""Stacks of small matrices over traits. NumPy's own routines are slow for the usual case of a single trait."""

import numpy as np

from ibm.model.formula import Array


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def applied(matrix: Array, vector: Array) -> Array:
    return matrix[..., 0] * vector if matrix.shape[-1] == 1 else (matrix @ vector[..., None])[..., 0]


def product(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else left @ right


def sandwich(outside: Array, inside: Array) -> Array:
    return product(product(outside, inside), transposed(outside))


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def determinant(matrix: Array) -> Array:
    return matrix[..., 0, 0] if matrix.shape[-1] == 1 else np.linalg.det(matrix)


def inverse(matrix: Array) -> Array:
    """Where a trait has no variance at all, its entry is huge and finite."""
    if matrix.shape[-1] == 1:
        return 1 / np.maximum(matrix, 1e-100)
    return np.asarray(np.linalg.inv(matrix + 1e-50 * np.eye(matrix.shape[-1])), float)


def cholesky(covariance: Array) -> Array:
    """The lower triangular root, also of a covariance that is singular or has been rounded to slightly negative."""
    if covariance.shape[-1] == 1:
        return np.sqrt(np.maximum(covariance, 0))
    root = np.zeros(covariance.shape)
    for k in range(covariance.shape[-1]):
        rest = covariance[..., k:, k] - (root[..., k:, :k] * root[..., k, None, :k]).sum(axis=-1)
        pivot = np.sqrt(np.maximum(rest[..., 0], 1e-12 * np.abs(covariance[..., k, k])))
        root[..., k:, k] = np.where(pivot[..., None] > 0, rest / np.maximum(pivot, 1e-150)[..., None], 0)
        root[..., k, k] = pivot
    return root
