"""
Microscopy
==========

A confocal stack of generated vesicles is deconvolved from photon counts. The alternative is
scikit-image's Richardson-Lucy, at the best of three step counts, as the truth shows. The lower row
is a section along the optical axis, where the blur is worst.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage

import tfgd

rng = np.random.default_rng(0)
z, y, x = np.ogrid[:40, :64, :64]
truth = np.ones((40, 64, 64), np.float32)  # a background of one photon
for row, column, radius in (20, 20, 11), (22, 45, 8), (45, 22, 6), (44, 43, 10), (20, 22, 4):
    distance = np.sqrt((z - 20) ** 2 + (y - row) ** 2 + (x - column) ** 2)
    truth += rng.uniform(100, 200) * np.exp(-((distance - radius) ** 2) / 1.5)

z, y, x = np.ogrid[-8:9, -4:5, -4:5]
psf = np.exp(-((z / 3) ** 2 + (y / 1.4) ** 2 + (x / 1.4) ** 2) / 2).astype(np.float32)
psf /= psf.sum()
microscope = tfgd.BlurOperator(psf, truth.shape)
counts = rng.poisson(microscope.forward(truth)).reshape(truth.shape).astype(np.float32)

result = tfgd.recover(microscope, counts)


def relative_error(X):
    return np.linalg.norm(X - truth) / np.linalg.norm(truth)


def richardson_lucy(steps):
    """It takes the outside to be dark, so the stack is mirrored first."""
    padded = np.pad(counts, [(8, 8), (4, 4), (4, 4)], "symmetric")
    return skimage.restoration.richardson_lucy(padded, psf, steps, clip=False)[8:-8, 4:-4, 4:-4]


plain = min(map(richardson_lucy, (50, 100, 150)), key=relative_error)
error, baseline = relative_error(result.tensor), relative_error(plain)
print(f"Relative error: tfgd {error:.3f}, Richardson-Lucy {baseline:.3f}")

panels = {
    "Truth": truth,
    f"Blurred, error {relative_error(counts):.2f}": counts,
    f"Richardson-Lucy, {baseline:.2f}": plain,
    f"tfgd, {error:.2f}": result.tensor,
}
figure, grid = plt.subplots(2, 4, figsize=(10, 4.4), height_ratios=(64, 40), layout="constrained")
for (lateral, axial), (title, stack) in zip(grid.T, panels.items(), strict=True):
    for axes, section in (lateral, stack[20]), (axial, stack[:, 20]):
        axes.imshow(section, cmap="magma", vmin=0, vmax=truth.max())
        axes.set(xticks=[], yticks=[])
    lateral.set_title(title)
grid[0, 0].set_ylabel("Lateral")
grid[1, 0].set_ylabel("Axial")
folder = Path(sys.argv[1] if sys.argv[1:] else "out")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "microscopy.png", dpi=120)
