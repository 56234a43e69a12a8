"""The paper's synthetic problems, from a seed."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from . import _checks
from ._checks import Array, Seed, Shape
from .algebra.product import tprod, ttranspose
from .operators.gaussian import correlate_rows, gaussian_rows

__all__ = ["Problem", "degrees_of_freedom", "error_floor", "low_rank_tensor", "make_problem"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A synthetic problem from `make_problem`, with ``y[i] = <A[i], X> + noise``.

    Attributes
    ----------
    A : ndarray of shape (m, n1, n2, n3, ...)
        The operator's rows.
    y : ndarray of shape (m,)
        The measurements.
    X : ndarray of shape (n1, n2, n3, ...)
        The true tensor.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((4, 3, 2), rank=1, m=20, rng=0)
    >>> np.allclose(np.tensordot(problem.A, problem.X, 3), problem.y)
    True
    """

    A: Array
    y: Array
    X: Array


def _checked(shape: Shape, rank: int, psd: bool) -> tuple[Shape, int]:
    shape = _checks.tensor_shape(shape)
    if psd:
        _checks.require_square("psd=True", shape)
    return shape, _checks.integer("rank", rank, 1, min(shape[:2]))


def degrees_of_freedom(shape: Shape, rank: int, *, psd: bool = False) -> int:
    """Count the unknowns in a tensor of low tubal rank, under the FFT.

    Parameters
    ----------
    shape : tuple of int
        The tensor's shape, ``(n1, n2, n3, ...)``.
    rank : int
        The tubal rank.
    psd : bool, default False
        Whether the tensor is T-PSD, which needs ``n1 == n2``.

    Returns
    -------
    int
        ``n3 * rank * (n1 + n2 - rank)``, or about half of that if `psd`.

    Examples
    --------
    >>> tfgd.datasets.degrees_of_freedom((30, 30, 5), rank=3)
    855
    """
    (n1, n2, *lengths), rank = _checked(shape, rank, psd)
    general = math.prod(lengths) * rank * (n1 + n2 - rank)
    return (general + math.prod(2 - n % 2 for n in lengths) * rank) // 2 if psd else general


def error_floor(shape: Shape, rank: int, m: int, noise: float, *, psd: bool = False) -> float:
    """Return the statistical limit of recovery from Gaussian measurements.

    Parameters
    ----------
    shape : tuple of int
        The tensor's shape, ``(n1, n2, n3, ...)``.
    rank : int
        The tubal rank.
    m : int
        The number of measurements, whose rows are from ``N(0, 1/m)``.
    noise : float
        The standard deviation of the noise.
    psd : bool, default False
        Whether the tensor is T-PSD, which needs ``n1 == n2``.

    Returns
    -------
    float
        The expected ``|estimate - X|`` of least squares at the true rank. With ``d`` degrees of
        freedom it is ``noise * sqrt(d / (1 - d/m))``, and infinite unless ``m > d``.

    Examples
    --------
    >>> round(tfgd.datasets.error_floor((30, 30, 5), rank=3, m=4000, noise=0.1), 2)
    3.3
    """
    dof = degrees_of_freedom(shape, rank, psd=psd)
    m, noise = _checks.integer("m", m, 1), _checks.number("noise", noise, allow_zero=True)
    return noise * math.sqrt(dof / (1 - dof / m)) if m > dof else math.inf


def _drawn(shape: Shape, rank: int, psd: bool, draw: Callable[[Shape], Array]) -> Array:
    n1, n2, *lengths = shape
    left = draw((n1, rank, *lengths))
    return tprod(left, ttranspose(left if psd else draw((n2, rank, *lengths))))


def low_rank_tensor(shape: Shape, rank: int, *, psd: bool = False, rng: Seed = None) -> Array:
    """Draw a tensor of low tubal rank, from factors with standard normal entries.

    Parameters
    ----------
    shape : tuple of int
        The tensor's shape, ``(n1, n2, n3, ...)``.
    rank : int
        The tubal rank.
    psd : bool, default False
        Whether the tensor is T-PSD, which needs ``n1 == n2``.
    rng : int or numpy.random.Generator, optional
        The source of the random draws.

    Returns
    -------
    ndarray of shape `shape`
        ``F * F^T`` if `psd`, and otherwise ``L * R^T``.

    Examples
    --------
    >>> X = tfgd.datasets.low_rank_tensor((5, 4, 3), rank=2, rng=0)
    >>> tfgd.tubal_rank(X)
    2
    """
    return _drawn(*_checked(shape, rank, psd), psd, _checks.generator(rng).standard_normal)


