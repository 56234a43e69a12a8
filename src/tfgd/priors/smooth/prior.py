"""The smooth prior: kriging, then models that refine it."""

import math

import numpy as np

from ..annealing import Schedule, anneal, best_of, with_noise
from ..layout import Layout
from ..separable import Basis
from ..task import Model, Task
from .blocks import BlockDenoiser
from .factor_fit import FactorFit
from .kriging import LEARNING_STEPS, Kriging

_WHOLE_DEPTH, _FRAMES, _CUBES = (8, 4, 8), (8, 1, 8), (4, 8, 4)
_SCHEDULE = Schedule(1.4, 0.6, 0.6, 0.85)
_FEWEST_LEARNING_STEPS, _LEARNT = 11, 0.02
_FAR_AHEAD, _HOPELESS = 0.7, 1.5
_RIDGE_STAGES, _STEPS_PER_STAGE = 14, 4
_LEVELLED_OFF, _SLOW, _FAR_BEHIND = 0.99, 0.9, 1.2


def kriging(task: Task) -> list[Model] | str:
    if not task.training.projects and task.smooth_axes and task.training.is_coloured():
        return "cannot apply: the rows overlap, and see some frequencies far better than others"
    model, errors = Kriging(task.training, task.smooth_axes, task.rng, task.noise_model), []
    # Its own start has no streaks and no empty fibres, which it would be slow to lose.
    margin = 1 if task.has_wide_gaps else _FAR_AHEAD
    if task.start is not None and task.error < margin * task.judge(model.estimate):
        model.restart(task.start)
    for index in range(LEARNING_STEPS):
        model.learning_step(task.training, index)
        errors.append(task.judge(model.estimate))
        if index >= _FEWEST_LEARNING_STEPS and np.ptp(errors[-3:]) < _LEARNT * errors[-1]:
            break
    return [model]


def blocks(task: Task) -> list[Model] | str:
    if not task.smooth_axes:
        return "cannot apply: blocks need an ordered axis"
    task, layout = task.started(), Layout(task.training.shape, task.smooth_axes)
    shapes = [_WHOLE_DEPTH] if layout.is_picture else [_FRAMES]
    if not layout.is_picture and not task.training.mixes(layout.depth_axis):
        shapes.append(_CUBES)
    model = best_of(
        task,
        {
            "x".join(map(str, s)): (
                BlockDenoiser(layout, s, task.rng),
                _SCHEDULE,
            )
            for s in shapes
        },
    )
    anneal(model, task)
    return [with_noise(model, task)]


def factors(task: Task) -> list[Model] | str:
    """Down a path of ridges, each from the last one's fit, while the held-out error falls."""
    if not task.training.projects:
        return "cannot apply: it needs an operator with orthogonal rows"
    if not all(map(task.training.covers, task.smooth_axes)):
        return "cannot apply: factors know nothing of a wholly missing slice"
    assert task.start is not None
    bases = (model.basis for model in task.earlier if isinstance(model, Kriging))
    basis, rival = next(bases, None) or Basis(task.training.shape), task.error
    fit = FactorFit(task.training, task.start, basis, task.tubes, task.rng)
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
    return [fit]
