"""The compiled step, on Factors."""

import math

import numpy as np

from ... import _core
from ..._checks import Array
from ...algebra.factors import Factors
from .models import Gradient
from .noise import stiffness


class Stepper:
    """L-BFGS at fixed ranks. Components in `added` join the point in step with the move."""

    def __init__(self, factors: Factors, scale: float, added: Factors | None = None) -> None:
        self._tubes, self._ranks = factors.tubes, factors.ranks
        right = None if factors.psd else factors.right
        self._core = _core.QuasiNewtonStep(
            self._tubes.kernel, factors.left, right, factors.ranks, scale
        )
        self._added = added if added is not None and added.rank else None
        self._share = 1.0

    @property
    def scale(self) -> float:
        """The step length that the moves so far suggest."""
        return self._core.scale * self._share

    def column_sizes(self) -> Array:
        return self._core.column_sizes()

    def advance(self, gradient: Gradient, ridge: Array) -> float:
        """Returns by how much the model predicts the squared residual to fall."""
        left, right = self._core.left, self._core.right
        left_gradient = gradient.times(right)
        right_gradient = left_gradient if left is right else gradient.adjoint_times(left)
        self._share = 1.0
        return -self._core.advance(left_gradient, right_gradient, ridge, stiffness(self.scale))

    def shorten(self, share: float) -> None:
        self._share *= share
        self._core.rescale_move(share)

    def point(self) -> Factors:
        factors = Factors(self._tubes, self._core.left, self._core.right, self._ranks)
        if self._added is None:
            return factors.mapped(np.copy)
        root = math.sqrt(self.scale)
        return factors.joined(self._added.mapped(lambda spectrum: root * spectrum))
