"""Detail that the truth probably has and the answer lacks.

A simulation from the answer alone is too easy, since the answer holds only what could be recovered.
Its spectrum is therefore continued as a power law into the bands that the measurements see poorly.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .._checks import FLOAT32, Array
from ..priors.separable import along
from ..problem.problem import Problem

_PER_OCTAVE = 2  # bands
_TREND = 3  # bands, over which the slope is taken; 2 and 4 are alike
_BEND = 0.95  # spectra steepen by this factor a band; 0.8 to 1 tried
_SHALLOWEST = 2  # power falls at least as this power of the frequency, as an edge's does
_DROWNING = 0.75  # a power of Wiener's gain; 1 gave bars too wide, and 0.5 too narrow
_FEWEST = 16  # coefficients in the first band


class _Bands:
    """Rings of DCT coefficients over one or two axes."""

    def __init__(self, shape: tuple[int, ...], axes: Sequence[int]) -> None:
        self._axes = tuple(axes)
        squares = sum(along((np.arange(shape[a]) / shape[a]) ** 2, a, len(shape)) for a in axes)
        radii = np.sqrt(squares)
        fewest = max(2, _FEWEST * radii.size // math.prod(shape))
        first = max(np.sort(radii, axis=None)[:fewest][-1], 1e-9)
        rings = np.ceil(_PER_OCTAVE * np.log2(np.maximum(radii, first) / first))
        self.index = np.unique(rings, return_inverse=True)[1].reshape(rings.shape)
        self._others = tuple(sorted(set(range(len(shape))) - set(axes)))

    def forward(self, tensor: Array) -> Array:
        return np.asarray(scipy.fft.dctn(tensor.astype(FLOAT32), axes=self._axes, norm="ortho"))

    def filtered(self, coefficients: Array, gains: Array) -> Array:
        scaled = coefficients * gains.astype(FLOAT32)[self.index]
        return np.asarray(scipy.fft.idctn(scaled, axes=self._axes, norm="ortho"))

    def mean(self, values: Array) -> Array:
        index, sums = self.index.ravel(), values.mean(self._others, float).ravel()
        return np.asarray(np.bincount(index, sums) / np.bincount(index))


def _visibility(problem: Problem, bands: _Bands, rng: np.random.Generator) -> tuple[Array, Array]:
    """The share of each band that the operator sees, and its squared gain there."""
    scaled = problem.scaled
    probe = rng.choice(np.array([-1, 1], FLOAT32), problem.shape)
    image = scaled.forward(scaled.tubing.folded(probe))
    back = scaled.adjoint(image if problem.weights is None else image * problem.weights)
    before, after = bands.forward(probe), bands.forward(scaled.tubing.unfolded(back))
    first, second = bands.mean(before * after).clip(1e-12), bands.mean(after**2).clip(1e-24)
    first /= bands.mean(before**2)
    second /= bands.mean(before**2)
    return np.minimum(first**2 / second, 1), second / first


def _missing_power(powers: Array, shares: Array, gains: Array, noise: float) -> Array:
    """Up to the power law, but no more than the fit is likely to have lost."""
    whole = powers.copy()
    for band in range(2, len(powers)):
        first = max(band - 1 - _TREND, 1)
        ratio = 2 ** (-_SHALLOWEST / _PER_OCTAVE)
        if first < band - 1:
            ratio = min(ratio, (whole[band - 1] / whole[first]) ** (1 / (band - 1 - first)))
        expected = whole[band - 1] * ratio * _BEND
        signal = gains[band] * expected
        # A prior recovers some of what the operator does not see, or the noise drowns.
        kept = math.sqrt(shares[band]) * (signal / (signal + noise**2)) ** _DROWNING
        whole[band] = max(powers[band], min(expected, powers[band] / kept))
    return np.asarray(whole - powers)


def _texture(
    problem: Problem, answer: Array, axes: Sequence[int], noise: float, rng: np.random.Generator
) -> Array:
    size = float(answer.std())
    if not axes or not size:
        return np.zeros_like(answer)
    bands = _Bands(answer.shape, axes)
    coefficients = bands.forward((answer - answer.mean(tuple(axes), keepdims=True)) / size)
    powers = bands.mean(coefficients**2).clip(1e-20)
    missing = _missing_power(powers, *_visibility(problem, bands, rng), noise / size)
    # The answer's own fine detail with random signs: it lies where the picture is busy, and
    # varies along the other axes as the answer does.
    detail = bands.filtered(coefficients, math.sqrt(2) ** np.arange(len(powers)))
    sides = [length if axis in axes else 1 for axis, length in enumerate(answer.shape)]
    white = bands.forward(detail * rng.choice(np.array([-1, 1], FLOAT32), sides))
    return size * bands.filtered(white, np.sqrt(missing / bands.mean(white**2).clip(1e-30)))


def texture(
    problem: Problem, answer: Array, ordered: Sequence[int], noise: float, rng: np.random.Generator
) -> Array:
    """The answer has the problem's shape and the solver's units.

    The two longest ordered axes are a picture's. Any other, such as time, is taken alone.
    """
    axes = sorted(ordered, key=lambda axis: -answer.shape[axis])
    groups = [axes[:2], *([axis] for axis in axes[2:])]
    return np.asarray(sum(_texture(problem, answer, group, noise, rng) for group in groups))
