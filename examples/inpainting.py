"""Restore a photograph from 30% of its values: python examples/inpainting.py [FOLDER]

The photograph is NASA's portrait of Eileen Collins (public domain), from scikit-image.
"""

import sys
from pathlib import Path

import numpy as np
import skimage

import tfgd
import tfgd.plot

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
folder.mkdir(parents=True, exist_ok=True)

photo = skimage.transform.downscale_local_mean(skimage.data.astronaut() / 255, (2, 2, 1))
observed = np.random.default_rng(0).random(photo.shape) < 0.3
damaged = np.where(observed, photo, np.nan)

restored = tfgd.complete(damaged).tensor.clip(0, 1)

psnr = skimage.metrics.peak_signal_noise_ratio(photo, restored)
left, _ = tfgd.plot.before_after(damaged, restored)
left.figure.savefig(folder / "inpainting.png", dpi=150, bbox_inches="tight")
print(f"PSNR {psnr:.2f} dB from 30% of the values; see {folder / 'inpainting.png'}")
