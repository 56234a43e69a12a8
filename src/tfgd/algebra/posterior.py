"""A Gaussian posterior for each row of each factor, and the prior that they share.

In each slice the tensor is a 1^T + 1 b^T + L R^H. The first two columns of the factors hold the
offsets, as [a, 1] and [1, b]. A column with a prior variance of zero is fixed.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._checks import Array
from .factors import Factors, batch_adjoint

OFFSETS = 2  # columns
_ROUNDING = 1e-13  # of the largest singular value


def squares(array: Array) -> Array:
    return np.asarray(array.real**2 + array.imag**2 if np.iscomplexobj(array) else array * array)


@dataclass(frozen=True)
class Side:
    """One factor. Arrays go by slice, line and column; the prior's have a single line."""

    mean: Array
    variance: Array
    centre: Array  # the prior's mean, which is zero but for the offsets
    prior: Array  # its variance
    level: Array  # by line: its prior variance, over that of a typical one
    doubt: Array  # by line: the variance that the line adds to its entries, over the noise's

    @classmethod
    def zero(cls, slices: int, level: Array, dtype: np.dtype[np.generic]) -> Self:
        shape, single = (slices, len(level), OFFSETS), (slices, 1, OFFSETS)
        mean, centre = np.zeros(shape, dtype), np.zeros(single, dtype)
        return cls(mean, np.zeros(shape), centre, np.zeros(single), level[:, None], 0 * level)

    def average(self, values: Array) -> Array:
        """Over the lines, each in its own units."""
        return np.asarray((1 / self.level.T) @ values / len(self.level))

    @property
    def resolved(self) -> Array:
        """For each column, the share of its prior variance that the data have explained."""
        explained = self.average(squares(self.mean - self.centre))
        return np.asarray(explained / np.where(self.prior > 0, self.prior, np.inf))

    def with_column(self, column: int, slices: Array, mean: Array, prior: Array | float) -> Self:
        """In the flagged slices, the column is set to this mean, which is also its centre."""
        fields: dict[str, Array | float] = {
            "mean": mean,
            "variance": 0.0,
            "centre": mean,
            "prior": prior,
        }
        changed = {name: getattr(self, name).copy() for name in fields}
        for name, value in fields.items():
            own = changed[name][:, :, column]
            own[...] = np.where(slices[:, None], value, own)
        return replace(self, **changed)

    def shifted(self, shifts: Array) -> Self:
        """With the same added to every line. An offset's centre follows, and a component's prior
        grows to hold it."""
        mean, is_offset = self.mean + shifts, np.arange(shifts.shape[2]) < OFFSETS
        centre = self.centre + shifts * is_offset
        growth = self.average(squares(mean - centre) - squares(self.mean - self.centre))
        return replace(
            self, mean=mean, centre=centre, prior=self.prior + growth.clip(0) * ~is_offset
        )

    def widened(self, columns: Array) -> Self:
        """With more components, which are taken to be half resolved."""
        prior = 2 * self.average(squares(columns))
        more = {"mean": columns, "variance": np.zeros(columns.shape)}
        more |= {"centre": np.zeros(prior.shape), "prior": prior}
        return replace(
            self, **{name: np.dstack([getattr(self, name), new]) for name, new in more.items()}
        )

    def mixed(self, matrices: Array) -> Self:
        """With the components times these matrices. The offsets stay."""
        mean, gains = self.mean[:, :, OFFSETS:], squares(matrices)
        unresolved = self.prior[:, :, OFFSETS:] - self.average(squares(mean))
        mean = mean @ matrices
        prior = self.average(squares(mean)) + unresolved.clip(0) @ gains
        new = {"mean": mean, "variance": self.variance[:, :, OFFSETS:] @ gains}
        new |= {"centre": np.zeros(prior.shape), "prior": prior}
        return replace(
            self,
            **{name: np.dstack([getattr(self, name)[:, :, :OFFSETS], new[name]]) for name in new},
        )


@dataclass(frozen=True)
class Shrunk(Factors):
    """The mean of a posterior, which it keeps for the error bar."""

    sides: tuple[Side, Side]

    @property
    def has_offsets(self) -> bool:
        return any(side.prior[:, :, :OFFSETS].any() for side in self.sides)

    def variances(self) -> tuple[Array, Array]:
        """Two matrices. Entry (i, j) has the product of their rows i and j as its variance."""
        (left, right), shares = self.sides, self.tubes.weights[:, None, None] / self.tubes.n
        # Of a T-PSD tensor, both sides are estimates of one factor.
        rows = shares / (1 + self.psd) * np.dstack([left.variance, squares(left.mean)])
        columns = np.dstack([squares(right.mean) + right.variance, right.variance])
        return np.concatenate(rows, axis=1), np.concatenate(columns, axis=1)


def _root(side: Side, is_kept: Array) -> Array:
    """Of the Gram matrix of the components that are kept."""
    mean = side.mean[:, :, OFFSETS:] * is_kept / np.sqrt(side.level)
    values, vectors = np.linalg.eigh(batch_adjoint(mean) @ mean)
    return np.asarray(np.sqrt(values.clip(0))[:, :, None] * batch_adjoint(vectors) * is_kept)


def rotated(left: Side, right: Side, is_kept: Array) -> list[Side]:
    """With the components that are kept as balanced singular vectors, the largest first.

    Only there are a row's unknowns nearly independent, as its diagonal posterior takes them to be.
    """
    first, second = _root(left, is_kept), _root(right, is_kept)
    u, values, vh = np.linalg.svd(first @ batch_adjoint(second))
    is_used = values > _ROUNDING * values.max(initial=0)
    is_used &= np.arange(values.shape[1]) < is_kept.sum(2)
    width = int(is_used.sum(1).max())
    scales = np.where(is_used, values, np.inf)[:, None, :width] ** -0.5
    return [
        left.mixed(batch_adjoint(vh @ second)[:, :, :width] * scales),
        right.mixed((batch_adjoint(first) @ u)[:, :, :width] * scales),
    ]
