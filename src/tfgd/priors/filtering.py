"""What the search knows of a denoiser: a view whitens the noise, and a filter removes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._cached import cached_property
from .._checks import Array
from ..run.plan import View
from ..tubes.tubing import Tubing
from .base import Fit, Scope
from .layout import Picture
from .noise.model import Noise, Places
from .noise.whitening import whitened
from .subspace import Components

_FARTHEST = 5  # standard deviations

FILTER = "filter"  # the model of each of their stages


@dataclass(frozen=True, eq=False)
class Field:
    """Rows, depth and columns, with a mean of 0 in each slice, and white noise of variance 1."""

    noisy: Array  # a gap holds the start
    start: Array | None  # the best estimate so far
    seen: Array | None  # the share of each entry that is observed, if there are gaps
    picture: Picture
    means: Array  # what was taken off
    unit: float  # a typical level of the noise, in the solver's units
    tubing: Tubing
    seed: int

    @cached_property
    def components(self) -> Components:
        return Components.of(self.noisy)

    def inside(self, subspace: Components) -> "Field":
        seen = None if self.seen is None else self.seen.mean(axis=1, keepdims=True)
        start = None if self.start is None else subspace.scores(self.start)
        return replace(self, noisy=subspace.scores(self.noisy), start=start, seen=seen)


Filter = Callable[[Field], Array]


@dataclass(frozen=True)
class Filters:
    """Those of one prior that are tried together."""

    name: str  # the prior's
    offered: Callable[[Field], Mapping[str, Filter]]  # by name, those that suit this field
    scope: Scope = Scope.LEADING


@dataclass(frozen=True, eq=False)
class Noisy:
    """A tensor in the solver's units, whose gaps hold a fill."""

    values: Array
    seen: Array | None
    noise: Noise
    tubing: Tubing
    seed: int

    def part(self, places: Places) -> "Noisy":
        values, seen = self.values[places], None if self.seen is None else self.seen[places]
        tubing = self.tubing.for_shape(values.shape)
        return Noisy(values, seen, self.noise.part(places), tubing, self.seed)

    def under(self, view: View, start: Array | None) -> tuple[Field, Callable[[Array], Array]]:
        """And the way back."""
        values, picture = self.values, Picture(self.values.shape, view.ordered)
        if self.seen is not None and start is not None:
            values = np.where(self.seen, values, start)
        noisy, start, back = whitened(values, start, self.noise, picture, view.stabilised)
        seen = None if self.seen is None else picture.enter(self.seen)
        means = picture.slice_values(back.means).reshape(1, -1, 1)
        unit = float(np.median(back.levels))
        field = Field(noisy, start, seen, picture, means, unit, self.tubing, self.seed)
        return field, lambda clean: self._near(back.tensor(clean).astype(values.dtype, copy=False))

    def _near(self, clean: Array) -> Array:
        """Noise explains no larger change, so a rare event survives a filter that it does not suit.
        This is Efron and Morris's limited translation."""
        noise, change = self.noise, clean - self.values
        limit = _FARTHEST * np.sqrt(
            noise.variance(np.maximum(clean, self.values) if noise.law else clean)
        )
        limited = change.clip(-limit, limit, out=np.empty_like(change))
        limited = limited if self.seen is None else np.where(self.seen, limited, change)
        return np.asarray(np.add(limited, self.values, out=clean))


@dataclass(frozen=True, kw_only=True, eq=False)
class Filtered(Fit):
    """`predicted` holds its estimate from the data, and then that from their twin."""

    filter: Filter
    start: Fit | None
    shape: tuple[int, ...]

    def predict(self) -> Array:
        return np.asarray(self.predicted.reshape(2, *self.shape)[0])
