"""How large a component error alone would make. _kernels/gradient.pxi has the edge of noise."""

import math

import numpy as np

from ..._checks import Array
from ...algebra.entries import entry_indices
from ...algebra.factors import Factors
from ...problem.scaled import ScaledOperator

_SPARE = 0.5
_STEEP = 4  # where half the weights are small, none of the usual edge can be counted on
CLEAR_GAP = 3  # a sound component over the largest that the error could make


def error_edge(factors: Factors, error: float) -> float:
    """In the solver's units, a measurement's error acts as white noise of that size per entry."""
    n1, n2 = factors.left.shape[1], factors.right.shape[1]
    return (math.sqrt(n1) + math.sqrt(n2)) * error * math.sqrt(factors.tubes.gain)


def stands_clear(factors: Factors, noise: float | None) -> bool:
    values = factors.components().values
    return noise is not None and bool(
        (values[values > 0] > CLEAR_GAP * error_edge(factors, noise)).all()
    )


def resolved(factors: Factors, noise: float | None) -> Factors:
    """Without the spare components that are far smaller than what noise would make."""
    parts = factors.components()
    is_kept = parts.values > _SPARE * error_edge(factors, noise or 0.0)
    if is_kept.sum() in (0, factors.ranks.sum()):
        return factors
    return parts.with_values(parts.values * is_kept).factors()


class MaskEdge:
    """Under a mask the gradient is large in the rows where the error is, which raises the edge.

    A component below it would fit the observed entries of a few rows and be wrong between them.
    """

    def __init__(self, scaled: ScaledOperator, positions: Array) -> None:
        shape, tubing = scaled.operator.shape, scaled.tubing
        self._lines = [
            (entry_indices(shape, positions, tubing, side), scaled.shape[side]) for side in (0, 1)
        ]
        self._scale = scaled.tubes().gain / scaled.shape[2] / scaled.gain**2
        self._size, self._psd = scaled.size, scaled.options.psd

    def __call__(self, influence: Array, weights: Array | None) -> float:
        # Even weights on every entry would leave only the usual edge.
        evenness = 1.0 if weights is None else weights.mean() ** 2 / np.mean(weights**2)
        unevenness = max(1 - evenness**_STEEP * len(influence) / self._size, 0)
        squares, scale = influence * influence, self._scale * unevenness
        energies = [scale * np.bincount(index, squares, size) for index, size in self._lines]
        if self._psd:
            energies = [(energies[0] + energies[1]) / 4] * 2
        if not energies[0].any():
            return 0.0
        spread_out = sum(math.sqrt(lines @ lines / lines.sum()) for lines in energies)
        return max(spread_out, math.sqrt(sum(lines.max() for lines in energies)))
