"""A tensor held as the spectra of its two factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._cached import cached_property
from .._checks import Array
from ..tubes.spectra import Tubes


def dof(tubes: Tubes, n1: int, n2: int, ranks: Array | int, psd: bool) -> int:
    """The dimension of the tensors whose slices have these ranks."""
    general = tubes.planes * ranks * (n1 + n2 - ranks)
    return int(((general + (2 - tubes.planes) * ranks) // 2 if psd else general).sum())


def on_stacks(tubes: Tubes, function: Callable[..., Any], *spectra: Array) -> list[Array]:
    """Apply a batched matrix function to the real and to the complex slices, and join them.

    Outputs with three axes become spectra; those with two, one row per slice.
    """
    stacks = list(zip(*(tubes.stacks(spectrum) for spectrum in spectra), strict=True))
    outputs = [function(*stack) for stack in stacks if len(stack[0])]
    joined = []
    for parts in zip(*outputs, strict=True):
        if parts[0].ndim == 2:
            joined.append(np.concatenate(parts))
            continue
        spectrum = np.empty((tubes.n, *parts[0].shape[1:]), tubes.dtype)
        for target, part in zip(filter(len, tubes.stacks(spectrum)), parts, strict=True):
            target[...] = part
        joined.append(spectrum)
    return joined


def batch_adjoint(stack: Array) -> Array:
    return stack.conj().swapaxes(1, 2)


def orthonormal(tubes: Tubes, spectrum: Array) -> Array:
    return on_stacks(tubes, lambda stack: np.linalg.qr(stack)[:1], spectrum)[0]


def scaled_columns(tubes: Tubes, spectrum: Array, scales: Array) -> Array:
    """Column j of slice s times scales[s, j]."""
    scaled = spectrum.copy()
    real, pairs = tubes.stacks(scaled)
    real *= scales[: tubes.n_real, None]
    pairs *= scales[tubes.n_real :, None]
    return scaled


def chosen_columns(tubes: Tubes, spectra: list[Array], columns: Array) -> Array:
    """Of the spectra side by side, columns[s] of each slice s."""
    width = columns.shape[1]
    if width <= spectra[0].shape[2] and (columns == np.arange(width)).all():
        leading = tubes.zeros(spectra[0].shape[1], width)
        for target, source in zip(tubes.stacks(leading), tubes.stacks(spectra[0]), strict=True):
            target[...] = source[:, :, :width]
        return leading

    def choose(*stacks: Array) -> tuple[Array]:
        chosen = columns[tubes.n_real :] if np.iscomplexobj(stacks[0]) else columns[: tubes.n_real]
        return (np.take_along_axis(np.concatenate(stacks, axis=2), chosen[:, None], axis=2),)

    return on_stacks(tubes, choose, *spectra)[0]


@dataclass(frozen=True)
class Components:
    """U diag(values) V^H in each slice, with unit vectors. Values of zero are padding."""

    tubes: Tubes
    left: Array
    values: Array
    right: Array

    def with_values(self, values: Array) -> "Components":
        return Components(self.tubes, self.left, values, self.right)

    def norm(self) -> float:
        return math.sqrt(self.tubes.weights @ np.square(self.values).sum(axis=1))

    def factors(self) -> "Factors":
        roots = np.sqrt(self.values)
        left = scaled_columns(self.tubes, self.left, roots)
        is_psd = self.left is self.right
        right = left if is_psd else scaled_columns(self.tubes, self.right, roots)
        return Factors(self.tubes, left, right, np.full(len(roots), roots.shape[1])).joined(
            None, roots > 0
        )


@dataclass(frozen=True)
class Factors:
    """Slice s uses its first ranks[s] columns; the rest are zero. T-PSD if left is right."""

    tubes: Tubes
    left: Array
    right: Array
    ranks: Array

    @classmethod
    def zero(cls, tubes: Tubes, n1: int, n2: int, psd: bool) -> Self:
        left = tubes.zeros(n1, 1)
        return cls(tubes, left, left if psd else tubes.zeros(n2, 1), np.zeros(tubes.n_slices, int))

    @property
    def psd(self) -> bool:
        return self.left is self.right

    @property
    def rank(self) -> int:
        return int(self.ranks.max())

    @property
    def in_use(self) -> Array:
        return np.arange(self.left.shape[2]) < self.ranks[:, None]

    @property
    def dof(self) -> int:
        return dof(self.tubes, self.left.shape[1], self.right.shape[1], self.ranks, self.psd)

    def tensor(self) -> Array:
        return self.tubes.expand(self.left, self.right)

    def mapped(self, function: Callable[[Array], Array]) -> "Factors":
        left = function(self.left)
        return Factors(self.tubes, left, left if self.psd else function(self.right), self.ranks)

    def joined(self, other: "Factors | None", in_use: Array | None = None) -> "Factors":
        """The columns in use of both, moved to the front. All others must be zero."""
        parts = [self] if other is None else [self, other]
        if in_use is None:
            in_use = np.hstack([part.in_use for part in parts])
        ranks = in_use.sum(axis=1)
        columns = np.argsort(~in_use, axis=1, kind="stable")[:, : max(1, ranks.max())]
        left = right = chosen_columns(self.tubes, [part.left for part in parts], columns)
        if not self.psd:
            right = chosen_columns(self.tubes, [part.right for part in parts], columns)
        return Factors(self.tubes, left, right, ranks)

    def components(self) -> Components:
        """The product's t-SVD, from decompositions no larger than the factors. Read-only."""
        return self._components

    @cached_property
    def _components(self) -> Components:
        def psd_parts(factor: Array) -> tuple[Array, Array]:
            vectors, roots, _ = np.linalg.svd(factor, full_matrices=False)
            return vectors, roots**2

        def general_parts(left: Array, right: Array) -> tuple[Array, Array, Array]:
            (q1, r1), (q2, r2) = np.linalg.qr(left), np.linalg.qr(right)
            u, values, vh = np.linalg.svd(r1 @ batch_adjoint(r2), full_matrices=False)
            return q1 @ u, values, q2 @ batch_adjoint(vh)

        if self.psd:
            left, values = on_stacks(self.tubes, psd_parts, self.left)
            right = left
        else:
            left, values, right = on_stacks(self.tubes, general_parts, self.left, self.right)
        return Components(self.tubes, left, values * self.in_use[:, : values.shape[1]], right)

    def truncated(self, rank: int | None) -> "Factors":
        """Balanced, with at most this rank and no components of rounding size."""
        parts = self.components()
        values = parts.values * (
            parts.values > 8 * np.finfo(self.tubes.dtype).eps * parts.values.max()
        )
        if rank is not None:
            values[:, rank:] = 0
        return parts.with_values(values).factors()

    def distance(self, other: "Factors") -> float:
        """Between the products, without the cancellation of subtracting their inner products."""
        negated = Factors(self.tubes, self.left, -self.right, self.ranks)
        return negated.joined(other).components().norm()

    def norm(self) -> float:
        return math.sqrt(max(0.0, _inner(self.tubes, self.left, self.right, self.left, self.right)))


def _inner(tubes: Tubes, a: Array, b: Array, c: Array, d: Array) -> float:
    """<A * B^T, C * D^T>."""
    return tubes.inner(tubes.multiply(a, c, adjoint_a=True), tubes.multiply(b, d, adjoint_a=True))


def quick_factors(tubes: Tubes, tensor: Array, rank: int) -> Factors:
    """Near the best of this rank, by subspace iteration. They are not balanced."""
    spectrum, (_, n2, n3) = tubes.forward(tensor), tensor.shape
    right = np.random.default_rng(0).standard_normal((n3, n2, rank))
    for _ in range(3):
        left = orthonormal(tubes, tubes.multiply(spectrum, right))
        right = tubes.multiply(spectrum, left, adjoint_a=True)
    return Factors(tubes, left, right, np.full(tubes.n_slices, rank))
