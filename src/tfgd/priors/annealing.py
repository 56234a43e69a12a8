"""The loop that patch priors share: denoise, return to the measurements, and lower the noise.

This is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013).
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Array
from .constraint import Constraint
from .task import Model, Task

Denoiser = Callable[[Array, float], Array]  # of a tensor and its noise's standard deviation

_FIRST_SIGMA, _LAST_SIGMA = 1.4, 0.6  # times the held-out error
_COOLING, _LAST_COOLING = 0.85, 0.8
_BRISK = 0.96
_TRIAL_STEPS = 2
_SETTLED = 0.08


class Annealed(Model):
    def __init__(self, denoise: Denoiser, estimate: Array, sigma: float, noise: float) -> None:
        self.denoise, self.sigma, self.noise = denoise, sigma, noise
        self.estimate, self.dual = estimate, np.zeros_like(estimate)
        self.settles_at = _SETTLED

    def fork(self) -> "Annealed":
        twin = copy.copy(self)
        twin.dual = self.dual.copy()
        return twin

    def step_at(self, constraint: Constraint, sigma: float) -> None:
        ridge, self.sigma = (self.noise / sigma) ** 2, sigma
        self.estimate = self.denoise(constraint.step(self.estimate, self.dual, ridge), sigma)

    def step(self, constraint: Constraint) -> None:
        self.step_at(constraint, self.sigma * _LAST_COOLING)

    @property
    def interpolates(self) -> bool:
        return not self.noise


def _advance(model: Annealed, task: Task, steps: int) -> float:
    for _ in range(steps):
        model.step_at(task.training, model.sigma)
        error = task.judge(model.estimate)
    return error


def best_denoiser(task: Task, denoisers: Sequence[Denoiser]) -> tuple[Annealed, float]:
    """After a few steps with each, the model that predicts best, and its error."""
    assert task.start is not None
    models = (
        Annealed(each, task.start, _FIRST_SIGMA * task.error, task.noise) for each in denoisers
    )
    return min(((m, _advance(m, task, _TRIAL_STEPS)) for m in models), key=lambda pair: pair[1])


def anneal(model: Annealed, task: Task, error: float) -> float:
    """Lower sigma whenever the held-out error stops falling briskly. Gives the last error."""
    sigma = model.sigma
    while sigma > _LAST_SIGMA * error:
        model.step_at(task.training, sigma)
        earlier, error = error, task.judge(model.estimate)
        if not error < _BRISK * earlier:
            sigma *= _COOLING
    return error


def fit_noise(model: Annealed, task: Task) -> tuple[Annealed, float]:
    """The measurements' noise is some share of the held-out error: try ever larger ones."""
    start, model = model, model.fork()
    ceiling = error = _advance(model, task, 3)
    for share in (0.5, 0.7, 0.85):
        rival = start.fork()
        rival.noise = share * ceiling
        rival_error = _advance(rival, task, 3)
        if not rival_error < error:
            break
        model, error = rival, rival_error
    return model, error
