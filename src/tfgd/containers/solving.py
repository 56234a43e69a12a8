"""A grid's numbers as one tensor, with the other layouts as arrangements of it; and back."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._checks import Array
from ..problem.arrangement import Arrangement
from .layouts import Layout
from .request import Request
from .variables import Filled, Variable, encoded, predictors


def number_places(variables: Sequence[Variable]) -> list[int]:
    return [place for place, each in enumerate(variables) if not each.meaning.is_class]


def _in_the_stack(variables: Sequence[Variable], layout: Layout) -> list[int]:
    """The places of the numbers that have not become axes. In a chunk, one can be empty."""
    numbers = (place for place in number_places(variables) if place not in layout.keys)
    return [place for place in numbers if layout.across or not variables[place].gaps.all()]


def _tensor(layout: Layout, channels: Sequence[Array], absent: float) -> Array:
    """The axis that stacks the channels is no axis if there is only one."""
    stack = np.stack(channels, -1) if channels[1:] else channels[0][..., None]
    tensor = layout.folded(stack, absent)
    return tensor[..., 0] if tensor.shape[1:][-1:] == (1,) else tensor


def _channels(layout: Layout, tensor: Array) -> list[Array]:
    has_lost_axis = not layout.is_wide and tensor.ndim == len(layout.axes)
    stack = layout.unfolded(tensor[..., None] if has_lost_axis else tensor)
    return list(np.moveaxis(stack, -1, 0))


def _standardised(channel: Array) -> Array:
    centred = channel.real - np.nanmean(channel.real)
    centred /= np.nanmax(np.abs(centred)) or 1
    return np.asarray(centred / (np.nanstd(centred) or 1))


def _arrangement(
    variables: list[Variable], given: Layout, shape: tuple[int, ...], other: Layout
) -> Arrangement:
    """What the `given` layout has as an axis, or not at all, only predicts in the other."""
    channels = {p: encoded(variables[p]).channels for p in _in_the_stack(variables, given)}
    positions = iter(_channels(given, np.arange(math.prod(shape)).reshape(shape)))
    sources = {place: [next(positions) for _ in own] for place, own in channels.items()}
    nowhere, nothing = (np.full(variables[0].gappy.shape, value) for value in (-1, np.nan))
    pairs: list[tuple[Array, Array]] = []
    for place in _in_the_stack(variables, other):
        if place in sources:
            pairs += [(source, nothing) for source in sources[place]]
        else:
            own = variables[place]
            pairs.append((nowhere, nothing if own.gaps.all() else _standardised(own.gappy)))
    classes = [each for each in variables if each.meaning.is_class and other.uses_classes]
    extra = predictors(classes, [channel for own in channels.values() for channel in own])
    pairs += [(nowhere, _standardised(channel)) for channel in extra]
    source, values = zip(*pairs, strict=True)
    has_predictors = any(each is not nothing for each in values)
    laid = _tensor(other, values, np.nan) if has_predictors else None
    return Arrangement(_tensor(other, source, -1), other.times, laid)


def solved(
    variables: list[Variable], layouts: Sequence[Layout], request: Request
) -> dict[int, Filled]:
    """One call on the numbers, by their places. The likeliest layout is the tensor's own."""
    layout, *others = layouts
    used = _in_the_stack(variables, layout)
    codings = [encoded(variables[place]) for place in used]
    channels = [channel for coding in codings for channel in coding.channels]
    owners = [variables[p] for p, c in zip(used, codings, strict=True) for _ in c.channels]
    gappy, weights = _tensor(layout, channels, np.nan), None
    if given := [each.weights for each in owners if each.weights is not None]:
        weights = _tensor(layout, given, 0)
    arrangements: dict[str, Callable[[], Arrangement]] = {}
    for other in others:
        count = sum(name.startswith(other.name) for name in arrangements)
        name = f"{other.name} {count + 1}" if count else other.name
        arrangements[name] = partial(_arrangement, variables, layout, gappy.shape, other)
    found = request.solve(
        gappy,
        weights,
        layout.times,
        unused=_tensor(layout, [each.gaps & ~each.wanted for each in owners], True),
        layouts=arrangements,
        names=tuple(variables[place].meaning.name for place in used),
        is_plain=all(coding.is_plain for coding in codings),
    )
    each = map(Filled, *(_channels(layout, part) for part in found))
    return {
        place: coding.decode([next(each) for _ in coding.channels])
        for place, coding in zip(used, codings, strict=True)
    }
