"""
Denoising a cube
================

Each band of a hyperspectral cube gets noise of its own level, and some get stripes. tfgd is told
nothing. The alternative is the minimum noise fraction transform, which is PCA on whitened bands. It
is told each band's level, and gets its best rank. What a method removes should show no fields or
roads. The cube is the AVIRIS Indian Pines scene (Baumgardner, Biehl and Landgrebe, Purdue
University, 2015; CC BY 3.0), from TensorLy. Its own faint noise counts against both methods.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import tfgd

rng, cube = np.random.default_rng(0), load_indian_pines().tensor[:96, :96, 5:100] / 10_000
levels = rng.uniform(0.01, 0.08, cube.shape[2])
stripes = rng.normal(0, 0.1, cube.shape[1:]) * (rng.random(cube.shape[1:]) < 0.03)
noisy = rng.normal(cube, levels) + stripes

with warnings.catch_warnings(record=True, action="always") as caught:
    result = tfgd.complete(noisy, denoise=True)
print(*(each.message for each in caught))  # it says that it found stripes


def decibels(X):
    return 10 * np.log10(np.ptp(cube) ** 2 / np.mean((X - cube) ** 2))


mean = noisy.mean(axis=(0, 1))
whitened = (noisy - mean) / levels
basis = np.linalg.svd(whitened.reshape(-1, len(levels)), full_matrices=False).Vh
fits = (mean + whitened @ basis[:rank].T @ basis[:rank] * levels for rank in range(1, 16))
plain = max(fits, key=decibels)
psnr, baseline = decibels(result.tensor), decibels(plain)
print(f"tfgd {psnr:.1f} dB, minimum noise fraction {baseline:.1f} dB")

band, methods = 35, {"Minimum noise fraction": plain, "tfgd": result.tensor}
figure, (top, bottom) = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
for axes, (name, X) in zip(top, ({"Noisy": noisy} | methods).items(), strict=True):
    axes.imshow(X[..., band], cmap="gray", vmin=cube[..., band].min(), vmax=cube[..., band].max())
    axes.set(title=f"{name}, {decibels(X):.1f} dB", xticks=[], yticks=[])
for axes, X in zip(bottom[1:], methods.values(), strict=True):
    axes.imshow((noisy - X)[..., band] / levels[band], cmap="gray", vmin=-3, vmax=3)
    axes.set(title="What it removed", xticks=[], yticks=[])
bottom[0].plot(levels, np.broadcast_to(result.noise_map, cube.shape)[0, 0], ".")
bottom[0].axline((0.01, 0.01), slope=1, color="gray", linewidth=0.5)
bottom[0].set(title="Each band's noise", xlabel="Added", ylabel="Learned by tfgd", box_aspect=1)
folder = Path(sys.argv[1] if sys.argv[1:] else "out")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "denoising_cube.png", dpi=120)
