"""The best estimate of a tensor from itself plus white noise, if its slices have no preferred axes.

Each singular value shrinks as Gavish and Donoho (2017) found best for low rank. With s its square
over that of the longer side's noise, and b the ratio of the sides, the share kept is

    sqrt((s - b - 1)^2 - 4 b) / s,  or none below the noise's edge at s = (1 + sqrt(b))^2.

The tensor may also have a tail of many weak components, which is modelled as white. It adds to the
noise that the strong ones see, and is itself kept as by Wiener's filter. With no strong component,
that is ridge regression. Stein's unbiased risk estimate (SURE) judges each choice, from the
divergence of Candès, Sing-Long and Trzasko (2013). The cost is one SVD of each slice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..tubes.spectra import Tubes
from . import slicewise
from .factors import Components, dof

_SECANT = 0.05  # the slope at the edge is infinite, so it is taken over this share of a value
_TAILS = 0.5, 1, 2, 4, 9, 30, 100
# The risk that a tail t must save. A noise variance that is short by t saves t^2 / (1 + t).
_FOR_A_TAIL = 0.08  # 0.03 let false tails in
_UNSETTLED = 12  # tensors


def optimal_gains(squares: Array, aspect: float) -> Array:
    """The shares that are kept of the singular values with these s."""
    above = (squares - (1 + math.sqrt(aspect)) ** 2).clip(0)
    return np.asarray(np.sqrt(above * (above + 4 * math.sqrt(aspect))) / squares.clip(1))


class Shrinker(NamedTuple):
    rank: int  # at most
    tail: float = 0.0  # its variance over the noise's


class Shrinkage(NamedTuple):
    parts: Components
    divergence: float  # the mean derivative of an entry by itself
    risk: float  # SURE for an entry, over the noise's variance


class NoisyTensor:
    """`variance` is that of each dimension. Under `psd` those are the symmetric tensors'."""

    def __init__(self, tubes: Tubes, tensor: Array, variance: float, psd: bool) -> None:
        (n1, n2, _), spectrum = tensor.shape, tubes.forward(tensor)
        self._short, self._long, self._psd = min(n1, n2), max(n1, n2), psd
        if psd:
            left, values = slicewise.eigh(tubes, spectrum)
            self._parts = Components(tubes, left, values, left)
        else:
            self._parts = Components(tubes, *slicewise.svd(tubes, spectrum, *[self._short] * 2))
        self._size, self._variance = dof(tubes, n1, n2, self._short, psd), variance
        self._unit = self._long * variance * tubes.gain / (1 + psd)

    def _shrunk(self, values: Array, shrinker: Shrinker) -> Array:
        values, total = values.clip(0), 1 + shrinker.tail
        gains = optimal_gains(values**2 / (self._unit * total), self._short / self._long)
        shrunk = values * (gains + shrinker.tail) / total
        shrunk[:, shrinker.rank :] = 0
        return np.asarray(shrunk)

    def _divergence(self, shrunk: Array, shrinker: Shrinker) -> float:
        values, planes = self._parts.values, self._parts.tubes.planes
        safe = np.where(values, values, np.inf)
        above, below = (self._shrunk(values * (1 + h), shrinker) for h in (_SECANT, -_SECANT))
        total = float(np.sum((above - below) / safe)) / (2 * _SECANT)
        if not self._psd:  # the longer side's spare directions, and a complex value's phase
            total += (planes * (self._long - self._short + 1) - 1) @ (shrunk / safe).sum(axis=1)
            values, shrunk, planes = values**2, values * shrunk, 2 * planes
        gaps = values[:, :, None] - values[:, None]  # each pair's rotation into one another
        slopes = (shrunk[:, :, None] - shrunk[:, None]) / np.where(gaps, gaps, np.inf)
        return float(total + planes @ slopes.sum(axis=(1, 2)) / 2) / self._size

    def shrunk(self, shrinker: Shrinker) -> Shrinkage:
        values, tubes = self._parts.values, self._parts.tubes
        shrunk = self._shrunk(values, shrinker)
        divergence = self._divergence(shrunk, shrinker)
        moved = tubes.weights @ np.square(values - shrunk).sum(axis=1) / self._size
        risk = float(moved) / self._variance + 2 * divergence - 1
        return Shrinkage(self._parts.with_values(shrunk), divergence, risk)


class ShrinkerChoice:
    """Of a series of noisy tensors, each gets the shrinker of least risk. They come simplest first.

    A freer one must save the share `worth` of the error. After the first few tensors, one that
    gives way to a simpler one does not return, or the two could alternate for ever.
    """

    def __init__(self, shrinkers: Sequence[Shrinker], worth: float) -> None:
        self.shrinkers, self._worth = list(shrinkers), worth
        self._index = self._count = 0

    @property
    def latest(self) -> Shrinker:
        return self.shrinkers[self._index]

    def shrunk(self, noisy: NoisyTensor) -> Shrinkage:
        last = self._index
        found = {last: noisy.shrunk(self.latest)}
        margin = self._worth * found[last].divergence  # an ideal shrinker's risk is its divergence
        least = math.inf
        for index, shrinker in enumerate(self.shrinkers):
            found[index] = found.get(index) or noisy.shrunk(shrinker)
            handicap = margin * bool(index) + _FOR_A_TAIL * bool(shrinker.tail)
            if (cost := found[index].risk + handicap - margin * (index == last) / 2) < least:
                self._index, least = index, cost
            elif shrinker.tail and index > last:
                break
        self._count += 1
        if self._index < last and self._count > _UNSETTLED:
            del self.shrinkers[last:]
        return found[self._index]


def shrinkers(likely_ranks: Sequence[int], bound: int, full: int) -> list[Shrinker]:
    """Those of the likely ranks and of the bound, and with no real bound, those with a tail."""
    ranks = sorted({*likely_ranks, bound} - {0})
    return [*map(Shrinker, ranks), *(Shrinker(full, tail) for tail in _TAILS * (bound == full))]
