"""The groups prior: which patches to try, and for how long."""

from dataclasses import replace

from ..annealing import Denoiser, Schedule, annealed
from ..layout import Layout
from ..task import Options, Task
from .denoiser import GroupDenoiser, SubspaceDenoiser

# Patches and search windows are rows, depth and columns. Large patches make few groups, so their
# steps are cheap, and they need more of them.
_QUICK, _SLOW = Schedule(2.5, 1.2, 0.5, 0.87), Schedule(2.5, 2.2, 0.22, 0.93)
_PICTURE = (
    ((3, 4, 3), (13, 1, 16), _QUICK),
    ((6, 4, 6), (17, 1, 16), _SLOW),
    ((6, 4, 6), (63, 1, 64), _SLOW),
)
_FRAMES, _CUBES, _TUBES = (
    ((6, 1, 6), (13, 7, 16)),
    ((4, 4, 4), (9, 9, 16)),
    ((6, 1, 6), (25, 1, 32)),
)
_VOLUME, _NOISY_VOLUME = Schedule(3, 1.6, 0.6, 0.89), Schedule(3, 0.5, 0.4, 0.92)
# Under noise, held-out error says little until the last sigma, so a picture has one patch.
_NOISY_WINDOW, _NOISY = (21, 1, 32), Schedule(1.5, 0.37, 0.28, 0.925)
_ALIASED = 9  # a first sigma; at 3, series through four coils erred a third more
_LONGEST_TUBE = 512
_NOISE_SHARES = (0.5,)  # higher ones also win on exact data, by taking texture for noise
_UNSEEN_GAIN = 0.98  # a handicap: rows that overlap show little of what groups gain


def _denoisers(task: Task) -> dict[str, tuple[Denoiser, Schedule]]:
    layout = Layout(task.training.shape, task.smooth_axes)
    kinds = [(GroupDenoiser, *each) for each in _PICTURE]
    is_noisy = task.noise_model.is_needed
    if is_noisy:
        side = {1: 6, 2: 5}.get(layout.shape[1], 4)
        kinds = [(GroupDenoiser, (side, 4, side), _NOISY_WINDOW, _NOISY)]
    if not layout.is_picture:
        volume = _NOISY_VOLUME if is_noisy else _VOLUME
        if task.training.hides_aliasing:
            volume = replace(volume, first=_ALIASED)
        kinds = [(GroupDenoiser, *_FRAMES, volume)]
        if not task.training.mixes(layout.depth_axis):
            kinds.append((GroupDenoiser, *_CUBES, volume))
            kinds += [(SubspaceDenoiser, *_TUBES, volume)] * (layout.shape[1] <= _LONGEST_TUBE)
    options = {}
    for kind, patch, window, schedule in kinds:
        name = (
            "tubes " * (kind is SubspaceDenoiser)
            + "x".join(map(str, patch))
            + " wide" * (window[0] > _NOISY_WINDOW[0] * 2)
        )
        denoise = kind(layout, layout.clipped(patch), window, task.rng, thorough=is_noisy)
        options[name] = denoise, replace(schedule, noise_shares=_NOISE_SHARES)
    return dict(options)


def groups(task: Task) -> Options:
    if not task.smooth_axes and not task.is_required:
        return "cannot apply: patches need an ordered axis"
    denoisers = _denoisers(task)
    *_, (_, last) = denoisers.values()
    in_turn = [name for name, (_, own) in denoisers.items() if own == last]
    return annealed(task, denoisers, in_turn, 1.0 if task.training.projects else _UNSEEN_GAIN)
