"""Noise that neighbours share, as after demosaicing, resampling or zero-filling.

Its spectrum is that of the plainest blocks. They are chosen by half of the frequencies and measured
on the other half, so the choice adds no bias (after Ponomarenko, Lukin, Zriakhov and others, 2007).
Texture has a spectrum too, so this one is used only if it passes for noise in four ways.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..._checks import FLOAT32, Array
from ...host.threads import current_threads
from ...tubes.recipe import dct_matrix
from ..layout import MOST_CHANNELS, Picture
from .blocks import SIDE, Blocks

_DOWN, _ACROSS = np.indices((SIDE, SIDE)).reshape(2, -1)
_RADII = np.hypot(_DOWN, _ACROSS)
# Oblique frequencies: the others also hold ramps, and whatever is constant along one axis.
_LOW, _MIDDLE, _UPPER = (
    (np.digitize(_RADII, [1.5, 2.5, 3.7, 5.2]) == band) & (_DOWN * _ACROSS > 0)
    for band in (1, 2, 3)
)
_HALVES = [(_RADII > 0) & (_RADII < 5.2) & (n == (_DOWN + _ACROSS) % 2) for n in (0, 1)]
_PLAIN, _PLAINEST, _FEWEST = 0.25, 0.1, 150  # shares of the blocks, and their number

_BEYOND_WHITE = 6  # the middle frequencies' power over the white noise; fine texture gives up to 4
_STATIONARY = 1.85  # the second quarter's power over the plainest tenth's; 2 to 100 for texture
_STEEPEST = 2.6  # from the middle to the low frequencies, which is a power law of 2.5
_SIGNAL = 30  # the power of the blocks' means over that of the low frequencies
_RISE = 1.7  # from the low to the lowest frequencies, where the signal hides the noise
_FLOOR = 0.25  # of the largest power: whitening lifts no frequency by more


@dataclass(frozen=True)
class Spectrum:
    axes: tuple[int, ...]  # the picture's
    # Of a block's frequencies: for each cosine across a few channels, or else for all slices. Their
    # mean is 1.
    powers: Array

    def _filtered(self, tensor: Array, gains: Array, power: float) -> Array:
        picture, workers = Picture(tensor.shape, self.axes), current_threads()
        field, axes = picture.enter(tensor), (0, 1, 2) if len(gains) > 1 else (0, 2)
        if picture.is_transposed:
            gains = gains.mT
        down, across = (_spread(length) for length in field.shape[::2])
        gains = ((down @ gains @ across.T) ** power).transpose(1, 0, 2).astype(FLOAT32)
        spectrum = scipy.fft.dctn(field, axes=axes, norm="ortho", workers=workers) * gains
        return picture.leave(scipy.fft.idctn(spectrum, axes=axes, norm="ortho", workers=workers))

    @property
    def peak(self) -> float:
        return float(self.powers.max())

    @property
    def _levelled(self) -> Array:
        return np.asarray(self.powers.clip(_FLOOR * self.powers.max(axis=(1, 2), keepdims=True)))

    def coloured(self, white: Array) -> Array:
        return self._filtered(white, self.powers, 0.5)

    def whitened(self, tensor: Array) -> Array:
        """As far as is safe: where there is next to no noise, rounding would be lifted instead."""
        return self._filtered(tensor, self._levelled, -0.5)

    def restored(self, tensor: Array) -> Array:
        return self._filtered(tensor, self._levelled, 0.5)


def _spread(length: int) -> Array:
    """The matrix that interpolates from a block's frequencies to those of a whole axis."""
    places = np.arange(length) * SIDE / length
    return np.transpose([np.interp(places, np.arange(SIDE), unit) for unit in np.eye(SIDE)])


def _plain_powers(squares: Array) -> tuple[Array, float]:
    """Those of the plain blocks; and how far the plainer half of the blocks is from stationary."""
    powers, count = squares.mean(axis=0) + 1e-100, len(squares)
    for _ in range(3):
        energies = [squares[:, half] @ (1 / powers[half]) for half in _HALVES]
        orders = [np.argsort(each) for each in energies]
        odd, even = (squares[order[: int(_PLAIN * count)]].mean(axis=0) for order in orders)
        powers = np.where((_DOWN + _ACROSS) % 2, odd, even) + 1e-100
    ranked = energies[0][orders[1]] + energies[1][orders[0]]
    plainest, later = ranked[: int(_PLAINEST * count)], ranked[int(_PLAIN * count) : count // 2]
    return powers, float(later.mean() / (plainest.mean() + 1e-100))


def shared_noise(blocks: Blocks, picture: Picture, white: Array) -> tuple[Array, Spectrum] | None:
    """Each slice's variance, and the spectrum. `white` is the variance of independent noise."""
    depth, is_whole = len(blocks.coefficients), blocks.shares == 1
    if blocks.coefficients.shape[2:] != (SIDE, SIDE):
        return None
    coefficients, levels = blocks.coefficients.reshape(depth, -1, SIDE**2), np.ones(depth)
    if depth <= MOST_CHANNELS:  # colours share their noise too
        groups = np.tensordot(dct_matrix(depth), coefficients[:, is_whole.all(axis=0)], 1)
    else:
        middles = np.square(coefficients[..., _MIDDLE | _UPPER]).mean(axis=2)
        levels = np.quantile(middles, _PLAIN, axis=1) + 1e-100
        groups = (coefficients / np.sqrt(levels)[:, None, None])[is_whole][None]
    if groups.shape[1] < _FEWEST:
        return None
    powers, unevenness = _plain_powers(groups[0] ** 2)
    low, middle = powers[_LOW].mean(), powers[_MIDDLE].mean()
    is_noise = (
        middle > _BEYOND_WHITE * np.mean(white / levels)
        and unevenness < _STATIONARY
        and low < _STEEPEST * middle
        and groups[0, :, 0].var() > _SIGNAL * low
    )
    if not is_noise:
        return None
    powers = np.array([powers, *(_plain_powers(group**2)[0] for group in groups[1:])])
    powers = powers.clip(max=_RISE * low) * unevenness  # plain places have less of the noise, too
    powers, mean = powers.reshape(-1, SIDE, SIDE), powers.mean()
    powers = (powers.mT if picture.is_transposed else powers) / mean
    return picture.per_slice(levels * mean), Spectrum(picture.axes, powers.clip(1e-12))
