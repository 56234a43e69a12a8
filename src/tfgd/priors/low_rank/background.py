"""robust_pca: in which arrangement the data are of low rank, and what is then left over.

A moving object has low tubal rank too. It stands out only in the unfolding that has one frame in
each column, so the unfoldings compete with the tubes that the user gave.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._cached import cached_property
from ..._checks import Array
from ...algebra.factors import Factors
from ...algebra.norms import norm, rms
from ...problem.losses import NORMAL_MEDIAN, OUTLIER_RATIO
from ...problem.smoothness import find_smooth_axes
from ...problem.variables import Variables
from ...run.report import Deferred, least_squares_error
from ...run.run import Run, Stopped
from ...run.start import given_factors
from ...tubes.spectra import Tubes, tubes_for
from ...tubes.tubing import Tubing
from ..consistency import correlated_axes
from ..layout import MOST_CHANNELS
from ..separable import LocalMean
from .noise_model import EXCESS, exceeds_noise
from .separation import Separation

_MOST_STEPS = 200  # of one arrangement
_LEAST_SHARE = 0.5  # of the entries; with fewer, descent on those alone is faster
# An object is coherent, so it rises a little above the edge that scattered errors make.
_MARGIN, _STRICT_MARGIN = 1.2, 2.5
_FEWEST_LINES = 12  # with fewer columns, two errors in a row can pass for a component
_SETTLED = 0.02  # a step's size over the median residual
_EXACT = {4: 3e-7, 8: 1e-11}  # by itemsize, the median residual over the fit's size
_CLEAR_GAP = 2.0
_MOST_DOF = 0.6  # for each measurement
_COMPARABLE = 1.5  # of two residuals
_CONTIGUOUS = 0.2  # the correlation of an outlier with its neighbour
_FULL_WEIGHT = 0.9  # a quantile; one step serves all entries, so no weight may stand far above it
_TALL = 4  # a matrix's pixels for each frame
_OBJECT_SCALE = 1.5  # pixels


@dataclass(frozen=True)
class _Split:
    separation: Separation
    on_grid: Callable[[Array], Array]
    m: int
    reason: str | None

    @property
    def spare(self) -> float:
        return max(1 - self.separation.factors.dof / self.m, 1e-3)

    @property
    def level(self) -> float:
        """The median residual that a new entry would have, by generalised cross-validation."""
        fit = self.separation
        rounding = 10 * _EXACT[fit.tensor.itemsize] * rms(fit.tensor)
        return max(fit.typical / self.spare, rounding, 1e-300)

    @property
    def cost(self) -> float:
        """Schwarz's criterion, for each measurement."""
        return math.log(self.level) + self.separation.factors.dof * math.log(self.m) / self.m / 2

    @property
    def is_clear(self) -> bool:
        has_gap = self.reason == "noise" and self.separation.gap > _CLEAR_GAP
        return (has_gap or self.reason == "exact") and self.spare > 1 - _MOST_DOF

    @cached_property
    def contiguity(self) -> float:
        flags = np.abs(self.on_grid(self.separation.residual)) > OUTLIER_RATIO * self.level
        if not 0 < (share := float(flags.mean())) < 1:
            return 0.0
        lines = (np.moveaxis(flags, a, 0) for a, n in enumerate(flags.shape) if n > MOST_CHANNELS)
        both = max((float(np.mean(line[1:] & line[:-1])) for line in lines), default=0)
        return (both / share - share) / (1 - share)


