"""Continuing the chosen smooth models on all observed entries, and factorising the answer."""

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..priors.grid import rms
from ..priors.smooth.factor_fit import FactorFit
from ..run.run import Run
from .tuning import Blend, Tuned, blended

_MAX_ITER = 300
_SETTLED = 0.015  # a step this share of the held-out error is not worth another
_LEAST_STEP = 2e-6  # float32 rounding, in standardised data
_RUNAWAY = 10  # times the held-out error or the first step


def _noise_variance(tuned: Tuned) -> float:
    return min(tuned.kriging.noise_variance(), tuned.error**2)


def _final_factors(tuned: Tuned, blend: Blend) -> Factors:
    canvas, grid = tuned.canvas, tuned.canvas.full
    total = np.zeros_like(grid.values)
    for weight, model in blend:
        fit = model.estimate
        if not isinstance(model, FactorFit):
            # These models interpolate, and white noise does not reach the missing entries.
            fit = fit + grid.misfit(fit)
            fit -= grid.mask * tuned.kriging.noise_in(fit, _noise_variance(tuned))
        total += weight * fit
    return canvas.truncation(total).factors(tuned.truncation_share * canvas.energy(tuned.error))


def finish_smooth(run: Run, tuned: Tuned, start: Array | None) -> None:
    canvas, blend = tuned.canvas, tuned.blend
    for _, model in blend:
        model.restart(model.estimate if start is None else start)
    estimate = blended(blend)
    run.noise_level = _noise_variance(tuned) ** 0.5 * canvas.full.scale
    tol = max(_SETTLED * tuned.error, _LEAST_STEP) / canvas.size
    run.begin(canvas.deferred(estimate), tol=tol, max_iter=run.n_iter + _MAX_ITER)
    limit = None
    while run.running:
        for _, model in blend:
            model.step(canvas.full)
        run.measured.passes += 1
        step = rms(blended(blend) - estimate)
        limit = limit or _RUNAWAY * max(tuned.error, min(step, 1.0))
        if not step <= limit:  # also NaN
            if blend == [(1.0, tuned.kriging)]:
                run.stop_reason, run.advice = "diverged", "the smooth fit ran away"
                return
            # The kriging's filter never amplifies, whatever it has learned.
            blend, estimate, limit = [(1.0, tuned.kriging)], tuned.kriging.estimate, None
            continue
        estimate, change = blended(blend), step / canvas.size
        is_last = (run.tol > 0 and change <= run.tol) or run.n_iter + 1 >= run.max_iter
        factors = _final_factors(tuned, blend) if is_last else canvas.deferred(estimate)
        run.record(factors, canvas.residual(canvas.full, estimate), change)
