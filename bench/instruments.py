"""tfgd.recover with no options, beside total variation, on simulated instruments.

Run as `python -m bench.instruments [FOLDER]`.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from skimage.restoration import denoise_tv_chambolle

from .harness import median_time, report
from .problems import instruments


def total_variation(A, y, shape, noise=0.0, channel_axis=2, real=True):
    """ADMM with scikit-image's denoiser, for data from 0 to 1. It is told the noise level."""

    def back(values):
        tensor = A.rmatvec(values).reshape(shape)
        return tensor.real if real else tensor

    def denoised(X, sigma):
        if np.iscomplexobj(X):
            return denoised(X.real, sigma) + 1j * denoised(X.imag, sigma)
        return denoise_tv_chambolle(X, sigma, max_num_iter=20, channel_axis=channel_axis)

    X, dual, multiplier = np.zeros(shape), np.zeros(shape), np.zeros_like(y)
    for sigma in np.geomspace(0.5, max(0.005, noise), 60):
        clean = denoised(X + dual, sigma)
        ridge = (noise / sigma) ** 2

        def gram(values, ridge=ridge):
            return A @ back(values).ravel() + ridge * values

        system = LinearOperator((len(y), len(y)), gram, dtype=y.dtype)
        multiplier = cg(system, y - A @ (clean - dual).ravel(), multiplier, rtol=1e-4, maxiter=8)[0]
        X = clean - dual + back(multiplier)
        dual = dual + X - clean
    return X


def compare(name, problem, repeats):
    truth, row = problem.truth, {"problem": name}
    rivals = (
        median_time(
            lambda axis=axis: total_variation(
                problem.A, problem.y, truth.shape, problem.noise, axis, np.isrealobj(truth)
            ),
            repeats=1,
            warmups=0,
        )
        for axis in (2, None)
    )
    row["TV dB"], row["TV s"] = max((problem.decibels(X, truth), time) for time, X in rivals)
    for prior in "smooth", "auto":
        seconds, result = median_time(
            lambda prior=prior: problem.recovered(prior=prior), repeats, warmups=0
        )
        row |= {f"{prior} dB": problem.decibels(result.tensor, truth), f"{prior} s": seconds}
    return row | {"chosen": result.prior}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds the video and MRI data")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of tfgd")
    arguments = parser.parse_args()
    rows = [compare(*pair, arguments.repeats) for pair in instruments(arguments.folder)]
    report("instruments", rows)


if __name__ == "__main__":
    main()
