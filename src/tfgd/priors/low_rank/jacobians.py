"""The measurements as linear functions of a small move of the factors.

A point is the two factors' tensors, one above the other; or the one factor of a T-PSD tensor.
"""

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from ..._checks import FLOAT64, Array
from ...algebra.entries import entry_indices, moved_positions
from ...algebra.factors import Factors
from ...host.memory import fits_in_memory
from ...problem.problem import Problem

_MOST_WORK = 1e10  # multiply-adds of a step: a few tenths of a second
_CG_STEPS, _CG_GAIN = 20, 1e-3  # 40 steps solved no more
_SPARSE_COST = 10  # of a multiply-add in a sparse product, over one in BLAS


class Jacobian(ABC):
    work: float  # multiply-adds of a step

    def __init__(self, problem: Problem, rank: int) -> None:
        self.problem, self.rank, self.tubes = problem, rank, problem.scaled.tubes(FLOAT64)
        n1, n2, n3 = problem.scaled.shape
        self.shape = (n1 if problem.options.psd else n1 + n2, rank, n3)
        self._roots = np.sqrt(
            np.ones(len(problem.y)) if problem.weights is None else problem.weights
        )
        self._y = self._roots * problem.y

    def factors(self, point: Array) -> Factors:
        n1, tubes = self.problem.scaled.shape[0], self.tubes
        left = tubes.forward(point[:n1])
        right = left if self.problem.options.psd else tubes.forward(point[n1:])
        return Factors(tubes, left, right, np.full(tubes.n_slices, self.rank))

    @abstractmethod
    def move_to(self, point: Array) -> Array:
        """Returns y minus the point's measurements, weighted."""

    @abstractmethod
    def step(self, residual: Array, ridge_gradient: Array, damping: float) -> Array:
        """The x with (J^T J + damping) x = J^T residual - ridge_gradient."""

    def determines(self, point: Array, unknowns: int) -> bool:
        """Whether the measurements fix a tensor with so many degrees of freedom."""
        return unknowns < len(self._y)


class RowJacobian(Jacobian):
    """For any operator whose rows fit in memory. A step is exact."""

    def __init__(self, problem: Problem, rank: int) -> None:
        super().__init__(problem, rank)
        scaled = problem.scaled
        self.work = self.work_of(problem, rank)
        rows = scaled.rows() * self._roots[:, None, None, None]
        flipped = scaled.tubing.transposed(rows)
        sides = [rows + flipped] if problem.options.psd else [rows, flipped]
        self._spectra = [self.tubes.forward(side.reshape(-1, *side.shape[2:])) for side in sides]

    @staticmethod
    def work_of(problem: Problem, rank: int) -> float:
        (n1, n2, n3), m = problem.scaled.shape, problem.scaled.m
        unknowns = (n1 if problem.options.psd else n1 + n2) * rank * n3
        return m * (unknowns**2 / 2 + 4 * rank * problem.scaled.size) + unknowns**3 / 6

    def move_to(self, point: Array) -> Array:
        factors, tubes = self.factors(point), self.tubes
        self.problem.scaled.reads.add()
        sides = zip(self._spectra, (factors.right, factors.left), strict=False)
        parts = [tubes.inverse(tubes.multiply(rows, factor)) for rows, factor in sides]
        self._matrix = np.hstack([part.reshape(len(self._y), -1) for part in parts])
        return np.asarray(self._y - self._matrix @ point.ravel() / 2)  # they are quadratic in it

    def step(self, residual: Array, ridge_gradient: Array, damping: float) -> Array:
        normal = self._matrix.T @ self._matrix
        normal.flat[:: len(normal) + 1] += damping + 1e-15 * normal.trace()  # above its rounding
        root = scipy.linalg.cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)
        rhs = residual @ self._matrix - ridge_gradient.ravel()
        return np.reshape(scipy.linalg.cho_solve(root, rhs, check_finite=False), self.shape)

    def determines(self, point: Array, unknowns: int) -> bool:
        self.move_to(point)
        scaled, values = self.problem.scaled, scipy.linalg.svdvals(self._matrix)
        rounding = max(1e-9, 30 * float(np.finfo(scaled.dtype).eps)) * values[0]
        return unknowns < scaled.probes.n_distinct and bool(values[unknowns - 1] > rounding)


