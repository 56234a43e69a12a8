"""loss="huber" on smooth data: measurements far from what the others predict are rejected."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..constraint import Constraint
from .kriging import LEARNING_STEPS, Kriging
from .separable import LocalMean

_STEPS = LEARNING_STEPS + 10
_NEIGHBOURHOOD = 3.0  # the standard deviation of the window, in measurements
_GLOBAL_SHARE = 0.3  # of the mean of all residuals in each local one
_CLIP = 2.5  # times the local residual, so that an outlier does not raise its own bar
# The bar rises as the fit sharpens, which lets edges back in.
_FIRST_BAR, _BAR_RISE, _LEAST_BAR = 5.0, 0.125, 1e-3


def rejection_steps(
    constraint: Constraint, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Array, Constraint]]:
    """Each iteration's estimate, and the constraint without the outliers found so far."""
    kriging, inliers, mask = Kriging(constraint, smooth_axes, rng), constraint, constraint.mask
    shape = (1, 1, *mask.shape)[-max(3, mask.ndim) :]
    local_mean = LocalMean.gaussian(shape, _NEIGHBOURHOOD)

    def mean(values: Array) -> Array:
        local = local_mean(values.reshape(shape)).reshape(mask.shape)
        return np.asarray(local + _GLOBAL_SHARE * values.mean())

    density, typical = mean(mask), None
    for index in range(_STEPS):
        if index and index % 2 == 0:
            # The dual holds a value's own pull on the fit: this is its leave-one-out residual.
            left_out = kriging.estimate - kriging.mean_gain * kriging.dual
            residual = np.abs(constraint.residual(left_out))
            clipped = residual if typical is None else np.minimum(residual, _CLIP * typical)
            typical = mean(clipped) / density
            bar = (_FIRST_BAR + _BAR_RISE * index) * typical + _LEAST_BAR
            inliers = replace(constraint, mask=mask * (residual <= bar))
            kriging.dual = inliers.of_tensor(kriging.dual).misfit(np.zeros_like(kriging.dual))
        kriging.learning_step(inliers, index)
        yield kriging.estimate, inliers
