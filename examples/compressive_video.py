"""Recover a video from random projections: python examples/compressive_video.py [FOLDER]

The video pans across Lav Varshney's photograph of a cameraman (CC0), from scikit-image. A pan
makes the rows of pixels shifted copies of one another, which is tubal rank 1 when the tubes
lie along those rows.
"""

import sys
from pathlib import Path

import numpy as np
import skimage

import tfgd
import tfgd.plot

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
folder.mkdir(parents=True, exist_ok=True)

scene = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 8)
video = np.stack([np.roll(scene, -frame, axis=1) for frame in range(24)], axis=2)
video += 0.01 * np.random.default_rng(0).standard_normal(video.shape)
camera = tfgd.RandomTransformOperator(video.shape, video.size // 4, rng=0)
y = camera.forward(video)

result = tfgd.recover(camera, y, rank=1, axis=1)

error = np.linalg.norm(result.tensor - video) / np.linalg.norm(video)
left, _ = tfgd.plot.before_after(camera.adjoint(y), result.tensor, index=0)
left.set_title("Back-projection, slice 0")
left.figure.savefig(folder / "compressive_video.png", dpi=150, bbox_inches="tight")
print(f"relative error {error:.3f} at 4 to 1; see {folder / 'compressive_video.png'}")
