"""A dense operator whose rows are the chunks of a Dask array."""

from functools import partial
from itertools import pairwise
from typing import Any, Self

import dask
import numpy as np

from .. import _checks
from .._checks import Array, Shape
from .base import NativeOperator, Part, evenly_spaced, part_range, tensor_layout
from .cluster import Chunks
from .dense import DenseOperator
from .layout import RowLayout
from .rows import single


def _prepared(chunk: Array, dtype: np.dtype[Any]) -> Array:
    return _checks.native(_checks.number_array("A", chunk), dtype).reshape(len(chunk), -1)


def _compacted(layout: RowLayout, symmetric: bool, scale: float, chunk: Array) -> Array:
    return DenseOperator._from_rows(chunk, layout)._compact(symmetric, scale)._rows


def _local(chunk: Array, first_row: int) -> DenseOperator:
    operator = DenseOperator._from_rows(chunk, RowLayout((1, 1, chunk.shape[1])))
    operator._first_row = first_row
    return operator


def _read(chunks: list[Array], sides: list[Any], shared: Any) -> tuple[list[Any], Array | None]:
    """Each chunk's residuals, and the sum of their gradients."""
    x, with_gradient, part = shared
    residuals: list[Any] = []
    total = None
    for chunk, (first_row, y, weights) in zip(chunks, sides, strict=True):
        if with_gradient and total is None:
            total = np.zeros((len(y), chunk.shape[1]), chunk.dtype)
        residuals.append(None if x is None else np.zeros((len(x), len(chunk)), chunk.dtype))
        # Arrays arrive as views into a message, at any alignment.
        x, y, weights = (
            v if v is None else _checks.native(v, chunk.dtype) for v in (x, y, weights)
        )
        _local(chunk, first_row)._read(x, y, weights, residuals[-1], total, part)
    return residuals, total


def _energies(chunks: list[Array], first_rows: list[int], _: None) -> list[Array]:
    return [_local(*pair)._row_energy() for pair in zip(chunks, first_rows, strict=True)]


def _samples(chunks: list[Array], wanted: list[Any], _: None) -> list[Array]:
    return [
        _local(chunk, first_row)._finite_rows(rows)
        for chunk, (first_row, rows) in zip(chunks, wanted, strict=True)
    ]


def _by_chunk(outcomes: list[tuple[list[int], Any]]) -> list[Array]:
    found = {i: value for group, values in outcomes for i, value in zip(group, values, strict=True)}
    return [found[index] for index in sorted(found)]


class DaskOperator(NativeOperator):
    """The rows stay put. A read sends the iterate and y, and gets back partial gradients."""

    _reads_per_gradient = 1
    _is_remote = _has_covariates = True

    def __init__(
        self, chunks: Chunks, bounds: list[int], layout: RowLayout, dtype: np.dtype[Any]
    ) -> None:
        self._chunks, self._bounds, self._layout = chunks, bounds, layout
        self.shape, self.symmetric = layout.shape, layout.symmetric
        self.m, self.dtype = bounds[-1], dtype
        self._stored_bytes = self.m * layout.length * dtype.itemsize

    @classmethod
    def from_array(cls, A: Any, shape: Shape | None, order: str) -> Self:
        _checks.require_numbers("A", A.dtype)
        if np.isnan(A.shape).any():
            raise ValueError("A has chunks of unknown size; call A.compute_chunk_sizes() first")
        layout = RowLayout(*tensor_layout(A.shape, shape, order))
        dtype = _checks.number_dtype(A.dtype)
        heights = tuple(height for height in A.chunks[0] if height)
        blocks = A.rechunk((heights, *A.shape[1:])).to_delayed(optimize_graph=False).ravel()
        prepared = [dask.delayed(_prepared)(block, dtype) for block in blocks]
        bounds = [0, *np.cumsum(heights).tolist()]
        return cls(Chunks(prepared, A.size * dtype.itemsize), bounds, layout, dtype)

    def _read(
        self, x: Array | None, y: Array | None, weights: Array | None, part: Part | None = None
    ) -> tuple[Any, Any]:
        sides = [
            (start, *(None if v is None else v[:, start:stop].copy() for v in (y, weights)))
            for start, stop in pairwise(self._bounds)
        ]
        outcomes = self._chunks.run(_read, sides, (x, y is not None, part))
        residuals = _by_chunk([(group, value[0]) for group, value in outcomes])
        return (
            None if x is None else np.hstack(residuals),
            None if y is None else self._layout.restore(np.sum([v[1] for _, v in outcomes], 0)),
        )

    def _forward(self, tensor: Array) -> Array:
        values: Array = self._read(self._layout.flatten(tensor[None]), None, None)[0][0]
        return values

    def _adjoint(self, values: Array) -> Array:
        tensor: Array = self._read(None, values[None], None)[1][0]
        return tensor

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        return self._read(self._layout.flatten(tensors), y, weights, part)

    def _part_size(self, part: Part) -> int:
        """Every chunk gives its share, so that all workers stay busy."""
        return sum(len(part_range(stop - start, part)) for start, stop in pairwise(self._bounds))

    def _sample_rows(self, count: int) -> Array:
        chosen = evenly_spaced(self.m, count)
        wanted = [
            (start, chosen[(start <= chosen) & (chosen < stop)] - start)
            for start, stop in pairwise(self._bounds)
        ]
        return self._layout.restore(np.vstack(_by_chunk(self._chunks.run(_samples, wanted, None))))

    def _row_energy(self) -> Array:
        return np.concatenate(_by_chunk(self._chunks.run(_energies, self._bounds[:-1], None)))

    def _compact_bytes(self, symmetric: bool) -> int | None:
        nbytes = self.m * self._layout.packed_if(symmetric).length * single(self.dtype).itemsize
        is_smaller = nbytes < 0.55 * self._stored_bytes
        return nbytes if is_smaller and self._chunks.has_room(nbytes) else None

    def _compact(self, symmetric: bool, scale: float) -> "DaskOperator":
        layout = self._layout.packed_if(symmetric)
        compact = partial(_compacted, self._layout, symmetric, scale)
        chunks = self._chunks.mapped(compact, self.m * layout.length * single(self.dtype).itemsize)
        return DaskOperator(chunks, self._bounds, layout, single(self.dtype))
