"""The loop that patch priors share: denoise, return to the measurements, and lower the noise.

This is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013). Its sigma is the noise
that the denoiser removes, and follows the held-out error, so no unit or noise level is given.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .constraint import Constraint
from .task import Model, Task

# Of a noisy tensor, its noise's standard deviation, and the last estimate.
Denoiser = Callable[[Array, float, Array], Array]

_BRISK = 0.96  # what a step leaves of the held-out error
_TRIAL_STEPS, _NOISE_STEPS = 2, 3
_CLOSE = 1.03  # a rival within this of the leader's error gets more steps
_NO_HELP = 0.6  # of the first sigma; a model that is still behind its start there gives up


@dataclass(frozen=True)
class Schedule:
    """Sigmas in held-out errors. Between `tuned` and `last`, all measurements are in use."""

    first: float
    tuned: float
    last: float
    cooling: float


class Annealed(Model):
    def __init__(self, denoise: Denoiser, schedule: Schedule, task: Task) -> None:
        assert task.start is not None
        self.denoise, self.schedule = denoise, schedule
        self.estimate, self.dual = task.start, np.zeros_like(task.start)
        self.sigma, self.noise, self.error = schedule.first * task.error, 0.0, task.error

    @property
    def interpolates(self) -> bool:
        return not self.noise

    @property
    def is_under_way(self) -> bool:
        return self.sigma > self.schedule.last * self.error

    def fork(self) -> "Annealed":
        other = copy.copy(self)
        other.dual = self.dual.copy()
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


def best_of(task: Task, candidates: Iterable[tuple[Denoiser, Schedule]]) -> Annealed:
    """After a few steps each; then the leader and a close rival take a few more."""
    models = _by_error(Annealed(*each, task).train(task, _TRIAL_STEPS) for each in candidates)
    if len(models) == 1 or models[1].error > _CLOSE * models[0].error:
        return models[0]
    return _by_error(model.train(task, _TRIAL_STEPS) for model in models[:2])[0]


def anneal(model: Annealed, task: Task) -> None:
    """Lower sigma whenever the held-out error stops falling briskly."""
    doubtful = 0 if task.is_required else _NO_HELP * model.sigma
    while model.sigma > model.schedule.tuned * model.error:
        earlier = model.error
        if not model.train(task, 1).error < _BRISK * earlier:
            model.sigma *= model.schedule.cooling
        if model.sigma < doubtful and not model.error < max(task.error, _BRISK * earlier):
            return


def with_noise(start: Annealed, task: Task, levels: Iterable[float], tie: float = 1) -> Annealed:
    """Allow for ever more noise, while its held-out error is under `tie` times the other's."""
    best = start
    for level in levels:
        rival = start.fork()
        rival.noise = level
        if not rival.train(task, _NOISE_STEPS).error < tie * best.error:
            break
        best = rival
    if best is not start and not best.error < tie * start.train(task, _NOISE_STEPS).error:
        return start  # more steps alone did it
    return best
