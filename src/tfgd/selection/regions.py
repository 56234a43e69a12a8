"""The parts of a tensor that are stacked with weights of their own: by variable and kind of gap."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from .._cached import cached_property
from .._checks import Array
from ..priors.base import Fit
from ..priors.neighbours import SERIES_SHAPE, ends_in_a_gap
from ..problem.holdout import Split
from ..problem.problem import Problem
from ..run.plan import View
from .views import Reading


class Kind(IntEnum):
    INSIDE = 0
    EMPTY_SLICE = 1  # along an ordered axis, which alone can fill it
    PAST_THE_END = 2
    OBSERVED = 3  # and to be denoised; no held-out entry can show how well


def _past_the_ends(seen: Array, axis: int) -> Array:
    is_series = seen.shape[axis] ** 2 >= SERIES_SHAPE * seen.size
    seen = seen if is_series else _has_any(seen, axis)
    started = np.logical_or.accumulate(seen, axis)
    return np.asarray(started != np.flip(np.logical_or.accumulate(np.flip(seen, axis), axis), axis))


def _has_any(flags: Array, axis: int) -> Array:
    return np.asarray(flags.any(tuple(set(range(flags.ndim)) - {axis}), keepdims=True))


def axes_with_empty_slices(problem: Problem, seen: Array, ordered: Sequence[int]) -> list[int]:
    """In a single series each gap is a slice, so that is no kind of its own."""
    count = seen.size // (1 + problem.options.tubing.is_complex)
    return [axis for axis in ordered if seen.shape[axis] < count and not _has_any(seen, axis).all()]


def _kinds(seen: Array, emptied: Sequence[int], ended: Sequence[int]) -> Array:
    kinds = np.zeros((1,) * seen.ndim, np.int16)
    for axis in emptied:
        kinds = np.where(_has_any(seen, axis), kinds, np.int16(Kind.EMPTY_SLICE))
    for axis in ended:
        kinds = np.where(_past_the_ends(seen, axis), np.int16(Kind.PAST_THE_END), kinds)
    return kinds


def _variable_groups(reading: Reading, parts: Sequence[Sequence[int]]) -> Array:
    """Each variable's group: its own if they are few, and else the part that it is fitted in."""
    variables = reading.variables
    if variables.are_few and (parts or reading.is_table):
        return np.arange(len(variables.means), dtype=np.int16)
    groups = np.zeros(len(variables.means), np.int16)
    for number, part in enumerate(parts, 1):
        groups[list(part)] = number
    return groups


@dataclass(frozen=True)
class Regions:
    """They are numbered by kind, and within that by group of variables."""

    held: Array  # each held-out measurement's, as it lies in the training data
    grid: Array  # each entry's; it broadcasts against the problem's shape
    wanted: Array  # how many entries of each the answer must supply
    variables: Array  # one of each group
    emptied: Sequence[int] = ()  # the ordered axes that have empty slices
    training_grid: Array | None = None  # under denoising, where held-out entries are not observed

    @classmethod
    def one(cls, count: int) -> Self:
        return cls(np.zeros(count, int), np.zeros((), int), np.ones(1), np.zeros(1, int))

    @classmethod
    def of(
        cls,
        problem: Problem,
        split: Split,
        reading: Reading,
        parts: Sequence[Sequence[int]],
        keeps_observed: bool,
    ) -> Self:
        if problem.positions is None:
            return cls.one(len(split.indices))
        seen, held = np.zeros(problem.shape, bool), problem.positions[split.indices]
        seen.put(problem.positions, True)
        ordered, groups = reading.view.ordered, _variable_groups(reading, parts)
        ended = [axis for axis in ordered if ends_in_a_gap(seen, axis)]
        axes = axes_with_empty_slices(problem, seen, ordered), ended
        count = int(groups.max()) + 1
        if count == 1 and not any(axes) and keeps_observed:
            return cls.one(len(held))
        by_group = groups[reading.variables.grid] if count > 1 else np.int16(0)
        kinds, is_wanted = _kinds(seen, *axes), ~seen
        if not keeps_observed:
            kinds, is_wanted = np.where(seen, np.int16(Kind.OBSERVED), kinds), np.ones_like(seen)
        grid = kinds * count + by_group
        if problem.options.unused is not None:
            is_wanted &= ~problem.options.unused.reshape(seen.shape)
        wanted = np.bincount(np.broadcast_to(grid, seen.shape)[is_wanted], None, grid.max() + 1)
        wanted = np.pad(wanted, (0, -len(wanted) % count))
        seen.put(held, False)
        kinds = _kinds(seen, *axes)
        if not keeps_observed:
            kinds = np.where(seen, np.int16(Kind.OBSERVED), kinds)
        training = np.where(kinds * count < len(wanted), kinds, np.int16(0)) * count + by_group
        own = np.broadcast_to(training, seen.shape)[np.unravel_index(held, seen.shape)]
        training_grid = None if keeps_observed else training
        firsts = (groups == np.arange(count)[:, None]).argmax(axis=1)
        return cls(own, grid, wanted + (not wanted.any()), firsts, axes[0], training_grid)

    @cached_property
    def kinds(self) -> Array:
        return np.arange(len(self.wanted)) // len(self.variables)

    def holding(self, variables: Sequence[int]) -> Array:
        """Flags for the regions of these variables, or of all if none is given."""
        flags = [not variables or each in variables for each in self.variables.tolist()]
        return np.array(flags * (len(self.wanted) // len(flags)))

    def allowed(self, fit: Fit) -> Array:
        """Flags for the regions that it can fill."""
        return self.within_reach(fit.view, fit.keeps_noise)

    def within_reach(self, view: View | None, keeps_noise: bool = False) -> Array:
        if len(self.wanted) == 1 or view is None:
            return np.ones(len(self.wanted), bool)
        knows_order = view.layout or not self.emptied or set(view.ordered) & set(self.emptied)
        by_kind = np.array([True, bool(knows_order), bool(knows_order), not keeps_noise])
        return np.asarray(self.holding(view.only) & by_kind[self.kinds])
