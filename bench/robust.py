"""tfgd.robust_pca beside ADMM, and on real video and photographs.

Run as `python -m bench.robust [FOLDER]`.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage
from sklearn.metrics import roc_auc_score

import tfgd

from .completion import shrink
from .harness import median_time, relative_error, report
from .problems import eight_bit, psnr


def admm(data, tol=1e-7, max_iter=500):
    """Lu et al. (TPAMI 2019) on the half spectrum, with the usual data-scaled first penalty."""
    known = np.moveaxis(data, 2, 0).copy()
    weight = 1 / np.sqrt(max(data.shape[:2]) * data.shape[2])
    sparse, dual, penalty = (
        np.zeros_like(known),
        np.zeros_like(known),
        1.25 / tfgd.spectral_norm(data),
    )
    for _ in range(max_iter):
        target = known + dual / penalty
        low_rank = shrink(target - sparse, 1 / penalty)
        target -= low_rank
        sparse = target - target.clip(-weight / penalty, weight / penalty)
        gap = known - low_rank - sparse
        if np.linalg.norm(gap) < tol * np.linalg.norm(known):
            break
        dual += penalty * gap
        penalty *= 1.1
    return np.moveaxis(low_rank, 0, 2)


def exact_rows():
    rng = np.random.default_rng(0)
    for shape, rank in ((100, 100, 20), 5), ((200, 200, 20), 10), ((100, 100, 100), 10):
        X = tfgd.datasets.low_rank_tensor(shape, rank, rng=rng)
        data = X + X.std() * rng.uniform(-5, 5, shape) * (rng.random(shape) < 0.2)
        baseline, theirs = median_time(partial(admm, data), 3, 0)
        seconds, ours = median_time(lambda data=data: tfgd.robust_pca(data).tensor)
        yield {
            "shape": "x".join(map(str, shape)),
            "rank": rank,
            "ADMM s": baseline,
            "ADMM error": relative_error(theirs, X),
            "tfgd s": seconds,
            "tfgd error": relative_error(ours, X),
            "speed-up": baseline / seconds,
        }


def real_rows(folder):
    video = np.load(folder / "video.npz")
    frames, moving = video["airport"], video["airport_moving"].ravel() > 0
    seconds, result = median_time(partial(tfgd.robust_pca, frames), 3, 0)
    rests = frames - np.median(frames, axis=2, keepdims=True), result.outliers
    median, ours = (roc_auc_score(moving, np.abs(rest).ravel()) for rest in rests)
    yield {"case": "airport, AUC", "median": median, "tfgd": ours, "s": seconds}
    photo, rng = eight_bit(folder, "photos", "starfish"), np.random.default_rng(0)
    for share in 0.2, 0:
        data = np.where(rng.random(photo.shape) < share, rng.random(photo.shape), photo)
        restore = partial(tfgd.complete, data, loss="huber", denoise=True)
        seconds, result = median_time(restore, 3, 0)
        yield {
            "case": f"starfish, {share:.0%} corrupt, dB",
            "median": psnr(scipy.ndimage.median_filter(data, (3, 3, 1)), photo),
            "tfgd": psnr(result.tensor, photo),
            "s": seconds,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds the video and the photograph")
    folder = parser.parse_args().folder
    report("robust", list(exact_rows()))
    if folder:
        report("robust-real", list(real_rows(folder)))
