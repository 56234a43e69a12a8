"""Low rank in every unfolding of the tensor, which lets a lost fibre borrow along all the axes."""

import math

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ...algebra.modes import multiplied
from ..consistency import DataConsistency
from ..task import Model

_SWEEPS, _RENEWED = 10, 3  # in a step; and with one set of components


def _shrinkage(tensor: Array, axis: int, noise: float) -> Array:
    """Each component of the unfolding keeps the share of its energy that exceeds the noise's."""
    length = tensor.shape[axis]
    rows = np.moveaxis(tensor, axis, 0).reshape(length, -1)
    energies, vectors = np.linalg.eigh((rows @ rows.T).astype(FLOAT64))
    edge = (noise * (math.sqrt(length) + math.sqrt(rows.shape[1]))) ** 2
    shares = 1 - edge / energies.clip(edge)
    return np.asarray((vectors * shares) @ vectors.T, FLOAT32)


class Unfoldings(Model):
    def __init__(self, start: Array, axes: list[int], noise: float) -> None:
        self.estimate, self._axes, self._noise = start, axes, noise

    @property
    def interpolates(self) -> bool:
        return True

    def step(self, consistency: DataConsistency) -> None:
        filled = earlier = self.estimate + consistency.misfit(self.estimate)
        for sweep in range(_SWEEPS):
            ahead = filled + sweep / (sweep + 3) * (filled - earlier)  # Nesterov's momentum
            if sweep % _RENEWED == 0:
                matrices = {axis: _shrinkage(ahead, axis, self._noise) for axis in self._axes}
            mean = np.asarray(sum(multiplied(m, ahead, axis) for axis, m in matrices.items()))
            mean /= len(self._axes)
            earlier, filled = filled, mean + consistency.misfit(mean)
        self.estimate = filled
