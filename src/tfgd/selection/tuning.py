"""Fitting the whole-tensor priors to the training measurements, and weighing their models."""

import math
from collections.abc import Sequence

import numpy as np

from .._checks import FLOAT32, Array
from ..algebra.norms import rms
from ..algebra.robust import tamed
from ..priors.groups import prior as groups
from ..priors.smooth import prior as smooth
from ..priors.smooth.factor_fit import FactorFit
from ..priors.smooth.rejection import rejection_steps
from ..priors.task import Task
from .blend import Blend
from .monitor import Monitor
from .standardised import Standardised

# Each starts from the best blend of those before it.
PRIORS = {"smooth": smooth.tune, "groups": groups.tune}

_LEAST_ERROR = 1e-5  # what float32 resolves of standardised data
_WILD = 3  # standard deviations beyond the clipping of `tamed`
# Of the held-out squared error, what dropping the weakest components may add.
_TRUNCATION_SHARES = (0.002, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4)
_LOWER_RANK_BONUS = 0.1


class Tuner:
    def __init__(self, monitor: Monitor, smooth_axes: Sequence[int], *, quiet: bool) -> None:
        """`smooth_axes` count with the tubes last. A quiet tuner reports no iterations."""
        self._monitor, self._quiet, self._problem = monitor, quiet, monitor.run.problem
        self._previous: Array | None = None
        problem, options = self._problem, self._problem.options
        counted = self._inliers(smooth_axes) if options.huber else np.ones(len(problem.y), bool)
        self.standard = Standardised(problem, monitor.holdout, problem.y, counted)
        tubes = problem.scaled.tubes(FLOAT32)
        self.task = Task(self.standard.training, smooth_axes, tubes, options.rng, self._judge)
        self.blend = Blend([])

    def add(self, prior: str) -> None:
        """Tune this prior, and weigh its models against those kept so far."""
        task = self.task
        task.is_required = self._problem.options.prior == prior
        self._monitor.run.prior = prior
        models = self.blend.members + [(prior, model) for model in PRIORS[prior](task)]
        misses = [self._misses(model.estimate) for _, model in models]
        self.blend = Blend.of(models, np.array(misses), prior if task.is_required else None)
        task.noise = max(model.noise for _, model in self.blend.members)
        task.start = self.blend.estimate()
        task.error = max(rms(self._misses(task.start)), _LEAST_ERROR)
        self._monitor.run.prior = self.blend.prior

    @property
    def factors_lead(self) -> bool:
        return self.blend.share(lambda _, model: isinstance(model, FactorFit)) > 0.5

    def prediction(self) -> tuple[Array, float | None]:
        """At the held-out measurements; and for a low-rank answer, where its t-SVD is cut."""
        standard, estimate = self.standard, self.blend.estimate()
        if not self.factors_lead and self._problem.options.rank is None:
            return standard.predicted(estimate), None
        truncation, energy = standard.truncation(estimate), standard.energy(self.task.error)
        predicted = {
            share: self._monitor.holdout.predicted(truncation.factors(share * energy))
            for share in _TRUNCATION_SHARES
        }

        def score(share: float) -> float:
            return rms(standard.standard_misses(predicted[share])) * (1 - _LOWER_RANK_BONUS * share)

        share = min(predicted, key=score)
        return predicted[share], share * energy

    def _misses(self, estimate: Array) -> Array:
        return self.standard.standard_misses(self.standard.predicted(estimate))

    def _judge(self, estimate: Array) -> float:
        standard, predicted = self.standard, self.standard.predicted(estimate)
        self._problem.scaled.passes += self._problem.positions is not None
        previous, self._previous = self._previous, estimate
        if not self._quiet:
            self._monitor.report(
                standard.deferred(estimate),
                predicted,
                standard.residual(standard.training, estimate),
                math.inf if previous is None else rms(estimate - previous) / standard.size,
            )
        return max(rms(standard.standard_misses(predicted)), _LEAST_ERROR)

    def _inliers(self, smooth_axes: Sequence[int]) -> Array:
        problem, y = self._problem, self._problem.y
        # An operator's measurements may span many orders of magnitude with no outlier.
        values = y if problem.positions is None else tamed(y)
        self.standard = Standardised(problem, self._monitor.holdout, values, np.ones(len(y), bool))
        inliers = full = self.standard.full
        for estimate, inliers in rejection_steps(full, smooth_axes, problem.options.rng):  # noqa: B007
            self._judge(estimate)
        self._monitor.forget()  # those estimates had seen the held-out measurements
        is_tame = np.abs(y - values) <= _WILD * self.standard.y_scale
        chosen: Array = is_tame & (inliers.mask.take(self.standard.places) > 0)
        return chosen if chosen.any() else is_tame
