"""CT from few views, through a PyLops operator: python examples/sparse_view_ct.py [FOLDER]

The volume is the Shepp-Logan phantom, from scikit-image, which shrinks and turns from slice to
slice. Each slice is seen from 16 directions, with noise.
"""

import sys
from pathlib import Path

import numpy as np
import pylops
import scipy.sparse
import skimage

import tfgd
import tfgd.plot

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
folder.mkdir(parents=True, exist_ok=True)

SIZE, SLICES, VIEWS = 64, 8, 16


def projector(degrees):
    """Parallel beams: each pixel is shared between the two nearest of 2 * SIZE detectors."""
    row, column = np.indices((SIZE, SIZE)).reshape(2, -1) - (SIZE - 1) / 2
    views = []
    for angle in np.deg2rad(degrees):
        position = SIZE + row * np.cos(angle) + column * np.sin(angle)
        weights = np.maximum(0, 1 - abs(np.arange(2 * SIZE)[:, None] - position))
        views.append(scipy.sparse.csr_array(weights))
    return pylops.MatrixMult(scipy.sparse.vstack(views, format="csr"))


def cross_section(k):
    phantom = np.pad(skimage.data.shepp_logan_phantom(), 6 * k)
    return skimage.transform.resize(skimage.transform.rotate(phantom, 2 * k), (SIZE, SIZE))


volume = np.stack([cross_section(k) for k in range(SLICES)])
scanner = pylops.BlockDiag(
    [projector(7 * k + np.arange(0, 180, 180 / VIEWS)) for k in range(SLICES)]
)
y = scanner @ volume.ravel() + np.random.default_rng(0).normal(0, 0.02, scanner.shape[0])

result = tfgd.recover(scanner, y, shape=volume.shape)

plain = pylops.optimization.basic.lsqr(scanner, y, niter=50)[0].reshape(volume.shape)
error, baseline = (
    np.linalg.norm(X - volume) / np.linalg.norm(volume) for X in (result.tensor, plain)
)
left, right = tfgd.plot.before_after(plain[SLICES // 2], result.tensor[SLICES // 2])
left.set_title("Least squares")
right.set_title(f"tfgd, {result.prior} prior")
left.figure.savefig(folder / "sparse_view_ct.png", dpi=150, bbox_inches="tight")
print(f"relative error {error:.3f}, least squares {baseline:.3f}; see {folder}/sparse_view_ct.png")
