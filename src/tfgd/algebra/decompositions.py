"""Decompositions under the t-product."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..host.memory import require_memory
from ..tubes.tubing import Axis
from .arguments import Transformed, transformed
from .properties import asymmetry, loose_tolerance, lowest_eigenvalue, slice_ranks
from .slices import adjoint, balanced_factors, components, descending_eigh


def _diagonal(values: Array, rows: int, columns: int) -> Array:
    matrix = np.zeros((rows, columns), values.dtype)
    np.fill_diagonal(matrix, values)
    return matrix


def _require_symmetric(x: Transformed, function: str) -> None:
    _checks.require_square(f"{function}(X)", x.shape)
    if (defect := asymmetry(x)) > loose_tolerance(x, None):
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

        def factor(matrix: Array) -> tuple[Array, Array]:
            return np.linalg.qr(matrix, mode="complete" if full_matrices else "reduced")

        q, r = zip(*x.tubes.decompose(factor, x.spectrum), strict=True)
        return x.tensor(q), x.tensor(r)


def tsvd(
    X: ArrayLike,
    rank: int | None = None,
    *,
    full_matrices: bool = True,
    transform: str | ArrayLike = "fft",
    axis: Axis = 2,
) -> tuple[Array, Array, Array]:
    """X = U * S * V^T, with U (n1, n1, n3) and V (n2, n2, n3) orthogonal, S f-diagonal.

    With full_matrices=False, U and V have min(n1, n2) columns. With a rank they have
    that many, and the product is the nearest tensor of that tubal rank.

    >>> [part.shape for part in tsvd(np.ones((4, 3, 2)), rank=1)]
    [(4, 1, 2), (1, 1, 2), (3, 1, 2)]
    """
    with transformed(X, transform, axis) as x:
        if rank is not None:
            rank = _checks.integer("rank", rank, 1, min(x.shape[:2]))
        elif full_matrices:
            _require_room_for_squares(x, x.shape[:2])

        def factor(matrix: Array) -> tuple[Array, Array, Array]:
            u, values, vh = np.linalg.svd(matrix, full_matrices=full_matrices and rank is None)
            u, v = u[:, :rank], adjoint(vh[:rank])
            return u, _diagonal(values[:rank], u.shape[1], v.shape[1]), v

        u, s, v = zip(*x.tubes.decompose(factor, x.spectrum), strict=True)
        return x.tensor(u), x.tensor(s), x.tensor(v)


def teigh(
    X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> tuple[Array, Array]:
    """A symmetric X = U * S * U^T. Returns (U, S), both (n, n, n3).

    The transformed slices of S are diagonal and hold the T-eigenvalues, largest first.
    """
    with transformed(X, transform, axis) as x:
        _require_symmetric(x, "teigh")
        vectors, values = zip(*x.tubes.decompose(descending_eigh, x.spectrum), strict=True)
        return x.tensor(vectors), x.tensor([np.diag(row) for row in values])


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
            width = _checks.integer("rank", rank, 1, x.shape[0])
        elif (lowest := lowest_eigenvalue(x)) < -loose_tolerance(x, None):
            raise ValueError(
                f"X has a T-eigenvalue of {lowest:.2g} times its largest; expected a T-PSD "
                "tensor, or a rank to get the nearest one"
            )
        else:
            width = max(1, int(slice_ranks(x, None).max()))
        factor, _, _ = balanced_factors(x.tubes, x.spectrum, True, lambda v: v[:width], width)
        return x.tubes.tubing.outward(x.tubes.inverse(factor))


def column_space(
    X: ArrayLike, tol: float | None = None, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> Array:
    """An orthonormal basis (n1, r, n3) of X's column space, where r is the tubal rank."""
    with transformed(X, transform, axis) as x:
        rank = int(slice_ranks(x, tol).max())
        parts = x.tubes.decompose(components, x.spectrum)
        basis = x.tubes.from_slices([left[:, :rank] for left, _, _ in parts], rank)
        return x.tubes.tubing.outward(x.tubes.inverse(basis))


def prox_tnn(
    X: ArrayLike, tau: float, *, transform: str | ArrayLike = "fft", axis: Axis = 2
) -> Array:
    """The Z that minimises tau * nuclear_norm(Z) + |Z - X|^2 / 2."""
    tau = _checks.number("tau", tau, allow_zero=True)
    with transformed(X, transform, axis) as x:
        left, right, _ = balanced_factors(x.tubes, x.spectrum, False, lambda v: v - tau)
        return x.tubes.tubing.outward(x.tubes.expand(left, right))
