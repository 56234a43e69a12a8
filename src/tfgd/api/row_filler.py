"""What tfgd.Imputer learns. It needs no scikit-learn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._checks import Array
from ..host.memory import require_memory
from ..priors.simple.new_rows import RowRegression
from ..run.plan import Plan
from ..run.result import unheard
from ..selection.splits import new_rows
from ..selection.validation import Errors
from ..selection.weights import stacking_weights
from .complete import complete

RowModel = Callable[[Array], Array]
Learner = Callable[[Array, Array], RowModel]  # from a table with gaps, and the same one filled

_RIDGES = 1e-9, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0
_ROWS_PER_COLUMN, _MOST_COLUMNS = 2, 256  # for expectation-maximisation
_PRECISE = 0.25  # a held-out error, in standard deviations, above which a fill keeps to the range
_WELL_SEEN = 30


def _means(rows: Array) -> Array:
    return np.zeros(rows.shape)


def _ridge(table: Array, filled: Array, *, ridge: float) -> RowModel:
    return RowRegression.of_filled(filled, ridge)


def _held_out_errors(learners: list[Learner], table: Array, filled: Array) -> Errors:
    """Each column is a region."""
    splits = []
    for rows, held in new_rows(np.isnan(table)):
        training = np.delete(table, rows, 0), np.delete(filled, rows, 0)
        hidden = np.where(held, np.nan, table[rows])
        residuals = [(learn(*training)(hidden) - table[rows])[held] for learn in learners]
        splits.append(Errors(np.array(residuals), np.nonzero(held)[1], np.arange(held.sum())))
    return Errors.pooled(splits)


def _stacked(table: Array, filled: Array) -> tuple[list[tuple[RowModel, Array]], Array]:
    """The models with their weights in each column; and each column's held-out error."""
    rows, width = table.shape
    if rows < 3 or width < 2:
        return [(_means, np.ones(width))], np.ones(width)
    learners: list[Learner] = [partial(_ridge, ridge=ridge) for ridge in _RIDGES]
    learners.append(lambda *_: _means)
    if rows >= _ROWS_PER_COLUMN * width and width <= _MOST_COLUMNS:
        learners.append(RowRegression.learned)
    errors = _held_out_errors(learners, table, filled)
    # Each model costs a covariance and a solve for each row, so all columns share one ridge.
    allowed = np.arange(len(learners)) >= len(_RIDGES)
    allowed[errors.sizes[: len(_RIDGES)].argmin()] = True
    weights = stacking_weights(errors, np.tile(allowed, (width, 1)), *np.ones((2, width)))
    columns, counts = errors.regions, np.bincount(errors.regions, None, width)
    squares = (weights[columns].T * errors.residuals).sum(0) ** 2
    sizes = np.sqrt(np.where(counts, np.bincount(columns, squares, width) / counts.clip(1), 1))
    pairs = zip(learners, weights.T, strict=True)
    return [(learn(table, filled), own) for learn, own in pairs if own.any()], sizes


@dataclass(frozen=True)
class RowFiller:
    plan: Plan | None
    used: Array  # the columns that vary
    means: Array
    spreads: Array
    blend: list[tuple[RowModel, Array]]
    bounds: tuple[Array, Array]

    @classmethod
    def learned(cls, data: Array, plan: Plan | None, threads: int | None) -> Self:
        width, seen = data.shape[1], ~np.isnan(data)
        require_memory(64 * width**2, f"the covariance of {width} columns", "use Result.project")
        counts, data = seen.sum(0), data.astype(float)
        least, most = (
            data.min(0, initial=np.inf, where=seen),
            data.max(0, initial=-np.inf, where=seen),
        )
        used = np.flatnonzero(most > least)
        # In this unit, no sum or square overflows or vanishes.
        sizes = np.ldexp(1.0, np.frexp(np.abs(data).max(0, initial=0, where=seen))[1] - 1)
        means = sizes * ((data / sizes).sum(0, where=seen) / counts.clip(1))
        means = np.where(least == most, least, means)
        data = data[seen[:, used].any(1)][:, used]
        spreads = sizes[used] * np.nanstd(data / sizes[used], 0) if len(used) else np.empty(0)
        filled = data
        if len(used) > 1 and np.isnan(data).any():
            with unheard():  # its doubts are about the training rows' gaps, and not the new ones'
                result = complete(data, plan=plan, threads=threads)
            filled, plan = result.tensor, result.plan
        blend, errors = _stacked(*((each - means[used]) / spreads for each in (data, filled)))
        # One wild predictor must not carry a fill far, unless the fit has been precise.
        reach = (most - least)[used] * (_PRECISE / errors.clip(1e-12) - 1).clip(0)
        low = least[used] - reach
        low = np.where((least[used] >= 0) & (counts[used] >= _WELL_SEEN), low.clip(0), low)
        return cls(plan, used, means, spreads, blend, (low, most[used] + reach))

    def __call__(self, data: Array) -> Array:
        gaps, filled = np.isnan(data), data.copy()
        rows = np.flatnonzero(gaps.any(1))
        found, means = np.tile(self.means, (len(rows), 1)), self.means[self.used]
        table = (data[np.ix_(rows, self.used)] - means) / self.spreads
        standard = sum(weights * model(table) for model, weights in self.blend)
        found[:, self.used] = (standard * self.spreads + means).clip(*self.bounds)
        filled[gaps] = found[gaps[rows]]
        return filled
