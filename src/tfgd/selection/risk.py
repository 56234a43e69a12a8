"""What judges a denoiser: Stein's unbiased estimate of its risk (SURE).

Held-out entries would judge inpainting. For data y with noise of covariance C, an estimate f has

    E |f - truth|^2 = E |f - y|^2 + 2 trace(C df/dy) - trace(C).

The middle trace is the divergence. With a probe n that is drawn as the noise is, and a twin of the
data y + e n, it is about n . (f(twin) - f(y)) / e (Ramani, Blu and Unser, 2008). The like holds
for the product of two estimates' errors, and such products are all that a search or a stack needs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._checks import Array
from ..algebra.norms import norm
from ..priors.base import Fit
from ..priors.filtering import Noisy
from ..priors.layout import Picture
from ..priors.separable import LocalMean
from ..problem.variables import MOST_IN_TABLE
from .regions import Regions
from .validation import Errors, Validation

STEP = 0.2  # e
# The squared error over the divergence. It is 1 for a posterior mean, by Tweedie's formula, and was
# from 0.5 to 1.3 for the stacks on real data. SURE is far less sure, as it rests on the level.
_LEAST, _MOST = 0.8, 1.3
_RIDGE = 0.01


def twin_of(data: Noisy, axes: Sequence[int]) -> tuple[Noisy, Array]:
    """And its probe."""
    values, means = data.values, data.values
    if data.noise.law:
        means = LocalMean.gaussian_along(values.shape, 1.0, axes)(values)
    probe = data.noise.probe(values, means, STEP, np.random.default_rng([data.seed, 1]))
    probe = probe if data.seen is None else probe * data.seen
    noise = replace(data.noise, levels=data.noise.levels * (1 + STEP**2))
    return replace(data, values=values + STEP * probe, noise=noise), probe


@dataclass(frozen=True, kw_only=True)
class Risk(Validation):
    """Its arrays have a row for each region, and are weighted. `residual` gives what a fit removes,
    from the data and from their twin."""

    probe: Array
    size: float  # the data's norm

    @classmethod
    def of_twins(cls, data: Noisy, probe: Array, axes: Sequence[int]) -> Self:
        """The variables of a series count in their own spreads. If few, each is a region."""
        values, picture = data.values, Picture(data.values.shape, axes)
        is_series, depth = len(axes) == 1, picture.shape[1]
        spreads = values.std(tuple(axes) if is_series else None, keepdims=True, dtype=float)
        weights = (1 / np.where(spreads > 0, spreads, np.inf)).astype(values.dtype)
        weights = weights if data.seen is None else weights * data.seen
        count = depth if is_series and depth <= MOST_IN_TABLE else 1

        def rows(tensor: Array) -> Array:
            return (picture.enter(tensor * weights) if count > 1 else tensor * weights).reshape(
                count, -1
            )

        def removed(predicted: Array) -> Array:
            return np.array([rows(each - values) for each in predicted.reshape(2, *values.shape)])

        grid = (
            picture.per_slice(np.arange(count)) if count > 1 else np.zeros((1,) * values.ndim, int)
        )
        held = np.broadcast_to(grid.astype(np.int8), (2, *values.shape)).ravel()
        regions = Regions(held, grid, np.ones(count), np.arange(count))
        return cls(removed, regions, probe=rows(probe), size=norm(rows(values)) or 1.0)

    @property
    def variances(self) -> Array:
        """The trace of C."""
        return np.asarray(np.einsum("rn,rn->r", self.probe, self.probe, dtype=float) + 1e-100)

    def _judged(self, fit: Fit) -> tuple[Array, Array]:
        """What it removes, and its divergence."""
        if fit not in self._known:
            removed, twin = self.residual(fit.predicted)
            divergence = np.einsum("rn,rn->r", twin - removed, self.probe, dtype=float) / STEP
            self._known[fit] = removed.copy(), divergence
        return self._known[fit]

    def _products(self, fits: Sequence[Fit]) -> tuple[Array, Array]:
        """Of the fits' errors in each region; and their divergences."""
        removed, divergences = (
            np.stack(own, 1, dtype=float) for own in zip(*map(self._judged, fits), strict=True)
        )
        products = removed @ removed.mT + divergences[..., None] + divergences[:, None]
        # Even a constant has its mean to estimate.
        least = self.variances[:, None] / self.probe.shape[1]
        return products - self.variances[:, None, None], np.maximum(divergences, least)

    def over_divergence(self, fit: Fit) -> Array:
        """Its squared error in each region."""
        products, divergences = self._products([fit])
        return np.asarray((products[:, 0] / divergences).clip(_LEAST, _MOST)[:, 0])

    def score(self, fit: Fit) -> float:
        """The relative error that it would have on fresh measurements of the same entries."""
        removed, divergence = self._judged(fit)
        return math.sqrt(max(norm(removed) ** 2 + 2 * divergence.sum(), 0)) / self.size

    def errors(self, fits: Sequence[Fit]) -> Errors:
        """Short vectors that have the same products as the fits' errors.

        If the noise is overrated, all the products are too low by as much, and some combination
        of the fits has a negative risk. A constant mends that, and moves no weight.
        """
        products, divergences = self._products(fits)
        risks, identity = products.diagonal(0, 1, 2), np.eye(len(fits))
        best = np.arange(len(risks)), risks.argmin(axis=1), None, None
        least = np.maximum(_LEAST * divergences[best], risks[best])
        products = products + (least - risks[best]) + _RIDGE * least * identity
        products -= np.minimum(1 / np.linalg.inv(products).sum(axis=(1, 2), keepdims=True), 0)
        squares, vectors = np.linalg.eigh(products)
        residuals = np.concatenate(vectors * np.sqrt(squares.clip(0))[:, None], axis=1)
        # A risk is known as well as if it were a mean over the fit's degrees of freedom.
        freedom = self.probe.shape[1] * least.sum() / self.variances.sum()
        regions = best[0].repeat(len(fits))
        return Errors(residuals, regions, np.arange(len(regions)), freedom / len(fits))
