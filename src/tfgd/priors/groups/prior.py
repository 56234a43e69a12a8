"""The groups prior: which patches to try, and for how long."""

from collections.abc import Iterator
from dataclasses import replace

from ..annealing import Annealed, Denoiser, Schedule, anneal, best_of, with_noise
from ..constraint import EntryConstraint
from ..layout import Layout
from ..task import Model, Task
from .denoiser import GroupDenoiser, TubalDenoiser

# Patches and search windows are rows, depth and columns. Large patches make few groups, so their
# steps are cheap, and they need more of them.
_QUICK, _SLOW = Schedule(2.5, 1.2, 0.5, 0.87), Schedule(2.5, 2.2, 0.22, 0.95)
_PICTURE = (
    ((3, 4, 3), (13, 1, 16), _QUICK),
    ((6, 4, 6), (17, 1, 16), _SLOW),
)
_WIDE_WINDOW, _SEARCH_STEPS, _WORTH_THE_SEARCH = (63, 1, 64), 5, 0.992
_FRAMES, _CUBES, _TUBES = (
    ((6, 1, 6), (13, 7, 16)),
    ((4, 4, 4), (9, 9, 16)),
    ((6, 1, 6), (25, 1, 32)),
)
_VOLUME = Schedule(4, 1.6, 0.6, 0.9)
_LONGEST_TUBE = 512
_TIE = 1.01


def _candidates(task: Task) -> Iterator[tuple[Denoiser, Schedule]]:
    layout = Layout(task.training.shape, task.smooth_axes)
    if layout.is_picture:
        for patch, window, schedule in _PICTURE:
            yield GroupDenoiser(layout, layout.clipped(patch), window, task.rng), schedule
        return
    kinds = [(GroupDenoiser, _FRAMES)]
    if not task.training.mixes(layout.depth_axis):
        kinds.append((GroupDenoiser, _CUBES))
        kinds += [(TubalDenoiser, _TUBES)] * (layout.shape[1] <= _LONGEST_TUBE)
    for kind, (patch, window) in kinds:
        yield kind(layout, layout.clipped(patch), window, task.rng), _VOLUME


def _best_search(model: Annealed, task: Task) -> Annealed:
    """A wide search is dear, and its gain takes some steps to show."""
    assert isinstance(model.denoise, GroupDenoiser)
    wide = model.fork()
    wide.denoise = replace(model.denoise, window=_WIDE_WINDOW)
    bar = _WORTH_THE_SEARCH * model.train(task, _SEARCH_STEPS).error
    return wide if wide.train(task, _SEARCH_STEPS).error < bar else model


def tune(task: Task) -> list[Model]:
    model = best_of(task, _candidates(task))
    if model.schedule is _SLOW:
        model = _best_search(model, task)
    anneal(model, task)
    if not task.noise:
        return [model]
    # An exact fit puts an operator's noise into the answer, where held-out rows do not see it.
    tie = 1 if isinstance(task.training, EntryConstraint) else _TIE
    return [with_noise(model, task, [task.noise], tie)]
