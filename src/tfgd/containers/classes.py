"""A variable whose values are classes, and its predictors, as tensors; and back."""

import numpy as np

from .._checks import Array
from .layouts import Layout
from .request import Request
from .variables import Filled, Variable, common_classes, encoded, indicators

_MOST_INDICATORS = 64  # of one predictor


def _features(variable: Variable) -> list[Array]:
    if variable.meaning.is_class:
        return indicators(variable.gappy, common_classes(variable.gappy)[:_MOST_INDICATORS])
    return [each.real / (np.nanstd(each.real) or 1) for each in encoded(variable).channels]


def fill_classes(own: Variable, others: list[Variable], layout: Layout, request: Request) -> Filled:
    """The error is the share of held-out entries that got a wrong class."""
    # One that mostly shares these gaps would help at held-out entries alone.
    others = [other for other in others if other.gaps[own.gaps].mean() <= 0.5]
    features = [layout.laid(np.stack(f, -1), np.nan) for f in map(_features, others) if f]
    codes = layout.laid(own.gappy[..., None], np.nan)[..., 0]
    wanted = layout.laid(own.gaps[..., None], False)[..., 0]
    found, mistakes = request.classify(codes, wanted, features)
    values = layout.picked(found[..., None])[..., 0]
    return Filled(values, np.where(own.gaps, mistakes, 0))
