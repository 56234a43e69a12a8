"""What a good NumPy user would write."""

import numpy as np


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
