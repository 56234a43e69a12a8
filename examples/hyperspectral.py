"""Fill in a hyperspectral cube from 20% of its values: python examples/hyperspectral.py [FOLDER]

The cube is the AVIRIS Indian Pines scene (Baumgardner, Biehl and Landgrebe, Purdue University,
2015; CC BY 3.0), from TensorLy.
"""

import sys
from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

import tfgd
import tfgd.plot

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
folder.mkdir(parents=True, exist_ok=True)

cube = load_indian_pines().tensor[:80, :80, ::10]
observed = np.random.default_rng(0).random(cube.shape) < 0.2

result = tfgd.complete(cube, observed)

error = np.linalg.norm(result.tensor - cube) / np.linalg.norm(cube)
left, _ = tfgd.plot.before_after(cube, result.tensor, mask=observed, index=2)
left.figure.savefig(folder / "hyperspectral.png", dpi=150, bbox_inches="tight")
print(f"relative error {error:.3f} from 20% of the values; see {folder / 'hyperspectral.png'}")
