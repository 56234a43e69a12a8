"""loss="huber" on pictures: each entry's chance of being sound, by expectation-maximisation.

A sound entry lies near the denoised picture, within a spread that is larger at edges. A corrupt one
lies anywhere. The weights are soft, so an edge that is doubted at first comes back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._checks import FLOAT32, Array
from ..constraint import Constraint
from ..layout import Layout
from .blocks import BlockDenoiser
from .separable import LocalMean

_SIGMAS = np.geomspace(1, 0.06, 30)
_BLOCK, _WINDOW = (8, 4, 8), 1.5
_FIRST_SHARE, _LEARNT_FROM = 0.2, 10  # of corrupt entries; a step
_LOCAL = 1.2  # the variance over the squared local mean of the residual's size
_FLATTEST, _NOISE_MARGIN = 0.1, 1.6  # a quantile of the local energy, and a factor on it
_LEAST_SPREAD = 0.15  # in sigmas


def inlier_steps(
    constraint: Constraint, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[Array, Constraint]]:
    """Each iteration's estimate, and the constraint without the outliers found so far."""
    values, mask = constraint.values, constraint.mask
    local = LocalMean.gaussian(constraint.shape, _WINDOW)
    denoise = BlockDenoiser(Layout(constraint.shape, smooth_axes), _BLOCK, rng)

    def mean(field: Array, weights: Array) -> Array:
        return np.asarray(local(field * weights) / (local(weights) + 1e-6), FLOAT32)

    estimate, weights, share = mean(values, mask), mask, _FIRST_SHARE
    spread = float(np.ptp(values)) or 1.0
    for index, sigma in enumerate(map(float, _SIGMAS)):
        estimate = denoise(estimate + weights * (values - estimate), sigma, estimate)
        residual = np.abs(values - estimate)
        variance = _LOCAL * mean(residual, weights**2) ** 2 + (_LEAST_SPREAD * sigma) ** 2
        # Student's t with 4 degrees of freedom, against a uniform density.
        tail = 1 + residual**2 / (4 * variance)
        odds = tail**2 * np.sqrt(tail * variance) * (share / (1 - share) / 0.375 / spread)
        weights = mask / (1 + odds)
        if index >= _LEARNT_FROM:
            # Counted where the picture is flat, since only there is an outlier unmistakable.
            flat = mask / (variance * variance)
            share = min(max(1 - float(np.vdot(weights, flat) / flat.sum()), 1e-9), 0.6)
        yield estimate, replace(constraint, mask=mask * (weights > 0.5))


def with_texture(fit: Array, constraint: Constraint) -> Array:
    """Noise is no larger at edges than where the picture is flat. What was removed beyond that is
    texture, which held-out entries cannot tell from noise."""
    removed, mask = constraint.residual(fit), constraint.mask
    local = LocalMean.gaussian(constraint.shape, 2 * _WINDOW)
    energy = local(removed * removed) / (local(mask) + 1e-6) + 1e-20
    noise = _NOISE_MARGIN * np.quantile(energy[mask > 0], _FLATTEST)
    return np.asarray(fit + removed * (1 - noise / energy).clip(min=0), FLOAT32)
