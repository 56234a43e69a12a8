"""Samples of a field's noise, from the cosine transforms of small blocks.

The signal gathers in a block's low frequencies, and white noise is alike in all. A slice's noise
is what the other slices cannot predict of its high frequencies, as in HySime (Bioucas-Dias and
Nascimento, 2008).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._checks import FLOAT64, Array
from ...problem.variables import MOST_IN_TABLE
from ...tubes.recipe import dct_matrix
from ..layout import Picture
from .law import Samples

SIDE, _RUN = 8, 24  # of a picture's blocks, and of those of a series
_MOST_BLOCKS, _FEWEST_BLOCKS = 1 << 12, 128  # in all slices, and in each
_PER_UNKNOWN = 3  # residuals for each slice that predicts
_EMPTIEST = 0.5  # of the blocks in use
_RARE, _SELDOM = (
    0.06,
    0.5,
)  # the shares of the entries that differ from the next: in all, in a block
_RESOLVED = 1e-6  # of a slice's spread: the filters work in float32
_COMPARED = 64  # slices
_DENSEST = 0.5  # a stride, in sides


@dataclass(frozen=True)
class Blocks:
    coefficients: Array  # slices, blocks, and frequencies down and across
    shares: Array  # of each block's entries that are observed; 0 if all are alike, as in padding
    is_exact: Array  # flags for constant slices, and for columns such as an alarm
    overlap: float  # how many blocks hold each entry

    @classmethod
    def of(cls, tensor: Array, seen: Array | None, picture: Picture) -> Self:
        """The tensor's gaps are filled."""
        rows, depth, columns = picture.shape
        sides = min(rows, SIDE), min(columns, SIDE if rows > 1 else _RUN)
        room = np.subtract((rows, columns), sides) + 1
        wanted = max(_MOST_BLOCKS // depth, _FEWEST_BLOCKS)
        stride = max((room.prod() / wanted) ** (1 / (1 + (rows > 1))), _DENSEST * sides[1])
        down, across = (np.linspace(0, n - 1, math.ceil((n - 1) / stride) + 1) for n in room)
        chosen = down.astype(int)[:, None], ..., across.astype(int), slice(None), slice(None)

        def cut(array: Array) -> Array:
            blocks = sliding_window_view(picture.unfolded(array), sides, axis=(0, -1))[chosen]
            return np.moveaxis(blocks.reshape(-1, depth, math.prod(sides)), 1, 0)

        values = np.ascontiguousarray(cut(tensor), FLOAT64)
        changes = (values[..., 1:] != values[..., :-1]).mean(axis=2)
        observed = np.ones_like(changes) if seen is None else cut(seen).mean(2)
        is_exact = ~changes.any(axis=1)
        if rows == 1 and depth <= MOST_IN_TABLE:  # elsewhere, rare changes are photons
            is_exact = (changes.mean(axis=1) < _RARE) & (changes.max(axis=1) < _SELDOM)
        shares = observed * ((observed > _EMPTIEST) & (changes > 0) & ~is_exact[:, None])
        transform: Array = np.kron(*map(dct_matrix, sides))
        if rows == 1:  # no frequency of a run is oblique, so each would hold some of its ramp
            ramp = transform @ np.arange(sides[1])
            transform[2:] -= np.outer(ramp[2:] / ramp[1], transform[1])
        coefficients = (values @ transform.T).reshape(depth, -1, *sides)
        return cls(coefficients, shares, is_exact, max(values[0].size / (rows * columns), 1))

    def divided(self, levels: Array) -> "Blocks":
        return replace(self, coefficients=self.coefficients / levels[:, None, None, None])

    @property
    def means(self) -> Array:
        return np.asarray(self.coefficients[..., 0, 0] / math.sqrt(self.coefficients[0, 0].size))

    @property
    def least(self) -> Array:
        """The variance of each slice's rounding. A constant slice has that of the finest other."""
        means = self.means
        squares = means.var(axis=1) + np.square(self.coefficients[..., 1:]).mean(axis=(1, 2, 3))
        squares = np.maximum(squares, (_RESOLVED * means.mean(axis=1)) ** 2)
        finest = squares.min(where=squares > 0, initial=1.0)
        return np.asarray(
            _RESOLVED**2 * np.maximum(squares, max(finest, _RESOLVED**4 * squares.max()))
        )

    @property
    def redundancy(self) -> float:
        """The mean squared correlation between the slices' coarse detail."""
        some = self.coefficients[:: -(-len(self.coefficients) // _COMPARED), :, 1:3, 1:3]
        if len(some) == 1 or not some.size:
            return 0.0
        rows = some.reshape(len(some), -1)
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100)
        return float(np.square(np.triu(rows @ rows.T, 1)).sum()) / math.comb(len(rows), 2)

    def _bands(self) -> tuple[Array, Array]:
        """Flags for the high frequencies, which no stripe reaches, and for the detail below."""
        sides = self.coefficients.shape[2:]
        down, across = np.indices(sides)
        order = (down + across) / max(sum(sides) - 2, 1)
        is_high = (order > 0.5) & ((down > 0) | (sides[0] == 1)) & (across > 0)
        return is_high, np.asarray((order <= 0.5) & (down + across > 1))

    def samples(self) -> Samples:
        high, detail = (self.coefficients[..., band] for band in self._bands())
        counts = (self.shares > 0) * (high.shape[2] / self.overlap)
        residual, excess = _regression(high, counts)
        scale = excess[:, None] * np.where(counts > 0, self.shares, 1)

        def energy(band: Array) -> Array:
            left = (residual @ band.reshape(len(band), -1)).reshape(band.shape)
            return np.asarray(
                (np.einsum("kbf,kbf->kb", left, left) / max(band.shape[2], 1) / scale).T
            )

        return Samples(energy(high) + self.least, counts.T, self.means.T, energy(detail))


def _regression(high: Array, counts: Array) -> tuple[Array, Array]:
    """The matrix that leaves of each slice what the others do not predict; and the variance of
    that over the slice's own noise, since it holds some of theirs."""
    depth, count = len(high), float(counts.max(axis=0).sum())
    if depth == 1 or count < _PER_UNKNOWN * depth:
        return np.eye(depth), np.ones(depth)
    rows = high.reshape(depth, -1)
    covariance = rows @ rows.T
    sizes = np.sqrt(covariance.diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    precision = np.linalg.inv(covariance / sizes / sizes[:, None] + 1e-12 * np.eye(depth))
    slopes = precision / precision.diagonal()[:, None]
    variances = 1 / precision.diagonal()
    excess = slopes**2 @ variances / variances * (1 - (depth - 1) / count) ** 2
    return slopes * sizes[:, None] / sizes, excess
