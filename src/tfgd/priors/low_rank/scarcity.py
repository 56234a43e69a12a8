"""With barely enough measurements, a descent can end at a false minimum that looks like noise."""

import math

import scipy.special

from ...algebra.factors import Factors, dof
from ...run.run import Run
from .noise import resolved, stands_clear
from .second_order import tries
from .solver import leaves_more_than_noise

# Measurements for each unknown, below which false minima are common. Entries say less than
# Gaussian measurements do.
SCARCE, _SCARCE_ENTRIES = 1.5, 2
UNLUCKY = 30  # more measurements, with which a tiny problem still meets one by chance
TINY = 100  # measurements, with which a missing component passes for noise by chance
_DOUBTFUL = 0.05  # a relative error
_MOSTLY_UNFITTED = 0.5  # a relative residual
_CHANCE = 1e-3
_BETTER, _SAME = 0.5, 0.02  # a residual over another; the relative difference of two


def _unknowns(run: Run, rank: int) -> int:
    n1, n2, _ = run.problem.scaled.shape
    return dof(run.factors.tubes, n1, n2, min(rank, n1, n2), run.options.psd)


def _largest_error(factors: Factors, residual: float, m: int) -> float:
    """Relative, by cross-validation. A few spare measurements can be fitted well by chance."""
    if (spare := m - factors.dof) <= 0:
        return math.inf
    return residual * m / math.sqrt(spare * scipy.special.chdtri(spare, 1 - _CHANCE))


def _is_scarce(run: Run, rank: int, more: int = 0) -> bool:
    """At full rank the problem is linear, and has no false minimum."""
    scaled, limit = run.problem.scaled, SCARCE if run.problem.positions is None else _SCARCE_ENTRIES
    return rank < min(scaled.shape[:2]) and scaled.m < limit * _unknowns(run, rank) + more


def _likely_rank(run: Run) -> int:
    factors = resolved(run.factors, noise := run.found.noise_level)
    return factors.rank + (not (factors.rank and stands_clear(factors, noise)))


def rank_to_retry(run: Run) -> int:
    """After a descent on an operator's measurements: that of a false minimum, or else 0."""
    problem, options, m = run.problem, run.options, run.problem.scaled.m
    is_cut_short = run.stop_reason == "max_iter" and options.max_iter is None
    is_cut_short |= run.running and options.rank is not None  # it seemed to be a picture
    if not (is_cut_short or run.stop_reason in ("noise", "tol", "stalled")):
        return 0
    residual, rank = run.history[-1][0], options.rank or _likely_rank(run)
    is_short = residual > _MOSTLY_UNFITTED and not _is_scarce(run, rank)
    if not options.rank and (is_short or (m < TINY and _unknowns(run, rank + 1) < m)):
        rank += 1
    has_reached_noise = (
        problem.noise and run.stop_reason == "noise" and not leaves_more_than_noise(run)
    )
    if has_reached_noise or problem.loss.name != "squared" or not _is_scarce(run, rank, UNLUCKY):
        return 0
    is_sure = _largest_error(run.factors, residual, m) < _DOUBTFUL
    if is_sure and not (is_cut_short or options.rank or m < TINY):
        return 0
    while rank and _unknowns(run, rank) >= m:
        rank -= 1
    return rank


def retry(run: Run, rank: int, score: float) -> bool:
    """By Gauss-Newton. True if that has done far better than this score by cross-validation."""
    before, m = math.inf, run.problem.scaled.m
    for found in tries(run.problem, rank) if rank else ():
        is_sure = _largest_error(found.factors, found.residual, m) < _DOUBTFUL
        if found.is_exact or (
            is_sure and found.residual < _BETTER * score * (1 - found.factors.dof / m)
        ):
            run.withdraw_assessment()
            run.update(advice="")
            run.estimate_noise(found.residual, found.factors.dof)
            reason = "exact" if found.is_exact else "noise"
            run.record(found.factors, found.residual, 0.0, reason=reason)
            return True
        if is_sure or abs(found.residual - before) < _SAME * found.residual:
            break
        before = found.residual
    return False


def note_scarcity(run: Run) -> None:
    """Where the noise is known, a residual above it tells more, and has its own warning."""
    is_known = run.problem.noise is not None or run.problem.loss.is_likelihood
    if run.stop_reason not in ("noise", "tol") or run.found.notes or is_known:
        return
    m, rank = run.problem.scaled.m, _likely_rank(run)
    if run.options.rank and rank > run.factors.rank:
        rank = run.options.rank
    error = max(_largest_error(run.factors, run.history[-1][0], m), run.found.holdout_error or 0)
    if _is_scarce(run, rank) and error >= _DOUBTFUL:
        run.note(
            f"too few measurements to tell noise from a false minimum: there are {m}, tubal rank "
            f"{rank} has {_unknowns(run, rank)} degrees of freedom, and the relative error may be "
            f"{min(error, 1):.2g} or more; measure more"
        )
