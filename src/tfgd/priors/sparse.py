"""The sparse prior: a few point sources on a flat background.

The denoiser is Chartrand's p-shrinkage (2009) with p = 1/2. With d an entry's distance from the
background, it keeps the share 1 - (t / d)^(3/2) of that, or none. A soft threshold would take flux
from bright sources, and a harder one leaves them in the wrong places. It costs a few passes.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from .._checks import Array
from ..algebra.norms import kurtosis, rms
from ..run.plan import Settings
from .annealing import Annealed, Schedule
from .consistency import DataConsistency, EntryConsistency
from .filtering import Field, Filter
from .layout import Layout
from .task import Options, Task

_PEAKED = 5  # a kurtosis. A Gaussian's is 3, and photographs have 1.5 to 4.
_THRESHOLD = 2.0  # in sigmas; 1.3 and 3 missed more sources
_SCHEDULE = Schedule(4, 0.35, 0.3, 0.93, most=4)
_SAMPLED = 4096  # entries of each slice, for its background
_REACH = 1.25  # after three steps, point sources had 0.4 to 1, and other data 0.9 to 2.7
_UNKNOWNS = 3  # of a source: its flux, and its place
_CROWDED = 2.5  # see _judged. Point sources gave 0.9 to 2, and extended objects 3.6 and up.
_COMB, _IN_DOUBT, _PROVEN = 1.3, 1.01, 0.6  # handicaps


def _background(field: Array) -> Array:
    step = max(1, len(field) * field.shape[2] // _SAMPLED)
    return np.asarray(np.median(field[::step], axis=(0, 2), keepdims=True))


def _shrunk(layout: Layout, noisy: Array, sigma: float, _: Array) -> Array:
    """Each slice has its own background. A pixel's colours, or its complex parts, stay together."""
    field = layout.enter(noisy)
    sources = field - (background := _background(field))
    power = np.mean(sources**2, axis=1, keepdims=True) if layout.is_picture else sources**2
    least = (_THRESHOLD * sigma) ** 2
    sources *= 1 - (least / np.maximum(power, least)) ** 0.75
    return layout.leave(sources + background)


class Sparse(Annealed):
    """A smooth fit is no start for it, and a blend with one would blur the sources again."""

    stands_alone = True

    def __init__(self, settings: Settings, task: Task) -> None:
        self._layout, residual = Layout(task.training.shape, task.smooth_axes), 0.0
        if task.start is not None:
            residual = rms(task.training.residual(task.start()))
        self._to_beat, denoise = residual, partial(_shrunk, self._layout)
        super().__init__(settings, denoise, _SCHEDULE, _COMB, replace(task, start=None, noise=0.0))
        self._first_error = self.error

    def _reach(self, task: Task) -> float:
        """From least squares. A smooth fit can predict far better, and still be far from right."""
        return _REACH * self._first_error

    def _judged(self, training: DataConsistency) -> float:
        """Its handicap. Few held-out measurements see a source, so they are a weak judge.

        A comb of points fits an extended object well, but their images add up coherently. Isolated
        ones can be counted, and by generalised cross-validation may beat what a rival has fitted.
        """
        residual, field = rms(training.residual(self.estimate)), self._layout.enter(self.estimate)
        sources = self._layout.leave(field - _background(field))
        if rms(training.image(sources)) ** 2 > _CROWDED * rms(sources) ** 2:
            return _COMB
        spare = 1 - _UNKNOWNS * np.count_nonzero(sources) / training.mask.sum()
        return _PROVEN if residual < spare * self._to_beat else _IN_DOUBT

    def train(self, task: Task) -> None:
        super().train(task)
        self.is_warming_up = self._is_near(task)
        if self.is_trained:
            self.handicap = self._judged(task.training)


def filters(field: Field) -> Mapping[str, Filter]:
    """For denoising, where the noise has a standard deviation of 1."""

    def filtered(threshold: float, field: Field) -> Array:
        layout = Layout.of_field(field.noisy.shape)
        return _shrunk(layout, field.noisy, threshold / _THRESHOLD, field.noisy)

    return {f"{threshold} sigmas": partial(filtered, threshold) for threshold in (2, 3, 4)}


def sparse(task: Task) -> Options:
    if task.start is not None and not task.is_required:
        if isinstance(task.training, EntryConsistency):
            return "cannot apply: a point source in a gap leaves no trace"
        if kurtosis(task.start()) < _PEAKED:
            return "not needed: no few entries stand out from the rest"
    return [(settings, partial(Sparse, settings)) for settings in task.planned or [{}]]
