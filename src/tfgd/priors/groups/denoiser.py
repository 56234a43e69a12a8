"""One pass over a tensor: match patches, shrink each group, and average them back.

Patches are matched in the last estimate, which is cleaner than what is to be denoised. While that
changes little, groups serve for a second pass. Where it is plain, half as many are enough.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ... import _core
from ..._checks import Array, Shape
from ...algebra.modes import multiplied
from ...algebra.norms import rms
from ...host.threads import current_threads
from ..layout import Layout
from ..subspace import Components

_MATCHED_SLICES = 4  # the strongest; a volume has more
# Of the guide since a match, in sigmas, that makes it stale; 0.2 to 1 were alike. Groups serve
# twice at most: three or four times lost up to 0.3 dB on snapshots.
_DRIFT = 0.5
_BUSY = 0.25  # of the patches, which all get groups; 0 lost 0.1 dB, and 0.5 gained little
_FAINT = 0.15  # of sigma squared; from 0.5 on, a sparsely observed scan lost 3 dB
_WATCHED = 2048  # of the guide's entries


def filtered(field: Array, patch: tuple[int, ...], groups: Array, sigma: float) -> Array:
    # Where the singular values of a group of pure noise end.
    edge = sigma * (math.sqrt(math.prod(patch)) + math.sqrt(_core.GROUP_MEMBERS))
    return _core.group_filtered(field, patch, groups, edge**2, current_threads())


@lru_cache(8)
def _watched_places(size: int) -> Array:
    """Spread by the golden ratio, which falls in step with no axis."""
    places: Array = (np.arange(_WATCHED) * (math.sqrt(5) - 1) / 2 % 1 * size).astype(int)
    return places


def _are_covered(corners: Array, groups: Array, shape: Shape, patch: Shape) -> Array:
    """Whether each entry of the patch at each corner is in some patch of the groups."""
    flat = np.zeros(math.prod(shape), bool)
    flat[groups] = True
    steps = np.repeat([shape[1] * shape[2], shape[2], 1], np.subtract(patch, 1))
    for step in steps:
        flat[step:] = flat[step:] | flat[:-step]
    for step in steps:
        flat[:-step] = flat[:-step] & flat[step:]
    return flat.take(corners)


@dataclass(frozen=True)
class _Match:
    groups: Array  # in the narrowest integers that hold them
    watched: Array  # what the guide was


@dataclass(eq=False)
class GroupDenoiser:
    """A group is a matrix, with a patch in each row.

    If `thorough`, every patch of the grid gets a group, matched anew at each call. That takes
    up to twice as long, and gains about 0.05 dB where the measurements are noisy.
    """

    layout: Layout
    patch: tuple[int, ...]
    window: tuple[int, ...]  # the corners searched around each reference patch
    rng: np.random.Generator
    thorough: bool = False
    # It is replaced and never changed, so copies are independent.
    _kept: _Match | None = field(default=None, init=False, repr=False)

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        layout, groups = self.layout, self._groups(guide, sigma)
        return layout.leave(filtered(layout.enter(noisy), self.patch, groups, sigma))

    def _groups(self, guide: Array, sigma: float) -> Array:
        if self.thorough:
            return self._matched(self.layout.enter(guide))
        watched = guide.flat[_watched_places(guide.size)]
        kept, self._kept = self._kept, None
        if kept is not None and rms(watched - kept.watched) < _DRIFT * sigma:
            return kept.groups.astype(np.int64)
        groups = self._matched(self.layout.enter(guide))
        self._kept = _Match(groups.astype(np.min_scalar_type(guide.size)), watched)
        return groups

    def _search(self, guide: Array, patch: tuple[int, ...]) -> Array:
        """For a grid of references, shifted at random."""
        corners = self.layout.corners(self.patch, self.patch, self.rng)
        corners[1] = corners[1][:1] if patch[1] == guide.shape[1] else corners[1]
        lines = corners[0][:, None] * guide.shape[1] + corners[1]
        references = lines[..., None] * guide.shape[2] + corners[2]
        references, grid = references.ravel(), references.shape

        def matched(chosen: Array) -> Array:
            return _core.match_patches(guide, patch, self.window, chosen, current_threads())

        if self.thorough or references.size == 1:
            return matched(references)
        contrast = _core.patch_contrast(guide, patch, references)
        rank = int((1 - _BUSY) * contrast.size)
        chequer = np.ravel(sum(np.indices(grid, sparse=True)) % 2 == self.rng.integers(2))
        chosen = chequer | (contrast > np.partition(contrast, rank)[rank])
        groups, others = matched(references[chosen]), references[~chosen]
        # An entry that is in no group would keep all of its noise.
        missed = others[~_are_covered(others, groups, guide.shape, patch)]
        return np.concatenate([groups, matched(missed)]) if missed.size else groups

    def _matched(self, guide: Array) -> Array:
        return self._search(guide, self.patch)


class TubalDenoiser(GroupDenoiser):
    """A group is a tensor of low tubal rank, whose tubes run through the whole depth.

    The transform along the tubes is to their principal components.
    """

    _basis: Array  # from the guide of the latest match

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        layout, (_, depth, columns) = self.layout, self.layout.shape
        matched = self._groups(guide, sigma)[:, None]
        down, across = np.divmod(matched, min(_MATCHED_SLICES, depth) * columns)
        groups = down * depth * columns + across + columns * np.arange(depth)[:, None]
        slices = multiplied(self._basis.T.copy(), layout.enter(noisy), 1)
        slices = filtered(slices, self.patch, groups.reshape(-1, groups.shape[-1]), sigma)
        return layout.leave(multiplied(self._basis, slices, 1))

    def _matched(self, guide: Array) -> Array:
        self._basis = np.linalg.eigh((guide @ guide.mT).sum(axis=0))[1][:, ::-1].copy()
        strongest = self._basis[:, :_MATCHED_SLICES].T @ guide
        return self._search(strongest, (self.patch[0], strongest.shape[1], self.patch[2]))


class SubspaceDenoiser(GroupDenoiser):
    """Tubal groups, in the subspace of the tubes' components that are not far below sigma.

    They are those of the noisy tensor. In the guide, one that was dropped could never come back.
    """

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        noisy, guide = self.layout.enter(noisy), self.layout.enter(guide)
        components = Components.of(noisy)
        count = int(np.count_nonzero(components.variances > _FAINT * sigma**2))
        subspace = components.strongest(max(count, 1))
        scores = subspace.scores(noisy)
        layout = Layout.of_field(scores.shape)
        denoise = TubalDenoiser(layout, self.patch, self.window, self.rng, self.thorough)
        return self.layout.leave(subspace.field(denoise(scores, sigma, subspace.scores(guide))))
