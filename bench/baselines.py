"""What a good NumPy user would write."""

import numpy as np
import scipy.fft
import scipy.optimize


def to_slices(tensor):
    return np.ascontiguousarray(np.fft.rfft(tensor, axis=2).transpose(2, 0, 1))


def to_tensor(slices, n3):
    return np.fft.irfft(slices.transpose(1, 2, 0), n3, axis=2)


def tprod(a, b):
    return to_tensor(to_slices(a) @ to_slices(b), a.shape[2])


def psd_start(tensor, rank):
    """The slices of F, from the largest T-eigenvalues of the tensor's symmetric part."""
    slices = to_slices(tensor)
    values, vectors = np.linalg.eigh((slices + slices.conj().mT) / 2)
    return vectors[:, :, -rank:] * np.sqrt(values[:, None, -rank:].clip(min=0))


def fgd_step(factor, gradient, step, symmetric):
    """The next slices of F, and the next F * F^T."""
    slices = to_slices(gradient)
    if symmetric:
        slices = (slices + slices.conj().mT) / 2
    factor = factor - step * (slices @ factor)
    return factor, to_tensor(factor @ factor.conj().mT, gradient.shape[2])


def published_loop(A, y, rank, step=0.001, tol=5e-4, max_iter=1000, symmetric=False, watch=None):
    """The paper's experiments: the gradient is not symmetrised. Returns (X, reads of A)."""
    shape, matrix = A.shape[1:], A.reshape(len(A), -1)
    factor = psd_start((matrix.T @ y).reshape(shape), rank)
    X, reads = to_tensor(factor @ factor.conj().mT, shape[2]), 1
    for _ in range(max_iter):
        gradient = (matrix.T @ (matrix @ X.ravel() - y)).reshape(shape)
        previous, (factor, X) = X, fgd_step(factor, gradient, step, symmetric)
        reads += 2
        if watch is not None:
            watch(X)
        if np.linalg.norm(X - previous) <= tol * np.linalg.norm(previous):
            break
    return X, reads


def adjoint(slices):
    return slices.conj().mT


class Slicewise:
    """The algebra by batched calls on the transformed slices, with SciPy's faster FFT."""

    def __init__(self, n3, dtype):
        self.n3, self.dtype, self.is_complex = n3, dtype, np.dtype(dtype).kind == "c"
        self.tol = np.sqrt(np.finfo(dtype).eps)
        frequencies = np.arange(n3 if self.is_complex else n3 // 2 + 1)
        self.weights = np.where(self.is_complex | (2 * frequencies % n3 == 0), 1, 2) / n3

    def slices(self, X):
        transform = scipy.fft.fft if self.is_complex else scipy.fft.rfft
        return np.ascontiguousarray(transform(X).transpose(2, 0, 1))

    def tensor(self, slices):
        transform = scipy.fft.ifft if self.is_complex else scipy.fft.irfft
        return transform(slices.transpose(1, 2, 0), self.n3)

    def diagonal(self, values):
        every = np.arange(values.shape[1])
        tensor = np.zeros((len(every), len(every), self.n3), self.dtype)
        tensor[every, every] = self.tensor(values[:, None])[0]
        return tensor

    def tsvd(self, X):
        u, values, vh = np.linalg.svd(self.slices(X), full_matrices=False)
        return self.tensor(u), self.diagonal(values), self.tensor(adjoint(vh))

    def randomized_factors(self, X, rank):
        S = self.slices(X)
        probes = np.random.default_rng(0).standard_normal((X.shape[1], rank + 10)).astype(S.dtype)
        Q = np.linalg.qr(S @ probes)[0]
        Q = np.linalg.qr(S @ adjoint(adjoint(Q) @ S))[0]
        u, values, vh = np.linalg.svd(adjoint(Q) @ S, full_matrices=False)
        return Q @ u[..., :rank] * values[:, None, :rank], vh[:, :rank]

    def column_space(self, X):
        u, values, _ = np.linalg.svd(self.slices(X), full_matrices=False)
        return self.tensor(u[:, :, : (values > self.tol * values.max()).sum(axis=1).max()])

    def prox_tnn(self, X, tau):
        u, values, vh = np.linalg.svd(self.slices(X), full_matrices=False)
        return self.tensor(u * np.maximum(values - float(tau), 0)[:, None] @ vh)

    def teigh(self, X):
        values, vectors = np.linalg.eigh(self.slices(X))
        return self.tensor(vectors[:, :, ::-1]), self.diagonal(values[:, ::-1])

    def psd_factor(self, X):
        values, vectors = np.linalg.eigh(self.slices(X))
        return self.tensor(vectors * np.sqrt(values.clip(min=0))[:, None])

    def ttranspose(self, X):
        tensor = X.swapaxes(0, 1).take(-np.arange(self.n3), axis=2)
        return np.conjugate(tensor, out=tensor) if self.is_complex else tensor

    def tidentity(self, n, n3):
        tensor = np.zeros((n, n, n3), self.dtype)
        tensor[:, :, 0] = np.eye(n)
        return tensor

    def is_symmetric(self, X):
        return abs(X - self.ttranspose(X)).max() <= self.tol * abs(X).max()

    def is_psd(self, X):
        values = np.linalg.eigvalsh(self.slices(X))
        return self.is_symmetric(X) and values.min() >= -self.tol * values.max()

    def is_orthogonal(self, X):
        S = self.slices(X)
        return abs(adjoint(S) @ S - np.eye(len(X), dtype=S.dtype)).max() <= self.tol

    def is_f_diagonal(self, X):
        sizes = abs(X)
        return sizes[~np.eye(*X.shape[:2], dtype=bool)].max() <= self.tol * sizes.max()

    def bcirc(self, X):
        every = np.arange(self.n3)
        blocks = X[:, :, every[:, None] - every].transpose(2, 0, 3, 1)
        return blocks.reshape(len(X) * self.n3, -1)


def amplitude_fit(a, y, rank):
    """For y = |a^H U|^2: a spectral start, then L-BFGS on the amplitudes. Returns U U^H."""
    U = np.random.default_rng(0).standard_normal((a.shape[1], rank)).astype(a.dtype)
    conjugate, amplitudes = a.conj(), np.sqrt(y)
    emphasis = np.clip(2 - y.mean() / y, 0, None)[:, None]
    for _ in range(40):
        U = np.linalg.qr(a.T @ (emphasis * (conjugate @ U)))[0]

    def value_and_gradient(x):
        images = conjugate @ x.view(a.dtype).reshape(-1, rank)
        sizes = np.linalg.norm(images, axis=1)
        gradient = a.T @ (images * (1 - amplitudes / sizes)[:, None])
        return np.mean((sizes - amplitudes) ** 2), 2 / len(y) * gradient.ravel().view(float)

    start = (U * np.sqrt(y.mean() / rank)).ravel().view(float)
    limits = {"ftol": 1e-22, "gtol": 1e-10}
    x = scipy.optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=limits
    ).x
    U = x.view(a.dtype).reshape(-1, rank)
    return U @ U.conj().T
