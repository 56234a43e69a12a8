"""A column or variable, what its values stand for, and the numbers that a solver sees of it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array

_FEWEST_IN_CLASS = 2
_MOST_INDICATORS = 12  # for one variable


@dataclass(frozen=True)
class Meaning:
    name: Any = None
    is_wanted: bool = True  # else it only predicts
    is_class: bool = False
    turn: float | None = None  # of an angle
    valid: tuple[float, float] = (-math.inf, math.inf)


class Filled(NamedTuple):
    values: Array  # NaN where a gap is left
    error: Array  # meaningful only if it was asked for


@dataclass(frozen=True)
class Variable:
    meaning: Meaning
    gappy: Array  # NaN in the gaps. Classes are numbered.
    weights: Array | None = None
    left: Array | None = None  # flags for the gaps that are to stay

    @property
    def gaps(self) -> Array:
        return np.asarray(np.isnan(self.gappy))

    @property
    def wanted(self) -> Array:
        """The gaps to fill."""
        gaps = self.gaps & self.meaning.is_wanted
        return gaps if self.left is None else gaps & ~self.left

    @property
    def as_it_is(self) -> Filled:
        return Filled(
            self.gappy, np.where(self.gaps, *np.array([np.nan, 0], self.gappy.real.dtype))
        )


def wrapped(angles: Array, turn: float, low: float) -> Array:
    return np.asarray((angles - low) % turn + low)


class Encoded(NamedTuple):
    channels: list[Array]
    decode: Callable[[list[Filled]], Filled]  # from the filled channels
    is_plain: bool = False  # the one channel holds the values themselves


def encoded(variable: Variable) -> Encoded:
    """An angle that wraps is measured from its mean direction."""
    values, turn = variable.gappy, variable.meaning.turn
    plain = Encoded([values], lambda found: found[0], True)
    if turn is None or values.dtype.kind == "c":
        return plain
    seen = values[~variable.gaps].astype(float)
    if not turn / 2 < np.ptp(seen) <= turn * (1 + 1e-6):
        return plain
    radius, low = turn / (2 * math.pi), -turn / 2 if seen.min() < 0 else 0
    mean = radius * float(np.angle(np.exp(1j * seen / radius).sum()))
    turned = wrapped(values - mean, turn, -turn / 2)

    def back(angles: Array, error: Array) -> Filled:
        angles = wrapped(angles + mean, turn, low)
        is_kept = ~variable.gaps & (error == 0)
        return Filled(np.where(is_kept, values, angles), error.clip(max=turn / math.sqrt(12)))

    def from_vector(found: list[Filled]) -> Filled:
        (x, x_error), (y, y_error) = found
        across = np.hypot(y * x_error, x * y_error) / (x**2 + y**2).clip(1e-12)
        return back(radius * np.arctan2(y, x), radius * across)

    if np.nanmax(np.abs(turned)) < turn / 4:
        return Encoded([turned], lambda found: back(*found[0]))
    return Encoded([radius * f(turned / radius) for f in (np.cos, np.sin)], from_vector)


def common_classes(codes: Array) -> Array:
    """Those that repeat, the commonest first."""
    classes, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return np.asarray(classes[order][counts[order] >= _FEWEST_IN_CLASS])


def indicators(codes: Array, classes: Array) -> list[Array]:
    return [np.where(np.isnan(codes), np.nan, codes == each) for each in classes]


def _class_means(codes: Array, values: Array) -> Array:
    """Of the other entries in each entry's class, drawn towards the mean of all."""
    groups = np.unique(codes.ravel(), return_inverse=True)[1].reshape(codes.shape)
    seen, mean = ~np.isnan(values), np.nanmean(values.real)
    own = np.where(seen, values.real - mean, 0)
    sums, counts = (np.bincount(groups.ravel(), each.ravel())[groups] for each in (own, seen))
    # Half a prior entry: it keeps a class of one finite, and barely biases a small one.
    return np.asarray(mean + (sums - own) / (counts - seen + 0.5))


def predictors(classes: Sequence[Variable], channels: Sequence[Array]) -> Iterator[Array]:
    """Channels by which the classes can predict these: indicators, or if many, class means."""
    gappy = [each for each in channels if np.isnan(each).any()]
    for variable in classes:
        common = common_classes(variable.gappy)
        if len(common) - 1 > max(_MOST_INDICATORS, len(gappy)):
            yield from (_class_means(variable.gappy, each) for each in gappy)
        else:
            yield from indicators(variable.gappy, common[1:])
