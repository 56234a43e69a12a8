"""Fitting the whole-tensor priors to the training measurements, and weighing their models."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._checks import FLOAT32, Array
from ..algebra.norms import rms
from ..algebra.robust import tamed
from ..priors.groups import prior as groups
from ..priors.smooth import prior as smooth
from ..priors.smooth.factor_fit import FactorFit
from ..priors.smooth.inliers import inlier_steps
from ..priors.smooth.rejection import rejection_steps
from ..priors.task import Model, Task
from .blend import Blend
from .monitor import Monitor
from .standardised import StandardEntries, Standardised, StandardMeasurements

Tune = Callable[[Task], Iterable[Model]]

# Each starts from the best blend of those before it.
PRIORS: dict[str, Tune] = {"smooth": smooth.tune, "groups": groups.tune}

_MOST_KEPT = 5  # of the models that one prior offers
_LEAST_ERROR = 1e-5  # what float32 resolves of standardised data
_FILLS_BLOCKS = 0.4  # the share of entries from which a picture can be denoised as it is
_NEAR = 1.15  # held-out errors
_WILD = 3  # standard deviations beyond the clipping of `tamed`
# Of the held-out squared error, what dropping the weakest components may add.
_TRUNCATION_SHARES = (0.002, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4)
_LOWER_RANK_BONUS = 0.1


class _Judge:
    """Apart from the tuner, since a cycle through its task would keep whole tensors alive."""

    def __init__(self, monitor: Monitor, standard: Standardised, quiet: bool) -> None:
        self._monitor, self._standard, self._quiet = monitor, standard, quiet
        self._previous: Array | None = None

    def __call__(self, estimate: Array) -> float:
        standard, problem = self._standard, self._monitor.run.problem
        predicted = standard.predicted(estimate)
        problem.scaled.passes += problem.positions is not None
        previous, self._previous = self._previous, estimate
        if not self._quiet:
            self._monitor.report(
                standard.deferred(estimate),
                predicted,
                standard.residual(standard.training, estimate),
                math.inf if previous is None else rms(estimate - previous) / standard.size,
            )
        return max(standard.error(estimate), _LEAST_ERROR)


class Tuner:
    def __init__(self, monitor: Monitor, power: float, *, quiet: bool) -> None:
        """For entries, `power` is that of the Scale. A quiet tuner reports no iterations."""
        self._monitor, self._quiet, self._problem = monitor, quiet, monitor.run.problem
        problem, options, holdout = self._problem, self._problem.options, monitor.holdout
        smooth = holdout.survey.smooth_axes
        axes = [place for place, axis in enumerate(problem.scaled.user_axes) if axis in smooth]
        is_filled = (
            problem.positions is not None and len(problem.y) > _FILLS_BLOCKS * problem.scaled.size
        )
        self.sifts_pixels = options.huber and is_filled and len(axes) > 1
        counted = self._inliers(axes) if options.huber else holdout.survey.counted
        self.standard = self._standardised(problem.y, counted, power)
        tubes, is_wide = problem.scaled.tubes(FLOAT32), bool(set(holdout.gap_axes) & set(smooth))
        uneven = {problem.scaled.user_axes.index(a): times for a, times in options.uneven.items()}
        judge = _Judge(monitor, self.standard, quiet)
        self.task = Task(self.standard.training, axes, is_wide, tubes, options.rng, judge, uneven)
        self.blend = Blend([])

    def _standardised(self, y: Array, counted: Array, power: float) -> Standardised:
        if self._problem.positions is None:
            return StandardMeasurements(self._problem, self._monitor.holdout, counted)
        return StandardEntries(self._problem, self._monitor.holdout, y, counted, power)

    def add(self, prior: str, tune: Tune) -> None:
        """Weigh these models against those kept so far."""
        task = self.task
        task.is_required = self._problem.options.prior == prior
        self._monitor.run.prior = prior
        holdout, counted = self._monitor.holdout, self.standard.counted
        is_table = holdout.survey.is_table and not task.is_required
        offered = tune(task)
        if not is_table:
            offered = heapq.nsmallest(_MOST_KEPT, offered, lambda m: rms(self._misses(m.estimate)))
        models = self.blend.members + [(prior, model) for model in offered]
        misses = np.array([self._misses(model.estimate) for _, model in models])
        if is_table and holdout.copies is None:
            variables = holdout.survey.variables
            grid = self._problem.scaled.tubing.moved(variables.grid)
            self.blend = Blend.by_variable(
                models, misses, variables.labels[holdout.indices][counted], grid
            )
        else:
            copies = None if holdout.copies is None else holdout.copies[counted]
            self.blend = Blend.of(models, misses, copies, prior if task.is_required else None)
        task.noise = max(model.noise for _, model in self.blend.members)
        task.start = self.blend.estimate()
        task.error = max(self.standard.error(task.start), _LEAST_ERROR)
        self._monitor.run.prior = self.blend.prior

    @property
    def error(self) -> float:
        """At the held-out measurements, whatever the scale."""
        return rms(self._misses(self.blend.estimate()))

    @property
    def score(self) -> float:
        """To compare scales: the held-out error, times the one that is likeliest in this scale.

        The first alone rests on a few large values. The second is Box and Cox's criterion.
        """
        standard, estimate = self.standard, self.blend.estimate()
        assert isinstance(standard, StandardEntries)
        return self.error * standard.error(estimate) * standard.typical_slope

    @property
    def factors_lead(self) -> bool:
        return self.blend.share(lambda _, model: isinstance(model, FactorFit)) > 0.5

    def is_near(self, tensor: Array) -> bool:
        """As the truth is. A start that has seen the held-out measurements can show no more."""
        return rms(self.standard.estimate(tensor) - self.blend.estimate()) < _NEAR * self.task.error

    def prediction(self) -> tuple[Array, float | None]:
        """At the held-out measurements; and for a low-rank answer, where its t-SVD is cut."""
        standard, estimate = self.standard, self.blend.estimate()
        is_plain = not self._monitor.holdout.survey.variables.are_uneven
        if not (self.factors_lead and is_plain) and self._problem.options.rank is None:
            return standard.predicted(estimate), None
        truncation, energy = standard.truncation(estimate), standard.energy(self.task.error)
        predicted = {
            share: self._monitor.holdout.predicted(truncation.factors(share * energy))
            for share in _TRUNCATION_SHARES
        }

        def score(share: float) -> float:
            return rms(standard.misses(predicted[share])) * (1 - _LOWER_RANK_BONUS * share)

        share = min(predicted, key=score)
        return predicted[share], share * energy

    def _misses(self, estimate: Array) -> Array:
        return self.standard.misses(self.standard.predicted(estimate))

    def _inliers(self, smooth_axes: Sequence[int]) -> Array:
        problem, y = self._problem, self._problem.y
        # An operator's measurements may span many orders of magnitude with no outlier.
        values = y if problem.positions is None else tamed(y)
        self.standard = self._standardised(values, np.ones(len(y), bool), 1.0)
        inliers = full = self.standard.full
        judge = _Judge(self._monitor, self.standard, self._quiet)
        steps = inlier_steps if self.sifts_pixels else rejection_steps
        for estimate, inliers in steps(full, smooth_axes, problem.options.rng):  # noqa: B007
            judge(estimate)
        self._monitor.forget()  # those estimates had seen the held-out measurements
        is_tame = np.abs(y - values) <= _WILD * self.standard.y_scale
        chosen: Array = is_tame & (inliers.mask.take(self.standard.places) > 0)
        return chosen if chosen.any() else is_tame
