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
from .consistency import EntryConsistency
from .filtering import Field, Filter
from .layout import Layout
from .task import Options, Task

_PEAKED = 5  # a kurtosis. A Gaussian's is 3, and photographs have 1.5 to 4.
_THRESHOLD = 2.0  # in sigmas; 1.3 and 3 missed more sources
_SCHEDULE = Schedule(4, 0.35, 0.3, 0.93, most=4)
_SAMPLED = 4096  # entries of each slice, for its background
_REACH = 1.25  # times the held-out error of least squares
_CROWDED = 2.5  # see _is_comb. Points mostly gave 0.9 to 2, and sources of a pixel's width 3 to 9.
_SHARP = 0.05  # of the Laplacian: it widens a point to a third of a pixel
_COMB, _POINTS = 1.3, 0.95  # handicaps


def _background(field: Array) -> Array:
    step = max(1, len(field) * field.shape[2] // _SAMPLED)
    return np.asarray(np.median(field[::step], axis=(0, 2), keepdims=True))


def _multiple(column: Array, target: Array) -> float:
    """The one that fits by least squares."""
    return float(np.vdot(column, target)) / (float(np.vdot(column, column)) or 1)


def _shrunk(layout: Layout, noisy: Array, sigma: float, _: Array) -> Array:
    """Each slice has its own background. A pixel's colours, or its complex parts, stay together."""
    field = layout.enter(noisy)
    sources = field - _background(field)
    power = np.mean(sources**2, axis=1, keepdims=True) if layout.is_picture else sources**2
    least = (_THRESHOLD * sigma) ** 2
    sources *= 1 - (least / np.maximum(power, least)) ** 0.75
    # The mean is kept. Where no measurement sees it, the background would otherwise drift.
    return layout.leave(sources + np.mean(field - sources, axis=(0, 2), keepdims=True))


class Sparse(Annealed):
    """A smooth fit is no start for it, and a blend with one would blur the sources again."""

    stands_alone = True

    def __init__(self, settings: Settings, task: Task) -> None:
        self._layout = Layout(task.training.shape, task.smooth_axes)
        denoise = partial(_shrunk, self._layout)
        super().__init__(settings, denoise, _SCHEDULE, _COMB, replace(task, start=None, noise=0.0))
        self._first_error = self.error

    def _reach(self, task: Task) -> float:
        """From least squares. A smooth fit can predict far better, and still be far from right."""
        return _REACH * self._first_error

    def _widened(self, task: Task) -> tuple[Array, float]:
        """The sources, plus the multiple of their Laplacian that fits the residual, and that
        multiple. What a mere change of flux would fit is left out, since shrinkage biases it."""
        training, field = task.training, self._layout.enter(self.estimate)
        sources = self._layout.leave(field - _background(field))
        residual, laplacian = training.residual(self.estimate), np.zeros_like(sources)
        for axis in task.smooth_axes:
            laplacian += np.roll(sources, 1, axis) + np.roll(sources, -1, axis) - 2 * sources
        brighter, wider = (training.mask * training.image(each) for each in (sources, laplacian))
        flux = _multiple(brighter, wider)
        width = _multiple(wider - flux * brighter, residual)
        return sources + width * (laplacian - flux * sources), width

    def _is_comb(self, task: Task) -> bool:
        """Whether its points stand in for extended objects. A bright one takes several, and a
        faint one takes one that is too narrow. Either way, the images add up coherently."""
        sources = self._widened(task)[0]
        return rms(task.training.image(sources)) ** 2 > _CROWDED * rms(sources) ** 2

    def train(self, task: Task) -> None:
        super().train(task)
        if self.is_trained:
            self.handicap = _COMB if self._is_comb(task) else _POINTS
        else:  # under a wide blur, even true points start out of reach
            self.is_warming_up = self._is_near(task) or self._widened(task)[1] < _SHARP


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
