"""A membrane or a thin plate across the gaps, solved by multigrid in time linear in their size."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._checks import FLOAT32, FLOAT64, Array

_DIRECT = 2000  # unknowns
_RIDGE = 1e-9  # of the diagonal, so that gaps with no known neighbour have an answer
_TOLERANCE, _MAX_ITER = 1e-7, 200
_SMOOTHING = 1.7, 0.8  # Jacobi steps, over a bound on the largest eigenvalue


def _stiffness(values: Array, mask: Array, axis: int) -> float:
    """One over the mean squared step, so that a rough axis counts for little."""
    v, seen = np.moveaxis(values, axis, 0), np.moveaxis(mask, axis, 0)
    pairs = seen[1:] * seen[:-1]
    steps = (v[1:] - v[:-1]) * pairs
    return (float(pairs.sum()) + 1) / (float(np.vdot(steps, steps)) + 1)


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
        self, matrix: Any, shape: Sequence[int], axes: Sequence[int], entries: Array
    ) -> None:
        self._matrix = matrix = scipy.sparse.csr_array(matrix)
        axes = [axis for axis in axes if shape[axis] > 3]
        if len(entries) <= _DIRECT or not axes:
            ridge = scipy.sparse.diags_array(_RIDGE * matrix.diagonal())
            self.solve = splu((matrix + ridge).tocsc()).solve
            return
        parts = [
            _prolongation(n) if axis in axes else scipy.sparse.eye_array(n)
            for axis, n in enumerate(shape)
        ]
        up = reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), parts)[entries]
        kept = np.flatnonzero(np.bincount(up.indices))
        self._up, self._damping = up[:, kept], 1 / abs(matrix).sum(axis=1)
        coarse = self._up.T @ (matrix @ self._up)
        self._coarser = _Multigrid(coarse, [part.shape[1] for part in parts], axes, kept)
        self.solve = self._cycle

    def _cycle(self, side: Any) -> Any:
        x = np.zeros_like(side)
        for length in _SMOOTHING:
            x += length * self._damping * (side - self._matrix @ x)
        x += self._up @ self._coarser.solve(self._up.T @ (side - self._matrix @ x))
        for length in _SMOOTHING:
            x += length * self._damping * (side - self._matrix @ x)
        return x


def surface(values: Array, mask: Array, axes: Sequence[int], *, is_plate: bool) -> Array:
    """Of least squared slope along these axes, or as a plate, of least squared curvature."""
    gaps, weights = np.flatnonzero(mask == 0), {a: _stiffness(values, mask, a) for a in axes}
    if not len(gaps):
        return values
    stiffest = max(weights.values())
    weights = {axis: weight / stiffest for axis, weight in weights.items()}
    columns, known = _laplacian_columns(values.shape, weights, gaps), values.astype(FLOAT64)
    if is_plate:
        known = -sum(
            weight * np.diff(known, 2, axis, known.take([0], axis), known.take([-1], axis))
            for axis, weight in weights.items()
        )
    matrix = columns.T @ columns if is_plate else columns.tocsr()[gaps]
    matrix = matrix + _RIDGE**1.5 * scipy.sparse.eye_array(len(gaps))
    # Halving an axis helps only where the entries are strongly tied along it.
    strong = [axis for axis, weight in weights.items() if weight > 0.1]
    cycle = LinearOperator(
        matrix.shape, _Multigrid(matrix, values.shape, strong, gaps).solve, dtype=FLOAT64
    )
    side = -(columns.T @ np.ravel(known))
    filled = values.astype(FLOAT32)
    filled.put(gaps, cg(matrix, side, rtol=_TOLERANCE, maxiter=_MAX_ITER, M=cycle)[0])
    return filled
