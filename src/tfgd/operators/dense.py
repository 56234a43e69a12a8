"""An operator whose rows are stored."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks, _core
from .._cached import cached_property
from .._checks import Array, Seed, Shape
from ..host.atomic import StrPath
from ..host.memory import fits_in_memory, require_memory
from ..host.threads import ThreadScope, current_threads
from . import storage
from .base import NativeOperator, Part, evenly_spaced, given_shape, part_range, tensor_layout
from .gaussian import gaussian_rows
from .layout import RowLayout
from .rows import file_mapping, read_complex, real_view, row_blocks, sample_columns, single


def _require_packable(symmetric: bool, dtype: np.dtype[Any]) -> None:
    if symmetric and dtype.kind == "c":
        raise ValueError(f"symmetric is True for rows of {dtype}; expected real rows")


class DenseOperator(NativeOperator):
    """Stored rows, with ``M(X)[i] = (A[i] * X).sum()``.

    A contiguous float or complex array is used in place, so do not change it while the operator
    lives. A memory-mapped one is streamed. `symmetric` and `dtype` make a copy, which pays when
    the operator is used again.

    Parameters
    ----------
    A : array_like of shape (m, n1, n2, ...) or (m, N)
        A row for each measurement.
    shape : tuple of int, optional
        The shape of the tensor, where `A` acts on flat vectors.
    order : {"C", "F"}, default "C"
        The order in which such an `A` flattens the tensor.
    symmetric : bool, default False
        Store only the symmetric half of each row, which is all that a T-PSD tensor sees. The
        solver then needs ``psd=True``.
    dtype : dtype, optional
        The stored precision, by default that of `A`.

    Examples
    --------
    >>> tfgd.DenseOperator(np.ones((6, 2, 2, 3)), symmetric=True, dtype=np.float32)
    DenseOperator(shape=(2, 2, 3), m=6, dtype=float32)
    """

    _reads_per_gradient = 1
    _has_covariates = True
    _original: "DenseOperator | None" = None  # names a bad entry that its copy has met
    _first_row = 0  # for messages, where these rows are a chunk of a larger A

    def __init__(
        self,
        A: ArrayLike,
        *,
        shape: Shape | None = None,
        order: str = "C",
        symmetric: bool = False,
        dtype: DTypeLike | None = None,
    ) -> None:
        array = _checks.number_array("A", A)
        self._hold(array, RowLayout(*tensor_layout(array.shape, shape, order)))
        self._given_shape = given_shape(array.shape, shape)
        if symmetric := _checks.flag("symmetric", symmetric):
            _checks.require_square("symmetric=True", self.shape)
        stored = self.dtype if dtype is None else _checks.float_dtype("dtype", dtype)
        if self.dtype.kind == "c":
            stored = _checks.complex_dtype(stored)
        _require_packable(symmetric, stored)
        mapped = file_mapping(array) is not None
        with ThreadScope():
            if symmetric or stored != self.dtype or not (mapped or self._reads_in_place):
                self._require_in_range(stored)
                packed = self._packed(symmetric, stored, 1.0)
                self._hold(packed._rows, packed._layout)
            elif not mapped:
                self._row_energy()

    @classmethod
    def gaussian(
        cls,
        shape: Shape,
        m: int,
        *,
        symmetric: bool = False,
        dtype: DTypeLike | None = None,
        rng: Seed = None,
    ) -> Self:
        """Draw an operator with independent entries from ``N(0, 1/m)``.

        Parameters
        ----------
        shape : tuple of int
            The shape of the tensor.
        m : int
            The number of measurements.
        symmetric : bool, default False
            Draw and store only the symmetric half of each row.
        dtype : dtype, optional
            The precision, float64 by default.
        rng : int or numpy.random.Generator, optional
            The source of the random draws.

        Returns
        -------
        DenseOperator
            The operator.

        Examples
        --------
        >>> tfgd.DenseOperator.gaussian((4, 3, 2), m=10, rng=0)
        DenseOperator(shape=(4, 3, 2), m=10, dtype=float64)
        """
        layout = RowLayout(_checks.tensor_shape(shape), "C", _checks.flag("symmetric", symmetric))
        if symmetric:
            _checks.require_square("symmetric=True", layout.shape)
        stored = _checks.float_dtype("dtype", np.float64 if dtype is None else dtype)
        _require_packable(symmetric, stored)
        m, rng = _checks.integer("m", m, 1), _checks.generator(rng)
        return cls._from_rows(gaussian_rows(m, layout.length, stored, rng), layout)

    def save(self, path: StrPath) -> None:
        """Write the rows as they are stored, for `load_operator`.

        Parameters
        ----------
        path : path-like
            The file's exact name.

        Examples
        --------
        >>> tfgd.DenseOperator.gaussian((4, 3, 2), m=10, rng=0).save("A.tfgd")
        """
        blocks = (block for _, block in row_blocks(self._rows, self.dtype, range(self.m)))
        storage.write_rows(path, blocks, self.m, self._layout, self.dtype)

    @classmethod
    def _from_rows(cls, rows: Array, layout: RowLayout) -> Self:
        """Reads nothing yet: a bad entry is reported by the first read that meets it."""
        operator = cls.__new__(cls)
        operator._hold(rows, layout)
        return operator

    def _hold(self, rows: Array, layout: RowLayout) -> None:
        self._rows, self._layout = rows, layout
        self.shape, self.symmetric, self.m = layout.shape, layout.symmetric, len(rows)
        self.dtype = _checks.number_dtype(rows.dtype)
        self._stored_bytes = rows.size * self.dtype.itemsize
        self._energy: Array | None = None

    @property
    def _reads_in_place(self) -> bool:
        return _checks.is_native(self._rows, self.dtype)

    def _plain_rows(self, most_bytes: int) -> Array | None:
        """The rows as a kernel reads them, if they are real tensors in C order, and this small."""
        is_plain = self._layout.order == "C" and not self.symmetric and self.dtype.kind == "f"
        if is_plain and self._stored_bytes <= most_bytes:
            return _checks.native(self._rows, self.dtype)
        return None

    def _read(
        self,
        x: Array | None,
        y: Array | None,
        weights: Array | None,
        residual: Array | None,
        gradient: Array | None,
        part: Part | None = None,
    ) -> None:
        threads, read = (
            current_threads(),
            read_complex if self.dtype.kind == "c" else _core.read_rows,
        )
        for first, block in row_blocks(self._rows, self.dtype, part_range(self.m, part)):
            read(block, first, x, y, weights, residual, gradient, threads)
            found = gradient if residual is None else residual[:, first : first + len(block)]
            if found is not None and self._energy is None and not np.isfinite(found).all():
                self._require_finite(first, block)

    def _require_in_range(self, dtype: np.dtype[Any]) -> None:
        size, limits = np.sqrt(self._row_energy().max()), np.finfo(dtype)
        if size > float(limits.max) / 2 or 0 < size < float(limits.tiny / limits.eps):
            raise ValueError(f"A has a row of norm {size:.3g}; expected one that {dtype} can hold")

    def _require_finite(self, first: int, block: Array) -> None:
        if self._original is not None:
            self._original._row_energy()
            return
        bad_rows = np.flatnonzero(~np.isfinite(block).all(axis=1))
        if bad_rows.size:
            row = self._rows[first + bad_rows[0]]
            index = np.argwhere(~np.isfinite(row))[0]
            where = [self._first_row + first + bad_rows[0], *index]
            raise _checks.non_finite_error("A", where, row[tuple(index)])

    def _forward(self, tensor: Array) -> Array:
        values = np.empty((1, self.m), self.dtype)
        self._read(self._layout.flatten(tensor[None]), None, None, values, None)
        return values.ravel()

    def _adjoint(self, values: Array) -> Array:
        total = np.zeros((1, self._layout.length), self.dtype)
        self._read(None, values[None], None, None, total)
        return self._layout.restore(total).reshape(self.shape)

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        x = self._layout.flatten(tensors)
        residuals, totals = np.zeros_like(y), np.zeros_like(x)
        self._read(x, y, weights, residuals, totals, part)
        return residuals, self._layout.restore(totals)

    def _for_many_reads(self) -> "DenseOperator":
        mapped = file_mapping(self._rows) is not None
        if self._reads_in_place or mapped or not fits_in_memory(2 * self._stored_bytes):
            return self
        self._row_energy()
        return self._packed(self.symmetric, self.dtype, 1.0)

    def _finite_rows(self, chosen: Array) -> Array:
        rows = _checks.native(self._rows[chosen], self.dtype).reshape(-1, self._layout.length)
        for row in chosen[~np.isfinite(rows).all(axis=1)]:
            self._require_finite(row, self._rows[row].reshape(1, -1))
        return rows

    def _sample_rows(self, count: int) -> Array:
        return self._layout.restore(self._finite_rows(evenly_spaced(self.m, count)))

    @cached_property
    def _columns(self) -> Array | None:
        is_flat = self._rows.ndim == 2 or self._rows.flags.c_contiguous
        if not is_flat or file_mapping(self._rows) is not None:
            return None
        return sample_columns(self._rows.reshape(self.m, -1)).astype(self.dtype, copy=False)

    def _sample_columns(self) -> Array | None:
        return self._columns

    def _row_energy(self) -> Array:
        if self._energy is None:
            energy = np.empty(self.m)
            for first, block in row_blocks(self._rows, self.dtype, range(self.m)):
                found = _core.row_energy(real_view(block), current_threads())
                if not np.isfinite(found).all():
                    self._require_finite(first, block)
                energy[first : first + len(block)] = found
            self._energy = energy
        return self._energy

    def _compact_bytes(self, symmetric: bool) -> int | None:
        nbytes = self.m * self._layout.packed_if(symmetric).length * single(self.dtype).itemsize
        is_smaller = nbytes < 0.55 * self._rows.nbytes
        in_memory = file_mapping(self._rows) is None
        return nbytes if is_smaller and in_memory and fits_in_memory(2 * nbytes) else None

    def _compact(self, symmetric: bool, scale: float) -> "DenseOperator":
        copy = self._packed(symmetric, single(self.dtype), scale)
        copy._original = self
        return copy

    def _packed(self, symmetric: bool, dtype: np.dtype[Any], scale: float) -> "DenseOperator":
        layout = self._layout.packed_if(symmetric)
        require_memory(
            self.m * layout.length * dtype.itemsize,
            f"a {dtype} copy of A",
            "save A with numpy.save and pass numpy.load(path, mmap_mode='r'), which is streamed",
        )
        rows = _core.aligned_empty((self.m, layout.length), dtype)
        first, second, factor = layout.packing_from(self._layout)
        for start, block in row_blocks(self._rows, self.dtype, range(self.m)):
            out = rows[start : start + len(block)]
            block = real_view(block.astype(dtype) if block.dtype.kind != dtype.kind else block)
            _core.pack_rows(block, first, second, scale * factor, real_view(out), current_threads())
        return DenseOperator._from_rows(rows, layout)


def load_operator(path: StrPath) -> DenseOperator:
    """Map a saved operator, whose rows are then read from disk as they are needed.

    Parameters
    ----------
    path : path-like
        A file from `DenseOperator.save`.

    Returns
    -------
    DenseOperator
        The operator.

    Examples
    --------
    >>> tfgd.DenseOperator.gaussian((4, 3, 2), m=10, rng=0).save("A.tfgd")
    >>> tfgd.load_operator("A.tfgd")
    DenseOperator(shape=(4, 3, 2), m=10, dtype=float64)
    """
    return DenseOperator._from_rows(*storage.map_rows(path))
