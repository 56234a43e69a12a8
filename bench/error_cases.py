"""Problems whose truth is known, of every kind that tfgd takes. Each is drawn from a generator."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import skimage.data
import skimage.transform
from scipy import ndimage

import tfgd
from tfgd.datasets import low_rank_tensor

from . import gap_cases, measured, problems

PICTURES = "camera", "coins", "brick", "moon", "page", "astronaut", "chelsea", "coffee"


class Trial(NamedTuple):
    solve: Callable
    truth: np.ndarray  # NaN where it is unknown
    where: np.ndarray | bool = True  # the entries that are judged
    unit: np.ndarray | float = 1.0


def picture(rng, side=96, *, colour=False):
    """A square from one of several photographs, at half their resolution."""
    whole = getattr(skimage.data, rng.choice(PICTURES[5:] if colour else PICTURES))() / 255
    whole = whole.mean(axis=2) if whole.ndim == 3 and not colour else whole
    if min(whole.shape[:2]) >= 2 * side:
        whole = skimage.transform.downscale_local_mean(whole, (2, 2, 1)[: whole.ndim])[:-1, :-1]
    top, left = (rng.integers(length - side + 1) for length in whole.shape[:2])
    return whole[top : top + side, left : left + side]


def noisy(values, level, rng):
    """`level` is relative to the values' spread."""
    noise = rng.standard_normal(values.shape)
    if np.iscomplexobj(values):
        noise = (noise + 1j * rng.standard_normal(values.shape)) / np.sqrt(2)
    return values + level * values.std() * noise


def measuring(A, X, level, rng, **options):
    y = A.forward(X) if hasattr(A, "forward") else A @ X.ravel()
    return Trial(partial(tfgd.recover, A, noisy(y, level, rng), shape=X.shape, **options), X)


def gaussian(rng, m=900, level=0.1, shape=(16, 16, 3), rows=None, **options):
    A = rng.standard_normal((m, np.prod(shape)))
    X = low_rank_tensor(shape, 2, psd=options.get("psd", False), rng=rng)
    return measuring(A if rows is None else rows(A, rng), X, level, rng, **options)


def conditioned(number):
    def rows(A, _):
        left, values, right = np.linalg.svd(A, full_matrices=False)
        return left * np.geomspace(1, 1 / number, len(values)) @ right

    return rows


def decaying_spectrum(rng):
    X = sum(0.55**k * low_rank_tensor((20, 20, 3), 1, rng=rng) for k in range(12))
    return measuring(rng.standard_normal((800, X.size)), X, 0, rng)


def rank_one_rows(rng):
    A = tfgd.RankOneOperator(*rng.standard_normal((2, 900, 40)))
    return measuring(A, low_rank_tensor((40, 40, 1), 2, rng=rng)[..., 0], 0.1, rng)


def random_transform(rng):
    X = low_rank_tensor((40, 40, 4), 3, rng=rng)
    return measuring(tfgd.RandomTransformOperator(X.shape, 3000, rng=rng), X, 0.1, rng)


def single_pixel(rng, share, level):
    X = picture(rng)[..., None]
    return measuring(
        tfgd.RandomTransformOperator(X.shape, int(share * X.size), rng=rng), X, level, rng
    )


def fourier(rng, kind, level):
    X = picture(rng)[..., None]
    k = np.abs(np.fft.fftfreq(len(X)))
    radius = np.hypot(k[:, None], k)
    kept = {
        "lines": np.tile((k < 0.06) | (rng.random(len(k)) < 0.25), (len(k), 1)),
        "points": rng.random(radius.shape) < (1 + (radius / 0.15) ** 2) ** -1,
        "centre": radius < 0.25,
    }[kind]
    return measuring(tfgd.FourierOperator(kept[..., None]), X, level / 20, rng, real=True)


def _bell(width):
    line = np.exp(-((np.arange(-6, 7) / width) ** 2) / 2)
    return np.outer(line, line) / line.sum() ** 2


def blurred(rng, kernel, level, step=1, colour=False):
    X = picture(rng, 64 if colour else 96, colour=colour)
    return measuring(tfgd.BlurOperator(kernel, X.shape, step=step), X, level, rng)


def blurred_smooth_field(rng):
    X = gap_cases.smooth_field(rng, (96, 96), 4)
    return measuring(tfgd.BlurOperator(_bell(1.5), X.shape), X, 0.05, rng)


