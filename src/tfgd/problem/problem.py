"""One tensor's measurements, in the solvers' units."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from ..algebra.norms import norm
from ..operators.mask import MaskOperator
from ..operators.subset import RowSubset
from .scaled import ScaledOperator


class Problem:
    """y = scaled(X) + noise, with |y| = 1. The user's y and X are y_unit and unit times these."""

    def __init__(self, scaled: ScaledOperator, y: Array) -> None:
        self.scaled, self.options = scaled, scaled.options
        self.y_unit = norm(y) or 1.0
        self.unit = self.y_unit / scaled.gain
        limits = np.finfo(scaled.dtype)
        if y.any() and not float(limits.tiny / limits.eps) < self.unit < float(limits.max) / 2:
            raise ValueError(
                f"the data have norm {self.y_unit:.3g} and A has scale {scaled.gain:.3g}; "
                f"expected an answer that {scaled.dtype} can hold, so rescale them"
            )
        self.y = y / self.y_unit

    @property
    def positions(self) -> Array | None:
        """For completion, the flat position of each measurement in the user's layout."""
        return self.scaled.probes.picked_entries

    def without(self, rows: Array, y: Array, **options: Any) -> "Problem":
        """The problem of the other rows of y, whose user is this problem's solver."""
        whole, changed = self.scaled.operator, replace(self.options, **options)
        kept = np.delete(y, rows)
        if self.positions is None:
            part = ScaledOperator(RowSubset(whole, rows), changed)
        else:
            positions = np.delete(self.positions, rows)
            mask = MaskOperator._from_positions(whole.shape, positions, whole.dtype)
            mask.has_parts = whole.has_parts
            part = ScaledOperator(mask, changed)
        return Problem(part, kept)
