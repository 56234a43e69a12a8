"""Fitting the smooth models to the training entries, and choosing between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._checks import FLOAT32, Array
from ..priors.grid import Grid, rms, tamed, tubes_last_positions
from ..priors.smooth.edges import Edges
from ..priors.smooth.factor_fit import FactorFit
from ..priors.smooth.kriging import LEARNING_STEPS, Kriging
from ..priors.smooth.outliers import rejection_steps
from ..problem.observed import Observed
from .blend import blend_weights
from .canvas import Canvas
from .monitor import Monitor

LEAST_ERROR = 1e-5  # what float32 resolves of standardised data
_WILD = 3  # standard deviations beyond the clipping of `tamed`
_EDGE_STEPS = 10
_EDGE_ALLOWANCE = 1.02  # the edge model has not converged by then, so a tie goes to it
_RIDGE_STAGES, _STEPS_PER_STAGE = 14, 4
_LEVELLED_OFF, _SLOW, _FAR_BEHIND = 0.99, 0.9, 1.2
# Of the held-out squared error, what dropping the weakest components may add.
_TRUNCATION_SHARES = (0.002, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4)
_LOWER_RANK_BONUS = 0.1


class Model(Protocol):
    estimate: Array  # replaced by each step, never changed in place

    def step(self, grid: Grid) -> None: ...
    def restart(self, estimate: Array) -> None: ...


Blend = list[tuple[float, Model]]


def blended(blend: Blend) -> Array:
    if len(blend) == 1:
        return blend[0][1].estimate
    return np.asarray(sum(weight * model.estimate for weight, model in blend))


@dataclass(frozen=True)
class Tuned:
    canvas: Canvas
    kriging: Kriging
    blend: Blend
    estimate: Array
    error: float  # held out, standardised, and before any bound on the rank
    predicted: Array  # at the held-out entries, under that bound
    truncation_share: float
    factors_lead: bool


class Tuner:
    def __init__(
        self, monitor: Monitor, observed: Observed, smooth_axes: Sequence[int], *, quiet: bool
    ) -> None:
        """`smooth_axes` count with the tubes last. A quiet tuner reports no iterations."""
        self._monitor, self._smooth_axes, self._quiet = monitor, smooth_axes, quiet
        self._run, self._rng = monitor.run, monitor.run.options.rng
        self._positions = tubes_last_positions(
            observed.positions, observed.shape, self._run.options.axis
        )
        self._previous: Array | None = None

    def tune(self) -> Tuned:
        canvas = self._canvas(self._inliers() if self._run.options.huber else slice(None))
        kriging = self._learn_spectrum(canvas)
        error = max(canvas.error(kriging.estimate), LEAST_ERROR)
        models = [self._try_edges(canvas, kriging, error) or kriging]
        # Factors know nothing of a wholly missing slice, and held-out entries cannot tell.
        if all(map(canvas.full.covers, self._smooth_axes)):
            models.append(self._fit_factors(canvas, kriging, error))
        weights = blend_weights(
            np.array([canvas.standard_misses(canvas.predicted(m.estimate)) for m in models])
        )
        blend = [(float(w), model) for w, model in zip(weights, models, strict=True) if w > 0]
        estimate, factors_lead = blended(blend), bool(weights[0] < 0.5)
        error = max(canvas.error(estimate), LEAST_ERROR)
        share, predicted = _TRUNCATION_SHARES[0], canvas.predicted(estimate)
        if factors_lead or self._run.options.rank is not None:
            share, predicted = self._choose_truncation(canvas, estimate, error)
        return Tuned(canvas, kriging, blend, estimate, error, predicted, share, factors_lead)

    def _canvas(self, chosen: Array | slice, values: Array | None = None) -> Canvas:
        run, holdout = self._run, self._monitor.holdout
        values = run.y if values is None else values
        grid = Grid.of(run.measured.shape, self._positions[chosen], values[chosen])
        return Canvas(run, grid, holdout, self._positions[holdout.indices])

    def _report(self, canvas: Canvas, estimate: Array) -> None:
        self._run.measured.passes += 1
        previous, self._previous = self._previous, estimate
        if not self._quiet:
            self._monitor.report(
                canvas.deferred(estimate),
                canvas.predicted(estimate),
                canvas.residual(canvas.training, estimate),
                math.inf if previous is None else rms(estimate - previous) / canvas.size,
            )

    def _inliers(self) -> Array:
        values = tamed(self._run.y)
        canvas = self._canvas(slice(None), values)
        inliers = canvas.full
        for estimate, inliers in rejection_steps(canvas.full, self._smooth_axes, self._rng):  # noqa: B007
            self._report(canvas, estimate)
        self._monitor.forget()  # those estimates had seen the held-out entries
        is_tame = np.abs(self._run.y - values) <= _WILD * inliers.scale
        chosen: Array = is_tame & (inliers.mask.take(self._positions) > 0)
        return chosen if chosen.any() else is_tame

    def _learn_spectrum(self, canvas: Canvas) -> Kriging:
        self._monitor.next_fit()
        kriging = Kriging(canvas.training, self._smooth_axes, self._rng)
        for index in range(LEARNING_STEPS):
            kriging.learning_step(canvas.training, index)
            self._report(canvas, kriging.estimate)
        return kriging

    def _try_edges(self, canvas: Canvas, kriging: Kriging, rival: float) -> Model | None:
        axes = [axis for axis in self._smooth_axes if axis not in kriging.basis.rotated]
        if not axes:
            return None
        self._monitor.next_fit()
        edges = Edges(kriging, axes)
        for _ in range(_EDGE_STEPS):
            edges.step(canvas.training)
            self._report(canvas, edges.estimate)
        return edges if canvas.error(edges.estimate) < _EDGE_ALLOWANCE * rival else None

    def _fit_factors(self, canvas: Canvas, kriging: Kriging, rival: float) -> FactorFit:
        """Down a path of ridges, each from the last one's fit, while the held-out error falls."""
        self._monitor.next_fit()
        tubes = self._run.measured.tubes(FLOAT32)
        fit = FactorFit(canvas.training, kriging.estimate, kriging.basis, tubes, self._rng)
        fit.ridge = rival**2
        best, least = fit.state(), math.inf
        for _ in range(_RIDGE_STAGES):
            fit.restart(fit.estimate)
            for _ in range(_STEPS_PER_STAGE):
                fit.step(canvas.training)
                self._report(canvas, fit.estimate)
            error, earlier = canvas.error(fit.estimate), least
            if error < least:
                best, least = fit.state(), error
            if not error < (_SLOW if error > _FAR_BEHIND * rival else _LEVELLED_OFF) * earlier:
                break
            fit.ridge = min(fit.ridge / 2, max(error, LEAST_ERROR) ** 2)
        fit.restore(*best)
        return fit

    def _choose_truncation(
        self, canvas: Canvas, estimate: Array, error: float
    ) -> tuple[float, Array]:
        truncation, holdout = canvas.truncation(estimate), self._monitor.holdout
        predicted = {
            share: holdout.predicted(truncation.factors(share * canvas.energy(error)))
            for share in _TRUNCATION_SHARES
        }

        def score(share: float) -> float:
            return rms(canvas.standard_misses(predicted[share])) * (1 - _LOWER_RANK_BONUS * share)

        share = min(predicted, key=score)
        return share, predicted[share]
