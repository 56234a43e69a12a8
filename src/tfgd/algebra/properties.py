"""Norms, ranks and predicates."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import Array
from ..tubes.tubing import Axis, Tubing
from . import slicewise
from .arguments import (
    EPSILON,
    Transformed,
    adjoint_entries,
    entries,
    require_finite,
    transformed,
    unscanned,
)


def rank_of(values: Array, tol: float) -> int:
    """The most values in any slice that exceed tol times the largest of all."""
    return int(np.count_nonzero(values.max(axis=0) > tol * values.max()))


def loose_tolerance(dtype: np.dtype[Any], tol: float | None = None) -> float:
    return math.sqrt(EPSILON[dtype]) if tol is None else _checks.number("tol", tol, allow_zero=True)


def asymmetry(x: Transformed) -> float:
    """The largest entry of the slices minus their adjoints, relative to the largest."""
    peak = float(max(x.spectrum.max(), -x.spectrum.min(), np.finfo(x.tubes.dtype).tiny))
    return _core.asymmetry(x.tubes.kernel, x.spectrum, peak)


def lowest(eigenvalues: Array) -> float:
    """Relative to the largest in size."""
    least, most = float(eigenvalues.min()), float(eigenvalues.max())
    return least / max(most, -least) if least else 0.0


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
        return rank_of(x.singular_values(), x.tolerance(tol))


def spectral_norm(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> float:
    """The largest singular value of any transformed slice: the 2-norm of bcirc(X)."""
    with transformed(X, transform, axis) as x:
        return x.normalise() * slicewise.largest_singular_value(x.tubes, x.spectrum)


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
    tubing, array, tensor = entries(X, transform, axis)
    gaps, (n1, n2, n3) = adjoint_entries(tubing, array, tensor), tensor.shape
    dtype = _checks.compute_dtype(tensor.dtype)
    tol = loose_tolerance(dtype, tol)
    if n1 != n2:
        return False
    # Mostly the transform can be spared. It keeps ratios of norms, which bound those of peaks.
    if 1e-30 < (energy := _core.sum_of_squares(tensor.view(dtype))) < 1e60:
        gaps -= tensor
        ratio = math.sqrt(_core.sum_of_squares(gaps.view(dtype)) / energy)
        if not tol / (margin := 2 * n1 * math.sqrt(n3)) < ratio <= tol * margin:
            return ratio <= tol
    with transformed(array, transform, axis) as x:
        return asymmetry(x) <= tol


def is_psd(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> bool:
    """Whether X is symmetric with no negative T-eigenvalue, to a relative tol."""
    with transformed(X, transform, axis) as x:
        tol = loose_tolerance(x.tubes.dtype, tol)
        if x.shape[0] != x.shape[1] or asymmetry(x) > tol:
            return False
        return lowest(slicewise.eigh(x.tubes, x.spectrum, vectors=False)[1]) >= -tol


def is_orthogonal(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> bool:
    """Whether X^T * X and X * X^T are both the identity, to within tol."""
    with transformed(X, transform, axis) as x:
        tol = loose_tolerance(x.tubes.dtype, tol)
        n, columns, _ = x.shape
        if n != columns:
            return False
        # A slice's |s**2 - 1| is at most this norm, and for some s at least it over sqrt(n).
        gram = x.tubes.multiply(x.spectrum, x.spectrum, adjoint_a=True)
        defect = _core.distance_from_identity(x.tubes.kernel, gram)
        if defect > math.sqrt(n) * (tol * (2 + tol) + x.tolerance(None)):
            return False
        return defect <= tol or bool(np.abs(x.singular_values() - 1).max() <= tol)


def is_f_diagonal(X: ArrayLike, tol: float | None = None, *, axis: Axis = 2) -> bool:
    """Whether every frontal slice is diagonal, to a relative tol."""
    array = unscanned("X", X)
    tubing = Tubing.of(array.shape, axis=axis, is_complex=array.dtype.kind == "c")
    tensor = tubing.inward(array, _checks.compute_dtype(array.dtype))
    n1, n2, n3 = tensor.shape
    sizes = np.abs(tensor).reshape(-1, n3)
    diagonal = sizes[:: n2 + 1][: min(n1, n2)]
    on = float(diagonal.max())
    diagonal[...] = 0
    off = float(sizes.max())
    if not math.isfinite(on + off):
        require_finite("X", array, tensor)
    return off <= loose_tolerance(tensor.dtype, tol) * max(on, off)
