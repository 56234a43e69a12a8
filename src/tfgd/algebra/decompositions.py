"""Decompositions under the t-product."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..host.memory import require_memory
from ..tubes.tubing import Axis
from . import slicewise
from .arguments import Transformed, transformed
from .properties import asymmetry, loose_tolerance, lowest, rank_of
from .randomized import randomized_svd


def _require_symmetric(x: Transformed, function: str) -> None:
    _checks.require_square(f"{function}(X)", x.shape)
    if (defect := asymmetry(x)) > loose_tolerance(x.tubes.dtype):
        raise ValueError(
            f"X differs from its transpose by {defect:.2g} of its size; "
            f"{function} expected a symmetric tensor"
        )


def _require_room_for_squares(x: Transformed, sides: tuple[int, ...]) -> None:
    # Each is held as slices, as a spectrum and as a tensor.
    nbytes = 3 * sum(n * n for n in sides) * x.shape[2] * x.spectrum.itemsize
    require_memory(nbytes, "a decomposition with square factors", "pass full_matrices=False")


def tqr(
    X: ArrayLike, *, full_matrices: bool = True, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> tuple[Array, Array]:
    """X = Q * R, with Q (n1, n1, n3) orthogonal and R (n1, n2, n3) upper triangular.

    With full_matrices=False, Q has only min(n1, n2) columns.
    """
    with transformed(X, transform, axis) as x:
        if full_matrices:
            _require_room_for_squares(x, x.shape[:1])
        q, r = slicewise.qr(x.tubes, x.spectrum, full=bool(full_matrices))
        return x.tensor(q), x.tensor(r)


def tsvd(
    X: ArrayLike,
    rank: int | None = None,
    *,
    full_matrices: bool = True,
    method: str = "exact",
    transform: str | ArrayLike = "fft",
    axis: Axis = 2,
) -> tuple[Array, Array, Array]:
    """X = U * S * V^T, with U (n1, n1, n3) and V (n2, n2, n3) orthogonal, S f-diagonal.

    With full_matrices=False, U and V have min(n1, n2) columns. With a rank they have
    that many, and the product is the nearest tensor of that tubal rank.

    method="randomized" needs a rank, and is much faster where that is small. Its product is
    near the nearest, and the nearer the faster the singular values fall. Its seed is fixed.

    >>> [part.shape for part in tsvd(np.ones((4, 3, 2)), rank=1)]
    [(4, 1, 2), (1, 1, 2), (3, 1, 2)]
    >>> U, S, V = tsvd(np.ones((100, 100, 1)), 1, method="randomized")
    >>> S.round(9)
    array([[[100.]]])
    """
    is_exact = _checks.choice("method", method, ("exact", "randomized")) == "exact"
    if rank is None and not is_exact:
        raise ValueError("rank is None; expected the rank to keep, for method='randomized'")
    with transformed(X, transform, axis) as x:
        widths = (min(x.shape[:2]),) * 2
        if rank is not None:
            widths = (_checks.integer("rank", rank, 1, widths[0]),) * 2
        elif full_matrices:
            _require_room_for_squares(x, widths := x.shape[:2])
        if is_exact:
            u, values, v = slicewise.svd(x.tubes, x.spectrum, *widths)
        else:
            unit = x.normalise()
            u, values, v = randomized_svd(x.tubes, x.spectrum, widths[0])
            values *= unit
        return x.tensor(u), x.diagonal(values[:, : min(widths)], *widths), x.tensor(v)


def teigh(
    X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> tuple[Array, Array]:
    """A symmetric X = U * S * U^T. Returns (U, S), both (n, n, n3).

    The transformed slices of S are diagonal and hold the T-eigenvalues, largest first.
    """
    with transformed(X, transform, axis) as x:
        _require_symmetric(x, "teigh")
        vectors, values = slicewise.eigh(x.tubes, x.spectrum)
        return x.tensor(vectors), x.diagonal(values, *x.shape[:2])


def psd_factor(
    X: ArrayLike, rank: int | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> Array:
    """F (n, rank, n3) with F * F^T = X, for a T-PSD X. The rank defaults to X's own.

    With a rank, X need only be symmetric, and F * F^T is the nearest T-PSD tensor of
    that tubal rank.
    """
    with transformed(X, transform, axis) as x:
        _require_symmetric(x, "psd_factor")
        if rank is not None:
            rank = _checks.integer("rank", rank, 1, x.shape[0])
        vectors, values = slicewise.eigh(x.tubes, x.spectrum)
        if rank is None and lowest(values) < -loose_tolerance(x.tubes.dtype):
            raise ValueError(
                f"X has a T-eigenvalue of {lowest(values):.2g} times its largest; expected a "
                "T-PSD tensor, or a rank to get the nearest one"
            )
        width = rank or max(1, rank_of(values, x.tolerance(None)))
        roots = np.sqrt(np.maximum(values[:, :width], 0))
        return x.tensor(slicewise.leading(x.tubes, vectors, width, roots))


def column_space(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> Array:
    """An orthonormal basis (n1, r, n3) of X's column space, where r is the tubal rank."""
    with transformed(X, transform, axis) as x:
        tol, side = x.tolerance(tol), min(x.shape[:2])
        basis, values, _ = slicewise.svd(x.tubes, x.spectrum, side, side)
        return x.tensor(slicewise.leading(x.tubes, basis, rank_of(values, tol)))


def prox_tnn(
    X: ArrayLike, tau: float, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> Array:
    """The Z that minimises tau * nuclear_norm(Z) + |Z - X|^2 / 2."""
    tau = _checks.number("tau", tau, allow_zero=True)
    with transformed(X, transform, axis) as x:
        side = min(x.shape[:2])
        u, values, v = slicewise.svd(x.tubes, x.spectrum, side, side)
        values = np.maximum(values - min(tau, float(values.max())), 0)
        width = max(1, rank_of(values, 0))
        left = slicewise.leading(x.tubes, u, width, values[:, :width])
        return x.tubes.tubing.outward(x.tubes.expand(left, slicewise.leading(x.tubes, v, width)))
