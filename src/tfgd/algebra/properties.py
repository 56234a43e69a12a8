"""Norms, ranks and predicates."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..tubes.tubing import Axis
from .arguments import Transformed, folded, transformed
from .slices import adjoint, descending_eigh


def slice_ranks(x: Transformed, tol: float | None) -> Array:
    values = x.singular_values()
    ranks: Array = (values > x.tolerance(tol) * values.max()).sum(axis=1)
    return ranks


def loose_tolerance(x: Transformed, tol: float | None) -> float:
    return math.sqrt(np.finfo(x.tubes.dtype).eps) if tol is None else x.tolerance(tol)


def asymmetry(x: Transformed) -> float:
    """The largest entry of the slices minus their adjoints, relative to the largest."""
    gap = max(np.abs(matrix - adjoint(matrix)).max() for matrix in x.tubes.slices(x.spectrum))
    return float(gap / np.abs(x.spectrum).max()) if gap else 0.0


def lowest_eigenvalue(x: Transformed) -> float:
    """Relative to the largest in size."""
    values = np.array([row for _, row in x.tubes.decompose(descending_eigh, x.spectrum)])
    return float(values.min() / np.abs(values).max()) if values.any() else 0.0


def singular_values(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> Array:
    """The singular values of each transformed slice, of shape (n3, min(n1, n2)).

    With more tube axes, the slices are in C order.
    """
    with transformed(X, transform, axis) as x:
        values: Array = x.singular_values()[x.tubes.slice_of_frequency]
        return values


def tubal_rank(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> int:
    """The most singular values in any slice that exceed tol times the spectral norm."""
    with transformed(X, transform, axis) as x:
        return int(slice_ranks(x, tol).max())


def spectral_norm(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> float:
    """The largest singular value of any transformed slice: the 2-norm of bcirc(X)."""
    return float(singular_values(X, transform=transform, axis=axis).max())


def nuclear_norm(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> float:
    """The nuclear norm of bcirc(X) over n3; for an orthogonal transform, the slices' sum."""
    with transformed(X, transform, axis) as x:
        return float(x.tubes.weights @ x.singular_values().sum(axis=1))


def condition_number(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> float:
    """The largest singular value over the smallest that is not zero; inf if all are."""
    with transformed(X, transform, axis) as x:
        values = x.singular_values()
        kept = values[values > x.tolerance(tol) * values.max()]
        return float(kept.max() / kept.min()) if kept.size else math.inf


def is_symmetric(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> bool:
    """Whether X equals ttranspose(X), to a relative tol (default: the root of epsilon)."""
    with transformed(X, transform, axis) as x:
        return x.shape[0] == x.shape[1] and asymmetry(x) <= loose_tolerance(x, tol)


def is_psd(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> bool:
    """Whether X is symmetric with no negative T-eigenvalue, to a relative tol."""
    with transformed(X, transform, axis) as x:
        tol = loose_tolerance(x, tol)
        return x.shape[0] == x.shape[1] and asymmetry(x) <= tol and lowest_eigenvalue(x) >= -tol


def is_orthogonal(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> bool:
    """Whether X^T * X and X * X^T are both the identity, to within tol."""
    with transformed(X, transform, axis) as x:
        tol = loose_tolerance(x, tol)
        return x.shape[0] == x.shape[1] and bool(np.abs(x.singular_values() - 1).max() <= tol)


def is_f_diagonal(X: ArrayLike, tol: float | None = None, *, axis: Axis = 2) -> bool:
    """Whether every frontal slice is diagonal, to a relative tol."""
    sizes = np.abs(folded(X, "fft", axis)[1]).max(axis=2)
    if tol is None:
        tol = math.sqrt(np.finfo(sizes.dtype).eps)
    limit = _checks.number("tol", tol, allow_zero=True) * sizes.max()
    np.fill_diagonal(sizes, 0)
    return bool(sizes.max() <= limit)
