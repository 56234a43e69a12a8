"""The kernels and Algorithm 1 in plain NumPy, written to be read.

Only the settings are shared with the fast path, which the tests compare against it. Inputs
are not checked. A is an (m, n1, n2, n3) array, and * below is the t-product. The product,
the transpose and the operator also take complex tensors, and any order.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .priors.low_rank.rules import RULES, Rules

__all__ = [
    "adjoint",
    "block_noise",
    "fgd",
    "forward",
    "gradient",
    "group_noise",
    "iteration",
    "match_patches",
    "preconditioned_step",
    "scaled_descent",
    "scaled_gd",
    "shrink",
    "solve",
    "spectral_start",
    "tprod",
    "tprod_bcirc",
    "ttranspose",
    "whiten",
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
    """Compute the t-product by its definition, ``fold(bcirc(A) unfold(B))``.

    Parameters
    ----------
    A : ndarray of shape (n1, n2, n3)
        The left tensor.
    B : ndarray of shape (n2, q, n3)
        The right tensor.

    Returns
    -------
    ndarray of shape (n1, q, n3)
        The product.

    Examples
    --------
    >>> tfgd.reference.tprod_bcirc(np.array([[[1, 2]]]), np.array([[[3, 4]]]))
    array([[[11, 10]]])
    """
    n3 = A.shape[2]
    circulant = np.block([[A[:, :, (i - j) % n3] for j in range(n3)] for i in range(n3)])
    unfolded = np.vstack([B[:, :, k] for k in range(n3)])
    return np.stack(np.vsplit(circulant @ unfolded, n3), axis=2)


def tprod(A: _Array, B: _Array, transform: _Array | None = None) -> _Array:
    """Compute the t-product as one matrix product for each transformed slice.

    Parameters
    ----------
    A : ndarray of shape (n1, n2, n3)
        The left tensor.
    B : ndarray of shape (n2, q, n3)
        The right tensor.
    transform : ndarray of shape (n3, n3), optional
        An orthogonal matrix to use in place of the FFT.

    Returns
    -------
    ndarray of shape (n1, q, n3)
        The product.

    Examples
    --------
    >>> tfgd.reference.tprod(np.array([[[1, 2]]]), np.array([[[3, 4]]]))
    array([[[11., 10.]]])
    """
    if transform is not None:
        a, b = (X.reshape(*X.shape[:2], -1) @ transform.T for X in (A, B))
        product: _Array = np.einsum("ijk,jlk->ilk", a, b) @ transform
        return product.reshape(len(A), -1, *A.shape[2:])
    axes = range(2, A.ndim)
    a, b = np.fft.fftn(A, axes=axes), np.fft.fftn(B, axes=axes)
    product = np.fft.ifftn(np.einsum("ij...,jl...->il...", a, b), axes=axes)
    return product if np.iscomplexobj(A) or np.iscomplexobj(B) else product.real


def ttranspose(X: _Array) -> _Array:
    """Return the conjugate transpose under the FFT.

    Parameters
    ----------
    X : ndarray of shape (n1, n2, n3)
        The tensor.

    Returns
    -------
    ndarray of shape (n2, n1, n3)
        The transpose.

    Examples
    --------
    >>> tfgd.reference.ttranspose(np.array([[[1, 2, 3]]]))
    array([[[1, 3, 2]]])
    """
    for axis in range(2, X.ndim):
        X = X.take(-np.arange(X.shape[axis]), axis)
    return X.swapaxes(0, 1).conj().copy()


def forward(A: _Array, X: _Array) -> _Array:
    """Measure a tensor.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    X : ndarray of shape (n1, n2, n3)
        The tensor.

    Returns
    -------
    ndarray of shape (m,)
        ``M(X)``, the sum of ``A[i] * X`` for each row.

    Examples
    --------
    >>> tfgd.reference.forward(np.ones((1, 2, 2, 3)), np.ones((2, 2, 3)))
    array([12.])
    """
    return np.tensordot(A, X, axes=X.ndim)


def adjoint(A: _Array, y: _Array) -> _Array:
    """Apply the operator's adjoint.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    y : ndarray of shape (m,)
        The measurements.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        ``M*(y)``, the sum of ``y[i] * conj(A[i])``.

    Examples
    --------
    >>> tfgd.reference.adjoint(np.ones((2, 1, 1, 3)), np.array([1, 2]))
    array([[[3., 3., 3.]]])
    """
    return np.tensordot(y, A.conj(), axes=1)


def gradient(A: _Array, X: _Array, y: _Array, psd: bool = False) -> _Pair:
    """Return the residual and the gradient of the squared loss.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    X : ndarray of shape (n1, n2, n3)
        The tensor.
    y : ndarray of shape (m,)
        The measurements.
    psd : bool
        Keep only the symmetric part of the gradient.

    Returns
    -------
    residual : ndarray of shape (m,)
        ``M(X) - y``.
    G : ndarray of shape (n1, n2, n3)
        ``M*(M(X) - y)``.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=1, psd=True, rng=0)
    >>> np.allclose(tfgd.reference.gradient(problem.A, problem.X, problem.y)[1], 0)
    True
    """
    residual = forward(A, X) - y
    G = adjoint(A, residual)
    return residual, (G + ttranspose(G)) / 2 if psd else G


def spectral_start(A: _Array, y: _Array, rank: int, psd: bool = True) -> _Pair:
    """Return balanced factors whose product is nearest to ``M*(y)``.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    y : ndarray of shape (m,)
        The measurements.
    rank : int
        The number of columns in a factor.
    psd : bool
        Whether the tensor is T-PSD.

    Returns
    -------
    L, R : ndarray of shapes (n1, r, n3) and (n2, r, n3)
        The factors, which are equal if `psd`.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=1, psd=True, rng=0)
    >>> tfgd.reference.spectral_start(problem.A, problem.y, rank=1)[0].shape
    (6, 1, 3)
    """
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
    """Run the paper's Algorithm 1.

    Without `psd`, the loss gains ``|L^T * L - R^T * R|^2 / 8``, which balances the factors.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    y : ndarray of shape (m,)
        The measurements.
    rank : int
        The number of columns in a factor.
    step : float
        The step size.
    n_iter : int
        The number of iterations.
    psd : bool
        Whether the tensor is T-PSD.
    init : pair of ndarray, optional
        The first factors. The default is `spectral_start`.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The estimate.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=1, psd=True, rng=0)
    >>> X = tfgd.reference.fgd(problem.A, problem.y, rank=1, step=0.01, n_iter=300)
    >>> np.allclose(X, problem.X, atol=1e-3)
    True
    """
    L, R = init or spectral_start(A, y, rank, psd)
    for _ in range(n_iter):
        _, G = gradient(A, tprod(L, ttranspose(R)), y, psd)
        gap = tprod(ttranspose(L), L) - tprod(ttranspose(R), R)  # zero with psd
        L, R = (
            L - step * (tprod(G, R) + tprod(L, gap) / 2),
            R - step * (tprod(ttranspose(G), L) - tprod(R, gap) / 2),
        )
    return tprod(L, ttranspose(R))


def _damped_slice(X: _Array, G: _Array, rank: int, step: float, psd: bool) -> _Array:
    """One slice of `scaled_gd`, from balanced factors, whose Gram matrices are diagonal."""
    U, values, V = _leading(X, psd)
    U, values, V = U[:, :rank], values[:rank], V[:, :rank]
    pulls = np.maximum(np.linalg.norm(G @ V, axis=0), np.linalg.norm(G.conj().T @ U, axis=0))
    gram = np.maximum(values, min(step, 0.5) * pulls / 1.5)
    L, R = U * np.sqrt(values), V * np.sqrt(values)
    moved: _Array = (L - step * G @ R / gram) @ (R - step * G.conj().T @ L / gram).conj().T
    return moved


def scaled_gd(
    A: _Array,
    y: _Array,
    rank: int,
    step: float,
    n_iter: int,
    psd: bool = False,
    init: _Pair | None = None,
) -> _Array:
    """Run ``method="scaled"``: the ScaledGD of Tong, Ma and Chi (2021), under the t-product.

    ``L`` moves by ``-step G * R * (R^T * R)^-1``, and ``R`` likewise. Where a Gram matrix is nearly
    singular, it is raised until a step of 0.5 moves no column by more than 1.5 times its length.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows, from ``N(0, 1/m)`` or of that scale.
    y : ndarray of shape (m,)
        The measurements.
    rank : int
        The number of columns in a factor.
    step : float
        The step size.
    n_iter : int
        The number of iterations.
    psd : bool
        Whether the tensor is T-PSD.
    init : pair of ndarray, optional
        The first factors. The default is `spectral_start`.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The estimate.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=2, condition=100, rng=0)
    >>> X = tfgd.reference.scaled_gd(problem.A, problem.y, rank=2, step=0.5, n_iter=60)
    >>> np.allclose(X, problem.X, atol=1e-5)
    True
    """
    L, R = init or spectral_start(A, y, rank, psd)
    X = tprod(L, ttranspose(R))
    for _ in range(n_iter):
        pairs = zip(_slices(X), _slices(gradient(A, X, y, psd)[1]), strict=True)
        X = _tensor([_damped_slice(*pair, rank, step, psd) for pair in pairs], X.shape[2])
    return X


def whiten(X: _Array, P: _Array, Q: _Array, scales: _Array) -> _Array:
    """Change a tensor's coordinates, as the default solver does under correlated rows.

    Parameters
    ----------
    X : ndarray of shape (n1, n2, n3)
        The tensor.
    P, Q : ndarray of shape (n1, n1) and (n2, n2)
        Symmetric matrices.
    scales : ndarray of shape (n3 // 2 + 1,)
        One for each frequency.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The tensor whose transformed slice ``k`` is ``scales[k] P X[k] Q``. It has the rank of `X`.

    Examples
    --------
    >>> tfgd.reference.whiten(np.ones((1, 1, 2)), np.eye(1), 3 * np.eye(1), np.array([2, 1]))
    array([[[6., 6.]]])
    """
    return _tensor(scales[:, None, None] * (P @ _slices(X) @ Q), X.shape[2])


def shrink(X: _Array, variance: float, rank: int, tail: float = 0, psd: bool = False) -> _Array:
    """Shrink the singular values of a noisy tensor, as message passing does.

    Parameters
    ----------
    X : ndarray of shape (n1, n2, n3)
        The tensor, plus white noise.
    variance : float
        That of the noise in each entry, or if `psd`, in each dimension of the symmetric tensors.
    rank : int
        The most components that a slice may keep.
    tail : float
        The variance of the tensor's own white part, over the noise's.
    psd : bool
        Whether the tensor is T-PSD.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The estimate, by the shrinker of Gavish and Donoho (2017) and Wiener's filter for the tail.

    Examples
    --------
    >>> tfgd.reference.shrink(np.diag([3.0, 1])[..., None], variance=0.625, rank=2)[..., 0].round(6)
    array([[2., 0.],
           [0., 0.]])
    """
    n1, n2, n3 = X.shape
    unit, slices = n3 * variance * (1 + tail) / (1 + psd), []
    low, high = (unit * (np.sqrt(n1) + sign * np.sqrt(n2)) ** 2 for sign in (-1, 1))
    for matrix in _slices(X):
        if psd:
            values, U = np.linalg.eigh(matrix)
            U, values, Vh = U[:, ::-1], values[::-1].clip(0), U[:, ::-1].conj().T
        else:
            U, values, Vh = np.linalg.svd(matrix, full_matrices=False)
        strong = [
            np.sqrt((s * s - low) * (s * s - high)) / s if s * s > high else 0 for s in values
        ]
        kept = (strong + tail * values) / (1 + tail)
        slices.append(U[:, :rank] * kept[:rank] @ Vh[:rank])
    return _tensor(slices, n3)


def preconditioned_step(L: _Array, R: _Array, G: _Array, step: float, ridge: float = 0) -> _Pair:
    """Take the default solver's step, before it has learnt any curvature.

    Without a ridge, it moves ``L * R^T`` along the projection of `G` on the tangent space.

    Parameters
    ----------
    L, R : ndarray of shapes (n1, r, n3) and (n2, r, n3)
        The factors.
    G : ndarray of shape (n1, n2, n3)
        The gradient at their product.
    step : float
        The step size.
    ridge : float
        The weight of the factors' squared norms.

    Returns
    -------
    L, R : ndarray of shapes (n1, r, n3) and (n2, r, n3)
        The new factors.

    Examples
    --------
    >>> one = np.ones((1, 1, 1))
    >>> tfgd.reference.preconditioned_step(one, one, G=one, step=0.5)
    (array([[[0.75]]]), array([[[0.75]]]))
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
    """Run the core of ``method="auto"`` at a fixed rank, with a line search in place of L-BFGS.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    y : ndarray of shape (m,)
        The measurements.
    rank : int
        The number of columns in a factor.
    n_iter : int
        The number of iterations.
    psd : bool
        Whether the tensor is T-PSD.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The estimate.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=1, psd=True, rng=0)
    >>> X = tfgd.reference.scaled_descent(problem.A, problem.y, rank=1, n_iter=40)
    >>> np.allclose(X, problem.X, atol=1e-6)
    True
    """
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


def _ridged_step(L: _Array, R: _Array, G: _Array, step: float, ridge: _Array) -> _Array:
    """`preconditioned_step` on one slice's L, with a ridge for each column."""
    scaled = (G @ R + L * ridge) @ np.linalg.inv(R.conj().T @ R + np.diag(ridge))
    shared = L @ np.linalg.solve(L.conj().T @ L + np.diag(ridge), L.conj().T @ scaled)
    moved: _Array = L - step * (scaled - shared / 2)
    return moved


def _leading(matrix: _Array, psd: bool) -> tuple[_Array, _Array, _Array]:
    if psd:
        values, U = np.linalg.eigh(matrix)
        return U[:, ::-1], values[::-1], U[:, ::-1]
    U, values, Vh = np.linalg.svd(matrix, full_matrices=False)
    return U, values, Vh.conj().T


def iteration(
    X: _Array, rank: int, G: _Array, energy: float, m: int, bound: int, psd: bool = False
) -> _Array:
    """Take the first iteration of ``method="auto"`` from an estimate, and review its ranks.

    A component leaves if it is below the Marchenko-Pastur edge of the noise, and one of the
    gradient's joins if it is above.

    Parameters
    ----------
    X : ndarray of shape (n1, n2, n3)
        The estimate.
    rank : int
        The rank of each of its transformed slices.
    G : ndarray of shape (n1, n2, n3)
        The gradient at `X`.
    energy : float
        The squared norm of the residual.
    m : int
        The number of measurements.
    bound : int
        The largest rank allowed.
    psd : bool
        Whether the tensor is T-PSD.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The next estimate.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=1, psd=True, rng=0)
    >>> r, G = tfgd.reference.gradient(problem.A, problem.X / 2, problem.y)
    >>> X = tfgd.reference.iteration(problem.X / 2, 1, G, r @ r, len(r), bound=1)
    >>> print(np.linalg.norm(X - problem.X) < np.linalg.norm(problem.X / 2))
    True
    """
    n1, n2, n3 = X.shape
    parts = np.where(2 * np.arange(n3 // 2 + 1) % n3, 2, 1)

    def dof(ranks: Any) -> float:
        general = parts * ranks * (n1 + n2 - ranks)
        return float(np.sum((general + (2 - parts) * ranks) / 2 if psd else general))

    ambient, gradient_energy = dof(min(n1, n2)), float(np.vdot(G, G))
    unfitted = max(1, ambient - dof(rank))
    by_residual = energy / m * (ambient / unfitted if m <= X.size else 1)
    repeated = (gradient_energy - (1 + 4 / np.sqrt(m)) * energy) / ambient
    variance = min(gradient_energy / unfitted, max(by_residual, repeated))
    sides = np.maximum([n1 - rank, n2 - rank], 1)
    edge = np.sqrt(sides).sum() * np.sqrt(variance * n3 / (1 + psd))
    margin = (RULES.margin_psd if psd else RULES.margin_general) / np.cbrt(sides.prod())

    kept, added = [], []
    for x, g in zip(_slices(X), _slices(G), strict=True):
        U, values, V = (part[..., :rank] for part in _leading(x, psd))
        stays = values - np.diag(U.conj().T @ g @ V).real > edge * (1 + margin / 4)
        kept.append((U[:, stays], values[stays], V[:, stays]))
        outside = (np.eye(n1) - U @ U.conj().T) @ g @ (np.eye(n2) - V @ V.conj().T)
        P, sizes, Q = _leading(-outside, psd)
        new = np.flatnonzero(sizes > edge * (1 + margin))[: (bound - stays.sum()) * (rank < bound)]
        added.append(P[:, new] * np.sqrt(sizes[new] ** 2 - edge**2) @ Q[:, new].conj().T)

    step = 1 / (1 + dof(np.array([len(values) for _, values, _ in kept])) / m)
    slices = []
    for (U, values, V), new, g in zip(kept, added, _slices(G), strict=True):
        strength = max(0.1, 1 - dof(rank) / m) * values
        L, R, ridge = U * np.sqrt(values), V * np.sqrt(values), np.hypot(strength, edge) - strength
        L, R = _ridged_step(L, R, g, step, ridge), _ridged_step(R, L, g.conj().T, step, ridge)
        slices.append(L @ R.conj().T + step * new)
    return _tensor(slices, n3)


def _adjoint_of(stack: _Array) -> _Array:
    return stack.conj().swapaxes(-1, -2)


class _QuasiNewton:
    """L-BFGS on all n3 slices of L above R, whose unused columns are zero."""

    def __init__(self, point: _Array, n1: int, scale: float) -> None:
        self.point, self.n1, self.scale = point, n1, scale
        self.memory: list[_Pair] = []
        self.last: _Pair | None = None  # a move, and the loss's gradient before it

    def inner(self, a: _Array, b: _Array) -> float:
        return float(np.vdot(a, b).real) / len(a)

    def advance(self, G: _Array, ridge: _Array) -> float:
        """Returns by how much the squared residual should fall."""
        L, R = np.split(self.point, [self.n1], axis=1)
        damping = (ridge / max(1, 0.3 / self.scale) + 1e-100) * np.eye(L.shape[2])
        first, second = (np.linalg.inv(_adjoint_of(F) @ F + damping) for F in (L, R))

        def preconditioned(x: _Array) -> _Array:
            sides = [(L, first, x[:, : self.n1] @ second), (R, second, x[:, self.n1 :] @ first)]
            return np.hstack([d - F @ (own @ (_adjoint_of(F) @ d)) / 2 for F, own, d in sides])

        of_loss = np.hstack([G @ R, _adjoint_of(G) @ L])
        if self.last is not None:
            move, change = self.last[0], of_loss - self.last[1] + ridge * self.last[0]
            if (curvature := self.inner(move, change)) > 0:
                self.memory = [*self.memory[-5:], (move, change)]
                self.scale = curvature / self.inner(change, preconditioned(change))
        whole = of_loss + ridge * self.point
        direction, shares = -whole, []
        for move, change in reversed(self.memory):
            shares.append(self.inner(move, direction) / self.inner(move, change))
            direction = direction - shares[-1] * change
        direction = self.scale * preconditioned(direction)
        for move, change in self.memory:
            back = self.inner(change, direction) / self.inner(move, change)
            direction = direction + (shares.pop() - back) * move
        self.point, self.last = self.point + direction, (direction, of_loss)
        return -self.inner(whole, direction)

    def shorten(self, share: float) -> None:
        assert self.last is not None
        self.point = self.point + (share - 1) * self.last[0]
        self.last = share * self.last[0], self.last[1]


class _Descent:
    """For y of norm 1 and A of gain 1."""

    def __init__(self, A: _Array, y: _Array, bound: int, psd: bool, rules: Rules) -> None:
        self.A, self.y, self.bound, self.psd, self.rules = A, y, bound, psd, rules
        self.m, self.n1, self.n2, self.n3 = A.shape
        self.point = np.zeros((self.n3, self.n1 + self.n2, bound), complex)
        self.stepper: _QuasiNewton | None = None
        self.scale, self.last_fall = 1.0, np.inf
        self.residual, self.G = self.read(self.point)

    def product(self, point: _Array) -> _Array:
        return np.asarray(point[:, : self.n1] @ _adjoint_of(point[:, self.n1 :]))

    def tensor(self, point: _Array) -> _Array:
        return np.moveaxis(np.fft.ifft(self.product(point), axis=0).real, 0, 2)

    def read(self, point: _Array) -> _Pair:
        residual, G = gradient(self.A, self.tensor(point), self.y, self.psd)
        return residual, np.moveaxis(np.fft.fft(G), 2, 0)

    def ranks(self, point: _Array) -> _Array:
        return np.asarray(point.any(axis=1).sum(axis=1))

    def dof(self, ranks: Any) -> float:
        general, is_real = (
            ranks * (self.n1 + self.n2 - ranks),
            2 * np.arange(self.n3) % self.n3 == 0,
        )
        return float(np.sum((general + is_real * ranks) / 2 if self.psd else general + 0 * is_real))

    def find_edges(self) -> None:
        ranks, m, energy = self.ranks(self.point), self.m, self.residual @ self.residual
        ambient, fitted = self.dof(min(self.n1, self.n2)), self.dof(ranks)
        unfitted, of_gradient = max(1, ambient - fitted), np.vdot(self.G, self.G).real / self.n3
        by_residual = energy / m * (ambient / unfitted if m <= self.A[0].size else 1)
        repeated = (of_gradient - (1 + 4 / np.sqrt(m)) * energy) / ambient
        variance = min(of_gradient / unfitted, max(by_residual, repeated))
        sides = np.maximum([self.n1 - ranks, self.n2 - ranks], 1)
        self.edges = np.sqrt(sides).sum(axis=0) * np.sqrt(variance * self.n3 / (1 + self.psd))
        margin = self.rules.margin_psd if self.psd else self.rules.margin_general
        self.margins, self.curvature = (
            margin / np.cbrt(sides.prod(axis=0)),
            max(0.1, 1 - fitted / m),
        )
        self.stiffness = max(1, 0.3 / self.scale)

    def review(self, is_settled: bool, is_final: bool) -> tuple[_Array, _Array, float] | None:
        """The components that stay, those that join and the cost of those that leave, if any do."""
        kept, added, cost = np.zeros_like(self.point), np.zeros_like(self.point), 0.0
        products, ranks = self.product(self.point), self.ranks(self.point)
        least = 1e-9 * np.linalg.norm(products, 2, axis=(1, 2)).max()
        for k, (g, edge, margin) in enumerate(zip(self.G, self.edges, self.margins, strict=True)):
            U, values, V = (part[..., : ranks[k]] for part in _leading(products[k], self.psd))
            slopes = np.diag(U.conj().T @ g @ V).real
            strengths = self.stiffness * (self.curvature if is_settled else 1) * values - slopes
            stays = (strengths > edge * (1 + margin / (1 if is_final else 4))) & (values > least)
            cost += (values * (values + abs(slopes)))[~stays].sum() / self.n3
            first = stays.sum()
            kept[k, :, :first] = (np.vstack([U, V]) * np.sqrt(values))[:, stays]
            if ranks.min() < self.bound and (is_settled or self.stiffness == 1):
                outside = (
                    (np.eye(self.n1) - U @ U.conj().T) @ g @ (np.eye(self.n2) - V @ V.conj().T)
                )
                P, sizes, Q = _leading(-outside, self.psd)
                count = np.sum(sizes > max(edge * (1 + margin), 2 * least))
                count = min(count, self.bound - first, self.bound if self.stiffness == 1 else 1)
                roots = (sizes[:count] ** 2 - edge**2) ** 0.25
                added[k, :, first : first + count] = np.vstack([P, Q])[:, :count] * roots
        return (kept, added, cost) if added.any() or (self.ranks(kept) != ranks).any() else None

    def penalty(self, point: _Array) -> float:
        return float(np.sum(self.ridge * abs(point) ** 2)) / 2 / len(point)

    def move(self, revision: tuple[_Array, _Array, float] | None) -> _QuasiNewton:
        base, added, cost = revision or (self.point, np.zeros_like(self.point), 0.0)
        self.added: _Array = added
        if self.stepper is None or revision:
            scale = min(self.scale, 1 / (1 + self.dof(self.ranks(base)) / self.m))
            self.stepper = _QuasiNewton(base, self.n1, scale)
        strengths = self.curvature * np.sum(abs(base) ** 2, axis=1, keepdims=True) / 2
        edges, energy = self.edges[:, None, None], self.residual @ self.residual
        self.ridge = edges**2 / (np.hypot(strengths, edges) + strengths + 1e-300)
        self.ceiling = energy / 2 + self.penalty(base) + cost + 1e-15 * np.sqrt(energy)
        self.fall = self.stepper.advance(self.G, self.ridge)
        return self.stepper

    def is_done(self, trial: _Array) -> bool:
        energy, rules, unknowns = (
            self.residual @ self.residual,
            self.rules,
            self.dof(self.ranks(trial)),
        )
        share = unknowns / max(1, self.m - unknowns)
        rate = max(min(0.95, self.fall / self.last_fall), min(2 * share, 0.7))
        to_come = self.fall * rate / (1 - rate) * self.stiffness**2
        return bool(
            np.sqrt(energy) <= rules.exact_residual * np.linalg.norm(self.tensor(self.point))
            or to_come <= min(rules.excess_error * share, rules.excess_residual) * energy
        )

    def take(self, stepper: _QuasiNewton, is_revised: bool) -> None:
        share, energy = 1.0, self.residual @ self.residual
        for _ in range(self.rules.backtracks + 1):
            trial = stepper.point + np.sqrt(stepper.scale * share) * self.added
            residual, G = self.read(trial)
            if (
                excess := residual @ residual / 2 + self.penalty(stepper.point) - self.ceiling
            ) <= 0:
                break
            least = 0.1 * min(1, np.sqrt(energy / excess))
            stepper.shorten(shorter := min(0.5, max(least, self.fall / 2 / (excess + self.fall))))
            share *= shorter
        self.scale, self.last_fall = stepper.scale * share, self.fall
        if is_revised:
            moved = np.linalg.norm(self.tensor(trial) - self.tensor(self.point))
            self.scale = float(moved / np.linalg.norm(residual - self.residual)) ** 2
            self.stepper, self.last_fall = None, np.inf
        self.point, self.residual, self.G = trial, residual, G


def solve(
    A: _Array, y: _Array, rank: int, psd: bool = False, rules: Rules = RULES, max_iter: int = 1000
) -> _Pair:
    """Run a whole descent of ``method="auto"`` from zero.

    New components come from whole SVDs, where the fast path takes power steps. It leaves out what
    only hard problems meet: the lowered threshold, the memory of dropped components, and the
    rebalancing of a long descent.

    Parameters
    ----------
    A : ndarray of shape (m, n1, n2, n3)
        The operator's rows.
    y : ndarray of shape (m,)
        The measurements.
    rank : int
        An upper bound on the rank.
    psd : bool
        Whether the tensor is T-PSD.
    rules : object
        The solver's constants, by default those of the fast path.
    max_iter : int
        The largest number of iterations.

    Returns
    -------
    X : ndarray of shape (n1, n2, n3)
        The estimate.
    residuals : ndarray of shape (n_iter,)
        The relative residual after each iteration.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((6, 6, 3), rank=1, psd=True, rng=0)
    >>> np.allclose(tfgd.reference.solve(problem.A, problem.y, rank=2)[0], problem.X)
    True
    """
    m, n1, _, n3 = A.shape
    sample = A[np.arange(min(m, 24)) * (m - 1) // (min(m, 24) - 1)]
    dimension: float = A[0].size
    if psd:
        sample = np.array([row + ttranspose(row) for row in sample]) / 2
        dimension = (dimension + n1 * (2 - n3 % 2)) / 2
    gain = np.linalg.norm(sample) * np.sqrt(m / len(sample) / dimension)
    descent = _Descent(A / gain, y / np.linalg.norm(y), rank, psd, rules)
    residuals, next_review, gap = [], 0, 1
    for count in range(max_iter):
        descent.find_edges()
        energy, revision = descent.residual @ descent.residual, None
        if count >= next_review:
            is_settled = descent.last_fall * descent.stiffness <= rules.settled_gain * energy
            revision = descent.review(is_settled, False)
            gap = 1 if revision else min(2 * gap, rules.longest_review_gap)
            next_review = count + gap
        stepper = descent.move(revision)
        if not revision and descent.is_done(stepper.point):
            if not (revision := descent.review(True, True)):
                descent.point = stepper.point  # so short a step needs no check
                residuals.append(np.sqrt(max(energy - descent.fall, 0)))
                break
            stepper = descent.move(revision)
        descent.take(stepper, bool(revision))
        residuals.append(np.linalg.norm(descent.residual))
    return descent.tensor(descent.point) * (np.linalg.norm(y) / gain), np.array(residuals)


def _patch_entries(shape: Sequence[int], patch: Sequence[int]) -> _Array:
    return np.asarray(np.ravel_multi_index(tuple(np.indices(patch).reshape(3, -1)), shape))


def _in_parts(array: _Array) -> list[_Array]:
    return np.array_split(array, len(array) // 200 + 1)


def match_patches(
    field: _Array, patch: Sequence[int], window: Sequence[int], references: _Array, members: int
) -> _Array:
    """Find the patches that are nearest to each reference patch.

    Parameters
    ----------
    field : ndarray of shape (n1, n2, n3)
        The picture or video.
    patch : sequence of 3 int
        The shape of a patch.
    window : sequence of 3 int
        The shape of the search window, which slides to stay inside the field.
    references : ndarray of shape (g,)
        The flat index of each reference patch's corner.
    members : int
        The size of a group. If the window holds too few patches, the reference fills it.

    Returns
    -------
    ndarray of shape (g, members)
        The flat corners of each group, with the reference first.

    Examples
    --------
    >>> field = np.array([[[0.0, 9, 1, 5]]])
    >>> tfgd.reference.match_patches(field, (1, 1, 1), (1, 1, 4), np.array([0]), members=2)
    array([[0, 2]])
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
    """Estimate the noise in groups of similar patches.

    With a group's centred patches as the rows of ``Y``, the noise is ``(I + Y Y^T / edge)^-2 Y``.

    Parameters
    ----------
    field : ndarray of shape (n1, n2, n3)
        The picture or video.
    patch : sequence of 3 int
        The shape of a patch.
    groups : ndarray of shape (g, members)
        The groups from `match_patches`.
    edge : float
        The Marchenko-Pastur edge, the largest eigenvalue that noise alone would give ``Y Y^T``.

    Returns
    -------
    total : ndarray of shape (n1, n2, n3)
        The weighted sum of the patches' noise.
    corners : ndarray of shape (n1, n2, n3)
        The sum of their weights, at their corners.

    Examples
    --------
    >>> field, groups = np.array([[[1.0, 3.0]]]), np.array([[0, 1]])
    >>> total, corners = tfgd.reference.group_noise(field, (1, 1, 1), groups, edge=1e9)
    >>> (field - total / corners).round(6)  # far below the edge, only the mean is left
    array([[[2., 2.]]])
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
    """Estimate the noise in the blocks at every place along some strips of the last axis.

    Of each coefficient ``c`` but the mean, the noise is ``c / (1 + (c^2 / bar)^2)``.

    Parameters
    ----------
    field : ndarray of shape (n1, n2, n3)
        The picture or video.
    bases : sequence of 3 ndarray
        An orthogonal matrix for each axis of a block, with the constant vector in its first row.
    strips : ndarray of int
        The flat index of each strip's first corner.
    bar : float
        The threshold on a squared coefficient.

    Returns
    -------
    ndarray of shape (n1, n2, n3)
        The sum of the blocks' noise.

    Examples
    --------
    >>> bases = np.eye(1), np.eye(1), np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    >>> tfgd.reference.block_noise(np.array([[[1.0, 3.0]]]), bases, np.array([0]), 1e9).round(6)
    array([[[-1.,  1.]]])
    """
    block = [len(basis) for basis in bases]
    corners = np.add.outer(strips, np.arange(field.shape[2] - block[2] + 1)).ravel()
    places = corners[:, None] + _patch_entries(field.shape, block)
    transform = np.kron(np.kron(bases[0], bases[1]), bases[2])
    coefficients = field.take(places) @ transform.T
    coefficients[:, 0] = 0
    noise = coefficients / (1 + (coefficients**2 / bar) ** 2) @ transform
    return np.bincount(places.ravel(), noise.ravel(), field.size).reshape(field.shape)
