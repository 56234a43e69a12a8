"""The noise in a tensor's entries.

    data = truth + sqrt(levels * law(truth)) * (white noise, filtered to a spectrum)

Each part may be absent. docs/denoising.md says how they are learned, and what each stands for.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import FLOAT32, Array
from ...problem.boxes import Box
from .law import Law
from .spectrum import Spectrum

Places = Box | tuple[Array, ...]  # a box, or the grid of np.ix_


def within(array: Array, places: Places) -> Array:
    """That part of an array that broadcasts against the tensor."""
    for axis, length in enumerate(array.shape):
        if length > 1:
            own: Any = places[axis]
            array = array[(slice(None),) * axis + (own if isinstance(own, slice) else own.ravel(),)]
    return array


@dataclass(frozen=True)
class Noise:
    levels: Array  # variances, which broadcast against the tensor
    law: Law | None = None
    spectrum: Spectrum | None = None

    def variance(self, mean: Array) -> Array:
        return self.levels if self.law is None else np.asarray(self.levels * self.law(mean))

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        white = rng.standard_normal(mean.shape, np.float32)
        white = white if self.spectrum is None else self.spectrum.coloured(white)
        return np.asarray(white * np.sqrt(self.variance(mean)).astype(FLOAT32))

    def part(self, places: Places) -> "Noise":
        return replace(self, levels=within(self.levels, places))
