"""Whole-tensor models as candidates: the view maps the problem in, and each estimate out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..._cached import cached_property
from ..._checks import Array
from ...algebra.norms import rms
from ...run.plan import Settings, Stage
from ..base import Candidate, Ending, Family, Final, Fit, NoiseFloor, Trial, Variance, Watch
from ..task import Model, Option, Options, Task
from .errors import gap_errors
from .standardised import StandardEntries

_NEAR = 1.15  # held-out errors
_SETTLED = 0.025  # a step this share of the held-out error is not worth another
_TAKEN_IN = 0.15  # of the first step
_RESOLVED = 2e-6  # float32's rounding, in standardised data
_WINDOW = 5  # steps
_RUNAWAY = 10  # held-out errors, or first steps
_HARMLESS = 0.01  # a step, in standardised data


@dataclass(frozen=True, kw_only=True, eq=False)
class _Training(Fit):
    trial: Trial
    task: Task
    model: Model
    estimate: Array

    def predict(self) -> Array:
        standard = self.trial.standard
        return standard.tensor(standard.as_mean(self.estimate, self.estimate, standard.training))

    @cached_property
    def residual(self) -> float:
        return self.trial.standard.residual(self.task.training, self.estimate)

    def continued(self, budget: int, watch: Watch) -> Fit:
        fit, model, problem = self, self.model.copy(), self.trial.problem
        for _ in range(budget):
            model.train(self.task)
            problem.scaled.reads.add(problem.positions is not None)
            change = rms(model.estimate - fit.estimate) / self.trial.standard.size
            fit = replace(fit, change=change, **_state_of(model, self.trial, self.task))
            watch(fit)
            if fit.ending:
                break
        return fit

    def variants(self) -> Iterator[Candidate]:
        for model in self.model.variants(self.task):
            stage = Stage.of(self.stage.prior, self.stage.model, model.settings, self.stage.view)
            fit = replace(self, stage=stage, **_state_of(model, self.trial, self.task))
            yield Candidate(fit.continued, stage, _WINDOW)

    def noise_floor(self) -> NoiseFloor | None:
        standard = self.trial.standard
        if (found := self.model.noise_floor(standard.error(self.estimate))) is None:
            return None
        level, part = found

        def removed(tensor: Array) -> Array:  # white noise does not reach the missing entries
            estimate = standard.estimate(tensor)
            return standard.tensor(estimate - standard.full.mask * part(estimate))

        return NoiseFloor(level * standard.y_scale, removed)

    def on_all(self, final: Final) -> Fit:
        trial, standard, model = self.trial, self.trial.standard, self.model.copy()
        error, start = standard.error(self.estimate), self.estimate
        if final.warm is not None:
            # It has seen all the data, so its held-out error alone would favour least squares.
            warm = standard.estimate(final.warm)
            is_near = rms(warm - start) < _NEAR * error
            if standard.error(warm) < error and (is_near or model.prefers(warm)):
                start = warm
        model.restart(start)
        tol, floor = trial.problem.options.tol, final.floors.get(trial.view.arrangement)
        return _Finishing(
            stage=self.stage,
            starts=self.starts,
            predicted=self.predicted,
            noise=self.noise or (floor.level if floor else 0.0),
            trial=trial,
            model=model,
            estimate=model.estimate,
            tuned=self.estimate,
            error=error,
            tol=max(_SETTLED * error / final.share, _RESOLVED)
            if tol is None
            else tol * standard.size,
            keeps_noise=self.keeps_noise,
            interpolates=model.interpolates and not _must_smooth(trial, self.task),
            floor=floor,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Finishing(Fit):
    trial: Trial
    model: Model
    estimate: Array
    tuned: Array  # the estimate before it saw the held-out measurements
    error: float  # its error on them
    tol: float
    interpolates: bool
    floor: NoiseFloor | None
    steps: tuple[float, ...] = ()

    def _answer(self) -> Array:
        standard, fit = self.trial.standard, self.estimate
        if self.interpolates and not self.trial.keeps_observed:
            fit = fit + standard.full.misfit(fit)
        return standard.as_mean(standard.full.bounded(fit), self.tuned, standard.full)

    def predict(self) -> Array:
        trial, standard, fit = self.trial, self.trial.standard, self._answer()
        # A picture's floor holds its edges, which would then pass for spikes.
        shows_spikes = trial.problem.loss.is_robust and len(_axes(trial)) > 1
        if self.floor and self.interpolates and not (trial.keeps_observed or shows_spikes):
            fit = standard.estimate(self.floor.removed(standard.tensor(fit)))
        tensor = standard.tensor(fit)
        # The standardised bound is zero only to within rounding.
        return tensor.clip(0) if trial.view.non_negative else tensor

    @cached_property
    def residual(self) -> float:
        return self.trial.standard.residual(self.trial.standard.full, self.estimate)

    def variance(self) -> Variance | None:
        standard = self.trial.standard
        if not isinstance(standard, StandardEntries):
            return None
        noise = (self.noise or 0) / standard.y_scale
        fits = standard.as_mean(self.tuned, self.tuned, standard.training), self._answer()
        return partial(_gap_variances, standard, _axes(self.trial), noise, *fits)

    def _ending(self, model: Model, steps: Sequence[float]) -> Ending | None:
        step = steps[-1]
        if not step <= _RUNAWAY * max(self.error, min(steps[0], 1.0), _HARMLESS):  # also NaN
            return Ending("diverged", f"the {self.stage.prior} fit ran away")
        if model.is_under_way:
            return None
        # Once the held-out entries are taken in, a wide gap only drifts where no error has led.
        is_taken_in = self.trial.holdout.split.gap_axes and step < _TAKEN_IN * steps[0]
        if 0 < self.tol >= step or (is_taken_in and self.trial.problem.options.tol is None):
            return Ending("tol")
        # Rounding, and the patches' shifting grid, leave a jitter that no further step removes.
        jitters = len(steps) > _WINDOW and steps[-1 - _WINDOW] <= step < _RUNAWAY * self.error
        return Ending() if jitters and self.trial.problem.options.tol is None else None

    def continued(self, budget: int, watch: Watch) -> Fit:
        fit, model, standard = self, self.model.copy(), self.trial.standard
        for _ in range(budget):
            model.step(standard.full)
            steps = *fit.steps, rms(model.estimate - fit.estimate)
            if (ending := self._ending(model, steps)) and ending.reason == "diverged":
                return replace(fit, ending=ending)
            change, estimate = steps[-1] / standard.size, model.estimate
            fit = replace(
                fit, model=model, estimate=estimate, steps=steps, change=change, ending=ending
            )
            watch(fit)
            if ending:
                break
        return fit


def _gap_variances(standard: StandardEntries, *arguments: Any) -> Array:
    tubing = standard.holdout.problem.options.tubing
    return tubing.moved_back(gap_errors(standard, *arguments).astype(float) ** 2)


def _axes(trial: Trial) -> list[int]:
    """The ordered ones, as the models count them."""
    user_axes = trial.problem.scaled.user_axes
    return [place for place, axis in enumerate(user_axes) if axis in trial.view.ordered]


def _is_denoised(trial: Trial) -> bool:
    return trial.problem.positions is not None and not trial.keeps_observed


def _must_smooth(trial: Trial, task: Task) -> bool:
    return _is_denoised(trial) and task.noise_model.is_needed


def _state_of(model: Model, trial: Trial, task: Task) -> dict[str, Any]:
    return {
        "model": model,
        "estimate": model.estimate,
        "predicted": trial.standard.predicted(model.estimate),
        "handicap": trial.handicap * model.handicap,
        "noise": model.noise * trial.standard.y_scale,
        "ending": Ending() if model.is_trained else None,
        "is_under_way": model.is_warming_up or task.is_required,
    }


def _task(trial: Trial, start: Fit | None, planned: Sequence[Settings], name: str) -> Task:
    standard, problem, axes = trial.standard, trial.problem, _axes(trial)
    user_axes = problem.scaled.user_axes
    task = Task(
        standard.training,
        standard.noise_model,
        axes,
        [axis for axis in axes if user_axes[axis] in trial.holdout.split.gap_axes],
        np.random.default_rng(trial.seed),  # so that views differ by themselves alone
        standard.error,
        standard.least_squares,
        {user_axes.index(axis): times for axis, times in problem.options.uneven.items()},
        standard.denoiser,
        planned,
        bool(planned) or name in trial.required,
    )
    if start is None or not start.can_start:
        return task
    return replace(
        task,
        start=cache(lambda: standard.estimate(start.predict())),
        error=standard.error_in(start.predicted),
        noise=(start.noise or 0) / standard.y_scale,
    )


def _planned(options: Iterable[Option], planned: Sequence[Settings]) -> list[Option]:
    """Those in the plan; or all, if it has none of them."""
    offered = list(options)
    return [option for option in offered if option[0] in planned] or offered


def _candidates(
    stage: Stage,
    options: Callable[[Task], Options],
    budget: int,
    trial: Trial,
    start: Fit | None,
    planned: Sequence[Settings],
) -> list[Candidate] | str:
    task = _task(trial, start, planned, stage.prior)
    if isinstance(offered := options(task), str):
        return offered

    def fit(stage: Stage, build: Callable[[Task], Model], budget: int, watch: Watch) -> Fit:
        model = build(task)
        found: Fit = _Training(
            stage=stage,
            starts=start.as_start() if start and model.uses_start else (),
            extrapolates=model.extrapolates,
            stands_alone=model.stands_alone,
            trial=trial,
            task=replace(task, start=None),
            **_state_of(model, trial, task),
        )
        found = found if found.ending else found.continued(budget, watch)
        is_copy = _must_smooth(trial, task) and found.residual * trial.standard.size < _RESOLVED
        return replace(found, keeps_noise=True) if is_copy else found

    return [
        Candidate(partial(fit, own, build), own, budget)
        for settings, build in _planned(offered, planned)
        for own in [Stage.of(stage.prior, stage.model, settings, trial.view)]
    ]


def local_family(
    name: str, model: str, options: Callable[[Task], Options], budget: int = 1, **traits: Any
) -> Family:
    return Family(name, model, partial(_candidates, Stage(name, model), options, budget), **traits)
