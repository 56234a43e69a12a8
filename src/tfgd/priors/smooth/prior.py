"""The smooth prior's iterative models: kriging, and blocks that refine it."""

from ..annealing import Schedule, annealed
from ..layout import Layout
from ..task import Model, Options, Task
from .blocks import BlockDenoiser
from .kriging import Kriging

_WHOLE_DEPTH, _FRAMES, _CUBES = (8, 4, 8), (8, 1, 8), (4, 8, 4)
_SCHEDULE = Schedule(1.4, 0.6, 0.6, 0.85)
_FAR_AHEAD = 0.4


def _kriging(task: Task) -> Model:
    model = Kriging(task.training, task.smooth_axes, task.rng, task.noise_model)
    # Its own start has no streaks and no empty fibres, which it would be slow to lose.
    margin = 1 if task.wide_axes else _FAR_AHEAD
    if task.start is not None and task.error < margin * task.error_of(model.estimate):
        model.restart(task.start())
        model.uses_start = True
    return model


def kriging(task: Task) -> Options:
    if not task.training.projects and task.smooth_axes and task.training.is_coloured():
        return "cannot apply: the rows overlap, and see some frequencies far better than others"
    return [({}, _kriging)]


def blocks(task: Task) -> Options:
    if not task.smooth_axes:
        return "cannot apply: blocks need an ordered axis"
    layout = Layout(task.training.shape, task.smooth_axes)
    shapes = [_WHOLE_DEPTH] if layout.is_picture else [_FRAMES]
    if not layout.is_picture and not task.training.mixes(layout.depth_axis):
        shapes.append(_CUBES)
    return annealed(
        task,
        {"x".join(map(str, s)): (BlockDenoiser(layout, s, task.rng), _SCHEDULE) for s in shapes},
    )
