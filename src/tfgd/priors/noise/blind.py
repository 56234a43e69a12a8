"""The noise model of a tensor, from the tensor alone."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._checks import Array, Shape
from ..layout import Picture
from .blocks import SIDE, Blocks
from .law import Samples, Variances, fitted, simplest
from .model import Noise
from .spectrum import shared_noise

Axes = tuple[int, ...]

_LONG = 4  # a series is this many times as long as any other axis
_FEWEST = 12  # residuals, to tell a level
_TIED = 0.03  # in log-likelihood for each residual, which is 3% of the level


def pictures_of(shape: Shape) -> list[Axes]:
    """The ways to choose two axes, or one, along which neighbours may be alike. Longest first."""
    long = sorted((a for a, n in enumerate(shape) if n >= SIDE), key=lambda a: -shape[a])[:3]
    pairs = [tuple(sorted(pair)) for pair in combinations(long, 2)]
    is_series = len(long) > 1 and shape[long[0]] > _LONG * shape[long[1]]
    return pairs + [(axis,) for axis in long[: 1 if is_series else 2 * (len(long) < 3)]]


class _Seen(NamedTuple):
    """The noise, as one picture shows it."""

    picture: Picture
    blocks: Blocks
    samples: Samples
    variances: Variances

    @property
    def by_slice(self) -> Array:
        levels, law, *_ = self.variances
        return np.asarray(levels * (np.median(law(self.samples.means), axis=0) if law else 1))

    @property
    def typical(self) -> float:
        return float(np.exp(self.samples.mean(np.log(self.by_slice), False)[0]))


def learned(
    tensor: Array, seen: Array | None, pictures: Sequence[Axes], levels: Array | None = None
) -> tuple[Noise, Axes] | None:
    """With the picture that showed it best; or None if the blocks hold too little.

    Each picture leaves some signal with the noise, so the best is the one that leaves the least.
    Of those that tie, it is the one whose slices are most alike. Given `levels` fix the variances
    up to a factor.
    """
    found = []
    for picture in (Picture(tensor.shape, axes) for axes in pictures):
        blocks = Blocks.of(tensor, seen, picture)
        if levels is not None:
            blocks = blocks.divided(picture.slice_values(np.sqrt(levels)))
        if (samples := blocks.samples()).counts.sum() >= _FEWEST:
            found.append(
                _Seen(picture, blocks, samples, fitted(samples, picture.shape[1] > 1, True))
            )
    if not found:
        return None
    if levels is not None:
        factors = [float(fitted(each.samples, False, False).levels[0]) for each in found]
        return Noise(levels * min(factors)), found[int(np.argmin(factors))].picture.axes
    shared = [
        own for each in found if (own := shared_noise(each.blocks, each.picture, each.by_slice))
    ]
    if shared:
        levels, spectrum = max(
            shared, key=lambda own: float(np.log(own[0]).mean() + np.log(own[1].peak))
        )
        return Noise(levels, None, spectrum), spectrum.axes
    least_cost = min(each.variances.cost for each in found)
    tied = (each for each in found if each.variances.cost < least_cost + _TIED)
    picture, blocks, samples, richest = max(tied, key=lambda each: each.blocks.redundancy)
    levels, law, *_ = simplest(samples, richest)
    if law is None or len(picture.axes) == 1:  # else it is a slice with no photons
        at_mean = law(samples.means.mean(axis=0)) if law else 1
        levels = np.where(blocks.is_exact, blocks.least / at_mean, levels)
    shaped = picture.per_slice(levels) if np.ptp(levels) else np.full((1,) * tensor.ndim, levels[0])
    return Noise(shaped, law), picture.axes