class EntryJacobian(Jacobian):
    """An entry depends on one row of each factor.

    A step is by conjugate gradients, preconditioned by each row's own block of J^T J. That is what
    lets a row with barely enough entries keep up with the others.
    """

    def __init__(self, problem: Problem, rank: int) -> None:
        super().__init__(problem, rank)
        (n1, _, n3), tubing = problem.scaled.shape, problem.options.tubing
        shape, positions, m = problem.shape, problem.positions, problem.scaled.m
        assert positions is not None
        i, j = (entry_indices(shape, positions, tubing, side).astype(np.intp) for side in (0, 1))
        self._places = i, j, moved_positions(shape, positions, tubing.order[2:])
        self._lines = np.column_stack([i, n1 + j]).ravel()
        self._order = np.argsort(self._lines, kind="stable")
        self._starts = self._lines[self._order].searchsorted(np.arange(self.shape[0] + 1))
        self._units = self.tubes.forward(np.eye(rank * n3).reshape(-1, rank, n3))
        self._scales, self.work = self._roots / problem.scaled.gain, self.work_of(problem, rank)
        self._pairs = 2 * np.arange(m + 1)

    @staticmethod
    def work_of(problem: Problem, rank: int) -> float:
        width = rank * problem.scaled.shape[2]
        return 2 * problem.scaled.m * width * (width + 2 * _CG_STEPS * _SPARSE_COST)

    def move_to(self, point: Array) -> Array:
        factors, (i, j, k), expand = self.factors(point), self._places, self.tubes.expand
        self.problem.scaled.reads.add()
        by_left = expand(self._units, factors.right).transpose(1, 2, 0)[j, k]
        by_right = expand(factors.left, self._units).transpose(0, 2, 1)[i, k]
        blocks = np.stack([by_left, by_right], axis=1) * self._scales[:, None, None]
        blocks, sizes = blocks.reshape(2 * len(i), 1, -1), (len(i), point.size)
        self._matrix = scipy.sparse.bsr_array((blocks, self._lines, self._pairs), sizes)
        self._by_line = blocks[self._order, 0]
        self._transposed = scipy.sparse.bsr_array(
            (self._by_line[:, :, None], self._order // 2, self._starts), sizes[::-1]
        )
        return np.asarray(self._y - self._matrix @ point.ravel() / 2)

    def step(self, residual: Array, ridge_gradient: Array, damping: float) -> Array:
        lines = (self._by_line[start:stop] for start, stop in pairwise(self._starts.tolist()))
        grams = np.array([line.T.dot(line) for line in lines])
        shifts = damping + 1e-14 * grams.trace(axis1=1, axis2=2)  # above their rounding
        inverses = np.linalg.inv(grams + shifts[:, None, None] * np.eye(grams.shape[1]))

        def normal(x: Array) -> Array:
            self.problem.scaled.reads.add()
            return np.asarray(self._transposed @ (self._matrix @ x) + damping * x)

        def preconditioned(x: Array) -> Array:
            return np.ravel(np.einsum("lij,lj->li", inverses, x.reshape(len(inverses), -1)))

        A, M = (
            LinearOperator((ridge_gradient.size,) * 2, f, dtype=FLOAT64)
            for f in (normal, preconditioned)
        )
        rhs = self._transposed @ residual - ridge_gradient.ravel()
        return np.reshape(cg(A, rhs, rtol=_CG_GAIN, maxiter=_CG_STEPS, M=M)[0], self.shape)


def jacobian_of(problem: Problem, rank: int) -> Jacobian | None:
    """None where it would cost too much."""
    scaled, is_sparse = problem.scaled, problem.positions is not None and not problem.options.psd
    kind = EntryJacobian if is_sparse else RowJacobian
    numbers = scaled.m * (10 * rank * scaled.shape[2] if is_sparse else 6 * scaled.size)
    if kind.work_of(problem, rank) > _MOST_WORK or not fits_in_memory(8 * numbers):
        return None
    return kind(problem, rank)
