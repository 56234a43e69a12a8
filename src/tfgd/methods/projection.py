"""Projection on the tensors that fit the measurements, for TNN."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .. import _core
from .._checks import FLOAT64, OWN_SEED, Array
from ..algebra.norms import norm
from ..host.memory import fits_in_memory
from ..host.threads import current_threads, host_blas
from ..problem.scaled import ScaledOperator

Projection = Callable[[Array], Array]

_MOST_ROWS_TO_FACTOR = 8192  # beyond this, factoring costs more reads than it saves
_ROWS_PER_PANEL = 192
_INNER_STEPS, _INNER_REDUCTION = 200, 0.1


def least_squares(
    scaled: ScaledOperator, starts: list[Array], y: Array, reduction: float, steps: int
) -> list[Array]:
    """The best fit nearest to each start, by conjugate gradients that share each read."""
    targets, points = np.tile(y, (len(starts), 1)), np.array(starts)
    gradients = scaled.gradients(starts, targets)[1]
    directions = -gradients
    sizes = [norm(gradient) for gradient in gradients]
    rounding = 4 * float(np.finfo(scaled.dtype).eps)
    goals = [max(reduction * size, rounding) for size in sizes]
    for _ in range(steps):
        active = [side for side, size in enumerate(sizes) if size > goals[side]]
        if not active:
            break
        images, products = scaled.gradients(list(directions), np.zeros_like(targets))
        for side in active:
            length = (sizes[side] / norm(images[side])) ** 2
            points[side] += length * directions[side]
            gradients[side] += length * products[side]
            size = norm(gradients[side])
            directions[side] = (size / sizes[side]) ** 2 * directions[side] - gradients[side]
            sizes[side] = size
    return list(points)


def _orthonormal_rows(scaled: ScaledOperator, y: Array) -> tuple[Array, Array] | None:
    """The same equations with orthonormal rows, if they are stored, few and independent."""
    m = scaled.m
    if m > min(_MOST_ROWS_TO_FACTOR, scaled.size) or not fits_in_memory(24 * m * scaled.size):
        return None
    if (stored := scaled.operator._sample_rows(m)) is None:
        return None
    scaled.reads.add()
    rows = scaled.tubing.moved(stored).reshape(m, -1).astype(FLOAT64)
    rows /= scaled.gain
    y = y.astype(FLOAT64)
    with host_blas():
        for top in range(0, m, _ROWS_PER_PANEL):
            panel = slice(top, top + _ROWS_PER_PANEL)
            sizes = np.linalg.norm(rows[panel], axis=1)
            overlap = rows[panel] @ rows[:top].T
            rest = rows[panel] - overlap @ rows[:top]
            try:
                root = np.linalg.cholesky(rest @ rest.T)
            except np.linalg.LinAlgError:
                return None
            if (root.diagonal() < 1e-3 * sizes).any():
                return None
            inverse = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            rows[panel], y[panel] = inverse @ rest, inverse @ (y[panel] - overlap @ y[:top])
    return rows, y


def make_projection(scaled: ScaledOperator, y: Array) -> Projection:
    """The cheapest way there is for this operator."""
    if scaled.operator._row_gain is not None:
        share = scaled.m / scaled.size
        return lambda tensor: tensor - share * scaled.gradient(tensor, y)[1]

    if (equations := _orthonormal_rows(scaled, y)) is not None:
        rows, targets = equations

        def by_orthonormal_rows(tensor: Array) -> Array:
            x = tensor.astype(FLOAT64, copy=False).reshape(1, -1)
            excess, residual = np.zeros_like(x), np.empty((1, len(rows)))
            _core.read_rows(rows, 0, x, targets[None], None, residual, excess, current_threads())
            scaled.reads.add()
            return (x - excess).reshape(tensor.shape).astype(tensor.dtype, copy=False)

        return by_orthonormal_rows

    correction = np.zeros(scaled.shape, scaled.dtype)

    def by_iteration(tensor: Array) -> Array:
        nonlocal correction  # the last one is a good start, and lies in the adjoint's range
        (fit,) = least_squares(scaled, [tensor + correction], y, _INNER_REDUCTION, _INNER_STEPS)
        correction = fit - tensor
        return fit

    return by_iteration


def only_fit(scaled: ScaledOperator, y: Array, tol: float) -> Array | None:
    """The least-squares fit, if the measurements leave no other."""
    if scaled.m <= scaled.size:
        return None
    other = np.random.default_rng(OWN_SEED).standard_normal(scaled.shape) / math.sqrt(scaled.size)
    starts = [np.zeros(scaled.shape, scaled.dtype), other.astype(scaled.dtype)]
    first, second = least_squares(scaled, starts, y, tol, 10 * _INNER_STEPS)
    # A null space of even one dimension keeps about 1 / sqrt(size) of the other start.
    return first if norm(first - second) <= 0.01 / math.sqrt(scaled.size) else None
