"""Real tensors behind simulated instruments. docs/performance.md says where the data are from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tfgd

GOLDEN = (np.sqrt(5) - 1) / 2


def psnr(estimate, truth):
    return float(-10 * np.log10(np.mean(np.square(estimate.clip(0, 1) - truth))))


def mean_frame_psnr(estimate, truth):
    planes = (X.reshape(*X.shape[:2], -1).T for X in (estimate, truth))
    return float(np.mean(list(map(psnr, *planes))))


def signal_to_error(estimate, truth):
    return float(10 * np.log10(np.sum(abs(truth) ** 2) / np.sum(abs(estimate - truth) ** 2)))


@dataclass(frozen=True)
class Problem:
    """A is a plain LinearOperator, so tfgd is told nothing of its structure."""

    A: LinearOperator
    truth: np.ndarray
    decibels: Callable = psnr
    noise: float = 0.0

    @property
    def y(self):
        clean = self.A @ self.truth.ravel()
        return clean + np.random.default_rng(1).normal(0, self.noise, len(clean))

    def recovered(self, **options):
        real = np.isrealobj(self.truth)
        return tfgd.recover(self.A, self.y, shape=self.truth.shape, real=real, **options)


def _sampled_transform(kept, forward, inverse, dtype):
    def zero_filled(values):
        full = np.zeros(kept.shape, dtype)
        full[kept] = values
        return inverse(full).ravel()

    def sampled(flat):
        return forward(flat.reshape(kept.shape))[kept]

    return LinearOperator((kept.sum(), kept.size), sampled, zero_filled, dtype=dtype)


def single_pixel(truth, share, noise=0.0):
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], truth.shape)
    A = _sampled_transform(
        rng.random(truth.shape) < share,
        lambda X: scipy.fft.dctn(X * signs, norm="ortho"),
        lambda C: scipy.fft.idctn(C, norm="ortho") * signs,
        float,
    )
    return Problem(A, truth, noise=noise)


def snapshot(truth, masks):
    starts = np.arange(0, truth.size + 1, truth.shape[2])
    A = scipy.sparse.csr_array((masks.ravel().astype(float), np.arange(truth.size), starts))
    return Problem(aslinearoperator(A), truth, mean_frame_psnr)


def dynamic_mri(truth, spokes):
    """Radial lines at golden angles, rounded to the grid; each frame has the next ones."""
    n1, n2, frames = truth.shape
    angles = np.pi * GOLDEN * np.arange(frames * spokes).reshape(frames, spokes, 1)
    radii = np.linspace(-0.5, 0.5, 4 * max(n1, n2))[1:-1]
    i, j = (np.rint(radii * x).astype(int) for x in (n1 * np.sin(angles), n2 * np.cos(angles)))
    kept = np.zeros(truth.shape, bool)
    kept[i, j, np.arange(frames)[:, None, None]] = True
    A = _sampled_transform(
        kept,
        lambda X: scipy.fft.fft2(X, axes=(0, 1), norm="ortho"),
        lambda K: scipy.fft.ifft2(K, axes=(0, 1), norm="ortho"),
        complex,
    )
    return Problem(A, truth, signal_to_error)


def tomography(truth, views):
    """Parallel beams, turned from slice to slice. A voxel feeds its two nearest detectors."""
    side, detectors = len(truth), 3 * len(truth) // 2
    i, j, k = np.indices(truth.shape).reshape(3, -1)
    view = np.arange(views)[:, None]
    angle = np.pi / views * (view + GOLDEN * k % 1)
    centre = (side - 1) / 2
    first, weight = np.divmod(
        detectors / 2 + (i - centre) * np.cos(angle) + (j - centre) * np.sin(angle), 1
    )
    rays = (k * views + view) * detectors + first.astype(int)
    places = np.ravel([rays, rays + 1]), np.tile(np.arange(truth.size), 2 * views)
    shape = truth.shape[2] * views * detectors, truth.size
    A = scipy.sparse.csr_array((np.ravel([1 - weight, weight]), places), shape)
    return Problem(aslinearoperator(A), truth)


def astronaut():
    import skimage

    return skimage.transform.downscale_local_mean(skimage.data.astronaut() / 255, (2, 2, 1))


def eight_bit(folder, file, name):
    return np.load(folder / f"{file}.npz")[name] / 255


def instruments(folder):
    """Names and problems. Without a folder of data, only those that need none."""
    yield "astronaut 10%", single_pixel(astronaut(), 0.1)
    yield "astronaut 25%", single_pixel(astronaut(), 0.25)
    yield "astronaut 25%, noisy", single_pixel(astronaut(), 0.25, 0.03)
    if folder is None:
        return
    yield "hall 10%", single_pixel(eight_bit(folder, "video", "hall"), 0.1)
    masks = np.load(folder / "snapshot.npz")["masks"]
    for clip in "runner", "traffic":
        yield f"snapshot {clip}", snapshot(eight_bit(folder, "snapshot", clip), masks)
    pincat = np.load(folder / "mri.npz")["pincat"].astype(float)
    pincat /= pincat.max()
    yield "MRI pincat", dynamic_mri(pincat, 24)
    series = np.load(folder / "mri.npz")["series"].astype(complex)
    yield "MRI series, complex", dynamic_mri(series / abs(series).max(), 24)
    yield "CT pincat, 16 views", tomography(pincat[..., :12], 16)
