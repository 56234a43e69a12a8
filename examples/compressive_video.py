"""Eight frames from one coded exposure: python examples/compressive_video.py [FOLDER]

The camera drifts and zooms over Lav Varshney's photograph of a cameraman (CC0), while Stefan van
der Walt's cat Chelsea (CC0) crosses the other way. Both are from scikit-image.
"""

import sys
from pathlib import Path

import numpy as np
import skimage

import tfgd
import tfgd.plot

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
folder.mkdir(parents=True, exist_ok=True)

cat = skimage.color.rgb2gray(skimage.data.chelsea())[30:300:2, 110:380:2]


def frame(k):
    scene = skimage.data.camera()[30 + k : 414 - k, 70 + 3 * k : 454 + k] / 255
    scene[230:365, 230 - 7 * k : 365 - 7 * k] = cat
    return skimage.transform.resize(scene, (128, 128))


video = np.stack([frame(k) for k in range(8)], axis=2)
masks = np.random.default_rng(0).random(video.shape) < 0.5
camera = tfgd.SnapshotOperator(masks)
y = camera.forward(video)

result = tfgd.recover(camera, y)

still = y.reshape(128, 128, 1) / masks.sum(axis=2, keepdims=True).clip(1)
psnr, baseline = (-10 * np.log10(np.mean((X - video) ** 2)) for X in (result.tensor, still))
left, right = tfgd.plot.before_after(still[..., 0], result.tensor[..., 0])
left.set_title("The exposure, normalised")
right.set_title("The first frame, recovered")
left.figure.savefig(folder / "compressive_video.png", dpi=150, bbox_inches="tight")
print(f"{psnr:.1f} dB, the exposure alone {baseline:.1f} dB; see {folder}/compressive_video.png")
