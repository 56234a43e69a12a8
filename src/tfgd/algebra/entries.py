"""Single entries of L * R^T, without forming the tensor."""

import numpy as np

from .. import _checks, _core
from .._checks import FLOAT64, Array, Shape
from .._threads import current_threads
from .._tubes import Tubes, dct_matrix, is_fourier


def entry_indices(shape: Shape, positions: Array, axis: int, place: int) -> Array:
    """The rows (place 0), columns (1) or tube indices (2) of flat positions in `shape`."""
    stride = _checks.tubes_last_shape((shape[1] * shape[2], shape[2], 1), axis)[place]
    length = _checks.tubes_last_shape(shape, axis)[place]
    indices: Array = (positions // stride % length).astype(np.min_scalar_type(length))
    return indices


class EntryPattern:
    """A set of entries, sorted as the kernels want them. Values go in `order`."""

    def __init__(self, shape: Shape, positions: Array, axis: int, tubes: Tubes) -> None:
        """`positions` are flat indices into `shape`, whose tubes lie along `axis`."""
        n1, n2, n3 = _checks.tubes_last_shape(shape, axis)
        groups = entry_indices(shape, positions, axis, 0) * np.int64(n3)
        groups += entry_indices(shape, positions, axis, 2)
        self.order = np.argsort(groups, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=n1 * n3))])
        del groups
        columns = entry_indices(shape, positions, axis, 1)[self.order].astype(np.int32)
        self._tubes, self._fourier = tubes, is_fourier(tubes.transform)
        basis = None
        if not self._fourier:
            matrix = dct_matrix(n3) if isinstance(tubes.transform, str) else tubes.transform
            basis = np.ascontiguousarray(matrix.T, FLOAT64)
        self._kernel = _core.EntryKernel(
            (n1, n2, n3), starts.astype(np.int64), columns, basis, current_threads()
        )

    def _rows(self, spectrum: Array) -> Array:
        if self._fourier:
            return self._tubes.inverse(spectrum)
        return np.ascontiguousarray(spectrum.transpose(1, 2, 0))

    def _spectrum(self, rows: Array) -> Array:
        if self._fourier:
            return self._tubes.forward(rows)
        return np.ascontiguousarray(rows.transpose(2, 0, 1))

    def values(self, left: Array, right: Array) -> Array:
        """The entries of L * R^T, from the factors' spectra."""
        return self._kernel.values(self._rows(left), self._rows(right))

    def times(self, values: Array, right: Array) -> Array:
        """The spectrum of G * R, where G holds the values and is zero elsewhere."""
        return self._spectrum(self._kernel.times(values, self._rows(right)))

    def adjoint_times(self, values: Array, left: Array) -> Array:
        return self._spectrum(self._kernel.adjoint_times(values, self._rows(left)))