class _Splitter:
    def __init__(self, run: Run) -> None:
        self._run, scaled, positions = run, run.problem.scaled, run.problem.positions
        assert positions is not None
        values, mask = (np.zeros(scaled.operator.shape, kind) for kind in (scaled.dtype, bool))
        values.put(positions, run.problem.y * scaled.gain)
        mask.put(positions, True)
        self._values, self._mask = scaled.tubing.moved(values), scaled.tubing.moved(mask)
        self._noise, self._weights = (run.problem.noise or 0.0) * scaled.gain, None
        if run.problem.weights is not None:
            weights = np.zeros_like(values)
            weights.put(positions, run.problem.weights)
            self._weights = scaled.tubing.moved(weights)

    def given(self) -> _Split:
        run, scaled = self._run, self._run.problem.scaled

        def lay(array: Array) -> Array:
            return array.reshape(scaled.shape)

        fit = self._separation(scaled.tubes(), lay, is_tubal=True)
        start = given_factors(run.init, scaled, scaled.tubes(), run.problem.unit)
        if start is not None and isinstance(run.init, tuple):
            fit.start_from(start.truncated(run.options.rank))
        return self._split(fit, lay, lambda a: a.reshape(scaled.grid), is_tubal=True)

    def unfolded(self, axis: int) -> _Split:
        scaled = self._run.problem.scaled
        shape = np.moveaxis(self._values, axis, 0).shape

        def lay(array: Array) -> Array:
            return np.moveaxis(array, axis, 0).reshape(shape[0], -1, 1)

        fit = self._separation(tubes_for(Tubing.of((1, 1, 1)), scaled.dtype), lay, is_tubal=False)
        return self._split(
            fit, lay, lambda a: np.moveaxis(a.reshape(shape), 0, axis), is_tubal=False
        )

    def _separation(
        self, tubes: Tubes, lay: Callable[[Array], Array], *, is_tubal: bool
    ) -> Separation:
        values, mask = (np.ascontiguousarray(lay(array)) for array in (self._values, self._mask))
        options, margin = self._run.options, _MARGIN if is_tubal else _STRICT_MARGIN
        gaps = None if mask.all() else mask
        return Separation(
            tubes,
            values,
            gaps,
            options.rank,
            margin,
            options.rng,
            is_patient=not is_tubal,
            noise=self._noise,
        )

    def _split(
        self,
        fit: Separation,
        lay: Callable[[Array], Array],
        on_grid: Callable[[Array], Array],
        *,
        is_tubal: bool,
    ) -> _Split:
        """With equal weights first: a line of small ones would be slow to leave zero."""
        split = self._settled(fit, on_grid, is_tubal=is_tubal)
        if self._weights is None or split.reason == "exact":
            return split
        full = float(np.quantile(self._weights[self._mask], _FULL_WEIGHT))
        fit.weigh(np.minimum(lay(self._weights) / full, 1), self._noise / math.sqrt(full))
        return self._settled(fit, on_grid, is_tubal=is_tubal)

    def typical_residual(self, split: _Split) -> float:
        """The median, at weight 1."""
        if self._weights is None:
            return split.separation.typical
        sizes = np.abs(self._values - split.on_grid(split.separation.tensor))
        return float(np.median((sizes * np.sqrt(self._weights))[self._mask]))

    def _settled(
        self, fit: Separation, on_grid: Callable[[Array], Array], *, is_tubal: bool
    ) -> _Split:
        run, scaled, reason = self._run, self._run.problem.scaled, None
        for _ in range(run.options.max_iter or _MOST_STEPS):
            fit.step()
            scaled.reads.add()
            size, root = norm(fit.tensor) or 1e-300, math.sqrt(scaled.size)
            if run.tol > 0 and fit.change <= run.tol * size:
                reason = "tol"
            elif run.options.tol is not None:
                pass
            elif max(fit.typical * root, fit.change / 10) <= _EXACT[scaled.dtype.itemsize] * size:
                reason = "exact"
            elif fit.change <= _SETTLED * fit.typical * root:
                reason = None if fit.is_narrowing or fit.holds_back else "noise"
            shown = fit.factors if is_tubal else _whole(run, on_grid(fit.tensor), fit.factors.rank)
            run.record(shown, fit.typical * root / size, fit.change / size, may_stop=False)
            if not run.running:
                raise Stopped
            if reason or fit.factors.dof > _MOST_DOF * scaled.m:
                break
        return _Split(fit, on_grid, scaled.m, reason)


def _whole(run: Run, tensor: Array, rank: int) -> Deferred:
    """Where the user has bounded the rank, it is that of the unfolding."""
    shape = run.problem.scaled.shape
    return Deferred(rank if run.options.rank else min(shape[:2]), lambda: tensor.reshape(shape))


