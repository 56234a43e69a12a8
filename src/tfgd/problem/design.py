"""The covariance of an operator's rows, as a Kronecker product.

In transformed slice s, a row is modelled as sqrt(c[s]) P^(1/2) G Q^(1/2), with white G. That is the
matrix normal distribution, and the flip-flop algorithm (Dutilleul, 1999) finds P, Q and c by
maximum likelihood. A sample of k rows costs k n1 n2 n3 (n1 + n2) multiply-adds a sweep.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._checks import FLOAT64, Array
from ..algebra.whitening import SeparableMap
from ..tubes.spectra import Tubes

_SWEEPS = 3  # one is consistent, and the others lower its variance
_LONGEST_SIDE = 1024  # beyond it, the eigenvectors take seconds
FEWEST_VECTORS = 4  # for each dimension of a side. Chance alone then spreads the variances by 9
_NULL = 1e-10  # of the mean variance: about what rounding leaves after the sweeps


class AxisCovariance(NamedTuple):
    """A covariance by its eigenvectors, which are None if it is taken for the identity."""

    basis: Array | None
    variances: Array  # of mean 1

    @classmethod
    def white(cls, length: int) -> Self:
        return cls(None, np.ones(length))

    @classmethod
    def of(cls, covariance: Array) -> Self:
        variances, basis = np.linalg.eigh(covariance)
        return cls(basis, _normalised(variances))

    def power(self, exponent: float) -> Array | None:
        if self.basis is None:
            return None
        return np.asarray(self.basis * _power(self.variances, exponent) @ self.basis.conj().T)


def _normalised(variances: Array) -> Array:
    variances = variances / (variances.mean() or 1)
    return np.where(variances > _NULL, variances, 0.0)


def _power(variances: Array, exponent: float) -> Array:
    """What is not measured at all is left as it is."""
    return np.where(variances > 0, variances, 1.0) ** exponent


def rotated(basis: Array | None, matrix: Array, *, back: bool = False) -> Array:
    """Its columns in the coordinates of a side's eigenvectors, or back."""
    if basis is None:
        return matrix.copy()
    return np.asarray((basis if back else basis.conj().T) @ matrix)


def can_estimate(length: int, vectors: float) -> bool:
    return 1 < length <= _LONGEST_SIDE and vectors >= FEWEST_VECTORS * length


def _slices(tubes: Tubes, rows: Array) -> Array:
    """As (slice, n1, row, n2)."""
    count, n1, n2, n = rows.shape
    real, pairs = tubes.stacks(tubes.forward(rows.swapaxes(0, 1).reshape(-1, n2, n)))
    return (np.concatenate([real, pairs]) if len(pairs) else real).reshape(-1, n1, count, n2)


def _gram(slices: Array, is_complex: bool) -> Array:
    """The sum of x x^H over the vectors along the second axis."""
    vectors = slices.reshape(*slices.shape[:2], -1)
    if is_complex:
        return np.asarray((vectors @ vectors.conj().mT).sum(axis=0))
    parts = vectors.view(FLOAT64)
    return np.asarray((parts @ parts.mT).sum(axis=0))


def _times(matrix: Array | None, slices: Array) -> Array:
    """On the second axis."""
    if matrix is None:
        return slices
    vectors = slices.reshape(*slices.shape[:2], -1)
    product = matrix @ (vectors if np.iscomplexobj(matrix) else vectors.view(FLOAT64))
    return np.reshape(product.view(slices.dtype), slices.shape)


def _adjoint(slices: Array) -> Array:
    return np.conjugate(slices.swapaxes(1, 3), order="C")


