"""Noisy measurements, most of them from real instruments. The folder holds measured.npz."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import scipy.sparse
import skimage.data

import tfgd

from .harness import relative_error


class Case(NamedTuple):
    A: object
    y: np.ndarray
    error: Callable  # of an estimate; on unused measurements where nobody knows the truth
    options: dict

    def recovered(self, **options):
        return tfgd.recover(self.A, self.y, **self.options, **options)


def as_complex(pairs):
    pairs = pairs.astype(np.float32)
    return pairs[..., 0] + 1j * pairs[..., 1]


class Brain:
    """An 8-coil scan. Its truth is the full scan, combined by the coil maps."""

    def __init__(self, data):
        self.k_space, self.coils = as_complex(data["brain"]), as_complex(data["brain_coils"])
        images = np.fft.ifft2(np.fft.ifftshift(self.k_space, (1, 2)), norm="ortho")
        self.truth = np.sum(self.coils.conj() * np.fft.fftshift(images, (1, 2)), axis=0)
        columns = np.arange(self.truth.shape[1])
        lines = (columns % 4 == 0) | (np.abs(columns + 0.5 - len(columns) / 2) < 12)
        self.masks = {"disc": data["brain_disc"], "lines": np.tile(lines, (len(self.truth), 1))}

    def error(self, image):
        """Where some coil sees."""
        return relative_error(image.reshape(self.truth.shape) * self.coils.any(0), self.truth)

    def case(self, name):
        mask = self.masks[name]
        A = tfgd.FourierOperator(mask, coils=self.coils, centered=True)
        return Case(A, self.k_space[:, mask].ravel(), self.error, {})


def spiral(data):
    """Every third arm, judged on the others with the scanner's density weights."""
    samples, coils = as_complex(data["spiral"]), as_complex(data["spiral_coils"])
    k, used = data["spiral_k"], np.arange(samples.shape[1]) % 3 == 0

    def along(arms):
        points = np.column_stack([k[arms].real.ravel(), k[arms].imag.ravel()])
        return tfgd.NonuniformFourierOperator(points, coils.shape[1:], coils=coils)

    others, unused = along(~used), samples[:, ~used]
    roots = np.sqrt(data["spiral_density"][~used])

    def error(image):
        return relative_error(roots * others.forward(image).reshape(unused.shape), roots * unused)

    return Case(along(used), samples[:, used].ravel(), error, {})


def parallel_beams(size, angles):
    """Each quarter of a pixel is shared between the two nearest rays."""
    offsets = (np.arange(2 * size) - size + 0.5) / 2
    pixels = np.arange(size**2).reshape(size, size).repeat(2, 0).repeat(2, 1).ravel()
    views = []
    for angle in angles:
        across = np.add.outer(-offsets * np.sin(angle), offsets * np.cos(angle)).ravel()
        below, share = np.divmod(across + (size - 1) / 2, 1)
        # A ray beyond each edge takes what misses the detector.
        rays = np.concatenate([below, below + 1]).astype(int).clip(-1, size) + 1
        values = np.concatenate([1 - share, share]).astype(np.float32) / 4
        view = scipy.sparse.csr_array((values, (rays, np.tile(pixels, 2))), (size + 2, size**2))
        views.append(view[1:-1])
    return scipy.sparse.vstack(views, format="csr")


def tooth(data):
    """Every sixth view, judged on the others."""
    sinogram, angles = data["tooth"], data["tooth_angles"]
    size, used = sinogram.shape[1], np.arange(len(angles)) % 6 == 0
    others = parallel_beams(size, angles[~used])
    return Case(
        parallel_beams(size, angles[used]),
        sinogram[used].ravel(),
        lambda image: relative_error(others @ image.ravel(), sinogram[~used].ravel()),
        {"shape": (size, size)},
    )


def _blurred(truth, kernel, with_noise, **options):
    A = tfgd.BlurOperator(kernel, truth.shape, mode="wrap")
    y = with_noise(A.forward(truth), np.random.default_rng(0))
    return Case(A, y, lambda image: relative_error(image, truth), options)


def leaves(data):
    def with_noise(y, rng):
        return y + 0.03 * rng.standard_normal(y.shape)

    return _blurred(data["leaves"] / 255, data["shake"], with_noise)


def stars(peak):
    sky = skimage.data.hubble_deep_field()[300:556, 400:656].mean(axis=2)
    line = np.exp(-((np.arange(-5, 6) / 1.5) ** 2) / 2)
    return _blurred(
        np.maximum(sky - 12, 0) / 255 * peak,
        np.outer(line, line) / line.sum() ** 2,
        lambda y, rng: rng.poisson(y.clip(0)).astype(float),
        loss="poisson",
    )


def cases(data):
    """Pairs of a name and a case. With no data, only those that scikit-image ships."""
    if data is not None:
        brain = Brain(data)
        for name in brain.masks:
            yield f"brain, {name}", brain.case(name)
        if find_spec("finufft"):
            yield "spiral", spiral(data)
        yield "tooth", tooth(data)
        yield "shaken leaves", leaves(data)
    for peak in 30, 1000:
        yield f"stars, {peak} photons", stars(peak)
