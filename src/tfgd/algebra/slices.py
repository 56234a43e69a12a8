"""Decompositions of one slice, shared by the algebra and the solvers."""

from collections.abc import Callable

import numpy as np

from .._checks import Array
from ..tubes.spectra import Tubes


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvectors and eigenvalues of the Hermitian part, algebraically largest first."""
    values, vectors = np.linalg.eigh((matrix + adjoint(matrix)) / 2)
    return vectors[:, ::-1], values[::-1]


def components(matrix: Array, psd: bool = False) -> tuple[Array, Array, Array]:
    """(U, values, V) with matrix = U diag(values) V^H, or its nearest PSD matrix."""
    if psd:
        vectors, values = descending_eigh(matrix)
        return vectors, np.maximum(values, 0), vectors
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left, values, adjoint(right)


def balanced_factors(
    tubes: Tubes,
    spectrum: Array,
    psd: bool,
    new_values: Callable[[Array], Array],
    width: int | None = None,
) -> tuple[Array, Array, Array]:
    """Spectra of L and R, and the slices' ranks, after each slice's values are replaced.

    `new_values` keeps them in descending order; those at or below zero are dropped.
    """

    def factor(matrix: Array) -> tuple[Array, Array]:
        left, values, right = components(matrix, psd)
        values = new_values(values)
        roots = np.sqrt(values[values > 0])
        return left[:, : len(roots)] * roots, right[:, : len(roots)] * roots

    lefts, rights = zip(*tubes.decompose(factor, spectrum), strict=True)
    left = tubes.from_slices(lefts, width)
    right = left if psd else tubes.from_slices(rights, width)
    return left, right, np.array([matrix.shape[1] for matrix in lefts])
