"""tfgd.complete beside TNN in NumPy, on real data with 30% of the entries observed.

Run as `python -m bench.completion [FOLDER]`.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft

import tfgd

from .harness import median_time, report
from .problems import astronaut, eight_bit, mean_frame_psnr, psnr

# Wang et al., TPAMI 2023: their code under GNU Octave, on these masks. Not run here.
T_CTV_DECIBELS = {"astronaut": 28.15, "chelsea": 34.89, "pines": 36.92}
OBSERVED_SHARE = 0.3


def load(name):
    if name == "pines":
        from tensorly.datasets import load_indian_pines

        cube = np.asarray(load_indian_pines().tensor, float)[:, :, ::5]
        return cube / cube.max()
    import skimage.data

    return astronaut() if name == "astronaut" else skimage.data.chelsea() / 255


def shrink(slices, threshold):
    """The proximal map of the tensor nuclear norm, for tubes along the first axis."""
    n3 = len(slices)
    spectrum = scipy.fft.rfft(slices, axis=0)
    for frequency, matrix in enumerate(spectrum):
        is_real = 2 * frequency % n3 == 0
        left, values, right = np.linalg.svd(matrix.real if is_real else matrix, full_matrices=False)
        rank = np.count_nonzero(values > threshold)
        spectrum[frequency] = (left[:, :rank] * (values[:rank] - threshold)) @ right[:rank]
    return scipy.fft.irfft(spectrum, n3, axis=0)


def tnn(data, mask, tol=1e-5, max_iter=500):
    """Lu, Feng, Lin and Yan's ADMM (IJCAI 2018), on the half spectrum."""
    known, missing = (np.moveaxis(array, 2, 0).copy() for array in (data * mask, ~mask))
    estimate, fill, dual, penalty = known, np.zeros_like(known), np.zeros_like(known), 1e-4
    for _ in range(max_iter):
        target = known + dual / penalty
        old_estimate, estimate = estimate, shrink(target - fill, 1 / penalty)
        old_fill, fill = fill, (target - estimate) * missing
        gap = known - estimate - fill
        if all(
            np.abs(step).max() < tol for step in (gap, estimate - old_estimate, fill - old_fill)
        ):
            break
        dual += penalty * gap
        penalty *= 1.1
    return np.moveaxis(estimate, 0, 2)


def compare(name, repeats):
    truth = load(name)
    mask = np.random.default_rng(0).random(truth.shape) < OBSERVED_SHARE
    data = np.where(mask, truth, np.nan)
    seconds, ours = median_time(lambda: tfgd.complete(data).tensor, repeats=3, warmups=0)
    smooth_seconds, smooth = median_time(lambda: tfgd.complete(data, prior="smooth").tensor, 3, 0)
    tnn_seconds, theirs = median_time(lambda: tnn(truth, mask), repeats=repeats, warmups=0)
    return {
        "data": name,
        "shape": "x".join(map(str, truth.shape)),
        "tfgd dB": psnr(ours, truth),
        "tfgd s": seconds,
        "smooth dB": psnr(smooth, truth),
        "smooth s": smooth_seconds,
        "TNN dB": psnr(theirs, truth),
        "TNN s": tnn_seconds,
        "speed-up": tnn_seconds / seconds,
        "t-CTV dB (cited)": T_CTV_DECIBELS[name],
    }


def pictures(folder):
    """The settings of the inpainting papers."""
    photos = np.load(folder / "photos.npz")
    for name in "barbara", "butterfly":
        yield name, np.atleast_3d(photos[name] / 255), np.atleast_3d(photos[f"{name}_seen"]), psnr
    for file, name, share, score in (
        ("video", "hall", 0.3, psnr),
        ("video", "news", 0.05, mean_frame_psnr),
        ("toys", "toys", 0.05, mean_frame_psnr),
    ):
        truth = eight_bit(folder, file, name)
        yield name, truth, np.random.default_rng(0).random(truth.shape) < share, score


def score_picture(name, truth, seen, score):
    data = np.where(seen, truth, np.nan)
    row = {"data": name, "observed": seen.mean()}
    for prior in "smooth", "auto":
        seconds, result = median_time(partial(tfgd.complete, data, prior=prior), 1, warmups=0)
        row |= {f"{prior} dB": score(result.tensor, truth), f"{prior} s": seconds}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds further pictures")
    parser.add_argument("--repeats", type=int, default=1, help="timed runs of TNN")
    parser.add_argument("--data", nargs="*", choices=T_CTV_DECIBELS, default=list(T_CTV_DECIBELS))
    arguments = parser.parse_args()
    report("completion", [compare(name, arguments.repeats) for name in arguments.data])
    if arguments.folder:
        report("pictures", [score_picture(*case) for case in pictures(arguments.folder)])


if __name__ == "__main__":
    main()
