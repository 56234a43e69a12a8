"""One pass over a tensor: match patches, shrink each group, and average them back."""

import math
from dataclasses import dataclass

import numpy as np

from ... import _core
from ..._checks import Array
from ..._threads import current_threads
from ..layout import Layout


def _spread_over_patches(corners: Array, patch: tuple[int, ...]) -> Array:
    """From a value at each patch's corner, the sum at each entry of the patches that hold it."""
    flat = corners.ravel()
    for side, stride in zip(patch, corners.strides, strict=True):
        source, step = flat.copy(), stride // flat.itemsize
        for shift in range(step, side * step, step):
            flat[shift:] += source[:-shift]
    return corners


@dataclass(frozen=True)
class GroupDenoiser:
    layout: Layout
    patch: tuple[int, ...]
    strides: tuple[int, ...]  # between reference patches
    window: tuple[int, ...]  # the corners searched around each
    rng: np.random.Generator

    def __call__(self, noisy: Array, sigma: float) -> Array:
        layout, patch, threads = self.layout, self.patch, current_threads()
        field, references = layout.enter(noisy), layout.corners(patch, self.strides, self.rng)
        groups = _core.match_patches(field, patch, self.window, layout.flat(references), threads)
        # Where the singular values of a group of pure noise end.
        edge = sigma * (math.sqrt(math.prod(patch)) + math.sqrt(_core.GROUP_MEMBERS))
        noise, weights = _core.group_noise(field, patch, groups, edge**2, threads)
        noise /= _spread_over_patches(weights, patch)
        return layout.leave(np.subtract(field, noise, out=noise))
