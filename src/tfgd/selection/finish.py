"""Continuing the chosen models on all measurements."""

from .._checks import Array
from ..algebra.factors import Factors
from ..algebra.norms import rms
from ..priors.smooth.inliers import with_texture
from ..priors.task import Model
from ..run.report import Deferred
from ..run.run import Run
from .expected_error import expected_error
from .tuning import Tuner

_MAX_ITER = 300
_SETTLED = 0.06  # a step this share of the held-out error is not worth another
_WINDOW, _JITTER = 5, 10  # steps; held-out errors
_LEAST_STEP = 2e-6  # float32 rounding, in standardised data
_RUNAWAY = 10  # times the held-out error or the first step
_HARMLESS = 0.01  # a step, in standardised data


def _answer(tuner: Tuner, cut: float | None) -> Factors | Deferred:
    standard, full, faint_noise = tuner.standard, tuner.standard.full, tuner.task.faint_noise

    def finished(model: Model) -> Array:
        if not model.interpolates:
            return model.estimate
        fit: Array = model.estimate + full.misfit(model.estimate)
        if faint_noise:  # white noise does not reach the missing entries
            fit -= full.mask * faint_noise[1](fit)
        return fit

    answer = tuner.blend.weighed(finished)
    if tuner.sifts_pixels:
        answer = with_texture(answer, full)
    return standard.deferred(answer) if cut is None else standard.truncation(answer).factors(cut)


def finish_blend(
    run: Run, tuner: Tuner, predicted: Array, cut: float | None, start: Array | None
) -> None:
    """With a `cut`, the answer is a t-SVD without components of that energy."""
    standard, blend, error = tuner.standard, tuner.blend, tuner.task.error
    for _, model in blend.members:
        model.restart(model.estimate if start is None else standard.estimate(start))
    estimate, limit = blend.estimate(), None
    noise = tuner.task.noise or (tuner.task.faint_noise or [0.0])[0]
    run.prior, run.noise_level = blend.prior, noise * standard.y_scale
    run.expected_error = expected_error(standard, tuner.task, predicted, noise)
    tol = max(_SETTLED * error, _LEAST_STEP) / standard.size
    run.begin(standard.deferred(estimate), tol=tol, max_iter=run.n_iter + _MAX_ITER)
    steps: list[float] = []
    while run.running:
        for _, model in blend.members:
            model.step(standard.full)
        run.problem.scaled.passes += run.problem.positions is not None
        earlier, estimate = estimate, blend.estimate()
        step = rms(estimate - earlier)
        limit = limit or _RUNAWAY * max(error, min(step, 1.0), _HARMLESS)
        if not step <= limit:  # also NaN
            run.stop_reason, run.advice = "diverged", f"the {run.prior} fit ran away"
            return
        change = step / standard.size
        may_stop = not any(model.is_under_way for _, model in blend.members)
        steps.append(step)
        # Rounding, and the patches' shifting grid, leave a jitter that no further step removes.
        jitters = len(steps) > _WINDOW and steps[-1 - _WINDOW] <= step < _JITTER * error
        reason = "noise" if may_stop and jitters and run.options.tol is None else None
        is_last = reason or (may_stop and 0 < run.tol >= change) or run.n_iter + 1 >= run.max_iter
        shown = _answer(tuner, cut) if is_last else standard.deferred(estimate)
        run.record(
            shown,
            standard.residual(standard.full, estimate),
            change,
            may_stop=may_stop,
            reason=reason,
        )
