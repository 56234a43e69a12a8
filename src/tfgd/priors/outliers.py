"""loss="huber" for the whole-tensor models: the inliers, which are found once for them all.

By expectation-maximisation. An inlier lies near what the others predict, within a spread
that is larger at edges. The weights are soft, so an edge that is doubted at first comes back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._checks import FLOAT32, Array
from ..problem.losses import soundness
from .consistency import DataConsistency, EntryConsistency, State
from .layout import Layout
from .separable import LocalMean
from .smooth.blocks import BlockDenoiser
from .smooth.kriging import LEARNING_STEPS, Kriging

_FILLS_BLOCKS = 0.4  # the share of entries from which a picture can be denoised as it is
_SIGMAS = np.geomspace(1, 0.06, 30)
_BLOCK, _WINDOW = (8, 4, 8), 1.5
_FIRST_SHARE, _LEARNT_FROM = 0.2, 10  # of corrupt entries; a step
_LOCAL = 1.2  # the variance over the squared local mean of the residual's size
_LEAST_SPREAD = 0.15  # in sigmas
_GLOBAL_SHARE = 0.3  # of the mean of all residuals in each local one
_CLIP = 2.5  # times the local residual, so that an outlier does not raise its own threshold
# The threshold rises as the fit sharpens, which lets edges back in.
_FIRST_THRESHOLD, _RISE, _LEAST_THRESHOLD = 5.0, 0.125, 1e-3


def _is_filled_picture(consistency: DataConsistency, smooth_axes: Sequence[int]) -> bool:
    is_picture = isinstance(consistency, EntryConsistency) and len(smooth_axes) > 1
    return is_picture and consistency.share > _FILLS_BLOCKS


def _by_blocks(
    consistency: DataConsistency, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    values, mask = consistency.values, consistency.mask
    local = LocalMean.gaussian(consistency.shape, _WINDOW)
    denoise = BlockDenoiser(Layout(consistency.shape, smooth_axes), _BLOCK, rng)

    def mean(field: Array, weights: Array) -> Array:
        return np.asarray(local(field * weights) / (local(weights) + 1e-6), FLOAT32)

    estimate, weights, share = mean(values, mask), mask, _FIRST_SHARE
    span = float(np.ptp(values)) or 1.0
    for index, sigma in enumerate(map(float, _SIGMAS)):
        estimate = denoise(estimate + weights * (values - estimate), sigma, estimate)
        residual = np.abs(values - estimate)
        variance = _LOCAL * mean(residual, weights**2) ** 2 + (_LEAST_SPREAD * sigma) ** 2
        weights = mask * soundness(residual, variance, share, span)
        if index >= _LEARNT_FROM:
            # Counted where the picture is flat, since only there is an outlier unmistakable.
            flat = mask / (variance * variance)
            share = min(max(1 - float(np.vdot(weights, flat) / flat.sum()), 1e-9), 0.6)
        yield estimate, weights > 0.5


def _by_kriging(
    consistency: DataConsistency, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    kriging, inliers, mask = Kriging(consistency, smooth_axes, rng), consistency, consistency.mask
    shape = (1, 1, *mask.shape)[-max(3, mask.ndim) :]
    local_mean = LocalMean.gaussian(shape, 2 * _WINDOW)

    def mean(values: Array) -> Array:
        local = local_mean(values.reshape(shape)).reshape(mask.shape)
        return np.asarray(local + _GLOBAL_SHARE * values.mean())

    density, typical = mean(mask), None
    for index in range(LEARNING_STEPS + _LEARNT_FROM):
        if index and index % 2 == 0:
            # The dual holds a value's own effect on the fit: this is its leave-one-out residual.
            dual = kriging.state.dual
            left_out = kriging.estimate - kriging.mean_gain * dual
            residual = np.abs(consistency.residual(left_out))
            clipped = residual if typical is None else np.minimum(residual, _CLIP * typical)
            typical = mean(clipped) / density
            threshold = (_FIRST_THRESHOLD + _RISE * index) * typical + _LEAST_THRESHOLD
            inliers = replace(consistency, mask=mask * (residual <= threshold))
            kriging.state = State(inliers.of_tensor(dual).misfit(np.zeros_like(dual)))
        kriging.learning_step(inliers, index)
        yield kriging.estimate, inliers.mask > 0


def inlier_steps(
    consistency: DataConsistency, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Each iteration's estimate, and flags for the values that are inliers so far."""
    steps = _by_blocks if _is_filled_picture(consistency, smooth_axes) else _by_kriging
    return steps(consistency.thorough(), smooth_axes, rng)
