"""One tensor's measurements, in the solvers' units."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._cached import cached_property
from .._checks import Array, padded
from ..algebra.norms import norm
from ..operators.base import NativeOperator
from ..operators.mask import MaskOperator
from ..operators.subset import RowSubset
from ..tubes.tubing import Tubing
from .arrangement import Arrangement, cropped_arrangement
from .boxes import Box, entries_in, sides_of
from .losses import Loss
from .options import Options
from .scaled import ScaledOperator
from .weights import normalised_weights

_MOST_NOISE = 1e6  # times the norm of all the measurements


@dataclass(frozen=True, eq=False)
class Problem:
    """y = scaled(X) + noise, with |y| = 1. The user's y and X are y_unit and unit times these.

    A problem that is made from another has that one's solver as its user.
    """

    scaled: ScaledOperator
    y: Array
    y_unit: float
    weights: Array | None = None  # inverse variances of mean 1; an operator's may hold zeros
    noise: float | None = None  # the standard deviation at weight 1, in y's units, if it is known
    first_unit: float = 1.0  # from y to the measurements as they were first given
    weight_unit: float = 1.0  # likewise for the weights

    @classmethod
    def of(
        cls,
        scaled: ScaledOperator,
        y: Array,
        weights: Array | None = None,
        noise: float | None = None,
        first_unit: float = 1.0,
    ) -> "Problem":
        y_unit, limits = norm(y) or 1.0, np.finfo(scaled.dtype)
        least, most = float(limits.tiny / limits.eps), float(limits.max) / 2
        if y.any() and not least < y_unit / scaled.gain < most:
            raise ValueError(
                f"the data have norm {y_unit:.3g} and A has scale {scaled.gain:.3g}; "
                f"expected an answer that {scaled.dtype} can hold, so rescale them"
            )
        weight_unit = 1.0
        if weights is not None:
            weights, weight_unit = normalised_weights(weights)
        weights = None if weights is None or not np.ptp(weights) else weights
        noise = None if noise is None else noise / y_unit / math.sqrt(weight_unit)
        if noise is not None and noise > _MOST_NOISE and y.any():
            raise ValueError(
                f"noise is {noise:.3g} times the norm of the data, at the weights' mean; "
                "expected a standard deviation in the data's units"
            )
        return cls(scaled, y / y_unit, y_unit, weights, noise, first_unit * y_unit, weight_unit)

    def _derived(self, scaled: ScaledOperator, y: Array, rows: Array) -> "Problem":
        weights = None if self.weights is None else self.weights[rows] * self.weight_unit
        noise = self.noise and self.noise * math.sqrt(self.weight_unit)
        return Problem.of(scaled, y[rows], weights, noise, self.first_unit)

    @cached_property
    def _typical(self) -> float:
        return float(np.average(self.y, weights=self.weights)) * self.first_unit

    def residual(self, predicted: Array, rows: Array | slice = slice(None)) -> Array:
        """Of these rows, unweighted. Under a likelihood, its square is the deviance."""
        if not self.loss.is_likelihood:
            return np.asarray(predicted - self.y[rows])
        unit = self.first_unit
        return self.loss.residual(self.y[rows] * unit, predicted * unit, self._typical) / unit

    def linearised(self, predicted: Array, damping: float = 0.1) -> tuple[Array, Array]:
        """Under a likelihood: the targets and variances of the squared loss that stands for it.

        The variances are those at weight 1.
        """
        unit = self.first_unit
        targets, variances = self.loss.linearised(
            self.y * unit, predicted * unit, self._typical, damping
        )
        return targets / unit, variances / (unit**2 * self.weight_unit)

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
        picks, has_noise_model = self.scaled.picks, self.weights is not None or self.noise
        if picks is None or (self.loss.is_likelihood and not picks.is_plain):
            return self
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        entries, precisions = picks.entries(self.y * self.y_unit, weights * self.weight_unit)
        scaled, seen = picks.scaled, precisions > 0
        if not seen.all():
            assert scaled.positions is not None
            scaled = scaled.derived(self._mask(self.shape, scaled.positions[seen]))
        noise = self.noise and self.noise * self.y_unit * math.sqrt(self.weight_unit)
        return Problem.of(
            scaled, entries[seen], precisions[seen] if has_noise_model else None, noise
        )

    def without_missing(self, operators: dict[bytes, ScaledOperator]) -> "Problem":
        """The same problem without its rows of weight 0, so that no count includes them.

        `operators` holds those made so far, since problems that share one can share its reads.
        """
        if self.weights is None or (seen := self.weights > 0).all():
            return self
        if (key := np.packbits(seen).tobytes()) not in operators:
            operators[key] = self.scaled.derived(self._operator_without(np.flatnonzero(~seen)))
        noise = self.noise and self.noise * self.y_unit * math.sqrt(self.weight_unit)
        weights = self.weights[seen] * self.weight_unit
        return Problem.of(operators[key], self.y[seen] * self.y_unit, weights, noise)

    def standardised(self, residual: Array, rows: Array | slice = slice(None)) -> Array:
        """That of these rows, as it would be at weight 1."""
        return residual if self.weights is None else residual * np.sqrt(self.weights[rows])

    def with_options(self, **options: Any) -> "Problem":
        scaled = self.scaled.derived(self.scaled.operator, **options)
        return replace(self, scaled=scaled, y_unit=1.0)

    def without(self, rows: Array, y: Array, **options: Any) -> "Problem":
        """The problem of the other rows of y."""
        kept = np.delete(np.arange(len(y)), rows)
        return self._derived(self.scaled.derived(self._operator_without(rows), **options), y, kept)

    def _operator_without(self, rows: Array) -> NativeOperator:
        if self.positions is None:
            return RowSubset(self.scaled.operator, rows)
        return self._mask(self.shape, np.delete(self.positions, rows))

    def cropped(self, box: Box) -> tuple["Problem", Array]:
        """The completion of a box, which reports to no one; and which of y lie in it."""
        assert self.positions is not None
        rows, positions = entries_in(self.shape, self.positions, box)
        sides, options = sides_of(box), self.options
        scaled = self.scaled.derived(
            self._mask(sides, positions),
            tubing=options.tubing.for_shape(sides),
            times={axis: at[box[axis]] - at[box[axis].start] for axis, at in options.times.items()},
            unused=None if options.unused is None else options.unused.reshape(self.shape)[box],
            layouts={
                name: partial(cropped_arrangement, own, self.shape[: len(options.given_shape)], box)
                for name, own in options.layouts.items()
            },
            given_shape=sides[: len(options.given_shape)],
            rank=None,
            max_iter=None,
            callback=None,
        )
        return self._derived(scaled, self.y, rows), rows

    def arranged(self, arrangement: Arrangement) -> tuple["Problem", Array, Array]:
        """The completion in another arrangement, which reports to no one; the row of y for each of
        its measurements; and the flat position for each of its entries. Both are -1 for none."""
        options, is_complex = self.options, self.options.tubing.is_complex
        given_shape, source = arrangement.source.shape, arrangement.source
        source = source.reshape(padded(given_shape))
        extra = np.full(source.shape, np.nan)
        if arrangement.predictors is not None:
            extra = arrangement.predictors.reshape(source.shape) * self.y.std() + self.y.mean()
        tubing = Tubing.of(source.shape, is_complex=is_complex)
        if is_complex:
            source = np.where(source[..., None] < 0, -1, 2 * source[..., None] + [0, 1])
            extra = extra[..., None] * [1, 0]
        rows = np.full(self.scaled.size + 1, -1)
        rows[self.positions] = np.arange(len(self.y))
        rows = rows[source]
        positions = np.flatnonzero((rows >= 0) | ~np.isnan(extra))
        rows, unused = rows.take(positions), source < 0
        if options.unused is not None:
            unused |= options.unused.take(source)
        scaled = self.scaled.derived(
            self._mask(source.shape, positions),
            tubing=tubing,
            times=arrangement.times,
            unused=unused,
            layouts={},
            given_shape=given_shape,
            bounds=options.bounds if arrangement.predictors is None else None,
            rank=None,
        )
        y, weights = np.where(rows < 0, extra.take(positions), self.y[rows]), self.weights
        if weights is not None:
            weights = np.where(rows < 0, np.median(weights), weights[rows])
        whole = replace(self, y=y, weights=weights)
        return whole._derived(scaled, y, np.arange(len(y))), rows, source

    def _mask(self, shape: tuple[int, ...], positions: Array) -> MaskOperator:
        whole = self.scaled.operator
        return MaskOperator._from_positions(shape, positions, whole.dtype, whole.has_parts)
