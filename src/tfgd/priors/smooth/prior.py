"""The smooth prior: kriging, then models that refine it."""

import math

import numpy as np

from ..annealing import Denoiser, Schedule, anneal, best_of, with_noise
from ..constraint import EntryConstraint
from ..layout import Layout
from ..task import Model, Task
from .blocks import BlockDenoiser
from .factor_fit import FactorFit
from .kriging import LEARNING_STEPS, Kriging

_WHOLE_DEPTH, _FRAMES, _CUBES = (8, 4, 8), (8, 1, 8), (4, 8, 4)
_SCHEDULE = Schedule(1.4, 0.6, 0.6, 0.85)
_FEWEST_LEARNING_STEPS, _LEARNT = 11, 0.02
_NOISE_SHARES = 0.5, 0.7, 0.85  # of the held-out error
_HOPELESS = 1.5
_RIDGE_STAGES, _STEPS_PER_STAGE = 14, 4
_LEVELLED_OFF, _SLOW, _FAR_BEHIND = 0.99, 0.9, 1.2


def _fit_factors(task: Task, kriging: Kriging, rival: float) -> FactorFit:
    """Down a path of ridges, each from the last one's fit, while the held-out error falls."""
    fit = FactorFit(task.training, kriging.estimate, kriging.basis, task.tubes, task.rng)
    fit.ridge = task.error**2
    best, least = fit.state(), math.inf
    error = math.inf
    for _ in range(_RIDGE_STAGES):
        fit.restart(fit.estimate)
        for _ in range(_STEPS_PER_STAGE):
            fit.step(task.training)
            before, error = error, task.judge(fit.estimate)
            if error > max(_LEVELLED_OFF * before, _HOPELESS * rival):
                break
        earlier = least
        if error < least:
            best, least = fit.state(), error
        if error > max(_LEVELLED_OFF * before, _HOPELESS * rival):
            break
        if not error < (_SLOW if error > _FAR_BEHIND * rival else _LEVELLED_OFF) * earlier:
            break
        fit.ridge = min(fit.ridge / 2, error**2)
    fit.restore(*best)
    return fit


def _block_denoisers(task: Task) -> list[tuple[Denoiser, Schedule]]:
    layout = Layout(task.training.shape, task.smooth_axes)
    blocks = [_WHOLE_DEPTH] if layout.is_picture else [_FRAMES]
    if not layout.is_picture and not task.training.mixes(layout.depth_axis):
        blocks.append(_CUBES)
    return [(BlockDenoiser(layout, block, task.rng), _SCHEDULE) for block in blocks]


def tune(task: Task) -> list[Model]:
    training = task.training
    kriging = Kriging(training, task.smooth_axes, task.rng, task.start)
    errors = []
    for index in range(LEARNING_STEPS):
        kriging.learning_step(training, index)
        errors.append(task.judge(kriging.estimate))
        if index >= _FEWEST_LEARNING_STEPS and np.ptp(errors[-3:]) < _LEARNT * errors[-1]:
            break
    if task.start is None or errors[-1] < task.error:
        task.start, task.error = kriging.estimate, errors[-1]
    models: list[Model] = [kriging]
    error = task.error
    if isinstance(training, EntryConstraint):
        floor = min(kriging.noise_variance(), error**2)
        task.faint_noise = math.sqrt(floor), lambda fit: kriging.noise_in(fit, floor)
    if task.smooth_axes:
        model = best_of(task, _block_denoisers(task))
        anneal(model, task)
        model = with_noise(model, task, [share * model.error for share in _NOISE_SHARES])
        error = model.error
        models.append(model)
    # Factors know nothing of a wholly missing slice, and held-out entries cannot tell.
    if all(map(training.covers, task.smooth_axes)):
        models.append(_fit_factors(task, kriging, min(error, task.error)))
    return models
