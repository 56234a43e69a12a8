"""The kernels and Algorithm 1 in plain NumPy, written to be read.

Nothing here is shared with the fast path, which the tests compare against it. Inputs
are not checked. A is an (m, n1, n2, n3) array, and * below is the t-product.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

__all__ = [
    "adjoint",
    "block_noise",
    "fgd",
    "forward",
    "gradient",
    "group_noise",
    "match_patches",
    "preconditioned_step",
    "scaled_descent",
    "spectral_start",
    "tprod",
    "tprod_bcirc",
    "ttranspose",
]

_Array = NDArray[Any]
_Pair = tuple[_Array, _Array]


def _slices(X: _Array) -> _Array:
    return np.moveaxis(np.fft.rfft(X, axis=2), 2, 0)


def _tensor(slices: Any, n3: int) -> _Array:
    return np.fft.irfft(np.moveaxis(np.asarray(slices), 0, 2), n3, axis=2)


def _inverse(X: _Array) -> _Array:
    return _tensor(np.linalg.inv(_slices(X)), X.shape[2])


def tprod_bcirc(A: _Array, B: _Array) -> _Array:
    """The definition: fold(bcirc(A) unfold(B))."""
    n3 = A.shape[2]
    circulant = np.block([[A[:, :, (i - j) % n3] for j in range(n3)] for i in range(n3)])
    unfolded = np.vstack([B[:, :, k] for k in range(n3)])
    return np.stack(np.vsplit(circulant @ unfolded, n3), axis=2)


def tprod(A: _Array, B: _Array, transform: _Array | None = None) -> _Array:
    """One matrix product per slice, after the FFT or an orthogonal matrix along the tubes."""
    if transform is None:
        return _tensor(_slices(A) @ _slices(B), A.shape[2])
    product: _Array = np.einsum("ijk,jlk->ilk", A @ transform.T, B @ transform.T) @ transform
    return product


def ttranspose(X: _Array) -> _Array:
    n3 = X.shape[2]
    return np.stack([X[:, :, -k % n3].T for k in range(n3)], axis=2)


def forward(A: _Array, X: _Array) -> _Array:
    """M(X): the inner product of X with each A_i."""
    return np.tensordot(A, X, axes=3)


def adjoint(A: _Array, y: _Array) -> _Array:
    """M*(y): the sum of y_i A_i."""
    return np.tensordot(y, A, axes=1)


def gradient(A: _Array, X: _Array, y: _Array, psd: bool = False) -> _Pair:
    """M(X) - y and M*(M(X) - y); with psd, the symmetric part of the second."""
    residual = forward(A, X) - y
    G = adjoint(A, residual)
    return residual, (G + ttranspose(G)) / 2 if psd else G


def spectral_start(A: _Array, y: _Array, rank: int, psd: bool = True) -> _Pair:
    """Balanced (L, R) whose product is nearest to M*(y); with psd, (F, F)."""
    n3 = A.shape[3]
    lefts, rights = [], []
    for k, matrix in enumerate(_slices(adjoint(A, y))):
        if 2 * k % n3 == 0:  # frequency zero and Nyquist need real vectors
            matrix = matrix.real
        if psd:
            values, U = np.linalg.eigh((matrix + matrix.conj().T) / 2)
            values, U, V = values[::-1].clip(min=0), U[:, ::-1], U[:, ::-1]
        else:
            U, values, Vh = np.linalg.svd(matrix)
            V = Vh.conj().T
        lefts.append(U[:, :rank] * np.sqrt(values[:rank]))
        rights.append(V[:, :rank] * np.sqrt(values[:rank]))
    return _tensor(lefts, n3), _tensor(rights, n3)


def fgd(
    A: _Array,
    y: _Array,
    rank: int,
    step: float,
    n_iter: int,
    psd: bool = True,
    init: _Pair | None = None,
) -> _Array:
    """Algorithm 1. Without psd the loss gains |L^T * L - R^T * R|^2 / 8 to balance L and R."""
    L, R = init or spectral_start(A, y, rank, psd)
    for _ in range(n_iter):
        _, G = gradient(A, tprod(L, ttranspose(R)), y, psd)
        gap = tprod(ttranspose(L), L) - tprod(ttranspose(R), R)  # zero with psd
        L, R = (
            L - step * (tprod(G, R) + tprod(L, gap) / 2),
            R - step * (tprod(ttranspose(G), L) - tprod(R, gap) / 2),
        )
    return tprod(L, ttranspose(R))


def preconditioned_step(L: _Array, R: _Array, G: _Array, step: float, ridge: float = 0) -> _Pair:
    """The default solver's step before it has learnt any curvature.

    Without a ridge, it moves L * R^T along G's projection on the tangent space.
    """
    damping = np.zeros((L.shape[1], L.shape[1], L.shape[2]))
    damping[:, :, 0] = ridge * np.eye(L.shape[1])

    def moved(own: _Array, other: _Array, G: _Array) -> _Array:
        own_inverse = _inverse(tprod(ttranspose(own), own) + damping)
        other_inverse = _inverse(tprod(ttranspose(other), other) + damping)
        scaled = tprod(tprod(G, other) + ridge * own, other_inverse)
        shared = tprod(tprod(own, own_inverse), tprod(ttranspose(own), scaled))
        result: _Array = own - step * (scaled - shared / 2)
        return result

    return moved(L, R, G), moved(R, L, ttranspose(G))


def scaled_descent(A: _Array, y: _Array, rank: int, n_iter: int, psd: bool = False) -> _Array:
    """The core of method="auto" at a fixed rank, with a line search in place of L-BFGS."""
    unit = float(np.linalg.norm(A)) / np.sqrt(A[0].size)
    A, y = A / unit, y / unit
    L, R = spectral_start(A, y, rank, psd)
    for _ in range(n_iter):
        residual, G = gradient(A, tprod(L, ttranspose(R)), y, psd)
        for step in 0.7 ** np.arange(1, 30):
            left, right = preconditioned_step(L, R, G, step)
            after = forward(A, tprod(left, ttranspose(right))) - y
            if after @ after < residual @ residual:
                L, R = left, right
                break
    return tprod(L, ttranspose(R))


def _patch_entries(shape: Sequence[int], patch: Sequence[int]) -> _Array:
    return np.asarray(np.ravel_multi_index(tuple(np.indices(patch).reshape(3, -1)), shape))


def _in_parts(array: _Array) -> list[_Array]:
    return np.array_split(array, len(array) // 200 + 1)


def match_patches(
    field: _Array, patch: Sequence[int], window: Sequence[int], references: _Array, members: int
) -> _Array:
    """For each flat corner: itself, then the corners of the nearest patches in a window.

    The window slides to stay inside. If it holds too few, the reference fills the group.
    """
    patches = sliding_window_view(field, tuple(patch))
    room = np.array(patches.shape[:3])
    sides = np.minimum(window, room)
    shifts, groups = np.indices(tuple(sides)).reshape(3, -1).T, []
    for part in _in_parts(references):
        own = np.stack(np.unravel_index(part, field.shape), axis=1)
        corners = (own - sides // 2).clip(0, room - sides)[:, None] + shifts
        differences = patches[*corners.T] - patches[*own.T]
        distances = np.einsum("crijk,crijk->rc", differences, differences)
        candidates = np.ravel_multi_index(tuple(corners.T), field.shape).T
        distances[candidates == part[:, None]] = -1
        nearest = np.take_along_axis(candidates, np.argsort(distances)[:, :members], axis=1)
        groups.append(np.hstack([nearest, *[part[:, None]] * (members - nearest.shape[1])]))
    return np.concatenate(groups)


def group_noise(field: _Array, patch: Sequence[int], groups: _Array, edge: float) -> _Pair:
    """The weighted sum of the patches' noise, and the sum of their weights at their corners.

    With a group's centred patches as the rows of Y, the noise is (I + Y Y^T / edge)^-2 Y.
    """
    inside, members = _patch_entries(field.shape, patch), groups.shape[1]
    total, corners = np.zeros((2, field.size))
    for part in _in_parts(groups):
        places = part[..., None] + inside
        Y = field.take(places)
        Y -= Y.mean(axis=1, keepdims=True)
        edges = edge + 1e-6 * (Y * Y).sum(axis=(1, 2), keepdims=True)  # above float32's rounding
        inverse = np.linalg.inv(np.eye(members, dtype=Y.dtype) + Y @ Y.mT / edges)
        removed = inverse @ inverse
        weights = 1 / (1 + members - np.trace(removed, axis1=1, axis2=2))
        np.add.at(
            total, places.ravel(), np.ravel(weights[:, None, None] * removed @ Y).astype(float)
        )
        np.add.at(corners, part.ravel(), weights.repeat(members).astype(float))
    return total.reshape(field.shape), corners.reshape(field.shape)


def block_noise(field: _Array, bases: Sequence[_Array], strips: _Array, bar: float) -> _Array:
    """The summed noise of the blocks at every place along each strip of the last axis.

    Of a coefficient c in the bases, but for the mean, the noise is c / (1 + (c^2 / bar)^2).
    """
    block = [len(basis) for basis in bases]
    corners = np.add.outer(strips, np.arange(field.shape[2] - block[2] + 1)).ravel()
    places = corners[:, None] + _patch_entries(field.shape, block)
    transform = np.kron(np.kron(bases[0], bases[1]), bases[2])
    coefficients = field.take(places) @ transform.T
    coefficients[:, 0] = 0
    noise = coefficients / (1 + (coefficients**2 / bar) ** 2) @ transform
    return np.bincount(places.ravel(), noise.ravel(), field.size).reshape(field.shape)
