"""What whitening cannot even out: rows of different sizes, and a direction that they all share."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._cached import cached_property
from .._checks import FLOAT64, OWN_SEED, Array
from ..algebra.norms import norm
from .scaled import ScaledOperator

UNEVEN = 4  # the ratio of row energies that is worth weights
SPIKE = 4  # times the mean of the operator's squared singular values
_POWER_STEPS = 2


def _has_heavy_tails(y: Array) -> bool:
    """Large rows too rare for a sample still show in their measurements."""
    squares = y * y
    return bool(len(y) * (squares @ squares) > (4 + 30 / math.sqrt(len(y))) * squares.sum() ** 2)


def _energies(scaled: ScaledOperator) -> Array | None:
    if (energies := scaled.operator._row_energy()) is not None:
        scaled.reads.add()
    elif _has_heavy_tails(scaled.probes.probe_image / scaled.gain):
        energies = scaled.probes.row_energy(scaled.gain)
    else:
        return None
    if not 0 < energies.max() < math.inf:
        raise ValueError("A's entries are too large or small to square; rescale them")
    return energies / energies.mean() if energies.max() >= UNEVEN * energies.min() else None


@dataclass(frozen=True)
class Spike:
    """A direction of the measurements in which the operator is far larger than elsewhere.

    A loss lets the residual r shed t * direction at the price of stiffness * t^2 / 2.
    """

    direction: Array  # of unit length under the weights
    stiffness: float
    gradient: Array  # M*(weights * direction)


@dataclass(frozen=True)
class Rows:
    scaled: ScaledOperator
    energies: Array | None  # of mean 1, if they are uneven
    may_have_spike: bool

    @classmethod
    def of(cls, scaled: ScaledOperator, sides: list[Array]) -> Self:
        """`sides` are measurements. An operator that a sample shows to be even costs no reads."""
        may_be_uneven = may_have_spike = scaled.operator._row_gain is None
        if scaled.probes.sample is not None:
            sample = scaled.probes.sample / scaled.gain
            energies = (gram := sample @ sample.T).diagonal()
            may_be_uneven = energies.max() >= UNEVEN * energies.min() or any(
                map(_has_heavy_tails, sides)
            )
            cosines = gram / np.sqrt(np.outer(energies, energies) + 1e-300)
            even_edge = (1 + math.sqrt(2 * len(sample) / scaled.size)) ** 2
            # Taking the symmetric part halves a row's energy, but keeps its sum.
            chance = energies.sum() * (1 + scaled.options.psd)
            may_have_spike = (
                np.linalg.eigvalsh(cosines)[-1] > 2 * even_edge - 1
                or np.sum(sample.sum(axis=1) ** 2) > SPIKE * chance
            )
        return cls(scaled, _energies(scaled) if may_be_uneven else None, may_have_spike)

    @property
    def are_even(self) -> bool:
        return self.energies is None and not self.may_have_spike

    @property
    def probe(self) -> Array:
        """The measurements of a random tensor of norm 1."""
        return self.scaled.probes.probe_image / self.scaled.gain

    def _top_pair(self, weights: Array) -> tuple[Array, Array | None]:
        """M(V) for the top singular vector V, and M*(weights M(V)) if a model will need that."""
        scaled = self.scaled
        if scaled.acts_on_factors and (image := scaled.operator._top_image()) is not None:
            return image / scaled.gain, None
        # By power steps from the constant tensor, where a mean lies.
        tensor = scaled.symmetrised(
            1 + np.random.default_rng(OWN_SEED + 2).standard_normal(scaled.shape)
        )
        for _ in range(_POWER_STEPS):
            images, gradients = scaled.gradients(
                [tensor / (norm(tensor) or 1)], np.zeros((1, scaled.m)), weights[None]
            )
            tensor = scaled.symmetrised(gradients[0].astype(FLOAT64))
        return images[0].astype(FLOAT64), tensor

    @cached_property
    def _unweighted_spike(self) -> Spike | None:
        return self._spike(np.ones(self.scaled.m))

    def spike(self, weights: Array) -> Spike | None:
        """Right-hand sides share the one without weights."""
        return self._unweighted_spike if (weights == 1).all() else self._spike(weights)

    def _spike(self, weights: Array) -> Spike | None:
        if not self.may_have_spike:
            return None
        scaled, (image, tensor) = self.scaled, self._top_pair(weights)
        if not (length := math.sqrt(weights @ image**2)):
            return None
        direction, top = image / length, (length if tensor is None else norm(tensor) / length) ** 2
        rest = self.probe - (weights * direction) @ self.probe * direction
        typical = float(weights @ rest**2) * max(1, scaled.size / scaled.m)
        if not top > SPIKE * typical > 1e-20 * top:
            return None
        gradient = np.zeros(()) if tensor is None else tensor / length
        return Spike(direction, typical / (top - typical), gradient)
