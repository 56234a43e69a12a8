"""
Denoising a microscope stack
============================

A simulated stack of stained nuclei has at most 20 photons a voxel, and is read by a camera with a
gain, an offset and read noise. tfgd is told none of them. The alternative is a Gaussian filter,
with the widths that the truth shows to be best. What a method removes should be grain alone, and
stronger where the nuclei are bright.
"""

import sys
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import tfgd

rng, shape = np.random.default_rng(0), (20, 128, 128)
places, stain = np.indices(shape).T, np.zeros(shape)
for y, x in product(range(16, 128, 32), repeat=2):
    centre, radii = rng.normal((10, y, x), (2, 3, 3)), rng.uniform((5, 8, 8), (8, 15, 15))
    distance = np.linalg.norm((places - centre) / radii, axis=-1).T
    stain = np.maximum(stain, rng.uniform(0.4, 1) * (distance < 1) * (1 + (distance > 0.85)))
chromatin = np.exp(6 * gaussian_filter(rng.standard_normal(shape), (1, 2, 2)))
light = gaussian_filter(stain * chromatin, (1, 0.8, 0.8))
photons = 0.5 + 19.5 * light / light.max()
truth = 100 + 2 * photons
stack = np.uint16(np.round(100 + 2 * rng.normal(rng.poisson(photons), 1.5)))

clean = tfgd.denoise(np.float32(stack))  # whole numbers would come back rounded


def decibels(X):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((X - truth) ** 2))


widths = product((0.5, 0.75, 1, 1.25, 1.5), repeat=2)
plain = max((gaussian_filter(stack, (z, xy, xy), output=float) for z, xy in widths), key=decibels)
psnr, baseline = decibels(clean), decibels(plain)
print(f"tfgd {psnr:.1f} dB, Gaussian filter {baseline:.1f} dB")

methods = {"Gaussian filter": plain, "tfgd": clean}
figure, (top, bottom) = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
shown = {f"{name}, {decibels(X):.1f} dB": X for name, X in ({"Noisy": stack} | methods).items()}
for axes, (title, X) in zip([*top, bottom[0]], (shown | {"Truth": truth}).items(), strict=True):
    axes.imshow(X[10], cmap="gray", vmin=98, vmax=truth[10].max())
    axes.set(title=title, xticks=[], yticks=[])
for axes, X in zip(bottom[1:], methods.values(), strict=True):
    axes.imshow((stack - X)[10], cmap="gray", vmin=-15, vmax=15)
    axes.set(title="What it removed", xticks=[], yticks=[])
folder = Path(sys.argv[1] if sys.argv[1:] else "out")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "denoising_stack.png", dpi=120)
