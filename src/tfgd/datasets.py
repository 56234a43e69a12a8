"""The paper's synthetic problems, from a seed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from . import _checks
from ._checks import Array, Seed, Shape
from .algebra.product import tprod, ttranspose
from .operators.gaussian import gaussian_rows

__all__ = ["Problem", "degrees_of_freedom", "error_floor", "low_rank_tensor", "make_problem"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Measurements y = <A_i, X> + noise, with A of shape (m, n1, n2, n3)."""

    A: Array
    y: Array
    X: Array


def _checked(shape: Shape, rank: int, psd: bool) -> tuple[Shape, int]:
    shape = _checks.tensor_shape(shape)
    if psd:
        _checks.require_square("psd=True", shape)
    return shape, _checks.integer("rank", rank, 1, min(shape[:2]))


def degrees_of_freedom(shape: Shape, rank: int, *, psd: bool = False) -> int:
    """The dimension of the tensors of this tubal rank, under the FFT."""
    (n1, n2, *lengths), rank = _checked(shape, rank, psd)
    general = math.prod(lengths) * rank * (n1 + n2 - rank)
    return (general + math.prod(2 - n % 2 for n in lengths) * rank) // 2 if psd else general


def error_floor(shape: Shape, rank: int, m: int, noise: float, *, psd: bool = False) -> float:
    """About the least |estimate - X| that m measurements from N(0, 1/m) allow."""
    freedom = degrees_of_freedom(shape, rank, psd=psd)
    m, noise = _checks.integer("m", m, 1), _checks.number("noise", noise, allow_zero=True)
    return noise * math.sqrt(freedom / (1 - freedom / m)) if m > freedom else math.inf


def _drawn(shape: Shape, rank: int, psd: bool, draw: Callable[[Shape], Array]) -> Array:
    n1, n2, *lengths = shape
    left = draw((n1, rank, *lengths))
    return tprod(left, ttranspose(left if psd else draw((n2, rank, *lengths))))


def low_rank_tensor(shape: Shape, rank: int, *, psd: bool = False, rng: Seed = None) -> Array:
    """F * F^T with psd, else L * R^T, from factors with standard normal entries."""
    return _drawn(*_checked(shape, rank, psd), psd, _checks.generator(rng).standard_normal)


def make_problem(
    shape: Shape,
    rank: int,
    m: int | None = None,
    *,
    psd: bool = False,
    noise: float = 0.0,
    dtype: DTypeLike = np.float64,
    rng: Seed = None,
) -> Problem:
    """A low_rank_tensor, A from N(0, 1/m) and noise from N(0, noise^2).

    m defaults to that of the paper's tables, 10 * rank * n3 * (n1 + n2 - rank). With a
    complex dtype, every draw is complex, of the same variance.
    """
    shape, rank = _checked(shape, rank, psd)
    m = 10 * degrees_of_freedom(shape, rank) if m is None else _checks.integer("m", m, 1)
    noise = _checks.number("noise", noise, allow_zero=True)
    dtype, rng = _checks.float_dtype("dtype", dtype), _checks.generator(rng)

    def draw(size: Shape) -> Array:
        if dtype.kind != "c":
            return rng.standard_normal(size)
        return _checks.from_parts(rng.standard_normal((*size, 2))) / math.sqrt(2)

    X = _drawn(shape, rank, psd, draw).astype(dtype)
    rows = gaussian_rows(m, X.size, dtype, rng)
    y = rows @ X.ravel() + noise * draw((m,))
    return Problem(rows.reshape(m, *shape), y.astype(dtype), X)
