"""Matrix forms of a tensor."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._memory import require_memory


def _require_room(tensor: Array, function: str) -> None:
    nbytes = 2 * tensor.nbytes * tensor.shape[2]
    require_memory(nbytes, f"{function}(X)", "tprod and tsvd work without forming it")


def unfold(X: ArrayLike, *, axis: int = 2) -> Array:
    """The frontal slices stacked downwards, of shape (n1 * n3, n2)."""
    tensor = _checks.tensor("X", X, _checks.tube_axis(axis))
    return np.moveaxis(tensor, 2, 0).copy().reshape(-1, tensor.shape[1])


def fold(matrix: ArrayLike, n3: int, *, axis: int = 2) -> Array:
    """The inverse of unfold: (n1 * n3, n2) to (n1, n2, n3)."""
    array, n3 = _checks.real_array("matrix", matrix), _checks.integer("n3", n3, 1)
    if array.ndim != 2 or len(array) % n3:
        raise ValueError(f"matrix has shape {array.shape}; expected (n1 * {n3}, n2)")
    array = _checks.finite_array("matrix", array, _checks.compute_dtype(array.dtype))
    return np.moveaxis(array.reshape(n3, -1, array.shape[1]), 0, _checks.tube_axis(axis)).copy()


def bcirc(X: ArrayLike, *, axis: int = 2) -> Array:
    """The block-circulant matrix (n1 * n3, n2 * n3) whose first block column is unfold(X)."""
    tensor = _checks.tensor("X", X, _checks.tube_axis(axis))
    _require_room(tensor, "bcirc")
    n1, n2, n3 = tensor.shape
    blocks = tensor[:, :, scipy.linalg.circulant(np.arange(n3))]
    return blocks.transpose(2, 0, 3, 1).reshape(n1 * n3, n2 * n3)


def bdiag(X: ArrayLike, *, axis: int = 2) -> Array:
    """The frontal slices along a diagonal, of shape (n1 * n3, n2 * n3).

    X may be complex: bdiag(np.fft.fft(X)) is unitarily similar to bcirc(X).
    """
    if np.iscomplexobj(X):
        return bdiag(np.real(X), axis=axis) + 1j * bdiag(np.imag(X), axis=axis)
    tensor = _checks.tensor("X", X, _checks.tube_axis(axis))
    _require_room(tensor, "bdiag")
    matrix: Array = scipy.linalg.block_diag(*np.moveaxis(tensor, 2, 0))
    return matrix
