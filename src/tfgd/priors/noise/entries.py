"""A completion as a whole tensor and its noise model, of which the user may have fixed parts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...problem.problem import Problem
from ...problem.slices import chunks
from ...problem.smoothness import ordered_axes
from ...problem.variables import MOST_IN_TABLE
from .blind import Axes, learned, pictures_of
from .law import LEAST_VARIANCE, Law
from .lines import mend_lines
from .model import Noise

_SPIKE, _ORDINARY = 4, 0.7  # so many times this quantile of a slice's residuals
_SAMPLED = 1 << 16  # entries, for the mean variance


class NoisyEntries(NamedTuple):
    """In the solver's units and the problem's shape."""

    values: Array  # gaps and dead lines are filled, and stripes are taken off
    seen: Array | None  # flags, unless all are
    noise: Noise
    axes: Axes  # of the picture that showed it
    level: float  # its root mean square at weight 1, in the units of y
    faults: Array | None  # what was taken off
    pictures: Sequence[Axes]  # those that are worth a trial, with that one first


def _laid_out(problem: Problem, values: Array, tensor: Array, factor: float = 1.0) -> Array:
    assert problem.positions is not None
    for chunk in chunks(len(values)):
        tensor.reshape(-1)[problem.positions[chunk]] = values[chunk] * factor
    return tensor


def _weights_by_slice(problem: Problem, axes: Axes) -> Array | None:
    """None if they vary within a slice of this picture."""
    if problem.weights is None:
        return np.ones((1,) * len(problem.shape))
    weights = _laid_out(problem, problem.weights, np.zeros(problem.shape))
    most = weights.max(axes, keepdims=True)
    return np.where(most > 0, most, 1) if ((weights == most) | (weights == 0)).all() else None


def pictures_for(problem: Problem) -> list[Axes]:
    """To whiten within a picture would spoil it, so the user's weights must be level there."""
    pictures = pictures_of(problem.shape)
    return [axes for axes in pictures if _weights_by_slice(problem, axes) is not None]


def _noise(
    problem: Problem, values: Array, seen: Array | None, pictures: Sequence[Axes]
) -> tuple[Noise, Axes] | None:
    gain, weights = problem.scaled.gain, _weights_by_slice(problem, pictures[0])
    assert weights is not None
    if problem.noise is not None:
        return Noise((problem.noise * gain) ** 2 / weights), pictures[0]
    if problem.loss.is_likelihood:
        count = gain / problem.first_unit  # one, in the solver's units
        law = Law((LEAST_VARIANCE * min(float(problem.y.mean()) * gain, count), 1.0, 0.0))
        return Noise(count / (weights * problem.weight_unit), law), pictures[0]
    return learned(values, seen, pictures, None if problem.weights is None else 1 / weights)


def _without_spikes(values: Array, fit: Array, seen: Array | None, axes: Axes) -> Array:
    """In place, from a robust fit. Returns flags for the entries that are still seen."""
    sizes = np.abs(values - fit)
    observed = (
        sizes if seen is None else np.where(seen | ~seen.any(axes, keepdims=True), sizes, np.nan)
    )
    is_spike = sizes > _SPIKE * np.nanquantile(observed, _ORDINARY, axes, keepdims=True)
    values[is_spike] = fit[is_spike]
    return np.asarray(~is_spike & (True if seen is None else seen))


def _is_table(problem: Problem) -> bool:
    """Of unknown noise. What its few other columns cannot predict of one may well be signal."""
    is_narrow = (
        1 + problem.options.tubing.is_complex
        < problem.scaled.size / max(problem.shape)
        <= MOST_IN_TABLE
    )
    return is_narrow and problem.noise is None and not problem.loss.is_likelihood


def _level(problem: Problem, values: Array, noise: Noise, axes: Axes) -> float:
    flat = np.linspace(0, values.size - 1, min(values.size, _SAMPLED)).astype(int)
    places = np.unravel_index(flat, values.shape)
    weighted = replace(noise, levels=noise.levels * _weights_by_slice(problem, axes))
    variance = float(weighted.at(places, values).mean())
    return math.sqrt(variance) / problem.scaled.gain


def noisy_entries(
    problem: Problem, fit: Array | None, pictures: Sequence[Axes]
) -> NoisyEntries | None:
    """None if the noise cannot be learned. An earlier fit fills the gaps, and shows the spikes.

    Faulty lines are looked for only if nothing was said of the noise.
    """
    scaled, seen, faults = problem.scaled, None, None
    values = np.empty(problem.shape, scaled.dtype)
    if fit is not None:
        values[...] = fit
    _laid_out(problem, problem.y, values, scaled.gain)
    if len(problem.y) < scaled.size:
        seen = _laid_out(problem, np.broadcast_to(1, len(problem.y)), np.zeros(problem.shape, bool))
    if _is_table(problem) and not ordered_axes(values):
        return None
    found = _noise(problem, values, seen, pictures)
    if found and problem.loss.is_robust and fit is not None:
        seen = _without_spikes(values, fit, seen, found[1])
        found = _noise(problem, values, seen, pictures)
    if found is None:
        return None
    noise, axes = found
    is_blind = problem.noise is None and problem.weights is None and not problem.loss.is_likelihood
    if is_blind and (is_dead := mend_lines(values, noise, axes)) is not None:
        faults = _laid_out(problem, problem.y, values.copy(), scaled.gain)
        faults -= values
        if is_dead.any():
            seen = np.broadcast_to(~is_dead, values.shape) & (True if seen is None else seen)
        noise, axes = learned(values, seen, [axes]) or found
    level, pictures = _level(problem, values, noise, axes), [] if noise.spectrum else pictures
    return NoisyEntries(
        values, seen, noise, axes, level, faults, [*dict.fromkeys([axes, *pictures])]
    )
