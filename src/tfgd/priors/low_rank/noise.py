"""How large a component noise alone would make.

Away from the estimate's own row and column spaces, the gradient of a residual that is
only noise is a random matrix in each slice. Its singular values end at a known edge.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._checks import Array
from ...algebra.entries import entry_indices
from ...algebra.factors import Factors, freedom
from ...problem.scaled import ScaledOperator

# The edge wavers by size^(-2/3) (Tracy-Widom). These multiples let about one noise
# component in a thousand pass.
_MARGIN_GENERAL, _MARGIN_PSD = 1.1, 1.7
CLEAR_GAP = 3  # a sound component over the largest that the error could make


def error_edge(factors: Factors, miss: float) -> float:
    """In the solver's units, a measurement's error acts as white noise of that size per entry."""
    n1, n2 = factors.left.shape[1], factors.right.shape[1]
    return (math.sqrt(n1) + math.sqrt(n2)) * miss * math.sqrt(factors.tubes.gain)


def stiffness(scale: float) -> float:
    """The curvature that a learnt step length shows beyond that of a Gaussian operator."""
    return max(1.0, 0.3 / scale)


class MaskEdge:
    """Under a mask the gradient is large in the rows where the error is, which raises the edge.

    A component below it would fit the observed entries of a few rows and be wrong between them.
    """

    def __init__(self, scaled: ScaledOperator, positions: Array) -> None:
        shape, axis = scaled.operator.shape, scaled.options.axis
        self._lines = [
            (entry_indices(shape, positions, axis, side), scaled.shape[side]) for side in (0, 1)
        ]
        per_slice = scaled.tubes().gain / scaled.shape[2]
        self._scale = per_slice * (1 - scaled.m / scaled.size) / scaled.gain**2
        self._psd = scaled.options.psd

    def __call__(self, pull: Array) -> float:
        squares = pull * pull
        energies = [self._scale * np.bincount(index, squares, size) for index, size in self._lines]
        if self._psd:
            energies = [(energies[0] + energies[1]) / 4] * 2
        if not energies[0].any():
            return 0.0
        spread_out = sum(math.sqrt(lines @ lines / lines.sum()) for lines in energies)
        return max(spread_out, math.sqrt(sum(lines.max() for lines in energies)))


@dataclass(frozen=True)
class NoiseEdge:
    edge: Array  # (slices, 1)
    margin: Array  # a component stands out at (1 + margin) times the edge
    curvature: float  # along a component, once all the others have adjusted to it
    stiffness: float = 1.0
    entry_edge: float = 0.0  # under a mask, a further edge that a component must pass

    @classmethod
    def of(cls, factors: Factors, spread: float, gradient_energy: float, count: int) -> Self:
        """For `count` measurements whose squared residual is `spread`."""
        tubes, n1, n2 = factors.tubes, factors.left.shape[1], factors.right.shape[1]
        ambient, fitted = freedom(tubes, n1, n2, min(n1, n2), factors.psd), factors.freedom
        # The first is exact for noise; the second is not inflated by unfitted signal.
        unfitted = max(1, ambient - fitted)
        crowding = ambient / unfitted if count <= tubes.n * n1 * n2 else 1  # if rows are orthogonal
        # Rows that repeat one another repeat their residuals too, and only the gradient shows it.
        repeated = (gradient_energy - (1 + 4 / math.sqrt(count)) * spread) / ambient
        variance = min(gradient_energy / unfitted, max(crowding * spread / count, repeated))
        rows, columns = (np.maximum(n - factors.ranks[:, None], 1) for n in (n1, n2))
        edge = (np.sqrt(rows) + np.sqrt(columns)) * np.sqrt(variance * tubes.gain)
        margin = (rows * columns) ** (-1 / 3) * (_MARGIN_PSD if factors.psd else _MARGIN_GENERAL)
        curvature = max(0.1, 1 - fitted / count)
        return cls(edge / np.sqrt(2) if factors.psd else edge, margin, curvature)

    def adjusted(self, edge_share: float, scale: float) -> Self:
        return replace(self, edge=edge_share * self.edge, stiffness=stiffness(scale))

    def ridge(self, values: Array) -> Array:
        """Per column, the ridge that gives the least-error shrinkage (Gavish and Donoho)."""
        ridge: Array = self.edge**2 / (
            np.hypot(self.curvature * values, self.edge) + self.curvature * values + 1e-300
        )
        return ridge
