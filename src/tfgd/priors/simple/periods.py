"""Sinusoids along one axis, found one at a time in the periodogram of what is left.

Each is refitted once the others are known, as in RELAX (Li and Stoica, 1996). The fibres share
the frequencies, and each has its own amplitudes.
"""

import math
from functools import partial

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from ..._checks import FLOAT32, FLOAT64, Array
from .means import trend

_OVERSAMPLING = 4
_MOST_WAVES, _SWEEPS, _NEWTON_STEPS = 48, 2, 2
_NEIGHBOURS = 24  # frequencies whose median power is the background
_BY_CHANCE = 4  # a peak must be this much above the logarithm of the frequencies' count
_COPY, _MOST_COMBS = 0.5, 12  # a slower wave with this share of a peak's power explains it
_ROUNDING = 1e-10  # of the first peak's power


def _periodogram(fibres: Array, times: Array) -> Array:
    bins = np.rint(times - times[0]).astype(int)
    if (np.diff(bins) != 1).any():
        fibres = np.array([np.bincount(bins, fibre) for fibre in fibres])
    padded = 2 * scipy.fft.next_fast_len(_OVERSAMPLING * (int(bins[-1]) + 1) // 2, real=True)
    return np.asarray((np.abs(scipy.fft.rfft(fibres.astype(FLOAT32), padded)) ** 2).sum(axis=0))


def _combs(mask: Array, times: Array) -> Array:
    """The places in the periodogram at which the gaps repeat."""
    power = _periodogram(mask - mask.mean(axis=1, keepdims=True), times)
    peaks = np.flatnonzero(power == maximum_filter1d(power, 4 * _OVERSAMPLING))
    peaks = peaks[power[peaks] > (math.log(len(times)) + _BY_CHANCE) * power.mean() / 2]
    return np.asarray(peaks[np.argsort(-power[peaks])[:_MOST_COMBS]])


def _peak(residual: Array, times: Array, combs: Array) -> tuple[float, float]:
    """The frequency and power of the highest that stands out of its background, or zeros."""
    length, power = len(times), _periodogram(residual, times)
    # Regular gaps make copies of a wave that no entry can tell from it. The slowest is the wave.
    is_copy, places = np.zeros(len(power), bool), np.arange(len(power))
    for comb in combs:
        other = np.abs(places - comb)
        is_copy |= power[other] > np.where(other < places, _COPY, 1 / _COPY) * power
    width = min(_OVERSAMPLING * _NEIGHBOURS, len(power))
    medians = np.median(power[: len(power) // width * width].reshape(-1, width), axis=1)
    background = np.interp(np.arange(len(power)) / width - 0.5, np.arange(len(medians)), medians)
    power *= power > (math.log(length) + _BY_CHANCE) / math.log(2) * background
    power[is_copy] = power[: 2 * _OVERSAMPLING] = 0  # with under two turns, a wave is no period
    return math.pi * int(power.argmax()) / (len(power) - 1), float(power.max())


def _fitted(series: Array, mask: Array, frequency: float, times: Array) -> tuple[float, Array]:
    """The frequency, refined by Gauss-Newton steps, and each fibre's two amplitudes."""
    length = np.ptp(times) + 1
    for step in range(_NEWTON_STEPS + 1):
        basis = _basis(frequency, times)
        gram = (mask @ (basis[:, None] * basis).reshape(4, -1).T).reshape(-1, 2, 2)
        gram += 1e-6 * len(times) * np.eye(2)
        amplitudes = np.linalg.solve(gram, (series @ basis.T)[..., None])[..., 0]
        if step < _NEWTON_STEPS:
            slope = (amplitudes[:, ::-1] * [1, -1]) @ basis * times * mask
            move = np.vdot(slope, series - amplitudes @ basis) / (np.vdot(slope, slope) or 1)
            frequency += float(np.clip(move, -2 / length, 2 / length))
    return frequency, amplitudes


def _basis(frequency: float, times: Array) -> Array:
    angles = frequency * times
    return np.stack([np.cos(angles), np.sin(angles)])


def _waves(residual: Array, mask: Array, times: Array) -> Array:
    """Their sum, which is taken out of the residual."""
    least, combs = 0.0, _combs(mask, times)
    found: list[tuple[float, Array]] = []
    total = np.zeros_like(residual)

    def refit(index: int) -> None:
        frequency, amplitudes = found[index]
        old = amplitudes @ _basis(frequency, times)
        frequency, amplitudes = found[index] = _fitted(
            residual + mask * old, mask, frequency, times
        )
        change = amplitudes @ _basis(frequency, times) - old
        total[...] += change
        residual[...] -= mask * change

    while len(found) < _MOST_WAVES:
        frequency, power = _peak(residual, times, combs)
        if power <= least:
            break
        least = least or _ROUNDING * power
        found.append((frequency, np.zeros((len(residual), 2))))
        refit(-1)
        # Through the gaps, each wave leaks into the others' fits, and would leave false peaks.
        for index in range(len(found)) if len(found).bit_count() == 1 else ():
            refit(index)
    for index in list(range(len(found))) * _SWEEPS:
        refit(index)
    return total


def periodic(values: Array, mask: Array, axis: int, times: Array) -> Array:
    """Waves on top of a straight line."""

    def fibres(tensor: Array) -> Array:
        return np.moveaxis(tensor, axis, -1).astype(FLOAT64).reshape(-1, values.shape[axis])

    line = partial(trend, mask=mask, axes=[axis], uneven={axis: times})
    waves = _waves(fibres((values - line(values)) * mask), fibres(mask), times - times.mean())
    waves = np.moveaxis(waves.reshape(np.moveaxis(values, axis, -1).shape), -1, axis)
    return np.asarray(waves + line((values - waves) * mask), FLOAT32, order="C")
