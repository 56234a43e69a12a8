"""The noise in a tensor's entries.

    data = truth + sqrt(levels * law(truth)) * (white noise, filtered to a spectrum)

Each part may be absent. docs/denoising.md says how they are learned, and what each stands for.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import FLOAT32, Array
from ...problem.boxes import Box
from .law import Law
from .spectrum import Spectrum

_FEW_PHOTONS, _MOST_PHOTONS = 1e4, 1e15  # the latter is what NumPy can draw

Places = Box | tuple[Array, ...]  # a box, or the grid of np.ix_


def within(array: Array, places: Places) -> Array:
    """That part of an array that broadcasts against the tensor."""
    for axis, length in enumerate(array.shape):
        if length > 1:
            own: Any = places[axis]
            array = array[(slice(None),) * axis + (own if isinstance(own, slice) else own.ravel(),)]
    return array


def _photons(rates: Array, rng: np.random.Generator) -> Array:
    """Poisson counts, given that their sum is the expected one. If they are few, a sum left to
    chance would decide the risk."""
    total = float(rates.sum(dtype=float))
    if not 0 < total < _FEW_PHOTONS:
        return np.asarray(rng.poisson(rates))
    shares = rates.ravel().astype(float) / total
    return rng.multinomial(math.ceil(total), shares / shares.sum()).reshape(rates.shape)


@dataclass(frozen=True)
class Noise:
    levels: Array  # variances, which broadcast against the tensor
    law: Law | None = None
    spectrum: Spectrum | None = None

    def variance(self, mean: Array) -> Array:
        return self.levels if self.law is None else np.asarray(self.levels * self.law(mean))

    def at(self, places: tuple[Array, ...], mean: Array) -> Array:
        """The variance of some entries alone."""
        levels = np.broadcast_to(self.levels, mean.shape)[places]
        return np.asarray(levels * self.law(mean[places]) if self.law else levels)

    def probe(self, values: Array, means: Array, step: float, rng: np.random.Generator) -> Array:
        """More of the same noise, of which the share `step` is to be added to the values.

        Stein's identity then holds for skewed noise too. Counts lose whole photons, at a rate that
        follows the value (Hudson, 1978). Speckle has the variance of a point halfway between the
        value and its mean.
        """
        probe = rng.standard_normal(values.shape, np.float32)
        probe = probe if self.spectrum is None else self.spectrum.coloured(probe)
        if self.law is None:
            return np.asarray(probe * np.sqrt(self.levels).astype(FLOAT32))
        (a, b, c), least = self.law.terms, self.law.least_mean
        probe *= np.sqrt(self.levels * Law((a, 0, c), least)((values + means) / 2))
        if b > 0:
            photon = b * self.levels
            rates = (step**2 * (values - least) / photon).clip(0, _MOST_PHOTONS)
            probe += (rates - _photons(rates, rng)) * photon / step
        return probe

    def part(self, places: Places) -> "Noise":
        return replace(self, levels=within(self.levels, places))
