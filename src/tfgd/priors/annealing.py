"""The loop that patch priors share: denoise, return to the measurements, and lower the noise.

This is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013). Its sigma is the noise
that the denoiser removes, and follows the held-out error, so no unit or noise level is given.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array
from ..run.plan import Settings
from .constraint import Constraint, EntryConstraint
from .task import Model, Task

# Of a noisy tensor, its noise's standard deviation, and the last estimate.
Denoiser = Callable[[Array, float, Array], Array]

_BRISK = 0.96  # what a step leaves of the held-out error
_TRIAL_STEPS, _NOISE_STEPS = 2, 3
_NOISE_SHARES = 0.5, 0.7, 0.85  # of the held-out error
_REHEATED = 0.3  # in the data's standard deviations; 0.15 leaves some aliasing
_CLOSE = 1.03  # a rival's error over the leader's
_NO_HELP = 0.6  # of the first sigma; a model that is still behind its start there gives up


@dataclass(frozen=True)
class Schedule:
    """Sigmas in held-out errors. Between `tuned` and `last`, all measurements are in use."""

    first: float
    tuned: float
    last: float
    cooling: float


class Annealed(Model):
    def __init__(self, settings: Settings, denoise: Denoiser, schedule: Schedule, task: Task):
        assert task.start is not None
        self.settings = settings
        self._lacks_lines = task.has_wide_gaps and not isinstance(task.training, EntryConstraint)
        self.denoise, self.schedule = denoise, schedule
        self.estimate, self.dual = task.start, np.zeros_like(task.start)
        self.sigma, self.noise, self.error = schedule.first * task.error, 0.0, task.error

    @property
    def interpolates(self) -> bool:
        return not self.noise

    @property
    def is_under_way(self) -> bool:
        return self.sigma > self.schedule.last * self.error

    def restart(self, estimate: Array) -> None:
        """Missing lines alias, which only a slow fall from a high sigma undoes. The held-out
        lines are too few to say how high."""
        self.estimate = estimate
        if self._lacks_lines:
            self.sigma, old = max(self.schedule.first * self.error, _REHEATED), self.schedule
            self.schedule = replace(old, last=old.last / 4, cooling=math.sqrt(old.cooling))

    def fork(
        self, denoise: Denoiser | None = None, noise: float = 0, **settings: Any
    ) -> "Annealed":
        """From the same state, with another denoiser or allowing for noise."""
        other = copy.copy(self)
        vars(other).update(
            dual=self.dual.copy(),
            denoise=denoise or copy.copy(self.denoise),
            noise=noise,
            settings={**self.settings, **settings}
            | ({"noise": round(noise / self.error, 2)} if noise else {}),
        )
        return other

    def _iterate(self, constraint: Constraint) -> None:
        noisy = constraint.step(self.estimate, self.dual, (self.noise / self.sigma) ** 2)
        self.estimate = self.denoise(noisy, self.sigma, self.estimate)

    def step(self, constraint: Constraint) -> None:
        self.sigma *= self.schedule.cooling ** (1 if self.is_under_way else 3)
        self.sigma = max(self.sigma, 1e-3 * self.error)  # under tol=0 the steps never end
        self._iterate(constraint)

    def train(self, task: Task, steps: int) -> "Annealed":
        for _ in range(steps):
            self._iterate(task.training)
            self.error = task.judge(self.estimate)
        return self


def _by_error(models: Iterable[Annealed]) -> list[Annealed]:
    return sorted(models, key=lambda model: model.error)


class _InTurn:
    """Several denoisers, one a step. That costs no more than one, and risks less."""

    def __init__(self, denoisers: Sequence[Denoiser]) -> None:
        self._denoisers, self._count = denoisers, 0

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        self._count += 1
        return self._denoisers[self._count % len(self._denoisers)](noisy, sigma, guide)

    def __copy__(self) -> "_InTurn":
        return _InTurn(list(map(copy.copy, self._denoisers)))


def best_of(task: Task, options: Mapping[str, tuple[Denoiser, Schedule]]) -> Annealed:
    """After a few steps each. Close rivals take turns, if they share a schedule; if not, the
    leader and the next take a few more."""

    def model(names: Sequence[str]) -> Annealed:
        denoise = _InTurn([options[name][0] for name in names])
        return Annealed({"denoisers": tuple(names)}, denoise, options[names[0]][1], task)

    if planned := [n for each in task.planned for n in each.get("denoisers", ()) if n in options]:
        return model(planned).train(task, _TRIAL_STEPS)
    best, *others = _by_error(model([name]).train(task, _TRIAL_STEPS) for name in options)
    close = [each for each in others if each.error < _CLOSE * best.error]
    if close and all(each.schedule == best.schedule for each in close):
        mixed = model([name for each in (best, *close) for name in each.settings["denoisers"]])
        return best.fork(mixed.denoise, **mixed.settings)
    return _by_error(m.train(task, _TRIAL_STEPS * bool(close)) for m in (best, *close[:1]))[0]


def anneal(model: Annealed, task: Task) -> None:
    """Lower sigma whenever the held-out error stops falling briskly."""
    doubtful = 0 if task.is_required else _NO_HELP * model.sigma
    while model.sigma > model.schedule.tuned * model.error:
        earlier = model.error
        if not model.train(task, 1).error < _BRISK * earlier:
            model.sigma *= model.schedule.cooling
        if model.sigma < doubtful and not model.error < max(task.error, _BRISK * earlier):
            return


def with_noise(
    start: Annealed, task: Task, levels: Iterable[float] | None = None, tie: float = 1
) -> Annealed:
    """Allow for ever more noise, while its held-out error is under `tie` times the other's."""
    if task.planned:
        noise = task.planned[0].get("noise", 0) * start.error
        return start.fork(noise=noise).train(task, _NOISE_STEPS) if noise else start
    best = start
    for level in [share * start.error for share in _NOISE_SHARES] if levels is None else levels:
        rival = start.fork(noise=level)
        if not rival.train(task, _NOISE_STEPS).error < tie * best.error:
            break
        best = rival
    if best is not start and not best.error < tie * start.train(task, _NOISE_STEPS).error:
        return start  # more steps alone did it
    return best