def _conditioned(X: Array, rank: int, condition: float) -> Array:
    """With the same singular vectors and norm, and values that fall geometrically."""
    axes, lengths = tuple(range(2, X.ndim)), X.shape[2:]
    slices = np.moveaxis(np.fft.fftn(X, axes=axes), (0, 1), (-2, -1))
    left, _, right = np.linalg.svd(slices, full_matrices=False)
    levels = np.arange(rank)
    if rank == 1:  # then the slices must differ, but not from their conjugates
        distances = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in lengths))
        levels = np.asarray(sum(distances))[..., None, None]
    values = condition ** -(levels / max(levels.max(), 1))
    slices = (left[..., :rank] * values) @ right[..., :rank, :]
    tensor: Array = np.fft.ifftn(np.moveaxis(slices, (-2, -1), (0, 1)), axes=axes)
    tensor = tensor if np.iscomplexobj(X) else tensor.real
    return np.ascontiguousarray(tensor * (np.linalg.norm(X) / np.linalg.norm(tensor)))


def _checked_condition(value: float, shape: Shape, rank: int) -> float:
    if isinstance(value, numbers.Real) and not value >= 1:
        raise ValueError(f"condition is {value}; expected a finite number of at least 1")
    condition = _checks.number("condition", value)
    if condition > 1 and rank * math.prod(shape[2:]) == 1:
        raise ValueError(
            f"condition is {value}, but a matrix of rank 1 has one singular value; expected 1"
        )
    return condition


def _checked_correlation(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"correlation is {value!r}; expected a number")
    if not abs(float(value)) < 1:
        raise ValueError(f"correlation is {value}; expected a number above -1 and below 1")
    return float(value)


def make_problem(
    shape: Shape,
    rank: int,
    m: int | None = None,
    *,
    psd: bool = False,
    noise: float = 0.0,
    condition: float | None = None,
    correlation: float = 0,
    dtype: DTypeLike = np.float64,
    rng: Seed = None,
) -> Problem:
    """Draw one of the paper's problems: a `low_rank_tensor` and Gaussian measurements of it.

    Parameters
    ----------
    shape : tuple of int
        The tensor's shape, ``(n1, n2, n3, ...)``.
    rank : int
        The tubal rank.
    m : int, optional
        The number of measurements, whose rows are from ``N(0, 1/m)``. The default is that of the
        paper's tables, ``10 * rank * n3 * (n1 + n2 - rank)``.
    psd : bool, default False
        Whether the tensor is T-PSD, which needs ``n1 == n2``.
    noise : float, default 0
        The standard deviation of the Gaussian noise.
    condition : float, optional
        The truth's `tfgd.condition_number`, at least 1. Each transformed slice then has the same
        singular values, which fall geometrically. At rank 1 they fall with the slice's frequency.
        The truth keeps the singular vectors and the norm that it has without this.
    correlation : float, default 0
        The correlation of neighbouring entries in a row of ``A``, above -1 and below 1. Along each
        axis a row is an AR(1) process: entries ``k`` apart have ``correlation**k``. Their variance
        stays ``1/m``, and the rows stay independent.
    dtype : dtype, default float64
        With a complex type, every draw is complex, and of the same variance.
    rng : int or numpy.random.Generator, optional
        The source of the random draws.

    Returns
    -------
    Problem
        The rows ``A``, the measurements ``y`` and the truth ``X``.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((4, 3, 2), rank=1, m=20, rng=0)
    >>> problem.A.shape, problem.y.shape
    ((20, 4, 3, 2), (20,))
    >>> problem = tfgd.datasets.make_problem((6, 5, 3), rank=2, condition=100, rng=0)
    >>> round(tfgd.condition_number(problem.X))
    100
    """
    shape, rank = _checked(shape, rank, psd)
    m = 10 * degrees_of_freedom(shape, rank) if m is None else _checks.integer("m", m, 1)
    noise = _checks.number("noise", noise, allow_zero=True)
    condition = None if condition is None else _checked_condition(condition, shape, rank)
    correlation = _checked_correlation(correlation)
    dtype, rng = _checks.float_dtype("dtype", dtype), _checks.generator(rng)

    def draw(size: Shape) -> Array:
        if dtype.kind != "c":
            return rng.standard_normal(size)
        return _checks.from_parts(rng.standard_normal((*size, 2))) / math.sqrt(2)

    X = _drawn(shape, rank, psd, draw)
    X = (X if condition is None else _conditioned(X, rank, condition)).astype(dtype)
    rows = gaussian_rows(m, X.size, dtype, rng)
    if correlation:
        correlate_rows(rows, shape, correlation)
    y = rows @ X.ravel() + noise * draw((m,))
    return Problem(rows.reshape(m, *shape), y.astype(dtype), X)
