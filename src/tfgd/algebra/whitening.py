"""A change of coordinates that keeps the rank of every slice."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..tubes.spectra import Tubes
from .factors import Factors


@dataclass(frozen=True)
class SeparableMap:
    """Slice s becomes scales[s] P X Q, for Hermitian sides P and Q. So it is its own adjoint.

    A side that is None is the identity.
    """

    tubes: Tubes
    sides: tuple[Array | None, Array | None]
    scales: Array

    def amplification(self) -> float:
        """Of the energy of a white error in one factor or the other."""
        sides = [
            1.0 if side is None else np.vdot(side, side).real / len(side) for side in self.sides
        ]
        return float(np.mean(sides) * np.average(self.scales**2, weights=self.tubes.planes))

    def inverse(self) -> "SeparableMap":
        left, right = (None if side is None else np.linalg.inv(side) for side in self.sides)
        return SeparableMap(self.tubes, (left, right), 1 / self.scales)

    def of_factor(self, spectrum: Array, side: int) -> Array:
        """Each factor takes its own side, and the root of the scales."""
        out, matrix, first = np.empty_like(spectrum), self.sides[side], self.tubes.n_real
        roots = np.split(np.sqrt(self.scales)[:, None, None], [first])
        stacks = self.tubes.stacks(spectrum), self.tubes.stacks(out)
        for source, target, root in zip(*stacks, roots, strict=True):
            if len(source):
                np.multiply(source if matrix is None else matrix @ source, root, out=target)
        return out

    def of_factors(self, factors: Factors) -> Factors:
        left = self.of_factor(factors.left, 0)
        right = left if factors.psd else self.of_factor(factors.right, 1)
        return Factors(factors.tubes, left, right, factors.ranks)

    def __call__(self, tensors: Array) -> Array:
        """Of tensors on the last three axes."""
        tubes, (left, right), (n1, n2, n) = self.tubes, self.sides, tensors.shape[-3:]
        spectrum = tubes.forward(tensors.reshape(-1, n2, n))
        for stack, scales in zip(
            tubes.stacks(spectrum), np.split(self.scales, [tubes.n_real]), strict=True
        ):
            if len(stack):
                mapped = (stack if right is None else stack @ right).reshape(len(stack), -1, n1, n2)
                mapped = mapped if left is None else left @ mapped
                np.multiply(mapped.reshape(stack.shape), scales[:, None, None], out=stack)
        return tubes.inverse(spectrum).reshape(tensors.shape)
