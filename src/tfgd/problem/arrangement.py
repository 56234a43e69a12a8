"""The entries of a tensor, laid out in another."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._checks import Array, Shape
from .boxes import Box, sides_of


@dataclass(frozen=True)
class Arrangement:
    source: Array  # for each of its entries, the flat position in the given tensor, or -1
    times: Mapping[int, Array]  # as Options.times
    predictors: Array | None = None  # standardised values where it has no source, and else NaN


Layouts = Mapping[str, Callable[[], Arrangement]]  # by name; each is made only if it is tried


def cropped_arrangement(make: Callable[[], Arrangement], shape: Shape, box: Box) -> Arrangement:
    """That of a box of the given tensor: the slices that hold any of the box's entries."""
    whole, sides = make(), sides_of(box[: len(shape)])
    inside = np.full(shape, -1)
    inside[box[: len(shape)]] = np.arange(math.prod(sides)).reshape(sides)
    source = np.where(whole.source < 0, -1, inside.take(whole.source))

    def is_kept(axis: int) -> Array:
        others = tuple(other for other in range(source.ndim) if other != axis)
        only_predicts = (whole.source < 0).all(others) & (whole.predictors is not None)
        return np.asarray((source >= 0).any(others) | only_predicts)

    kept = list(map(is_kept, range(source.ndim)))
    times = {axis: at[kept[axis]] - at[kept[axis]][0] for axis, at in whole.times.items()}
    predictors = None if whole.predictors is None else whole.predictors[np.ix_(*kept)]
    return Arrangement(source[np.ix_(*kept)], times, predictors)
