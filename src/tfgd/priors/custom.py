"""The user's own priors and denoisers, as competitors."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import FLOAT64, Array
from ..algebra.norms import norm, relative
from ..host.threads import host_blas
from ..problem.problem import Problem
from ..run.monitor import Monitor
from ..run.plan import Settings, Stage
from ..run.report import Deferred
from .annealing import Schedule, anneal, best_of, with_noise
from .base import Blended, Standalone
from .public import Measurements, Prior
from .task import Finalist, Model, Task, Trial

_USEFUL_START = 0.5  # the held-out error, in the data's standard deviations
_FIRST_BUDGET, _MOST_STEPS = 8, 512
_PATIENCE, _PROGRESS = 25, 0.99  # steps, in which the held-out error must fall to this share
# Whether sigma means to the denoiser what it does to the built-in ones is not known.
_SCHEDULES = {"strong": Schedule(2.5, 1.2, 0.5, 0.87), "gentle": Schedule(1, 0.5, 0.2, 0.87)}


def name_of(prior: Any) -> str:
    name = getattr(prior, "name", None) or getattr(prior, "__name__", type(prior).__name__)
    return "denoiser" if name == "<lambda>" else str(name)


def names_of(priors: Iterable[Any]) -> list[str]:
    """Those that would share a name are numbered."""
    names = [prior if isinstance(prior, str) else name_of(prior) for prior in priors]
    counts = (names[:place].count(name) for place, name in enumerate(names))
    return [f"{name} {n + 1}" if n else name for name, n in zip(names, counts, strict=True)]


def checked_estimate(name: str, value: Any, shape: tuple[int, ...], is_complex: bool) -> Array:
    what = f"the estimate of the prior {name!r}"
    array = _checks.number_array(what, value, real=not is_complex)
    if array.shape != shape:
        raise ValueError(f"{what} has shape {array.shape}; expected that of the data, {shape}")
    return _checks.finite_array(what, array, FLOAT64)


def _measurements(monitor: Monitor, dropped: Array, start: Array | None) -> Measurements:
    problem = monitor.run.problem
    scaled, tubing, shape = problem.scaled, problem.options.tubing, problem.options.given_shape
    kept = np.delete(np.arange(scaled.m), dropped)
    y, indices = problem.y[kept] * problem.y_unit, None
    in_pairs = tubing.is_complex and problem.positions is not None
    if in_pairs:  # an entry is of use only with both of its parts
        kept = np.delete(np.arange(scaled.m).reshape(-1, 2), dropped // 2, axis=0).ravel()
        y = (problem.y[kept] * problem.y_unit).view(complex)
    if problem.positions is not None:
        indices = np.unravel_index(problem.positions[kept][:: 1 + in_pairs] >> in_pairs, shape)

    def forward(tensor: Array) -> Array:
        inner = tubing.inward(np.reshape(tensor, _checks.padded(shape)), FLOAT64)
        image = scaled.forward(inner)[kept].astype(FLOAT64) * scaled.gain
        return image.view(y.dtype)

    def adjoint(values: Array) -> Array:
        padded = np.zeros(scaled.m)
        padded[kept] = np.ascontiguousarray(values, y.dtype).view(FLOAT64)
        return tubing.outward(scaled.adjoint(padded) * scaled.gain).reshape(shape)

    if start is not None:
        start = tubing.outward(start * problem.unit).reshape(shape)
    return Measurements(shape, y, forward, adjoint, indices, start, problem.options.rng)


def _estimates(
    prior: Prior, data: Measurements, settings: Settings, problem: Problem
) -> Iterator[Array]:
    """In the solver's units."""
    tubing, name = problem.options.tubing, name_of(prior)
    with host_blas():
        fit = prior.fit(data, **settings)
    steps = iter([fit] if isinstance(fit, np.ndarray) else fit)
    while True:
        with host_blas():
            estimate = next(steps, None)
        if estimate is None:
            return
        tensor = checked_estimate(name, estimate, data.shape, tubing.is_complex)
        yield tubing.inward(tensor.reshape(_checks.padded(data.shape)), FLOAT64) / problem.unit


def _shown(tensor: Array) -> Deferred:
    return Deferred(min(tensor.shape[:2]), lambda: tensor)