@dataclass(frozen=True)
class Design:
    tubes: Tubes
    sides: tuple[AxisCovariance, AxisCovariance]
    scales: Array  # the slices' variances, of mean 1

    @classmethod
    def of_rows(cls, tubes: Tubes, rows: Array, psd: bool) -> Self:
        """From folded rows of mean zero."""
        slices, is_complex = _slices(tubes, rows), tubes.tubing.is_complex
        sides = [AxisCovariance.white(length) for length in rows.shape[1:3]]
        scales, views = np.ones(len(slices)), (slices, _adjoint(slices))
        for _ in range(_SWEEPS):
            for side, length in enumerate(rows.shape[1:3]):
                if psd and side:
                    sides[1] = sides[0]
                elif can_estimate(length, rows.size / length / (1 + is_complex)):
                    own = _adjoint(_times(sides[1 - side].power(-0.5), views[1 - side]))
                    own *= _power(scales, -0.5)[:, None, None, None]
                    sides[side] = AxisCovariance.of(_gram(own, is_complex))
            white = _times(sides[1].power(-0.5), _adjoint(_times(sides[0].power(-0.5), slices)))
            flat = white.reshape(len(white), -1)
            scales = _normalised(np.vecdot(flat, flat).real)
        return cls(tubes, (sides[0], sides[1]), scales)

    @classmethod
    def of_vectors(cls, tubes: Tubes, left: Array, right: Array) -> Self:
        """For rows a b^H, from those vectors as (frequency, row, entry)."""
        sides, energies = list[AxisCovariance](), np.ones(len(left))
        for vectors in (left, right):
            energies *= np.vecdot(vectors, vectors).real.sum(axis=1)
            if vectors is left and sides:
                sides.append(sides[0])
            elif can_estimate(length := vectors.shape[2], vectors.size / length):
                covariance = (vectors.mT @ vectors.conj()).sum(axis=0, dtype=np.complex128)
                sides.append(
                    AxisCovariance.of(covariance if tubes.tubing.is_complex else covariance.real)
                )
            else:
                sides.append(AxisCovariance.white(length))
        own = tubes.slice_of_frequency
        return cls(
            tubes, (sides[0], sides[1]), _normalised(np.bincount(own, energies) / np.bincount(own))
        )

    def amplification(self, entries: float = math.inf) -> float:
        """The factor on least squares' squared error, over that under white rows.

        From a sample of so many entries, less what chance adds: a side of length n that is
        estimated from k vectors has the mean inverse 1 / (1 - n / k).
        """

        def of(variances: Array) -> float:
            return float(np.mean(1 / variances.clip(_NULL)))

        sides = (
            of(side.variances) * (1 - (side.basis is not None) * len(side.variances) ** 2 / entries)
            for side in self.sides
        )
        return max(sides) * of(self.scales)

    def whitening(self, power: float) -> SeparableMap:
        """The covariance to minus half this power."""
        left = self.sides[0].power(-power / 2)
        right = left if self.sides[1] is self.sides[0] else self.sides[1].power(-power / 2)
        return SeparableMap(self.tubes, (left, right), _power(self.scales, -power / 2))

    def unmeasured(self, total: Array) -> int:
        """How many directions have no variance, and are also absent from a sum of all rows."""
        slices, least = np.array(self.tubes.slices(self.tubes.forward(total))), _NULL**0.5
        views = slices.swapaxes(0, 1), slices.conj().transpose(2, 0, 1), slices
        count = 0
        for (basis, variances), view in zip([*self.sides, (None, self.scales)], views, strict=True):
            sizes = np.linalg.norm(rotated(basis, view.reshape(len(view), -1)), axis=1)
            count += int(np.sum((variances == 0) & (sizes < least * sizes.max())))
        return count

    def solve(self, tensor: Array, power: float, ridge: float) -> Array:
        """(C + ridge)^-1 times the tensor, where C is this power of the covariance."""
        (left, rows), (right, columns) = self.sides
        spectrum = self.tubes.forward(tensor)
        for own, scale in zip(self.tubes.slices(spectrum), self.scales, strict=True):
            turned = rotated(right, rotated(left, own).conj().T)
            turned /= (scale * np.outer(columns, rows)) ** power + ridge
            own[...] = rotated(left, rotated(right, turned, back=True).conj().T, back=True)
        return self.tubes.inverse(spectrum)
