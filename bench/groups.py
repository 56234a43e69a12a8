"""The patch kernels beside NumPy and GEMM, and how the whole-tensor priors scale.

Run as `python -m bench.groups [PART...]`.
"""

import math
import time
import tracemalloc
from functools import partial

import numpy as np
import skimage

import tfgd
from tfgd import _core, reference
from tfgd.host.threads import default_threads
from tfgd.priors.groups.denoiser import GroupDenoiser, TubalDenoiser
from tfgd.priors.layout import Layout
from tfgd.priors.smooth.blocks import BlockDenoiser

from .harness import median_time, relative_error, run_parts
from .problems import astronaut, psnr

MEMBERS = _core.GROUP_MEMBERS


def gemm_rate():
    matrix = np.ones((2000, 2000), np.float32)
    return 2 * len(matrix) ** 3 / median_time(lambda: matrix @ matrix, repeats=9)[0]


def filter_flops(entries):
    """Half each of a Gram matrix, its inverse and the square; then the product with the group."""
    short, long = sorted([MEMBERS, entries])
    return short**2 * (long + short + short + 2 * long)


def kernels():
    rng, threads, peak = np.random.default_rng(0), default_threads(), gemm_rate()
    layout = Layout((256, 256, 3), [0, 1])
    field = layout.enter(astronaut() + rng.normal(0, 0.05, (256, 256, 3))).astype(np.float32)
    for patch in (3, 3, 3), (6, 1, 6), (6, 3, 6):
        search = field, patch, (17, 1, 16), layout.flat(layout.corners(patch, patch, rng))
        matching, groups = median_time(partial(_core.match_patches, *search, threads), 15)
        numpy_matching, _ = median_time(partial(reference.match_patches, *search, MEMBERS), 3)
        job = field, patch, groups, 0.05**2 * (math.sqrt(math.prod(patch)) + MEMBERS**0.5) ** 2
        seconds, ours = median_time(partial(_core.group_noise, *job, threads), 15)
        numpy_seconds, theirs = median_time(partial(reference.group_noise, *job), 3)
        yield {
            "patch": "x".join(map(str, patch)),
            "matching ms": 1e3 * matching,
            "matching speed-up": numpy_matching / matching,
            "filter ms": 1e3 * seconds,
            "filter speed-up": numpy_seconds / seconds,
            "error": relative_error(ours[0], theirs[0]),
            "share of GEMM": len(groups) * filter_flops(math.prod(patch)) / seconds / peak,
            "GEMM GFLOPS": peak / 1e9,
        }


def denoisers():
    """A step of each denoiser, over a falling sigma. Time is the process's."""
    photo = astronaut().astype(np.float32)
    grey = np.float32(skimage.data.camera()[:500, :500, None] / 255)
    clip = np.concatenate([grey[60 + k : 204 + k, 180:356] for k in range(24)], axis=2)
    for truth, kind, patch, *window in [
        (photo, GroupDenoiser, (3, 3, 3), (13, 1, 16)),
        (photo, GroupDenoiser, (6, 3, 6), (17, 1, 16)),
        (grey, GroupDenoiser, (3, 1, 3), (13, 1, 16)),
        (grey, GroupDenoiser, (6, 1, 6), (17, 1, 16)),
        (grey, GroupDenoiser, (6, 1, 6), (63, 1, 64)),
        (clip, GroupDenoiser, (6, 1, 6), (13, 7, 16)),
        (clip, GroupDenoiser, (4, 4, 4), (9, 9, 16)),
        (clip, TubalDenoiser, (6, 1, 6), (25, 1, 32)),
        (photo, BlockDenoiser, (8, 3, 8)),
        (grey, BlockDenoiser, (8, 1, 8)),
        (clip, BlockDenoiser, (8, 1, 8)),
        (clip, BlockDenoiser, (4, 8, 4)),
    ]:
        rng, sigmas, times = np.random.default_rng(0), np.geomspace(0.1, 0.05, 12).tolist(), []
        noisy = truth + 0.05 * rng.standard_normal(truth.shape, np.float32)
        for _ in range(3):
            denoise = kind(Layout(truth.shape, [0, 1]), patch, *window, rng)
            began = time.process_time()
            for sigma in sigmas:
                estimate = denoise(noisy, sigma, truth)
            times.append(time.process_time() - began)
        yield {
            "denoiser": kind.__name__,
            "shape": "x".join(map(str, truth.shape)),
            "patch, window": ", ".join("x".join(map(str, sides)) for sides in (patch, *window)),
            "CPU ns an entry": 1e9 * min(times) / len(sigmas) / truth.size,
            "dB": psnr(estimate, truth),
        }


def _mosaic(photo, count, rng):
    """Copies of one photograph, each rolled at random, so a larger scene has the same detail."""
    shifts = rng.integers(len(photo), size=(count, count, 2))
    return np.block([[np.roll(photo, shift, (0, 1)) for shift in row] for row in shifts])


def _scenes():
    photo, rng = skimage.data.camera()[:500, :500] / 255, np.random.default_rng(0)
    for count in 1, 2, 4:
        yield _mosaic(photo, count, rng)
    for frames in 8, 80:
        yield np.stack([photo[60 + k : 188 + k, 180:308] for k in range(frames)], axis=2)


def _cost(data, truth, **options):
    """The score is on the corner that `truth` covers."""
    tracemalloc.start()
    seconds, tensor = median_time(lambda: tfgd.complete(data, **options).tensor, 1, warmups=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "shape": "x".join(map(str, data.shape)),
        "dB": psnr(tensor[: len(truth), : truth.shape[1]], truth),
        "s": seconds,
        "µs an entry": 1e6 * seconds / data.size,
        "bytes an entry": peak / data.size,
    }


def scaling():
    for truth in _scenes():
        data = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, truth, np.nan)
        for prior in "smooth", "groups":
            yield {"prior": prior, **_cost(data, truth, prior=prior)}


def tiles():
    """The largest picture that is fitted whole, and a larger one with that as its corner."""
    rng = np.random.default_rng(0)
    truth = _mosaic(skimage.data.camera() / 255, 8, rng)
    data = np.where(rng.random(truth.shape) < 0.3, truth, np.nan)
    for side in 2048, 4096:
        yield _cost(data[:side, :side], truth[:2048, :2048])


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "patch-kernels": kernels,
            "denoisers": denoisers,
            "prior-scaling": scaling,
            "tiles": tiles,
        },
    )