class _Course:
    """One candidate's estimates, of which the best is kept."""

    def __init__(self, prior: Prior, settings: Settings, data: Measurements, monitor: Monitor):
        try:
            settings = {
                key: value.item() if isinstance(value, np.generic) else value
                for key, value in dict(settings).items()
            }
            json.dumps(settings, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"the prior {name_of(prior)!r} has the candidate {settings!r}; expected a dict of "
                "Python numbers, text or tuples of them"
            ) from error
        self.prior, self.settings, self._monitor = prior, settings, monitor
        self._steps = _estimates(prior, data, settings, monitor.run.problem)
        self.score, self.count, self.best_count, self._deadline = math.inf, 0, 0, _PATIENCE

    def train(self, budget: int) -> float:
        holdout = self._monitor.holdout
        while self.count < min(budget, self._deadline):
            if (tensor := next(self._steps, None)) is None:
                break
            predicted, self.count = holdout.predicted(tensor), self.count + 1
            score = holdout.score(predicted)
            if score < _PROGRESS * self.score:
                self._deadline = self.count + _PATIENCE
            if score < self.score:
                self.score, self.best_count = score, self.count
                self.tensor, self.predicted = tensor, predicted
            residual = holdout.relative_error(predicted)
            self._monitor.report(name_of(self.prior), _shown(tensor), predicted, residual, math.inf)
        if not self.count:
            raise ValueError(f"the prior {name_of(self.prior)!r} gave no estimate; expected one")
        return self.score

    def finish(self) -> None:
        """As many steps on all measurements. A fit that lands somewhere worse is not taken."""
        monitor, run, tensor = self._monitor, self._monitor.run, self.tensor
        run.go_on(_shown(tensor))
        data = _measurements(monitor, np.empty(0, int), tensor)
        steps = _estimates(self.prior, data, self.settings, run.problem)
        for _, latest in zip(range(self.best_count), steps, strict=False):
            predicted = monitor.holdout.predicted(latest)
            change = relative(norm(latest - tensor), norm(tensor))
            tensor = latest if monitor.holdout.score(predicted) <= self.score else self.tensor
            run.record(_shown(tensor), monitor.holdout.relative_error(predicted), change)
            if not run.running:
                return
        if self.best_count == _MOST_STEPS:
            return run.stop("stalled", f"the prior still gained after {_MOST_STEPS} steps")
        run.stop("noise")


class CustomPrior(Standalone):
    def __init__(self, prior: Prior, name: str) -> None:
        self._prior, self.name = prior, name

    def finalists(self, trial: Trial) -> Iterator[Finalist]:
        """By successive halving: the better half of the candidates gets twice the steps."""
        monitor, budget = trial.monitor, _FIRST_BUDGET
        data = _measurements(monitor, monitor.holdout.indices, None)
        candidates = trial.planned or list(self._prior.candidates(data)) or [{}]
        courses = [_Course(self._prior, settings, data, monitor) for settings in candidates]
        while len(courses) > 1:
            courses.sort(key=lambda course: course.train(budget))
            courses, budget = courses[: (len(courses) + 1) // 2], min(2 * budget, _MOST_STEPS)
        (best,) = courses
        best.train(_MOST_STEPS)
        is_exact = monitor.holdout.is_exact(monitor.holdout.error(best.predicted))
        stage = Stage.of(self.name, "", best.settings)
        yield Finalist((stage,), best.predicted, best.finish, is_exact)


def _tune_denoiser(denoise: Callable[[Array, float], Array], task: Task) -> Iterable[Model]:
    def checked(noisy: Array, sigma: float) -> Array:
        with host_blas():
            clean = denoise(noisy, sigma)
        return checked_estimate(name_of(denoise), clean, noisy.shape, np.iscomplexobj(noisy))

    if task.error > _USEFUL_START:
        task = replace(task, start=None, noise=0.0)
    task = replace(task.started(), is_required=True)  # it may need long to show what it can do
    standard = task.standardised(checked)
    model = best_of(
        task, {name: (lambda x, sigma, _: standard(x, sigma), s) for name, s in _SCHEDULES.items()}
    )
    anneal(model, task)
    return [with_noise(model, task)]


def as_competitors(priors: Sequence[Any]) -> list[Standalone | Blended]:
    return [
        CustomPrior(prior, name)
        if isinstance(prior, Prior)
        else Blended(name, "", partial(_tune_denoiser, prior))
        for prior, name in zip(priors, names_of(priors), strict=True)
    ]
