"""What the observed entries show before any fit."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._checks import Array
from ..priors.layout import MOST_CHANNELS
from ..problem.problem import Problem
from ..problem.slices import empty_slices
from .smoothness import MOST_VARIABLES, find_smooth_axes
from .variables import Variables, find_variables

_SPIKE, _ORDINARY = 5, 0.99  # a spike's size over this quantile of sizes, and over its neighbours'
_STEPS = np.array([-3, -2, -1, 1, 2, 3])


def _spikes(problem: Problem, y: Array) -> Array:
    """Flags for the rare huge values that nothing near them predicts, such as hot pixels."""
    positions, shape = problem.positions, problem.scaled.operator.shape
    assert positions is not None
    sizes = np.abs(y - np.median(y))
    is_spike: Array = sizes > (_SPIKE * np.quantile(sizes, _ORDINARY) or np.inf)
    if not is_spike.any():
        return is_spike
    dense = np.full(shape, np.nan, np.float32)
    dense.put(positions, sizes)
    points, is_alone = np.unravel_index(positions[is_spike], shape), np.True_
    for axis, length in enumerate(shape):
        index = [place[:, None] for place in points]
        moved = index[axis] + _STEPS
        index[axis] = moved.clip(0, length - 1)
        near = np.where(moved == index[axis], dense[*index], np.nan)
        is_large = _SPIKE * near > sizes[is_spike, None]
        is_alone &= 2 * is_large.sum(axis=1) <= np.isfinite(near).sum(axis=1)
    is_spike[is_spike] = is_alone
    return is_spike


@dataclass(frozen=True)
class Survey:
    variables: Variables
    counted: Array  # the measurements that whole-tensor fits use and are judged by
    smooth_axes: list[int] = field(default_factory=list)  # the user's
    is_dense: bool = False  # the tensor may be formed

    @property
    def is_table(self) -> bool:
        """Of a few variables, each of which may need a model of its own."""
        return 1 < len(self.variables.means) <= MOST_VARIABLES and len(self.smooth_axes) == 1

    @classmethod
    def blind(cls, problem: Problem, smooth_axes: list[int], *, is_dense: bool) -> Self:
        counted = np.ones(len(problem.y), bool)
        return cls(Variables.one(problem), counted, smooth_axes, is_dense)

    @classmethod
    def of_entries(cls, problem: Problem) -> Self:
        shape, positions = problem.scaled.operator.shape, problem.positions
        assert positions is not None
        counted = ~_spikes(problem, problem.y)
        along = [Variables.along(problem, axis, counted) for axis in range(len(shape))]
        # Only smoothness can fill an empty slice, so such an axis keeps its chance.
        unordered = [
            axis
            for axis, length in enumerate(shape)
            if length <= MOST_CHANNELS
            or (along[axis].jump and not empty_slices(shape, positions, axis).size)
        ]
        first = find_variables(problem, [along[axis] for axis in unordered], counted)
        # One large variable makes the slices of the other axes jump too.
        unordered = [a for a in unordered if a == first.axis or shape[a] <= MOST_CHANNELS]
        found = find_smooth_axes(problem, first.standardised(problem.y) * counted)
        smooth = [axis for axis in found if axis not in unordered]
        if (length := max(shape)) * (1 + problem.options.tubing.is_complex) == problem.scaled.size:
            smooth = [shape.index(length)]  # a series has nothing else to go by
        variables = find_variables(problem, [v for v in along if v.axis not in smooth], counted)
        if variables.axis is not None:
            counted &= ~_spikes(problem, variables.standardised(problem.y))
            variables = Variables.along(problem, variables.axis, counted)
        return cls(variables, counted, smooth, True)
