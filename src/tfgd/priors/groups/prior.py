"""The groups prior: which patches to try, and for how long."""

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
_TIE, _AHEAD = 1.01, 1.02


def _options(task: Task, *, is_wide: bool) -> dict[str, tuple[Denoiser, Schedule]]:
    layout = Layout(task.training.shape, task.smooth_axes)
    kinds = [(GroupDenoiser, *each) for each in _PICTURE]
    if not layout.is_picture:
        kinds = [(GroupDenoiser, *_FRAMES, _VOLUME)]
        if not task.training.mixes(layout.depth_axis):
            kinds.append((GroupDenoiser, *_CUBES, _VOLUME))
            kinds += [(TubalDenoiser, *_TUBES, _VOLUME)] * (layout.shape[1] <= _LONGEST_TUBE)
    options = {}
    for kind, patch, window, schedule in kinds:
        name = "tubes " * (kind is TubalDenoiser) + "x".join(map(str, patch))
        denoise = kind(layout, layout.clipped(patch), _WIDE_WINDOW if is_wide else window, task.rng)
        options[name] = denoise, schedule
    return dict(options)


def _best_search(model: Annealed, task: Task) -> Annealed:
    """A wide search is dear, and its gain takes some steps to show."""
    (name,) = model.settings["denoisers"]
    wide = model.fork(_options(task, is_wide=True)[name][0], wide=True)
    threshold = _WORTH_THE_SEARCH * model.train(task, _SEARCH_STEPS).error
    return wide if wide.train(task, _SEARCH_STEPS).error < threshold else model


def tune(task: Task) -> list[Model] | str:
    if not task.smooth_axes and not task.is_required:
        return "cannot apply: patches need an ordered axis"
    model = best_of(task, _options(task, is_wide=any("wide" in each for each in task.planned)))
    if model.schedule is _SLOW and not task.planned and model.error < _AHEAD * task.error:
        model = _best_search(model, task)
    anneal(model, task)
    # An exact fit puts an operator's noise into the answer, where held-out rows do not see it.
    tie = 1 if isinstance(task.training, EntryConstraint) else _TIE
    return [with_noise(model, task, [task.noise] * bool(task.noise), tie)]
