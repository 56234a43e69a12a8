"""The principal subspace of a field's tubes, in which any denoiser can work.

White noise of variance 1 in n tubes of length d gives their covariance no eigenvalue above
(1 + sqrt(d / n))^2 (Marchenko and Pastur, 1967). So the components below that edge hold next to
nothing else, and a denoiser need not see them. FastHyDe (Zhuang and Bioucas-Dias, 2018) does so.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._checks import FLOAT32, FLOAT64, Array


class Components(NamedTuple):
    """Of a field of rows, depth and columns, the strongest first."""

    basis: Array  # orthonormal columns
    variances: Array
    aspect: float  # the tubes' length over their number

    @classmethod
    def of(cls, field: Array) -> Self:
        tubes = np.ascontiguousarray(field.transpose(1, 0, 2), FLOAT64).reshape(field.shape[1], -1)
        depth, count = tubes.shape
        if depth <= count:
            squares, basis = np.linalg.eigh(tubes @ tubes.T)
        else:
            squares, basis = np.linalg.eigh(tubes.T @ tubes)
            basis = np.linalg.qr(tubes @ basis[:, ::-1])[0][:, ::-1]
        return cls(np.array(basis[:, ::-1], FLOAT32), squares[::-1].clip(0) / count, depth / count)

    @property
    def rank(self) -> int:
        """How many stand out of white noise of variance 1; at least one."""
        return max(int(np.count_nonzero(self.variances > (1 + math.sqrt(self.aspect)) ** 2)), 1)

    def strongest(self, count: int) -> "Components":
        return Components(self.basis[:, :count].copy(), self.variances[:count], self.aspect)

    def scores(self, field: Array) -> Array:
        return np.asarray(self.basis.T.copy() @ field)

    def field(self, scores: Array) -> Array:
        return np.asarray(self.basis @ scores)
