"""The user's own priors and denoisers, as families of candidates."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import FLOAT64, Array
from ..algebra.norms import norm, relative
from ..host.threads import host_blas
from ..problem.holdout import Holdout
from ..problem.problem import Problem
from ..run.plan import Settings, Stage
from .annealing import FIRST_BUDGET, Schedule, annealed
from .base import Candidate, Ending, Family, Final, Fit, Trial, Watch
from .filtering import Field, Filter, Filters
from .public import Measurements, Prior
from .standard.fit import local_family
from .task import Model, Options, Task

_USEFUL_START = 0.5  # the held-out error, in the data's standard deviations
_FIRST_BUDGET, _MOST_STEPS = 8, 512
_PATIENCE, _PROGRESS = 25, 0.99  # steps, in which the held-out error must fall to this share
# Whether sigma means to the denoiser what it does to the built-in ones is not known.
_SCHEDULES = {"strong": Schedule(2.5, 1.2, 0.5, 0.87), "gentle": Schedule(1, 0.2, 0.2, 0.87)}
_STRENGTHS = {"strong": 1.4, "plain": 1.0, "gentle": 0.5}  # likewise, times the level of the noise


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


def _measurements(problem: Problem, dropped: Array, start: Array | None) -> Measurements:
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
        start = tubing.outward(tubing.folded(start) * problem.unit).reshape(shape)
    return Measurements(shape, y, forward, adjoint, indices, start, problem.options.rng)


def _estimates(
    prior: Prior, data: Measurements, settings: Settings, problem: Problem
) -> Iterator[Array]:
    """In the solver's units and the problem's shape."""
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
        inner = tubing.inward(tensor.reshape(_checks.padded(data.shape)), FLOAT64)
        yield tubing.unfolded(inner / problem.unit)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Course(Fit):
    """The best of a prior's estimates so far. The user's loop cannot be copied, so all the fits
    of one candidate draw on the same."""

    prior: Prior
    settings: Settings
    holdout: Holdout
    estimates: Iterator[Array]
    tensor: Array
    score: float = math.inf
    count: int = 0
    best_count: int = 0
    deadline: int = _PATIENCE
    is_under_way: bool = True  # nothing is known of its pace
    stands_alone: bool = True

    def predict(self) -> Array:
        return self.tensor

    @property
    def residual(self) -> float:
        return self.holdout.relative_error(self.predicted)

    def _predicted(self, tensor: Array) -> Array:
        return self.holdout.predicted(self.holdout.problem.options.tubing.folded(tensor))

    def _after(self, tensor: Array) -> "_Course":
        predicted, count = self._predicted(tensor), self.count + 1
        fit, score = replace(self, count=count), self.holdout.score(predicted)
        if score < _PROGRESS * self.score:
            fit = replace(fit, deadline=min(count + _PATIENCE, _MOST_STEPS))
        if score < self.score:
            fit = replace(fit, tensor=tensor, predicted=predicted, score=score, best_count=count)
        return fit._ended() if count >= fit.deadline else fit

    def _ended(self) -> "_Course":
        if not self.count:
            raise ValueError(f"the prior {name_of(self.prior)!r} gave no estimate; expected one")
        is_exact = self.holdout.is_exact(self.holdout.error(self.predicted))
        return replace(self, ending=Ending(), is_conclusive=is_exact)

    def continued(self, budget: int, watch: Watch) -> Fit:
        fit = self
        for _ in range(budget):
            if (tensor := next(self.estimates, None)) is None:
                return fit._ended()
            watch(fit := fit._after(tensor))
            if fit.ending:
                break
        return fit

    def on_all(self, final: Final) -> Fit:
        problem = self.holdout.problem
        data = _measurements(problem, np.empty(0, int), self.tensor)
        estimates = _estimates(self.prior, data, self.settings, problem)
        fields: dict[str, Any] = vars(self) | {"estimates": estimates, "count": 0, "ending": None}
        return _LastCourse(**fields, tuned=self.tensor)


@dataclass(frozen=True, kw_only=True, eq=False)
class _LastCourse(_Course):
    """As many steps on all measurements. An estimate that lands somewhere worse is not taken."""

    tuned: Array

    def _after(self, tensor: Array) -> _Course:
        change = relative(norm(tensor - self.tensor), norm(self.tensor))
        is_good = self.holdout.score(self._predicted(tensor)) <= self.score
        tensor, count = tensor if is_good else self.tuned, self.count + 1
        fit = replace(self, tensor=tensor, count=count, change=change)
        if change <= (self.holdout.problem.options.tol or -1):
            return replace(fit, ending=Ending("tol"))
        return fit._ended() if count == self.best_count else fit

    def _ended(self) -> _Course:
        advice = f"the prior still gained after {_MOST_STEPS} steps"
        is_stalled = self.best_count == _MOST_STEPS
        return replace(self, ending=Ending("stalled", advice) if is_stalled else Ending())


def _checked_settings(prior: Prior, given: Any) -> Settings:
    try:
        settings = {
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in dict(given).items()
        }
        json.dumps(settings, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"the prior {name_of(prior)!r} has the candidate {given!r}; expected a dict of "
            "Python numbers, text or tuples of them"
        ) from error
    return settings


def _candidates(
    prior: Prior, name: str, trial: Trial, start: Fit | None, planned: Sequence[Settings]
) -> Iterator[Candidate]:
    holdout, problem = trial.holdout, trial.problem
    data = _measurements(problem, holdout.indices, None)

    def fit(stage: Stage, settings: Settings, budget: int, watch: Watch) -> Fit:
        estimates, nothing = _estimates(prior, data, settings, problem), np.zeros(0)
        return _Course(
            stage=stage,
            predicted=nothing,
            prior=prior,
            settings=settings,
            holdout=holdout,
            estimates=estimates,
            tensor=nothing,
        ).continued(budget, watch)

    offered = planned or list(prior.candidates(data)) or [{}]
    for settings in [_checked_settings(prior, each) for each in offered]:
        stage = Stage.of(name, "", settings, trial.view)
        yield Candidate(partial(fit, stage, settings), stage, _FIRST_BUDGET)


def _built(build: Callable[[Task], Model], task: Task) -> Model:
    return build(task if task.error <= _USEFUL_START else task.afresh())


def _with_denoiser(denoise: Callable[[Array, float], Array], task: Task) -> Options:
    def checked(noisy: Array, sigma: float) -> Array:
        with host_blas():
            clean = denoise(noisy, sigma)
        return checked_estimate(name_of(denoise), clean, noisy.shape, np.iscomplexobj(noisy))

    standard = task.standardised(checked)
    denoisers = {n: (lambda x, sigma, _: standard(x, sigma), s) for n, s in _SCHEDULES.items()}
    return [(settings, partial(_built, build)) for settings, build in annealed(task, denoisers)]


def as_families(priors: Sequence[Any]) -> list[Family]:
    return [
        Family(name, "", partial(_candidates, prior, name), is_local=False)
        if isinstance(prior, Prior)
        else local_family(name, "", partial(_with_denoiser, prior), FIRST_BUDGET)
        for prior, name in zip(priors, names_of(priors), strict=True)
    ]


def _filters(
    denoise: Callable[[Array, float], Array], problem: Problem, _: Field
) -> dict[str, Filter]:
    """It sees the whitened data, at the typical level of their noise. Under plain white noise,
    those are the data themselves."""
    is_complex, ndim = problem.options.tubing.is_complex, len(problem.options.given_shape)

    def filtered(strength: float, field: Field) -> Array:
        unit = field.unit * problem.unit
        parts = field.picture.leave(field.noisy).astype(FLOAT64) + field.picture.per_slice(
            field.means
        )
        noisy = _checks.from_parts(parts * unit) if is_complex else parts * unit
        noisy = noisy.reshape(noisy.shape[:ndim])
        with host_blas():
            clean = denoise(noisy, strength * unit * math.sqrt(1 + is_complex))
        clean = checked_estimate(name_of(denoise), clean, noisy.shape, is_complex)
        clean = (_checks.as_parts(clean.astype(complex)) if is_complex else clean).reshape(
            parts.shape
        )
        return np.asarray(field.picture.enter(clean / unit) - field.means, np.float32)

    return {name: partial(filtered, strength) for name, strength in _STRENGTHS.items()}


def as_filters(priors: Sequence[Any], problem: Problem) -> list[Filters]:
    pairs = zip(priors, names_of(priors), strict=True)
    return [Filters(name, partial(_filters, prior, problem)) for prior, name in pairs]
