"""From a whole tensor to tubal factors."""

import numpy as np

from .._checks import Array
from ..algebra.factors import Components, Factors, freedom, orthonormal
from ..algebra.slices import adjoint, components
from ..tubes.spectra import Tubes

_ROUNDING = 1e-24  # of the whole energy
_POWER_STEPS = 2
_STEEP = 30  # the rise of the squared error when half of the components go


def _dropped_energy(tubes: Tubes, squares: Array) -> Array:
    """For each squared singular value, the energy of it and of all smaller ones in any slice."""
    order, energy = np.argsort(squares, axis=None, kind="stable"), np.empty(squares.shape)
    energy.put(order, np.cumsum((squares * tubes.weights[:, None]).take(order)))
    return energy


class Truncation:
    """One t-SVD, cut at any squared error."""

    def __init__(self, tubes: Tubes, tensor: Array, bound: int | None) -> None:
        lefts, values, rights = zip(
            *tubes.decompose(components, tubes.forward(tensor)), strict=True
        )
        energy = _dropped_energy(tubes, np.array(values) ** 2)
        self._energy, self._floor = energy[:, :bound], _ROUNDING * energy.max()
        self._parts = Components(
            tubes,
            tubes.from_slices([left[:, :bound] for left in lefts]),
            np.array(values)[:, :bound],
            tubes.from_slices([right[:, :bound] for right in rights]),
        )

    def factors(self, squared_error: float) -> Factors:
        keep = self._energy > max(squared_error, self._floor)
        return self._parts.with_values(self._parts.values * keep).factors()


def quick_factors(tubes: Tubes, tensor: Array, rank: int) -> Factors:
    """Unbalanced, and with no SVD: for callbacks, checkpoints and Ctrl-C."""
    spectrum, (_, n2, n3) = tubes.forward(tensor), tensor.shape
    right = np.random.default_rng(0).standard_normal((n3, n2, rank))
    for _ in range(1 + _POWER_STEPS):
        left = orthonormal(tubes, tubes.multiply(spectrum, right))
        right = tubes.multiply(spectrum, left, adjoint_a=True)
    return Factors(tubes, left, right, np.full(tubes.n_slices, rank))


def _squared_singular_values(matrix: Array) -> Array:
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else adjoint(matrix)
    squares: Array = np.maximum(np.linalg.eigvalsh(wide @ adjoint(wide)), 0)
    return squares


def may_be_low_rank(tubes: Tubes, tensor: Array, squared_error: float, n_observed: int) -> bool:
    """Whether the singular values fall steeply to the error, at ranks the data could determine.

    Those of photographs and the like fall gradually.
    """
    squares = np.array(tubes.decompose(_squared_singular_values, tubes.forward(tensor)))
    energy = _dropped_energy(tubes, squares)
    needed, (n1, n2, _) = energy > squared_error, tensor.shape
    if not needed.any() or freedom(tubes, n1, n2, needed.sum(1), False) > n_observed:
        return False
    return bool(np.median(energy[needed]) > _STEEP * squared_error)