def photons(rng, peak):
    X = peak * picture(rng)
    A = tfgd.BlurOperator(_bell(1.2), X.shape)
    return Trial(partial(tfgd.recover, A, rng.poisson(A.forward(X).clip(0)), loss="poisson"), X)


def tomography(rng, views, level):
    X = picture(rng, 64)
    X = X * (np.hypot(*(np.indices(X.shape) - 31.5)) < 31)
    A = measured.parallel_beams(64, np.pi * (np.arange(views) + rng.random()) / views)
    return measuring(A, X, level, rng)


def snapshot(rng):
    scene = picture(rng, 72)
    X = np.stack([ndimage.shift(scene, (0.4 * t, 0.7 * t))[8:, 8:] for t in range(6)], axis=2)
    return measuring(problems.snapshot(X, rng.random(X.shape) < 0.5).A, X, 0, rng)


def brain(rng, data):
    scan = measured.Brain(data)
    lines = scan.masks["lines"][0]
    scan.masks["lines"] = np.tile(lines | (rng.random(len(lines)) < 0.05), (len(scan.truth), 1))
    return Trial(scan.case("lines").recovered, scan.truth, scan.coils.any(axis=0))


def denoised(X, level, rng, share=1.0):
    seen = rng.random(X.shape) < share
    return Trial(partial(tfgd.complete, noisy(X, level, rng), seen, denoise=True), X)


def low_rank_entries(rng, shape=(60, 60, 4), shares=(0.3, 0.3), level=0.1, **options):
    X = low_rank_tensor(shape, 3, rng=rng, **options)
    seen = rng.random(shape) < rng.permutation(np.geomspace(*shares, shape[0]))[:, None, None]
    return Trial(partial(tfgd.complete, noisy(X, level, rng), seen), X, ~seen)


def weighted_entries(rng):
    X = low_rank_tensor((60, 60, 3), 3, rng=rng)
    seen, sigmas = rng.random(X.shape) < 0.4, X.std() * 10 ** rng.uniform(-1.5, -0.3, X.shape)
    return Trial(partial(tfgd.complete, rng.normal(X, sigmas), seen, weights=sigmas**-2), X, ~seen)


def signs(rng):
    X = low_rank_tensor((100, 100, 1), 2, rng=rng)
    X *= 2 / X.std()
    data = np.where(rng.random(X.shape) < 0.7, rng.logistic(size=X.shape) < X, np.nan)
    return Trial(partial(tfgd.complete, data, loss="logistic"), X)


def corrupted(X, share, rng, level=0.0):
    outliers = (rng.random(X.shape) < share) * rng.uniform(0, 10 * X.std(), X.shape)
    return Trial(partial(tfgd.robust_pca, noisy(X, level, rng) + outliers), X)


def hiding(X, hidden, unit=1.0):
    return Trial(partial(tfgd.complete, np.where(hidden, np.nan, X)), X, hidden, unit)


def scattered(X, share, rng, unit=1.0):
    return hiding(X, rng.random(X.shape) < share, unit)


def scratches(rng):
    X = picture(rng, 128)
    return hiding(X, ndimage.binary_dilation(rng.random(X.shape) < 0.004, iterations=4))


def series(rng, length=1500):
    hours = np.arange(length)
    cycle = np.sin(hours * np.pi / 12) + 0.3 * np.sin(hours * np.pi / 6 + 1)
    return cycle + 0.7 * gap_cases.smooth_field(rng, length, 20) + rng.normal(0, 0.1, length)


def outages(X, rng):
    return hiding(X, ndimage.binary_dilation(rng.random(len(X)) < 0.012, iterations=8))


def skewed_table(rng):
    mixed = rng.standard_normal((800, 3)) @ rng.standard_normal((3, 7)) / 3
    X = np.exp(rng.normal(mixed, np.geomspace(0.03, 0.5, 7))) * 10.0 ** rng.integers(0, 4, 7)
    return scattered(X, 0.2, rng, X.std(axis=0))


def two_blocks(rng):
    X, halves = low_rank_tensor((60, 60, 1), 2, rng=rng)[..., 0], np.arange(60) < 30
    return hiding(X, halves[:, None] != halves)


def no_zero_frequency(rng):
    X, kept = picture(rng, 64)[..., None], rng.random((64, 64, 1)) < 0.4
    kept[0, 0] = False
    return measuring(tfgd.FourierOperator(kept), X, 0, rng, real=True)


def _of_gaps(draw, rng):
    case = draw(rng)
    return hiding(case.truth, np.broadcast_to(case.hidden, case.truth.shape), case.unit)


