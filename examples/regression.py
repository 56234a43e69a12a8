"""
Tensor regression on real covariates
====================================

Each of 900 responses is a weighted sum of a 16 by 16 by 4 patch of a hyperspectral scene, plus
noise. Neighbouring pixels and bands are nearly alike, which makes the weights hard to tell apart.
The patches are real, and the weights are simulated so that the error can be known. They are of
tubal rank 2, which is the model that tfgd looks for, and ridge regression assumes no such thing.
The scene is AVIRIS Indian Pines (Baumgardner, Biehl and Landgrebe, Purdue University, 2015;
CC BY 3.0), from TensorLy.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import RidgeCV
from tensorly.datasets import load_indian_pines

import tfgd

rng, shape, m = np.random.default_rng(0), (16, 16, 4), 900
cube = load_indian_pines().tensor[..., 20:180:40]
cube = (cube - cube.mean((0, 1))) / cube.std((0, 1))
corners = rng.integers(len(cube) - shape[0], size=(m, 2))
A = np.stack([cube[i : i + shape[0], j : j + shape[1]] for i, j in corners])
A -= A.mean(axis=0)
weights = tfgd.datasets.low_rank_tensor(shape, 2, rng=rng)
y = np.tensordot(A, weights, 3)
y += 0.05 * y.std() * rng.standard_normal(m)

result = tfgd.recover(A, y)

ridge = RidgeCV(np.geomspace(1e-3, 1e5, 33), fit_intercept=False).fit(A.reshape(m, -1), y)
ridge = ridge.coef_.reshape(shape)
error, baseline = (np.std(X - weights) / np.std(weights) for X in (result.tensor, ridge))
stated = result.expected_error.item() / np.std(weights)
print(f"relative error: tfgd {error:.3f} (it stated {stated:.3f}), ridge {baseline:.3f}")

figure, row = plt.subplots(1, 4, figsize=(10, 3), layout="constrained")
row[0].imshow(A[0, ..., 0], cmap="gray")
row[0].set(title="One band of one patch", xticks=[], yticks=[])
panels = {
    "True weights of that band": weights,
    f"Ridge, error {baseline:.2f}": ridge,
    f"tfgd, error {error:.2f}": result.tensor,
}
limit = abs(weights[..., 0]).max()
for axes, (title, X) in zip(row[1:], panels.items(), strict=True):
    axes.imshow(X[..., 0], cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.set(title=title, xticks=[], yticks=[])
folder = Path(sys.argv[1] if sys.argv[1:] else "out")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "regression.png", dpi=120)
