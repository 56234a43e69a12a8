"""Single entries of L * R^T, without forming the tensor."""

import math

import numpy as np
import scipy.sparse

from .. import _core
from .._checks import FLOAT64, Array, Shape
from ..host.threads import current_threads
from ..tubes.recipe import orthogonal_matrix
from ..tubes.spectra import Tubes
from ..tubes.tubing import Tubing


def sorted_with_order(keys: Array) -> tuple[Array, Array]:
    """Stably. NumPy sorts values ten times as fast as indices, so those ride in the low bits."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = packed & ((1 << bits) - 1)
    packed >>= bits
    return packed, order


def axis_indices(shape: Shape, positions: Array, axis: int) -> Array:
    """Of flat positions in `shape`."""
    stride = math.prod(shape[axis + 1 :])
    lines = positions // stride if stride > 1 else positions
    if math.prod(shape[:axis]) > 1:
        lines = lines - lines // shape[axis] * shape[axis]  # faster than %
    return lines.astype(np.min_scalar_type(shape[axis]))


def entry_indices(shape: Shape, positions: Array, tubing: Tubing, side: int) -> Array:
    """The rows (side 0) or the columns (1) of flat positions in `shape`."""
    return axis_indices(shape, positions, tubing.order[side])


def moved_positions(shape: Shape, positions: Array, axes: tuple[int, ...]) -> Array:
    """The flat positions in an array of these axes alone."""
    moved = axis_indices(shape, positions, axes[0]).astype(np.int64)
    for axis in axes[1:]:
        if shape[axis] > 1:
            moved *= shape[axis]
            moved += axis_indices(shape, positions, axis)
    return moved


class EntryPattern:
    """A set of entries, sorted as the kernels want them. Values go in `order`."""

    def __init__(self, shape: Shape, positions: Array, tubes: Tubes) -> None:
        """`positions` are flat indices into `shape`, in the user's layout."""
        self._tubes, tubing = tubes, tubes.tubing
        n1, n2, n3 = tubing.folded_shape(shape)
        groups = moved_positions(shape, positions, (tubing.order[0], *tubing.order[2:]))
        self.order: Array | slice = slice(None)
        if (groups[1:] < groups[:-1]).any():
            self.order = sorted_with_order(groups)[1]
        starts = np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=n1 * n3))])
        del groups
        columns = entry_indices(shape, positions, tubing, 1)[self.order].astype(np.int32)
        basis = None
        if not tubing.is_fourier:
            basis = np.ascontiguousarray(orthogonal_matrix(tubing).T, FLOAT64)
        self._kernel = _core.EntryKernel(
            (n1, n2, n3), tubing.lengths, starts.astype(np.int64), columns, basis, current_threads()
        )

    def _rows(self, spectrum: Array) -> Array:
        tubes, (n, rows, width) = self._tubes, spectrum.shape
        if tubes.tubing.is_fourier and n > 1:
            return tubes.inverse(spectrum)
        slices = spectrum.reshape(tubes.n_slices, rows, width, -1)
        return np.ascontiguousarray(slices.transpose(1, 2, 0, 3)).reshape(rows, width, n)

    def _spectrum(self, tensor: Array) -> Array:
        tubes, (rows, width, n) = self._tubes, tensor.shape
        if tubes.tubing.is_fourier and n > 1:
            return tubes.forward(tensor)
        slices = tensor.reshape(rows, width, tubes.n_slices, -1)
        return np.ascontiguousarray(slices.transpose(2, 0, 1, 3)).reshape(n, rows, width)

    def values(self, left: Array, right: Array) -> Array:
        """The entries of L * R^T, from the factors' spectra."""
        return self._kernel.values(self._rows(left), self._rows(right))

    def times(self, values: Array, right: Array) -> Array:
        """The spectrum of G * R, where G holds the values and is zero elsewhere."""
        return self._spectrum(self._kernel.times(values, self._rows(right)))

    def adjoint_times(self, values: Array, left: Array) -> Array:
        return self._spectrum(self._kernel.adjoint_times(values, self._rows(left)))


class WholePattern:
    """As EntryPattern, by way of the whole tensor, which is faster where long tubes are dense."""

    order = slice(None)

    def __init__(self, shape: Shape, positions: Array, tubes: Tubes) -> None:
        self._tubes, self._shape = tubes, tubes.tubing.folded_shape(shape)
        self._places = moved_positions(shape, positions, tubes.tubing.order)

    def _spectrum(self, values: Array) -> Array:
        tensor = np.zeros(self._shape)
        tensor.ravel()[self._places] = values
        return self._tubes.forward(tensor)

    def values(self, left: Array, right: Array) -> Array:
        return self._tubes.expand(left, right).take(self._places)

    def times(self, values: Array, right: Array) -> Array:
        return self._tubes.multiply(self._spectrum(values), right)

    def adjoint_times(self, values: Array, left: Array) -> Array:
        return self._tubes.multiply(self._spectrum(values), left, adjoint_a=True)


class Sampling:
    """A set of entries, as either factor sees it. Side 0 is the rows, and side 1 the columns.

    A factor is one stack of its slices, which is complex if any of them is. Values go in `order`.
    """

    def __init__(self, shape: Shape, positions: Array, tubes: Tubes) -> None:
        self.tubes, self.sizes = tubes, tubes.tubing.folded_shape(shape)[:2]
        self.dtype = np.dtype(float if tubes.n_real == tubes.n_slices else complex)
        is_sparse = prefers_entries(len(positions) / math.prod(shape), tubes.n)
        self._pattern = (EntryPattern if is_sparse else WholePattern)(shape, positions, tubes)
        self.order, (n1, n2) = self._pattern.order, self.sizes
        self.lines = [
            entry_indices(shape, positions[self.order], tubes.tubing, side).astype(np.intp)
            for side in (0, 1)
        ]
        self.counts = [np.bincount(self.lines[side], minlength=self.sizes[side]) for side in (0, 1)]
        cells, self._cell = np.unique(self.lines[0] * n2 + self.lines[1], return_inverse=True)
        self._layout = cells % n2, cells.searchsorted(n2 * np.arange(n1 + 1))

    def spectrum(self, stack: Array) -> Array:
        spectrum = np.empty((self.tubes.n, *stack.shape[1:]))
        real, pairs = self.tubes.stacks(spectrum)
        real[...], pairs[...] = stack[: len(real)].real, stack[len(real) :]
        return spectrum

    def values(self, side: int, own: Array, other: Array) -> Array:
        """The entries of L * R^T, where `own` is the factor of this side."""
        left, right = (other, own) if side else (own, other)
        return self._pattern.values(self.spectrum(left), self.spectrum(right))

    def times(self, side: int, values: Array, other: Array) -> Array:
        """G * R for the rows, and G^T * L for the columns."""
        product = self._pattern.adjoint_times if side else self._pattern.times
        stacks = self.tubes.stacks(product(values, self.spectrum(other)))
        return np.concatenate([stack for stack in stacks if len(stack)])

    def totals(self, side: int, values: Array) -> Array:
        """The sum over each line."""
        return np.bincount(self.lines[side], values, self.sizes[side])

    def tube_means(self, values: Array) -> scipy.sparse.csr_array:
        """Rows by columns. An entry that is not in the set counts as zero."""
        means = np.bincount(self._cell, values) / self.tubes.n
        return scipy.sparse.csr_array((means, *self._layout), self.sizes)


def prefers_entries(share: float, tube: int) -> bool:
    """An entry costs about the tube's length times what it does within a whole tensor."""
    return share * tube <= 4 or share < 0.1
