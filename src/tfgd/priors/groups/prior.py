"""The groups prior: which patches to try, and for how long."""

from ..annealing import anneal, best_denoiser
from ..layout import Layout
from ..task import Model, Task
from .denoiser import GroupDenoiser


def _denoisers(task: Task) -> list[GroupDenoiser]:
    layout = Layout(task.training.shape, task.smooth_axes)
    if layout.shape[1] <= 4:
        shapes = [((s, 4, s), (s, 4, s), (25, 1, 32)) for s in (3, 6)]
    else:
        shapes = [((6, 1, 6), (6, 1, 6), (13, 7, 16)), ((4, 4, 4), (4, 4, 4), (9, 9, 16))]
    return [
        GroupDenoiser(layout, layout.clipped(patch), layout.clipped(strides), window, task.rng)
        for patch, strides, window in shapes
    ]


def tune(task: Task) -> list[Model]:
    model, error = best_denoiser(task, _denoisers(task))
    anneal(model, task, error)
    return [model]
