"""A membrane or a thin plate across the gaps, solved by multigrid in time linear in their size."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._checks import FLOAT32, FLOAT64, Array
from ..neighbours import stiffness

_DIRECT = 400  # unknowns
_RIDGE = 1e-9  # of the diagonal, so that gaps with no known neighbour have an answer
_TOLERANCE, _MAX_ITER = 1e-3, 200  # a move, over the largest value
_STRONG = 0.3
_SMOOTHING = 1.7, 0.8  # Jacobi steps, over a bound on the largest eigenvalue


def _laplacian_columns(shape: Sequence[int], weights: dict[int, float], entries: Array) -> Any:
    """The columns of these entries, with free edges."""
    columns, places = np.arange(len(entries)), np.unravel_index(entries, shape)
    total: Any = scipy.sparse.csc_array((math.prod(shape), len(entries)))
    for axis, weight in weights.items():
        for step in -1, 1:
            has = (places[axis] + step >= 0) & (places[axis] + step < shape[axis])
            rows = np.append(entries[has], entries[has] + step * math.prod(shape[axis + 1 :]))
            signs = np.repeat([weight, -weight], has.sum())
            total = total + scipy.sparse.csc_array(
                (signs, (rows, np.tile(columns[has], 2))), total.shape
            )
    return total


def _prolongation(length: int) -> Any:
    fine = np.arange(length)
    places = np.tile(fine, 2), np.append(fine // 2, (fine + 1) // 2)
    return scipy.sparse.csr_array((np.full(2 * length, 0.5), places))


class _Multigrid:
    def __init__(
        self, matrix: Any, shape: Sequence[int], weights: dict[int, float], entries: Array
    ) -> None:
        self._matrix = matrix = scipy.sparse.csr_array(matrix)
        # Halving an axis helps only where the entries are strongly tied along it.
        weights = {axis: weight for axis, weight in weights.items() if shape[axis] > 2}
        axes = [axis for axis in weights if weights[axis] > _STRONG * max(weights.values())]
        self._direct: Callable[[Any], Any] | None = None
        if len(entries) <= _DIRECT or not axes:
            ridge = scipy.sparse.diags_array(_RIDGE * matrix.diagonal())
            self._direct = splu((matrix + ridge).tocsc()).solve
            return
        parts: list[Any] = [
            _prolongation(n) if axis in axes else scipy.sparse.eye_array(n)
            for axis, n in enumerate(shape)
        ]
        up: Any = reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), parts)[entries]
        kept = np.flatnonzero(np.bincount(up.indices))
        self._up, self._damping = up[:, kept], 1 / abs(matrix).sum(axis=1)
        coarse = self._up.T @ (matrix @ self._up)
        weights |= {axis: weights[axis] / 4 for axis in axes}
        self._coarser = _Multigrid(coarse, [part.shape[1] for part in parts], weights, kept)

    def solve(self, side: Any) -> Any:
        if self._direct is not None:
            return self._direct(side)
        x = np.zeros_like(side)
        for length in _SMOOTHING:
            x += length * self._damping * (side - self._matrix @ x)
        x += self._up @ self._coarser.solve(self._up.T @ (side - self._matrix @ x))
        for length in _SMOOTHING:
            x += length * self._damping * (side - self._matrix @ x)
        return x


def _settled(matrix: Any, side: Array, cycle: Any) -> Array:
    """By conjugate gradients, until they stop moving. In a wide hole a residual says little."""
    latest = np.zeros_like(side)

    def watch(solution: Array) -> None:
        move = np.abs(solution - latest).max()
        latest[:] = solution
        if move < _TOLERANCE * np.abs(solution).max():
            raise StopIteration

    with suppress(StopIteration):
        cg(matrix, side, rtol=1e-10, maxiter=_MAX_ITER, M=cycle, callback=watch)
    return latest


def surface(values: Array, mask: Array, axes: Sequence[int], *, is_plate: bool) -> Array:
    """Of least squared slope along these axes, or as a plate, of least squared curvature."""
    gaps, weights = np.flatnonzero(mask == 0), stiffness(values, mask, axes)
    if not len(gaps):
        return values
    columns, known = _laplacian_columns(values.shape, weights, gaps), values.astype(FLOAT64)
    if is_plate:
        known = -np.sum(
            [
                weight * np.diff(known, 2, axis, known.take([0], axis), known.take([-1], axis))
                for axis, weight in weights.items()
            ],
            axis=0,
        )
    matrix = columns.T @ columns if is_plate else columns.tocsr()[gaps]
    matrix = matrix + _RIDGE**1.5 * scipy.sparse.eye_array(len(gaps))
    side, filled = -(columns.T @ np.ravel(known)), values.astype(FLOAT32)
    if len(axes) == 1:  # the matrix is banded
        filled.put(gaps, splu(matrix.tocsc()).solve(side))
        return filled
    cycle = LinearOperator(
        matrix.shape, _Multigrid(matrix, values.shape, weights, gaps).solve, dtype=FLOAT64
    )
    filled.put(gaps, _settled(matrix, side, cycle))
    return filled