def _background(split: _Split, axis: int) -> Array:
    """A camera's flicker, unlike white noise, belongs to the scene wherever no object is near."""
    fit, residual = split.on_grid(split.separation.tensor), split.on_grid(split.separation.residual)
    residual = np.ascontiguousarray(residual / split.level, np.float32)
    energy = LocalMean.gaussian(residual.shape, _OBJECT_SCALE, but=axis)(residual**2)
    if split.reason == "exact" or not correlated_axes(residual * (energy < OUTLIER_RATIO**2)):
        return fit
    return np.asarray(fit + split.level * residual / (1 + energy / OUTLIER_RATIO**2))


def _has_own_units(run: Run) -> bool:
    sides = [axis for axis, length in enumerate(run.problem.shape) if length > 1]
    narrow = min(sides, key=run.problem.shape.__getitem__)
    return len(sides) == 2 and Variables.along(run.problem, narrow).are_uneven


def separate(run: Run, has_rivals: bool) -> None:
    """Ends the run if its low-rank part stands clear, or is the background of moving objects."""
    problem, scaled = run.problem, run.problem.scaled
    is_dense = scaled.m >= _LEAST_SHARE * scaled.size and sorted(scaled.grid)[-2] >= _FEWEST_LINES
    if not is_dense or run.options.psd:
        return
    splitter, smooth = _Splitter(run), find_smooth_axes(problem, problem.y)
    best = tubal = splitter.given()
    if has_rivals and tubal.reason != "exact" and _has_own_units(run):
        return
    estimate: Factors | Deferred = tubal.separation.factors
    is_beyond_doubt = tubal.is_clear and tubal.contiguity < _CONTIGUOUS and not smooth
    axes = [axis for axis, length in enumerate(scaled.grid) if length > MOST_CHANNELS]
    has_objects = False
    if len(axes) > 1 and not is_beyond_doubt and run.options.tol is None:
        # With two long axes, each unfolding is much like the other's transpose.
        others = ((axis, splitter.unfolded(axis)) for axis in axes[len(axes) == 2 :])
        axis, other = min(others, key=lambda pair: pair[1].cost)
        # A picture's edges are contiguous too, but its lines are too short to be frames.
        has_frames = len(axes) > 2 or max(scaled.grid) ** 2 > _TALL * scaled.size
        is_comparable = has_frames and other.level < _COMPARABLE * tubal.level
        has_objects = is_comparable and other.contiguity > _CONTIGUOUS
        if has_objects or other.cost < tubal.cost:
            best, fit = other, other.on_grid(other.separation.tensor)
            if has_objects and smooth and run.options.rank is None:
                fit = _background(other, axis)
            estimate = _whole(run, fit, other.separation.factors.rank)
    # A picture's strongest components can stand clear too, but what they leave is not scattered.
    is_clear = best.is_clear and (len(smooth) < 2 or best.contiguity < _CONTIGUOUS / 4)
    is_matrix = sum(n > 1 for n in scaled.grid) == 2
    if has_rivals and (len(smooth) > 1 or is_matrix) and not (is_clear or has_objects):
        return
    noise = splitter.typical_residual(best) / NORMAL_MEDIAN / math.sqrt(best.spare) / scaled.gain
    run.update(noise_level=noise)
    if best is not tubal:
        error = least_squares_error(noise, best.separation.factors.dof, scaled.m, scaled.size)
        run.update(expected_error=np.full((1,) * len(scaled.grid), error))
    if best.reason == "noise" and exceeds_noise(problem, noise, best.separation.factors.dof):
        run.note(EXCESS)
    elif best.reason == "noise" and noise * scaled.gain > best.separation.tensor.std():
        run.update(expected_error=np.full((1,) * len(scaled.grid), noise * scaled.gain))
        run.note(
            "what is left after the outliers is larger than the low-rank part, so the outliers may "
            "be too many to tell from it; mask those that are known, or give a rank"
        )
    run.show(estimate)
    run.stop(best.reason or "stalled", "no low-rank part stands clear of the rest; give a rank")
