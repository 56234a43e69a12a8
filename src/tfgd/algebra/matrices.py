"""Matrix forms of a tensor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import Array
from ..host.memory import require_memory
from ..tubes.tubing import Axis, Tubing
from .arguments import entries


def _slices(X: ArrayLike, axis: Axis) -> tuple[Array, tuple[int, ...]]:
    """The frontal slices, of shape (n3, n1, n2), and the tubes' lengths."""
    tubing, array, tensor = entries(X, "fft", axis)
    n1, n2, n3 = tensor.shape
    slices = np.empty((n3, n1, n2), tensor.dtype)
    if not _core.transpose(tensor, slices, n1 * n2, n3, False, False):
        _checks.tensor("X", array)
    return slices, tubing.lengths


def _require_room(slices: Array, function: str) -> None:
    nbytes = 2 * slices.nbytes * len(slices)
    require_memory(nbytes, f"{function}(X)", "tprod and tsvd work without forming it")


def unfold(X: ArrayLike, *, axis: Axis = 2) -> Array:
    """The frontal slices stacked downwards, in C order, of shape (n1 * n3, n2)."""
    slices, _ = _slices(X, axis)
    return slices.reshape(-1, slices.shape[2])


def fold(matrix: ArrayLike, n3: int | Sequence[int], *, axis: Axis = 2) -> Array:
    """The inverse of unfold: (n1 * n3, n2) to (n1, n2, n3). `n3` may hold several lengths."""
    array, lengths = _checks.number_array("matrix", matrix), _checks.tube_lengths(n3)
    tubing = Tubing.of_lengths(lengths, "fft", axis)
    if array.ndim != 2 or len(array) % tubing.n:
        raise ValueError(f"matrix has shape {array.shape}; expected (n1 * {tubing.n}, n2)")
    slices = _checks.native(array, _checks.number_dtype(array.dtype))
    tensor = np.empty((len(array) // tubing.n, array.shape[1], tubing.n), slices.dtype)
    if not _core.transpose(slices, tensor, tubing.n, array.size // tubing.n, False, False):
        _checks.finite_array("matrix", array, _checks.compute_dtype(array.dtype))
    return tubing.outward(tensor)


def bcirc(X: ArrayLike, *, axis: Axis = 2) -> Array:
    """The block-circulant matrix (n1 * n3, n2 * n3) whose first block column is unfold(X).

    With more tube axes, it is circulant at each level of its blocks.
    """
    slices, lengths = _slices(X, axis)
    _require_room(slices, "bcirc")
    n3, n1, n2 = slices.shape
    if n3 == 1:
        return slices.reshape(n1, n2)
    lags = np.zeros((1, 1), np.intp)
    for length in lengths:
        every, count = np.arange(length), len(lags) * length
        own = (every[:, None] - every) % length
        lags = (length * lags[:, None, :, None] + own[:, None]).reshape(count, count)
    rows = n1 * lags[:, None] + np.arange(n1)[:, None]
    blocks: Array = slices.reshape(-1, n2).take(rows, axis=0)
    return blocks.reshape(n1 * n3, n2 * n3)


def bdiag(X: ArrayLike, *, axis: Axis = 2) -> Array:
    """The frontal slices along a diagonal, of shape (n1 * n3, n2 * n3).

    bdiag(np.fft.fft(X)) is unitarily similar to bcirc(X).
    """
    slices, _ = _slices(X, axis)
    _require_room(slices, "bdiag")
    n3, n1, n2 = slices.shape
    if n3 == 1:
        return slices.reshape(n1, n2)
    blocks, every = np.zeros((n3, n1, n3, n2), slices.dtype), np.arange(n3)
    blocks[every, :, every] = slices
    return blocks.reshape(n1 * n3, n2 * n3)
