"""The smooth prior: kriging, then models that refine it."""

import math

from ..annealing import anneal, best_denoiser, fit_noise
from ..constraint import EntryConstraint
from ..layout import Layout
from ..task import Model, Task
from .blocks import BlockDenoiser
from .factor_fit import FactorFit
from .kriging import LEARNING_STEPS, Kriging

_BLOCKS = (8, 1, 8), (4, 8, 4)
_RIDGE_STAGES, _STEPS_PER_STAGE = 14, 4
_LEVELLED_OFF, _SLOW, _FAR_BEHIND = 0.99, 0.9, 1.2


def _fit_factors(task: Task, kriging: Kriging, rival: float) -> FactorFit:
    """Down a path of ridges, each from the last one's fit, while the held-out error falls."""
    fit = FactorFit(task.training, kriging.estimate, kriging.basis, task.tubes, task.rng)
    fit.ridge = task.error**2
    best, least = fit.state(), math.inf
    for _ in range(_RIDGE_STAGES):
        fit.restart(fit.estimate)
        for _ in range(_STEPS_PER_STAGE):
            fit.step(task.training)
            error = task.judge(fit.estimate)
        earlier = least
        if error < least:
            best, least = fit.state(), error
        if not error < (_SLOW if error > _FAR_BEHIND * rival else _LEVELLED_OFF) * earlier:
            break
        fit.ridge = min(fit.ridge / 2, error**2)
    fit.restore(*best)
    return fit


def tune(task: Task) -> list[Model]:
    training = task.training
    kriging = Kriging(training, task.smooth_axes, task.rng)
    for index in range(LEARNING_STEPS):
        kriging.learning_step(training, index)
        task.start, task.error = kriging.estimate, task.judge(kriging.estimate)
    models: list[Model] = [kriging]
    error = task.error
    if isinstance(training, EntryConstraint):
        floor = min(kriging.noise_variance(), error**2)
        task.faint_noise = math.sqrt(floor), lambda fit: kriging.noise_in(fit, floor)
    if task.smooth_axes:
        layout = Layout(training.shape, task.smooth_axes)
        shapes = _BLOCKS if layout.shape[1] > 4 else [(8, 4, 8)]
        model, error = best_denoiser(task, [BlockDenoiser(layout, b, task.rng) for b in shapes])
        error = anneal(model, task, error)
        model, error = fit_noise(model, task)
        task.noise = model.noise
        models.append(model)
    # Factors know nothing of a wholly missing slice, and held-out entries cannot tell.
    if all(map(training.covers, task.smooth_axes)):
        models.append(_fit_factors(task, kriging, min(error, task.error)))
    return models
