"""loss="huber" on smooth data: entries far from what their neighbours predict are rejected."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..grid import Grid
from .kriging import LEARNING_STEPS, Kriging
from .separable import LocalMean

_STEPS = LEARNING_STEPS + 10
_NEIGHBOURHOOD = 3.0  # the standard deviation of the window, in entries
_GLOBAL_SHARE = 0.3  # of the whole tensor's mean residual in each local one
_CLIP = 2.5  # times the local residual, so that an outlier does not raise its own bar
# The bar rises as the fit sharpens, which lets edges back in.
_FIRST_BAR, _BAR_RISE, _LEAST_BAR = 5.0, 0.125, 1e-3


def rejection_steps(
    grid: Grid, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Array, Grid]]:
    """Each iteration's estimate, and the grid without the outliers found so far."""
    kriging, inliers = Kriging(grid, smooth_axes, rng), grid
    mean = LocalMean.gaussian(grid.values.shape, _NEIGHBOURHOOD)
    density = mean(grid.mask) + _GLOBAL_SHARE * kriging.mean_gain
    typical = None
    for index in range(_STEPS):
        if index and index % 2 == 0:
            # The dual holds an entry's own pull on the fit: this is its leave-one-out residual.
            residual = np.abs(grid.misfit(kriging.estimate - kriging.mean_gain * kriging.dual))
            clipped = residual if typical is None else np.minimum(residual, _CLIP * typical)
            typical = (mean(clipped) + _GLOBAL_SHARE * clipped.mean()) / density
            bar = (_FIRST_BAR + _BAR_RISE * index) * typical + _LEAST_BAR
            inliers = replace(grid, mask=grid.mask * (residual <= bar))
            kriging.dual *= inliers.mask
        kriging.learning_step(inliers, index)
        yield kriging.estimate, inliers
