"""Warnings about a finished run."""

from collections.abc import Iterator

import numpy as np

from .._checks import Array
from ..algebra.entries import EntryPattern, entry_indices
from ..algebra.factors import Factors, freedom
from ..algebra.robust import outlier_bar
from ..operators.mask import MaskOperator
from ..priors.low_rank.trimming import Lines
from ..problem.slices import describe_slices, empty_slices
from ..run.run import Run
from .diagnosis import is_determined
from .holdout import Holdout

_NO_BETTER_THAN_ZERO, _NOT_EXACT = 0.9, 0.01


def note_if_unpredictable(run: Run, unexplained: float) -> None:
    """`unexplained` is the held-out error over that of each variable's mean."""
    if run.stop_reason == "exact" and unexplained > _NOT_EXACT:
        run.stop_reason = "stalled"
        run.advice = (
            "the measurements are fitted exactly, but held-out ones are predicted with a relative "
            f"error of {run.holdout_error:.2g}; they may be too few, or repeat one another"
        )
    if not run.notes and unexplained >= _NO_BETTER_THAN_ZERO:
        run.notes.append(
            "with the mean taken off, the fit predicts held-out measurements no better than zeros "
            f"do (relative error {unexplained:.2f}); the data may be neither smooth nor of low "
            f"tubal rank, or need more than {run.problem.scaled.m} measurements"
        )


def note_if_undetermined(run: Run) -> None:
    """After a race that an undetermined exact fit began. Held-out rows may be sums of others."""
    if run.prior != "low_rank" or run.stop_reason not in ("exact", "noise"):
        return
    if run.stop_reason == "noise" or not is_determined(run):
        run.stop_reason = "stalled"
        run.advice = (
            "more than one tensor fits the measurements exactly, so too few of them are "
            "independent; measure more, or lower the rank"
        )


def rejections(factors: Factors, run: Run, holdout: Holdout) -> tuple[int, list[Array]]:
    """How many entries a robust fit takes for outliers, and the rows and columns where most are.

    The held-out error leaves outliers out, so it cannot show such lines.
    """
    shape, tubing = run.problem.scaled.operator.shape, run.options.tubing
    if (positions := run.problem.positions) is None:
        return 0, [np.empty(0, int)] * 2
    pattern = EntryPattern(shape, positions, factors.tubes)
    fitted = pattern.values(factors.left, factors.right) / run.problem.scaled.gain
    misses, positions = np.abs(fitted - run.problem.y[pattern.order]), positions[pattern.order]
    rejected = misses > outlier_bar(misses, holdout.harmless)
    sides = (Lines(entry_indices(shape, positions, tubing, side)) for side in (0, 1))
    return int(rejected.sum()), [lines.mostly(rejected) for lines in sides]


def note_rejected_lines(run: Run, holdout: Holdout) -> None:
    order, (_, sides) = run.options.tubing.order, rejections(run.factors, run, holdout)
    for axis, lines in zip(order[:2], sides, strict=True):
        if lines.size:
            run.notes.append(
                f"most entries of {describe_slices(lines, axis, order)} were taken for "
                "outliers; do not rely on the values there"
            )


def _too_few(run: Run) -> Iterator[str]:
    scaled, rank = run.problem.scaled, run.options.rank or 1
    unknowns = freedom(scaled.tubes(), *scaled.shape[:2], rank, run.options.psd)
    if scaled.m < unknowns and not run.smooth_axes:  # smoothness needs no count
        yield (
            f"too few measurements: there are {scaled.m}, and a tensor of tubal rank {rank} has "
            f"{unknowns} degrees of freedom; measure more" + ", or lower the rank" * (rank > 1)
        )


def doubts(run: Run) -> Iterator[str]:
    yield from _too_few(run)
    asked_for = run.stop_reason == "max_iter" and 0 in (run.options.tol, run.options.max_iter)
    if run.stop_reason in ("max_iter", "stalled", "diverged") and not asked_for:
        yield run.message()
    yield from run.notes
    if not isinstance(mask := run.problem.scaled.operator, MaskOperator):
        return
    for axis in range(len(mask.shape)):
        is_series = mask.shape[axis] * (1 + mask.has_parts) == run.problem.scaled.size
        # In a series each gap is a slice, and along a time an empty one is no surprise.
        if (is_series or axis in run.options.times) and axis in run.smooth_axes:
            continue
        if (empty := empty_slices(mask.shape, mask._positions, axis)).size:
            outcome = (
                "filled from the neighbours, by smoothness along that axis"
                if axis in run.smooth_axes
                else "not filled from the neighbours, as no smoothness along that axis was used; "
                "do not rely on the values there"
            )
            slices = describe_slices(empty, axis, run.options.tubing.order)
            yield f"nothing is observed in {slices}: {outcome}"
