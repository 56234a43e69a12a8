"""What the measurements tell of each factor's rows, in the eigenvectors of a correlated design.

After whitening, every row of a factor has the same noise. Along an eigenvector of variance v its
signal has a v^b times that energy, where b is 1 if the tensor has no preferred directions, and
more if it favours the strong ones, as a picture does under a blur. Maximum likelihood finds a and
b. Wiener's filter then keeps the way back from amplifying noise, and gives the posterior variance.
"""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..algebra.whitening import SeparableMap
from .design import Design, rotated

POWERS = np.array([1, 1.5, 2, 3])
_EVIDENCE = 4  # in log-likelihood, for each unit of b above 1
_LEVELS = np.geomspace(1e-2, 1e2, 25)  # for a, over its estimate from the total energy
_BINS = 8  # to a factor of e in v; the likelihood takes the rows in such groups


class Posterior(NamedTuple):
    factors: Factors  # of the tensor, no longer white
    error: float  # its expected squared norm
    unseen: float  # the part of that which measuring the answer again would not show


def _signal_ratios(
    variances: Array, ratios: Array, counts: Array, powers: Array
) -> tuple[float, float]:
    """a and b, from each row's energy over its noise's, and its number of real unknowns."""
    is_seen = (variances > 0) & (counts > 0)
    variances, ratios, counts = variances[is_seen], ratios[is_seen], counts[is_seen]
    groups = np.unique(np.round(_BINS * np.log(variances)), return_inverse=True)[1]
    totals = np.bincount(groups, counts)
    variances, ratios = (np.bincount(groups, counts * x) / totals for x in (variances, ratios))
    shapes = variances ** powers[:, None]
    levels = np.outer(totals @ ratios / (shapes @ totals), _LEVELS)
    expected = 1 + levels[:, :, None] * shapes[:, None]
    costs = (np.log(expected) + ratios / expected) @ totals / 2 + _EVIDENCE * powers[:, None]
    best = np.unravel_index(costs.argmin(), costs.shape)
    return float(levels[best]), float(powers[best[0]])


def posterior(
    design: Design,
    whitening: SeparableMap,
    white: Factors,
    deviation: float,
    powers: Array = POWERS,
) -> Posterior:
    """`deviation` is that of the noise in each entry of the whitened tensor; `powers` are for b."""
    tubes, error, unseen = white.tubes, 0.0, 0.0
    if not (white.rank and deviation and white.norm()):
        return Posterior(whitening.of_factors(white), error, unseen)
    noises = np.where(white.ranks, white.ranks, white.rank)[:, None] * deviation**2 * tubes.gain
    # A slice of lower rank may hide components as large as the noise's.
    edge = sum(math.sqrt(len(side.variances)) for side in design.sides) ** 2 * deviation**2
    hidden = white.rank * edge * tubes.planes * whitening.scales**2
    spectra, filtered = (white.left, white.right), []
    for side, (basis, variances) in enumerate(design.sides[: 2 - white.psd]):
        own = [rotated(basis, matrix) for matrix in tubes.slices(spectra[side])]
        others = tubes.slices(spectra[1 - side])
        energies = [
            np.vecdot(a, a @ (b.conj().T @ b)).real for a, b in zip(own, others, strict=True)
        ]
        joint = np.outer(design.scales, variances)
        counts = np.broadcast_to((tubes.planes * white.ranks)[:, None], joint.shape)
        level, power = _signal_ratios(joint, energies / noises, counts, powers)
        ratios = level * joint**power
        gains = ratios / (1 + ratios)
        rows = (rotated(basis, g[:, None] * a, back=True) for g, a in zip(gains, own, strict=True))
        filtered.append(tubes.from_slices(list(rows)))
        # The prior variance of a row of the tensor. What is not measured at all gets a warning.
        priors = level * joint ** (power - 1) * (joint > 0) * noises
        priors *= (tubes.weights * whitening.scales**2 * design.scales)[:, None]
        lost = np.minimum(priors.sum(axis=1), hidden) * (1 - white.ranks / white.rank)
        priors *= (white.ranks / white.rank)[:, None]
        unseen += float(lost.sum()) / (2 - white.psd)
        error += float(lost.sum()) / (2 - white.psd)
        error += float(np.sum(priors * (1 - gains)))
        unseen += float(np.sum(priors * (1 - gains) ** 3))
    factors = Factors(tubes, filtered[0], filtered[-1], white.ranks)
    return Posterior(whitening.of_factors(factors), error, unseen)
