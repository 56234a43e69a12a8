"""Warnings about a finished completion."""

import numpy as np

from .._checks import Array
from ..algebra.entries import EntryPattern, entry_indices
from ..algebra.factors import Factors
from ..priors.low_rank.trimming import Lines
from ..problem.observed import Observed, describe_slices
from ..run.run import Run
from .holdout import Holdout, outlier_bar

_NO_BETTER_THAN_ZERO = 0.9


def note_if_unpredictable(run: Run) -> None:
    if run.notes or (run.holdout_error or 0) < _NO_BETTER_THAN_ZERO:
        return
    run.notes.append(
        f"the fit predicts held-out entries no better than zeros do (relative error "
        f"{run.holdout_error:.2f}); the data may be neither smooth nor of low tubal rank, or "
        f"need more than {run.measured.m} observed entries"
    )


def rejections(
    factors: Factors, run: Run, observed: Observed, holdout: Holdout
) -> tuple[int, list[Array]]:
    """How many entries a robust fit takes for outliers, and the rows and columns where most are.

    The held-out error leaves outliers out, so it cannot show such lines.
    """
    shape, axis = observed.shape, run.options.axis
    pattern = EntryPattern(shape, observed.positions, axis, factors.tubes)
    fitted = pattern.values(factors.left, factors.right) / run.measured.gain
    misses, positions = np.abs(fitted - run.y[pattern.order]), observed.positions[pattern.order]
    rejected = misses > outlier_bar(misses, holdout.harmless)
    sides = (Lines(entry_indices(shape, positions, axis, side)) for side in (0, 1))
    return int(rejected.sum()), [lines.mostly(rejected) for lines in sides]


def note_rejected_lines(run: Run, observed: Observed, holdout: Holdout) -> None:
    assert run.factors is not None
    tube_axis, (_, sides) = run.options.axis, rejections(run.factors, run, observed, holdout)
    for axis, lines in zip((axis for axis in range(3) if axis != tube_axis), sides, strict=True):
        if lines.size:
            run.notes.append(
                f"most entries of {describe_slices(lines, axis, tube_axis)} were taken for "
                "outliers; do not rely on the values there"
            )
