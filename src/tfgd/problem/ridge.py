"""Ridge regression of a residual r on an operator M, at any weight w of the ridge.

The move that minimises |M x - r|^2 + w |x|^2 is a sum over M's singular vectors. A small operator
is decomposed once, by the eigenvectors of its smaller Gram matrix. For any other, the vectors are
those of a subspace that grows by preconditioned residuals, as in conjugate gradients, and the
degrees of freedom are Hutchinson's estimate from one random vector.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import _core
from .._checks import FLOAT64, OWN_SEED, Array
from ..algebra.norms import norm
from ..host.memory import fits_in_memory
from ..host.threads import current_threads, host_blas
from .scaled import FAR_FROM_WHITE, ScaledOperator

# The shorter side of a matrix, up to which its decomposition takes about as long as the hundred
# reads of a subspace. Uneven covariates take several times as many.
_DECOMPOSED, _IF_UNEVEN = 1024, 3072
_MOST_ENTRIES = 1 << 27
_SOLVED = 3e-4  # the share of its least value that the objective may still lose; see KrylovSpace
_MOST_STEPS, _FIRST_STEPS, _MOST_VECTORS = 3, 12, 40


class RidgePath(NamedTuple):
    """Of one residual."""

    squares: Array  # of the singular values
    coefficients: Array  # of the residual, on the left singular vectors
    outside: float  # the squared norm of the rest of it
    freedom: Callable[[float], float]  # the trace of the hat matrix, at a weight
    combine: Callable[[Array], Array]  # the right singular vectors, into a tensor

    def _move(self, weight: float) -> Array:
        return np.asarray(np.sqrt(self.squares) * self.coefficients / (self.squares + weight))

    def move(self, weight: float) -> Array:
        return self.combine(self._move(weight))

    def energies(self, weight: float) -> tuple[float, float]:
        """The squared norms of the move, and of the residual that it leaves."""
        move, left = self._move(weight), weight * self.coefficients / (self.squares + weight)
        return float(move @ move), float(left @ left) + self.outside

    def alignment(self, weight: float) -> float:
        """The score test, in standard deviations, for a residual that favours large values.

        Its null hypothesis is the ridge's own prior, under which no direction is preferred.
        """
        gains = self.squares / (self.squares + weight)
        sizes = self.coefficients**2 * (1 - gains)
        others = np.column_stack([gains, 1 - gains])  # the scores of the two variances
        trend = gains * np.log(self.squares)
        trend -= others @ np.linalg.lstsq(others, trend)[0]
        return float(trend @ (sizes / (sizes.mean() or 1) - 1)) / (math.sqrt(2) * norm(trend) or 1)


Tuner = Callable[[RidgePath], float]  # chooses the weight
Regress = Callable[[Array, Tuner], tuple[RidgePath, float]]  # of a tensor's residual


def can_decompose(scaled: ScaledOperator) -> bool:
    entries, most = (
        scaled.m * scaled.size,
        _IF_UNEVEN if scaled.has_uneven_covariates else _DECOMPOSED,
    )
    is_small = min(scaled.m, scaled.size) <= most and entries <= _MOST_ENTRIES
    if scaled.acts_on_factors or not (is_small and fits_in_memory(40 * entries)):
        return False
    if scaled.probes.sample is not None:
        return True
    # With no matrix, each row takes a read. A subspace takes more only if they are far from white.
    return scaled.m <= most and scaled.probes.effective_rows() < FAR_FROM_WHITE * scaled.m


class Decomposition:
    """Of an operator's rows. `roots` are those of the measurements' weights."""

    def __init__(self, rows: Array, roots: Array) -> None:
        self._shape, rows = rows.shape[1:], rows.reshape(len(rows), -1) * roots[:, None]
        is_wide = len(rows) <= rows.shape[1]
        with host_blas():
            squares, basis = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
            is_seen = squares > len(squares) * np.finfo(FLOAT64).eps * squares[-1]
            self._squares, basis = squares[is_seen], basis[:, is_seen].T
            other = basis @ (rows if is_wide else rows.T) / np.sqrt(self._squares)[:, None]
        self._left: Array
        self._left, right = (basis, other) if is_wide else (other, basis)
        self._right, self._roots = np.ascontiguousarray(right), roots

    def _freedom(self, weight: float) -> float:
        return float(np.sum(self._squares / (self._squares + weight)))

    def _combine(self, coefficients: Array) -> Array:
        total = np.zeros((1, self._right.shape[1]))
        _core.read_rows(
            self._right, 0, None, coefficients[None], None, None, total, current_threads()
        )
        return total.reshape(self._shape)

    def for_measurements(self, y: Array) -> Regress:
        coefficients, values = self._left @ (y := self._roots * y), np.sqrt(self._squares)
        outside = norm(y - coefficients @ self._left) ** 2

        def regress(tensor: Array, tune: Tuner) -> tuple[RidgePath, float]:
            along = np.empty((1, len(values)))
            flat = tensor.reshape(1, -1)
            _core.read_rows(self._right, 0, flat, None, None, along, None, current_threads())
            residual = coefficients - values * along[0]
            found = RidgePath(self._squares, residual, outside, self._freedom, self._combine)
            return found, tune(found)

        return regress


class KrylovSpace:
    """It is kept from one residual to the next, so that each needs only a few reads.

    `precondition` is near the inverse of M* M plus a weight. The random vector is in the smaller of
    the two spaces, since the dimensions that are not fitted there must be known to a few percent.
    """

    def __init__(
        self,
        scaled: ScaledOperator,
        roots: Array,
        y: Array,
        precondition: Callable[[Array, float], Array],
    ) -> None:
        self._scaled, self._roots, self._y, self._precondition = scaled, roots, y, precondition
        # Orthonormal tensors, their weighted measurements, and the adjoint of those.
        self._basis, self._images, self._backs = (
            np.empty((0, n)) for n in (scaled.size, scaled.m, scaled.size)
        )
        signs = np.random.default_rng(OWN_SEED).choice([-1.0, 1.0], max(scaled.m, scaled.size))
        self._is_tall, self._weight = scaled.m > scaled.dimension, 1.0
        if self._is_tall:
            probe = scaled.symmetrised(signs[: scaled.size].reshape(scaled.shape)).ravel()
            self._probe = probe * math.sqrt(scaled.dimension) / norm(probe)
        else:
            self._probe = scaled.symmetrised(scaled.adjoint(roots * signs[: scaled.m])).ravel()

    def _read(self, tensors: Array, y: Array) -> tuple[Array, Array]:
        scaled, count = self._scaled, len(tensors)
        residuals, gradients = scaled.gradients(
            list(tensors.reshape(count, *scaled.shape)),
            np.tile(y, (count, 1)),
            np.tile(self._roots**2, (count, 1)),
        )
        gradients = scaled.symmetrised(gradients.astype(FLOAT64, copy=False))
        return residuals * self._roots, gradients.reshape(count, -1)

    def _extend(self, directions: Array) -> None:
        for _ in range(2):
            directions = directions - directions @ self._basis.T @ self._basis
            directions = scipy.linalg.orth(directions.T).T
        images, backs = self._read(directions, np.zeros(self._scaled.m))
        self._basis = np.vstack([self._basis, directions])
        self._images, self._backs = (
            np.vstack([self._images, images]),
            np.vstack([self._backs, backs]),
        )

    def _solutions(self, sides: Array) -> Array:
        """Of the normal equations, in the basis."""
        gram = self._images @ self._images.T + self._weight * np.eye(len(self._basis))
        return np.asarray(np.linalg.solve(gram, self._basis @ sides.T).T)

    def _directions(self, sides: Array, energies: Array) -> Array:
        """For the equations that are not yet solved."""
        solutions, shape = self._solutions(sides), self._scaled.shape
        moves = solutions @ self._basis
        gradients = sides - solutions @ self._backs - self._weight * moves
        steps = np.stack(
            [self._precondition(g.reshape(shape), self._weight).ravel() for g in gradients]
        )
        least = np.abs(energies - np.vecdot(moves, sides))
        is_open = np.vecdot(steps, gradients) > _SOLVED * least
        return np.asarray(steps[is_open] / np.linalg.norm(steps[is_open], axis=1, keepdims=True))

    def _regression(self, residual: Array) -> RidgePath:
        left, values, rotation = np.linalg.svd(self._images.T, full_matrices=False)
        squares, basis, coefficients = values**2, self._basis, residual @ left
        probed, dimension = np.square(rotation @ (basis @ self._probe)), self._scaled.dimension

        def freedom(weight: float) -> float:
            trace = float(np.sum(probed / (squares + weight)))
            return dimension - weight * trace if self._is_tall else trace

        outside, shape = norm(residual - left @ coefficients) ** 2, self._scaled.shape
        return RidgePath(
            squares, coefficients, outside, freedom, lambda c: (c @ rotation @ basis).reshape(shape)
        )

    def regress(self, tensor: Array, tune: Tuner) -> tuple[RidgePath, float]:
        residual, back = self._read(tensor[None], self._y)
        sides, residual = np.stack([-back[0], self._probe]), -residual[0]
        energies = np.array([residual @ residual, 0 if self._is_tall else self._scaled.m])
        if len(self._basis) > _MOST_VECTORS:
            kept = scipy.linalg.orth(self._solutions(sides).T).T
            self._basis, self._images, self._backs = (
                kept @ each for each in (self._basis, self._images, self._backs)
            )
        for _ in range(_MOST_STEPS if len(self._basis) else _FIRST_STEPS):
            if not len(directions := self._directions(sides, energies)):
                break
            self._extend(directions)
        found = self._regression(residual)
        self._weight = tune(found)
        return found, self._weight
