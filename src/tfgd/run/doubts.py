"""Warnings about a finished run."""

import math
from collections.abc import Iterator

from ..algebra.factors import Factors, dof
from ..problem.slices import describe_slices, empty_slices
from .report import CONVERGED, least_squares_error
from .run import Run

# Relative. The error bar may be 1.5 times too narrow, and an error above a half must not pass.
DOUBTFUL_ERROR = 1 / 3


def too_few(run: Run) -> Iterator[str]:
    scaled, rank = run.problem.scaled, run.options.rank or 1
    unknowns = dof(scaled.tubes(), *scaled.shape[:2], rank, run.options.psd)
    if scaled.m < unknowns and not run.found.smooth_axes:  # smoothness needs no count
        yield (
            f"too few measurements: there are {scaled.m}, and a tensor of tubal rank {rank} has "
            f"{unknowns} degrees of freedom; measure more" + ", or lower the rank" * (rank > 1)
        )


def large_error(run: Run) -> Iterator[str]:
    """Of low rank under an operator, if nothing else has been said."""
    found, scaled = run.found, run.problem.scaled
    if scaled.positions is not None or run.stop_reason not in CONVERGED or found.notes:
        return
    if run.options.method != "auto" or not isinstance(run.estimate, Factors):
        return
    error = math.sqrt(found.posterior_error)
    if not found.is_shrunk:
        plain = least_squares_error(found.noise_level or 0, run.factors.dof, scaled.m, 1)
        error = max(error, plain if scaled.is_white else 0)
    if error > DOUBTFUL_ERROR * (size := math.hypot(run.factors.norm(), error)):
        yield (
            f"the relative error may be {error / size:.2g} or more: too little of the tensor "
            f"stands out of the noise in {scaled.m} measurements, or too few of them are "
            "independent; measure more, or with less noise"
        )


def doubts(run: Run) -> Iterator[str]:
    asked_for = run.stop_reason == "max_iter" and 0 in (run.options.tol, run.options.max_iter)
    if run.stop_reason in ("max_iter", "stalled", "diverged") and not asked_for:
        yield run.message()
    yield from run.found.notes
    yield from large_error(run)


def empty_slice_notes(run: Run) -> Iterator[str]:
    if (positions := run.problem.positions) is None:
        return
    mask = run.problem.scaled.operator
    for axis in range(len(mask.shape)):
        is_series = mask.shape[axis] * (1 + mask.has_parts) == run.problem.scaled.size
        # In a series each gap is a slice, and along a time an empty one is no surprise.
        if (is_series or axis in run.options.times) and axis in run.found.smooth_axes:
            continue
        if (empty := empty_slices(mask.shape, positions, axis)).size:
            outcome = (
                "filled from the neighbours, by smoothness along that axis"
                if axis in run.found.smooth_axes
                else "not filled from the neighbours, as no smoothness along that axis was used; "
                "do not rely on the values there"
            )
            slices = describe_slices(empty, axis, run.options.tubing.order)
            yield f"nothing is observed in {slices}: {outcome}"
