"""One tensor's measurements, in the solvers' units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array
from ..algebra.norms import norm
from ..operators.mask import MaskOperator
from ..operators.subset import RowSubset
from .boxes import Box, entries_in, sides_of
from .losses import Loss
from .options import Options
from .scaled import ScaledOperator


@dataclass(frozen=True, eq=False)
class Problem:
    """y = scaled(X) + noise, with |y| = 1. The user's y and X are y_unit and unit times these.

    A problem that is made from another has that one's solver as its user.
    """

    scaled: ScaledOperator
    y: Array
    y_unit: float

    @classmethod
    def of(cls, scaled: ScaledOperator, y: Array) -> "Problem":
        y_unit, limits = norm(y) or 1.0, np.finfo(scaled.dtype)
        least, most = float(limits.tiny / limits.eps), float(limits.max) / 2
        if y.any() and not least < y_unit / scaled.gain < most:
            raise ValueError(
                f"the data have norm {y_unit:.3g} and A has scale {scaled.gain:.3g}; "
                f"expected an answer that {scaled.dtype} can hold, so rescale them"
            )
        return cls(scaled, y / y_unit, y_unit)

    @property
    def options(self) -> Options:
        return self.scaled.options

    @property
    def loss(self) -> Loss:
        return self.options.loss

    @property
    def unit(self) -> float:
        return self.y_unit / self.scaled.gain

    @property
    def shape(self) -> tuple[int, ...]:
        """In the user's layout, with a last axis for the parts of a complex tensor."""
        return self.scaled.operator.shape

    @property
    def positions(self) -> Array | None:
        """If the measurements are entries, their ascending flat positions in `shape`."""
        return self.scaled.positions

    def as_entries(self) -> "Problem":
        """The same problem as a completion, if each row of the operator sees a single entry."""
        if (picks := self.scaled.picks) is None:
            return self
        return Problem.of(picks.scaled, picks.entries(self.y) * self.y_unit)

    def with_options(self, **options: Any) -> "Problem":
        scaled = self.scaled.derived(self.scaled.operator, **options)
        return replace(self, scaled=scaled, y_unit=1.0)

    def without(self, rows: Array, y: Array, **options: Any) -> "Problem":
        """The problem of the other rows of y."""
        whole, kept = self.scaled.operator, np.delete(y, rows)
        if self.positions is None:
            return Problem.of(self.scaled.derived(RowSubset(whole, rows), **options), kept)
        mask = self._mask(self.shape, np.delete(self.positions, rows))
        return Problem.of(self.scaled.derived(mask, **options), kept)

    def cropped(self, box: Box) -> tuple["Problem", Array]:
        """The completion of a box, which reports to no one; and which of y lie in it."""
        assert self.positions is not None
        rows, positions = entries_in(self.shape, self.positions, box)
        sides, options = sides_of(box), self.options
        scaled = self.scaled.derived(
            self._mask(sides, positions),
            tubing=options.tubing.for_shape(sides),
            times={axis: at[box[axis]] - at[box[axis].start] for axis, at in options.times.items()},
            given_shape=sides[: len(options.given_shape)],
            rank=None,
            max_iter=None,
            callback=None,
        )
        return Problem.of(scaled, self.y[rows]), rows

    def _mask(self, shape: tuple[int, ...], positions: Array) -> MaskOperator:
        whole = self.scaled.operator
        return MaskOperator._from_positions(shape, positions, whole.dtype, whole.has_parts)
