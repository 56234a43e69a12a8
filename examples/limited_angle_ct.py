"""Limited-angle CT through a PyLops operator: python examples/limited_angle_ct.py [FOLDER]

The volume is the Shepp-Logan phantom, from scikit-image, with a lesion that swells and fades from
slice to slice. Each slice is seen over 60 degrees only, and each from another side, so no slice
can be reconstructed alone.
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

SIZE, SLICES, VIEWS = 32, 12, 20


def projector(degrees):
    """Parallel beams: each pixel is shared between the two nearest of 2 * SIZE detectors."""
    row, column = np.indices((SIZE, SIZE)).reshape(2, -1) - (SIZE - 1) / 2
    views = []
    for angle in np.deg2rad(degrees):
        position = SIZE + row * np.cos(angle) + column * np.sin(angle)
        weights = np.maximum(0, 1 - abs(np.arange(2 * SIZE)[:, None] - position))
        views.append(scipy.sparse.csr_array(weights))
    return pylops.MatrixMult(scipy.sparse.vstack(views, format="csr"))


phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIZE, SIZE))
volume = np.repeat(phantom[None], SLICES, axis=0)
volume[:, 19:23, 14:18] += 0.3 * np.sin(np.linspace(0, np.pi, SLICES))[:, None, None]
scanner = pylops.BlockDiag([projector(75 * k + np.linspace(0, 60, VIEWS)) for k in range(SLICES)])
y = scanner @ volume.ravel()

# The root of the ramp filter, on both sides, evens out the operator's spectrum.
sinogram = (SLICES * VIEWS, 2 * SIZE)
ramp = pylops.Diagonal(np.sqrt(np.arange(1.0, 2 * SIZE + 1)), dims=sinogram)
ramp = ramp @ pylops.signalprocessing.DCT(sinogram, axes=1)
result = tfgd.recover(ramp @ scanner, ramp.matvec(y), rank=2, shape=volume.shape, tol=3e-4)

alone = pylops.optimization.basic.lsqr(scanner, y, niter=100)[0].reshape(volume.shape)
error, baseline = (
    np.linalg.norm(X - volume) / np.linalg.norm(volume) for X in (result.tensor, alone)
)
left, right = tfgd.plot.before_after(alone[SLICES // 2], result.tensor[SLICES // 2])
left.set_title("Least squares")
right.set_title("Low tubal rank")
left.figure.savefig(folder / "limited_angle_ct.png", dpi=150, bbox_inches="tight")
print(
    f"relative error {error:.3f}, least squares {baseline:.3f}; see {folder}/limited_angle_ct.png"
)
