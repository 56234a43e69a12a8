"""After a descent on an operator's measurements: whether shrinkage can do better, and its answer.

A descent keeps a component or drops it. That is right where all components stand clear of a white
noise. Elsewhere message passing takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...algebra.norms import norm, relative
from ...problem.covariates import are_white_once_evened
from ...problem.ridge import can_decompose
from ...run.run import Run, Stopped
from .descent import Descent
from .loss import Loss
from .message_passing import Estimate, MessagePassing
from .noise import CLEAR_GAP, resolved
from .rules import RULES
from .solver import note_excess

BY_CHANCE = 5  # standard deviations
SIZEABLE = 0.15  # a relative residual
_REPEATED, _UNEVEN = 2, 1.2  # how much larger than white noise's the gradient may be
_AMPLE = 1.5  # independent rows for each unknown
_AS_GOOD = 1.3  # a squared error by cross-validation, over the descent's; equals differ by 1.2
_DROWNED = 0.25  # a relative error, at which weak directions may hide whole components
_ROUNDS = 3  # of reweighting


class Verdict(NamedTuple):
    """What a fit to all the measurements shows of itself."""

    leftover: Array  # as a tensor, in which noise under white rows would be white
    error: float  # relative, as far as it is known
    score: float  # its relative error on new measurements, by generalised cross-validation
    is_clear: bool  # all its components stand well above the noise
    is_aligned: bool = False  # it favours the rows' strong directions, as a picture would


def gradient_limit(size: int, m: int, unknowns: int, residual: float, is_as_asked: bool) -> float:
    """The largest squared gradient that noise would make, over its squared residual."""
    limit, unfitted = 1 + _REPEATED * size / m, size - unknowns
    if residual > SIZEABLE and unfitted > 0 and not is_as_asked:
        by_chance = BY_CHANCE * math.sqrt(2 / unfitted + 2 / m)
        return min(limit, (_UNEVEN + by_chance) * unfitted / m)
    return limit


def _relative_error(run: Run) -> float:
    squared = run.found.posterior_error
    return squared and relative(math.sqrt(squared), run.factors.norm())


def verdict_on(run: Run, descent: Descent) -> Verdict:
    scaled, strengths = run.problem.scaled, descent.strengths()
    return Verdict(
        np.zeros(()) if scaled.acts_on_factors else -descent.gradient(),
        _relative_error(run),
        run.history[-1][0] / max(1 - run.factors.dof / scaled.m, 1 / scaled.m),
        bool((strengths[strengths > 0] > CLEAR_GAP).all()),
    )


def _ends_clearly(strengths: Array) -> bool:
    """Whether one more component would have stood out, so that the rank truly ends here.

    It lies as far below a slice's last as that lies below the one before, or at half its size.
    Where all slices have one rank, the clearest of them tells.
    """
    slices = (own[own > 0] for own in strengths if own[0] > 0)
    following = (own[-1] * max(own[-1] / own[-2] if own[1:].size else 0, 0.5) for own in slices)
    tells = all if np.ptp(np.count_nonzero(strengths, axis=1)) else any
    return tells(value > CLEAR_GAP / 2 for value in following)


def _has_clear_rank(run: Run, descent: Descent) -> bool:
    """Signal makes a larger gradient than noise of the same size, and more so where rows repeat."""
    scaled, factors = run.problem.scaled, run.factors
    if run.stop_reason not in ("noise", "tol", "running") or not factors.rank:
        return False
    if _relative_error(run) > _DROWNED and can_decompose(scaled):
        return False
    is_as_asked, residual = factors.rank == run.options.rank, run.history[-1][0]
    # With few measurements to spare, one more component would look like noise.
    one_more = (sum(scaled.shape[:2]) - 2 * factors.rank) * scaled.shape[2] / (1 + factors.psd)
    is_scarce = scaled.m - factors.dof < RULES.spare_measurements * one_more
    if is_scarce and residual > SIZEABLE and not is_as_asked:
        return False
    limit = gradient_limit(scaled.size, scaled.m, factors.dof, residual, is_as_asked)
    leaves_noise = norm(descent.gradient()) ** 2 <= limit * descent.fit.misfit.spread
    return leaves_noise and (
        factors.ranks.min() == run.options.rank or _ends_clearly(descent.strengths())
    )


def _suits_least_squares(run: Run, descent: Descent) -> bool:
    """Where shrinkage would take many reads, only too few independent rows call for it."""
    scaled = run.problem.scaled
    if scaled.is_white or (scaled.probes.sample is not None and not scaled.has_uneven_covariates):
        return scaled.is_white or are_white_once_evened(scaled.probes)
    if run.running or (scaled.probes.sample is not None and can_decompose(scaled)):
        return False
    return descent.scaled.probes.effective_rows() > _AMPLE * run.factors.dof


def _shrunk(
    passing: MessagePassing, run: Run, descent: Descent, ranks: list[int]
) -> tuple[Estimate, float] | None:
    """With its noise level and its relative residual. None if the descent predicts clearly better.

    The descent's weights may reflect signal that it left, so they start again from those given.
    """
    scaled, noise, factors, size = (
        run.problem.scaled,
        descent.noise,
        run.factors,
        run.history[-1][0],
    )

    def tick() -> None:
        run.record(factors, size, 0.0, may_stop=False)
        if not run.running:
            raise Stopped

    better: Loss | None = noise.as_told(descent.loss)
    first = fitted = descent.loss.y + descent.loss.shed(descent.fit.residual)
    for _ in range(_ROUNDS):
        if better is None:
            break
        loss, residual = better, fitted - better.y
        weights = loss.working_weights(residual)
        roots = 1 if weights is None else np.sqrt(weights)
        unit = relative(loss.noise_norm(residual), norm(roots * loss.shed(residual))) or 1.0
        known = None if run.problem.noise is None else (run.problem.noise / unit) ** 2
        answer, with_error = passing.fit(loss.y, weights, known, ranks, tick)
        fitted = answer.fitted
        better = noise.refit(loss, fitted - loss.y, round(answer.freedom))
        better = better or (loss if loss.robust else None)
        loss.fit_unknowns(round(answer.freedom))
    # Under uneven covariates a descent can predict well and be far off, so there it has no say.
    to_beat = norm(roots * (first - loss.y)) ** 2 * scaled.m / max(scaled.m - factors.dof, 1) ** 2
    is_trusted = scaled.has_uneven_covariates and can_decompose(scaled)
    if not is_trusted and answer.score > _AS_GOOD * to_beat:
        return None
    answer = with_error()
    left = noise.relative_residual(loss, scaled.forward(answer.factors.tensor()) - loss.y)
    return answer._replace(energy=unit**2 * answer.energy), left


def refine(passing: MessagePassing, run: Run, descent: Descent) -> Verdict | None:
    """None if the descent's answer stands. The run shows that until the other is ready."""
    scaled, factors, reason = run.problem.scaled, run.factors, run.stop_reason
    is_open = reason in ("noise", "tol", "stalled", "running") or (
        reason == "max_iter" and run.options.max_iter is None
    )
    if not is_open or scaled.acts_on_factors or run.history[-1][0] <= RULES.fitted:
        return None
    if (is_clear := _has_clear_rank(run, descent)) and _suits_least_squares(run, descent):
        return None
    clear_rank = int((descent.strengths() > CLEAR_GAP).sum(axis=1).max())
    ranks = [clear_rank, factors.rank]
    run.go_on(factors)
    try:
        found = _shrunk(passing, run, descent, ranks) if run.running else None
    except Stopped:
        return None
    if found is None:
        run.stop(reason if run.running else run.stop_reason, run.found.advice)
        return None
    answer, left = found
    run.update(noise_level=math.sqrt(answer.noise), advice="", notes=(), is_shrunk=True)
    run.update(posterior_error=answer.error, unseen_error=answer.unseen)
    is_exact = max(left, math.sqrt(answer.error)) <= RULES.fitted
    if is_exact:  # components as small as its error are no more than that
        answer = answer._replace(factors=resolved(answer.factors, CLEAR_GAP * answer.error**0.5))
    change = relative(factors.distance(answer.factors), factors.norm())
    run.record(answer.factors, left, change, reason="exact" if is_exact else "noise")
    note_excess(run)
    is_clear = is_clear and answer.factors.rank <= factors.rank
    score = math.sqrt(scaled.m * answer.score)
    return Verdict(answer.leftover, _relative_error(run), score, is_clear, answer.is_aligned)
