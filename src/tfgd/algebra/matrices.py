"""Matrix forms of a tensor."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..host.memory import require_memory
from ..tubes.tubing import Axis, Tubing, tube_axes


def _tubes_last(X: ArrayLike, axis: Axis) -> tuple[Array, tuple[int, ...]]:
    """With the tubes flattened, and their lengths."""
    array = _checks.tensor("X", X)
    tubing = Tubing.of(array.shape, axis=axis)
    return tubing.folded(array), tubing.lengths


def _require_room(tensor: Array, function: str) -> None:
    nbytes = 2 * tensor.nbytes * tensor.shape[2]
    require_memory(nbytes, f"{function}(X)", "tprod and tsvd work without forming it")


def unfold(X: ArrayLike, *, axis: Axis = 2) -> Array:
    """The frontal slices stacked downwards, in C order, of shape (n1 * n3, n2)."""
    tensor, _ = _tubes_last(X, axis)
    return np.moveaxis(tensor, 2, 0).copy().reshape(-1, tensor.shape[1])


def fold(matrix: ArrayLike, n3: int | Sequence[int], *, axis: Axis = 2) -> Array:
    """The inverse of unfold: (n1 * n3, n2) to (n1, n2, n3). `n3` may hold several lengths."""
    array, lengths = _checks.number_array("matrix", matrix), _checks.tube_lengths(n3)
    tubing = Tubing(lengths, axes=tube_axes(axis, len(lengths) + 2))
    if array.ndim != 2 or len(array) % tubing.n:
        raise ValueError(f"matrix has shape {array.shape}; expected (n1 * {tubing.n}, n2)")
    array = _checks.finite_array("matrix", array, _checks.compute_dtype(array.dtype))
    return tubing.unfolded(np.moveaxis(array.reshape(tubing.n, -1, array.shape[1]), 0, 2)).copy()


def bcirc(X: ArrayLike, *, axis: Axis = 2) -> Array:
    """The block-circulant matrix (n1 * n3, n2 * n3) whose first block column is unfold(X).

    With more tube axes, it is circulant at each level of its blocks.
    """
    tensor, lengths = _tubes_last(X, axis)
    _require_room(tensor, "bcirc")
    n1, n2, n3 = tensor.shape
    lags = (np.subtract.outer(each, each) for each in np.unravel_index(np.arange(n3), lengths))
    blocks = tensor[:, :, np.ravel_multi_index(tuple(lags), lengths, mode="wrap")]
    return blocks.transpose(2, 0, 3, 1).reshape(n1 * n3, n2 * n3)


def bdiag(X: ArrayLike, *, axis: Axis = 2) -> Array:
    """The frontal slices along a diagonal, of shape (n1 * n3, n2 * n3).

    bdiag(np.fft.fft(X)) is unitarily similar to bcirc(X).
    """
    tensor, _ = _tubes_last(X, axis)
    _require_room(tensor, "bdiag")
    matrix: Array = scipy.linalg.block_diag(*np.moveaxis(tensor, 2, 0))
    return matrix