def _tubal(rng):
    return low_rank_tensor((50, 40, 6), 3, rng=rng)


def families(folder):
    """Each family's problems, by name. Those of the last cannot be solved, and should warn."""
    gaps = gap_cases.GENERATED | (gap_cases.measured(folder) if folder else {})
    real = {"brain": partial(brain, data=np.load(folder / "measured.npz"))} if folder else {}
    return {
        "low rank": {
            "Gaussian rows": gaussian,
            "few Gaussian rows": partial(gaussian, m=330, level=0.02),
            "heavy noise": partial(gaussian, m=1500, level=0.7),
            "T-PSD": partial(gaussian, psd=True, m=500),
            "rows of 0 and 1": partial(gaussian, rows=lambda A, _: (A > 0) * 1.0, level=0.05),
            "rows of uneven size": partial(
                gaussian, rows=lambda A, rng: A * 10 ** rng.uniform(-1, 1, (len(A), 1)), level=0.02
            ),
            "condition 100": partial(gaussian, m=600, rows=conditioned(100), level=0.02),
            "decaying spectrum": decaying_spectrum,
            "rank-one rows": rank_one_rows,
            "random transform": random_transform,
            "entries": low_rank_entries,
            "entries of uneven rows": partial(low_rank_entries, shares=(0.12, 0.8)),
            "entries of a matrix": partial(low_rank_entries, shape=(200, 150, 1), level=0.3),
            "weighted entries": weighted_entries,
            "signs": signs,
            "10% outliers": lambda rng: corrupted(_tubal(rng), 0.1, rng, 0.05),
        },
        "imaging": real
        | {
            "single pixel": partial(single_pixel, share=0.2, level=0),
            "single pixel, noisy": partial(single_pixel, share=0.4, level=0.05),
            "Fourier lines": partial(fourier, kind="lines", level=0),
            "Fourier points, noisy": partial(fourier, kind="points", level=0.3),
            "low frequencies": partial(fourier, kind="centre", level=0.1),
            "defocus": partial(blurred, kernel=_bell(1.5), level=0.03),
            "motion": partial(blurred, kernel=np.eye(9) / 9, level=0.1),
            "colour defocus": partial(blurred, kernel=_bell(1), level=0.05, colour=True),
            "super-resolution": partial(blurred, kernel=_bell(0.9), level=0.02, step=2),
            "blurred smooth field": blurred_smooth_field,
            "30 photons": partial(photons, peak=30),
            "1000 photons": partial(photons, peak=1000),
            "8 views": partial(tomography, views=8, level=0),
            "40 noisy views": partial(tomography, views=40, level=0.03),
            "snapshot": snapshot,
        },
        "denoising": {
            "light noise": lambda rng: denoised(picture(rng, 128), 0.1, rng),
            "strong noise": lambda rng: denoised(picture(rng, 128), 0.7, rng),
            "colour with gaps": lambda rng: denoised(picture(rng, 64, colour=True), 0.3, rng, 0.6),
            "smooth field": lambda rng: denoised(
                gap_cases.smooth_field(rng, (96, 96), 4), 0.3, rng
            ),
            "picture with outliers": lambda rng: corrupted(picture(rng), 0.1, rng),
        },
        "gaps": {name: partial(_of_gaps, draw) for name, draw in gaps.items()}
        | {
            "scattered pixels": lambda rng: scattered(picture(rng, colour=True), 0.7, rng),
            "scratches": scratches,
            "series": lambda rng: scattered(series(rng), 0.2, rng),
            "outages": lambda rng: outages(series(rng), rng),
            "random walk": lambda rng: outages(rng.standard_normal(2000).cumsum(), rng),
            "forecast": lambda rng: hiding(series(rng), np.arange(1500) >= 1400),
            "skewed table": skewed_table,
        },
        "undetermined": {
            "condition 1e4": partial(gaussian, m=500, rows=conditioned(1e4), level=0.01),
            "repeated rows": partial(gaussian, m=120, rows=lambda A, _: A.repeat(5, 0), level=0.05),
            "two blocks": two_blocks,
            "thin rows": partial(low_rank_entries, shape=(80, 60, 1), shares=(0.02, 0.8), level=0),
            "no zero frequency": no_zero_frequency,
            "every night": lambda rng: hiding(series(rng), np.arange(1500) % 24 >= 12),
            "30% outliers": lambda rng: corrupted(_tubal(rng), 0.3, rng),
        },
    }
