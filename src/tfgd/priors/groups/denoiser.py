"""One pass over a tensor: match patches, shrink each group, and average them back.

Patches are matched in the last estimate, which is cleaner than what is to be denoised.
"""

import math
from dataclasses import dataclass

import numpy as np

from ... import _core
from ..._checks import Array
from ...algebra.modes import multiplied
from ...host.threads import current_threads
from ..layout import Layout

_MATCHED_SLICES = 4  # the strongest; a volume has more


def _spread_over_patches(corners: Array, patch: tuple[int, ...]) -> Array:
    """From a value at each patch's corner, the sum at each entry of the patches that hold it."""
    flat = corners.ravel()
    for side, stride in zip(patch, corners.strides, strict=True):
        source, step = flat.copy(), stride // flat.itemsize
        for shift in range(step, side * step, step):
            flat[shift:] += source[:-shift]
    return corners


def filtered(field: Array, patch: tuple[int, ...], groups: Array, sigma: float) -> Array:
    # Where the singular values of a group of pure noise end.
    edge = sigma * (math.sqrt(math.prod(patch)) + math.sqrt(_core.GROUP_MEMBERS))
    noise, weights = _core.group_noise(field, patch, groups, edge**2, current_threads())
    noise /= _spread_over_patches(weights, patch)
    return np.subtract(field, noise, out=noise)


@dataclass(frozen=True)
class GroupDenoiser:
    """A group is a matrix, with a patch in each row."""

    layout: Layout
    patch: tuple[int, ...]
    window: tuple[int, ...]  # the corners searched around each reference patch
    rng: np.random.Generator

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        layout, patch = self.layout, self.patch
        references = layout.flat(layout.corners(patch, patch, self.rng))
        groups = _core.match_patches(
            layout.enter(guide), patch, self.window, references, current_threads()
        )
        return layout.leave(filtered(layout.enter(noisy), patch, groups, sigma))


class TubalDenoiser(GroupDenoiser):
    """A group is a tensor of low tubal rank, whose tubes run through the whole depth.

    The transform along the tubes is to their principal components.
    """

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        layout, patch, guide = self.layout, self.patch, self.layout.enter(guide)
        _, depth, columns = layout.shape
        basis = np.linalg.eigh((guide @ guide.mT).sum(axis=0))[1][:, ::-1]
        down, _, across = layout.corners(patch, patch, self.rng)
        groups = _core.match_patches(
            basis[:, :_MATCHED_SLICES].T @ guide,
            (patch[0], _MATCHED_SLICES, patch[2]),
            self.window,
            np.add.outer(down * _MATCHED_SLICES * columns, across).ravel().astype(np.int64),
            current_threads(),
        )
        down, across = np.divmod(groups[:, None], _MATCHED_SLICES * columns)
        groups = (down * depth + np.arange(depth)[:, None]) * columns + across
        slices = multiplied(basis.T.copy(), layout.enter(noisy), 1)
        slices = filtered(slices, patch, groups.reshape(-1, groups.shape[-1]), sigma)
        return layout.leave(multiplied(basis.copy(), slices, 1))
