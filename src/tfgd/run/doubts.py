"""Warnings about a finished run."""

import math
from collections.abc import Iterator

import numpy as np

from ..algebra.factors import dof
from ..algebra.norms import norm
from ..problem.slices import describe_slices, empty_slices
from .misfit import misfit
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


def _error_and_size(run: Run) -> tuple[float, float]:
    """The norms of the error and of the answer. Zeros where only a costly bar could tell."""
    found, scaled, factors = run.found, run.problem.scaled, run.fitted_factors
    if factors is not None and found.prior == "low_rank":
        plain = least_squares_error(found.noise_level or 0, factors.dof, scaled.m, 1)
        is_plain = scaled.is_white and not found.is_shrunk
        return plain if is_plain else math.sqrt(found.posterior_error), factors.norm()
    # Held-out rows do not show the error of another prior under uneven covariates.
    if not scaled.has_uneven_covariates:
        return 0.0, 0.0
    if (errors := (result := run.result()).expected_error) is None:
        return 0.0, 0.0
    return norm(np.broadcast_to(errors, result.shape)), norm(result.tensor)


def large_error(run: Run) -> Iterator[str]:
    """Under an operator, if nothing else has been said."""
    scaled = run.problem.scaled
    is_judged = run.options.method == "auto" and run.stop_reason in CONVERGED
    if scaled.positions is not None or run.found.notes or not is_judged:
        return
    error, size = _error_and_size(run)
    if error > DOUBTFUL_ERROR * (size := math.hypot(size, error)):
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
    yield from list(misfit(run)) or large_error(run)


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
