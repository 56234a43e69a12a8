"""The variance as a level for each slice, times a law of the mean; and its fit.

    variance = level[slice] * (a + b u + c u^2),  with u = mean - least mean

A constant law is Gaussian noise, a linear one is that of counts and cameras (Foi, Trimeche,
Katkovnik and Egiazarian, 2008), and a quadratic one is speckle. The fit is a Gamma regression of
squared residuals, by Fisher scoring. Where the signal has detail, a share of that leaks into the
residuals, so the detail is a covariate, and texture is not taken for noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._checks import Array

LEAST_VARIANCE = 0.02  # of the typical one, so that no entry is held to be exact
_NARROWEST = 1e-6  # the typical variance, over the largest
_STEPS = 6
_SWING = 2  # skewed noise raises a sample's energy and its detail together, by up to this much
_MOST_LEAK = 0.3  # edges leak about 0.1 of their detail; more would pass noise off as detail
_CLIP = 3.0  # times the fitted energy: a spike counts for no more
# A part is used if it gains this much log-likelihood for each residual. A variance that is off by
# a factor of exp(d) loses d^2 / 4, and texture alone moves a picture's by up to about d = 0.2.
_WORTH_A_LAW, _WORTH_LEVELS = 0.01, 0.004
_QUIET = 0.4  # the least that the lower quartile of the energies can be, over the noise
_TINY = 1e-100


@dataclass(frozen=True)
class Law:
    terms: tuple[float, float, float]  # a, b and c
    least_mean: float = 0.0

    def __call__(self, mean: Array) -> Array:
        (a, b, c), u = self.terms, np.maximum(mean - self.least_mean, 0)
        return np.asarray(a + u * (b + c * u))

    def times(self, factor: float) -> "Law":
        a, b, c = self.terms
        return Law((a * factor, b * factor, c * factor), self.least_mean)

    def slope(self, mean: Array) -> Array:
        _, b, c = self.terms
        return np.asarray(b + 2 * c * np.maximum(mean - self.least_mean, 0))


class Samples(NamedTuple):
    """Each has a row for each sample, and a column for each slice."""

    energies: Array  # mean squares of residuals
    counts: Array  # the independent residuals in each; 0 if it is to be ignored
    means: Array
    details: Array  # mean squares that hold as much noise, and more of the signal; or zeros

    def mean(self, values: Array, by_slice: bool) -> Array:
        """A slice with no samples gets that of all."""
        sums, counts = (self.counts * values).sum(axis=0), self.counts.sum(axis=0)
        is_own = (counts > 0) & by_slice
        return np.asarray(np.where(is_own, sums / (counts + _TINY), sums.sum() / counts.sum()))


class Variances(NamedTuple):
    levels: Array
    law: Law | None
    leak: float
    cost: float  # the negative log-likelihood of a residual, with what the parts must gain


def _scored(columns: Array, targets: Array, weights: Array) -> Array:
    """The non-negative coefficients of weighted least squares."""
    weighted = columns * weights
    gram, moments = weighted @ columns.T, weighted @ targets
    scales = np.sqrt(gram.diagonal()) + _TINY
    root = np.linalg.cholesky(gram / scales / scales[:, None] + 1e-9 * np.eye(len(gram)))
    return np.asarray(nnls(root.T, np.linalg.solve(root, moments / scales))[0] / scales)


def _slopes(samples: Samples, x: Array, y: Array, weights: Array) -> Array:
    """Of y on x, in each slice."""
    x = x - samples.mean(weights * x, True) / samples.mean(weights, True)
    return np.asarray(
        samples.mean(weights * x * y, True) / (samples.mean(weights * x**2, True) + _TINY)
    )


def fitted(
    samples: Samples, has_levels: bool, has_law: bool, most_leak: float = _MOST_LEAK
) -> Variances:
    energies, counts, means, details = samples
    least, span = float(means[counts > 0].min()), float(np.ptp(means[counts > 0])) or 1.0
    powers = np.ones((3 if has_law else 1, *means.shape))
    for power in range(1, len(powers)):
        powers[power] = powers[power - 1] * np.maximum(means - least, 0) / span
    levels = np.exp(samples.mean(np.log(energies + _TINY), has_levels))
    law, most = powers[0], _CLIP * (1 + 2 / counts.clip(1))
    leak: Array | float = 0.0
    for step in range(_STEPS):
        leaked = np.maximum(details - energies.clip(levels * law, _SWING * levels * law), 0)
        expected = levels * law + leak * leaked
        targets = np.minimum(energies, most * expected) if step else energies
        columns = np.concatenate([powers * levels, [leaked]]).reshape(-1, counts.size)
        *terms, shared = _scored(columns, targets.ravel(), (counts / expected**2).ravel()).tolist()
        law = np.tensordot(terms, powers, 1)
        typical = max(float(np.median(law)), _NARROWEST * float(law.max())) or 1.0
        terms[0] = max(terms[0], LEAST_VARIANCE * typical)
        law, leak = np.tensordot(terms, powers, 1), min(shared, most_leak)
        if has_levels:  # a slice with smooth detail leaks none, whatever the others do
            leak = _slopes(samples, leaked, targets, expected**-2).clip(0, leak)
        noise = levels * law
        weights = (noise / (noise + leaked)) ** 2  # any share of the detail may have leaked
        ratios = samples.mean(weights * (targets - leak * leaked) / noise, has_levels)
        levels = levels * (ratios / samples.mean(weights, has_levels)).clip(0.25, 4)
    expected, total = levels * law + leak * leaked, float(counts.sum())
    ratios = energies / expected
    losses = np.log(expected) + np.minimum(ratios, most) + most * np.log((ratios / most).clip(1))
    cost = float(np.vdot(counts, losses)) / total / 2
    cost += has_levels * (_WORTH_LEVELS + len(levels) / total)  # Akaike's price of a parameter
    if not has_law:
        return Variances(levels * terms[0], None, float(np.max(leak)), cost)
    found = Law((terms[0], terms[1] / span, terms[2] / span**2), least)
    return Variances(
        levels, found, float(np.max(leak)), cost + _WORTH_A_LAW + math.log(total + 1) / total
    )


def simplest(samples: Samples, richest: Variances) -> Variances:
    """With only the parts that the samples show. A larger leak could stand in for one of them."""
    parts = [(False, False), (False, True), (True, False)]
    parts = parts if samples.counts.shape[1] > 1 else parts[:1]
    fits = [fitted(samples, *own, richest.leak) for own in parts]
    best = min([*fits, richest], key=lambda fit: fit.cost)
    # The signal only ever adds, and a fast one, as in a chirp or a train of spikes, shows no leak.
    ratios = samples.energies / (best.levels * (best.law(samples.means) if best.law else 1))
    ratios = np.where(samples.counts > 0, ratios, np.where(samples.counts.any(axis=0), np.nan, 1))
    quiet = np.nanquantile(ratios, 0.25, axis=0 if np.ptp(best.levels) else None)
    return best._replace(levels=best.levels * np.minimum(quiet / _QUIET, 1))
