"""The search among filters, on a sample of the data; and its stack, run again on any other part."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._checks import Array, Shape
from ..priors.base import Candidate, Ending, Fit, Scope, Watch
from ..priors.filtering import FILTER, Field, Filter, Filtered, Filters, Noisy
from ..priors.noise.blind import Axes
from ..priors.noise.model import within
from ..problem.boxes import Box
from ..run.plan import Stage, View
from .risk import Risk, twin_of
from .search import Outcome, search
from .stack import Stack, weighed

_SAMPLE, _FEWEST_TUBES = 1 << 15, 48**2  # entries; and what it takes to show a subspace
_DEEPEST, _RUN = 256, 48  # of the sample's tubes; and the least side of a piece of it


def sample_of(shape: Shape, axes: Axes) -> tuple[Array, ...]:
    """A mosaic of pieces from all over the picture, as for np.ix_. The search costs two fits of
    each filter, so data of up to twice the sample's size are their own sample."""
    sides, others = list(shape), [axis for axis in range(len(shape)) if axis not in axes]
    while (depth := math.prod(sides[axis] for axis in others)) > _DEEPEST:
        sides[max(others, key=sides.__getitem__)] //= 2
    tubes = max(_SAMPLE // depth, _FEWEST_TUBES)
    if math.prod(shape[axis] for axis in axes) > 2 * tubes:
        for left, axis in zip((len(axes), 1), sorted(axes, key=shape.__getitem__), strict=False):
            sides[axis] = min(shape[axis], math.ceil(tubes ** (1 / left)))
            tubes = math.ceil(tubes / sides[axis])

    def places(axis: int) -> Array:
        pieces = max(min(sides[axis] // _RUN, 4), 1) if axis in axes else 1
        starts = ((np.arange(pieces) + 0.5) * (shape[axis] - sides[axis]) / pieces).astype(int)
        places = np.arange(sides[axis])
        return np.asarray(places + starts[places * pieces // sides[axis]])

    return np.ix_(*map(places, range(len(shape))))


@dataclass(frozen=True)
class _Trials:
    """From the families of filters and the pictures to the rounds of a search."""

    twins: tuple[Noisy, Noisy]
    pictures: Sequence[Axes]
    risk: Risk
    planned: Sequence[Stage]

    def _leading(self, fits: Sequence[Fit]) -> list[View]:
        """The best fit's picture; and two axes, since patches can win where a series has led."""
        best = fits[int(self.risk.ranking(fits).argmin())].stage.view if fits else None
        leading = [best.ordered if best else self.pictures[0]]
        leading += [axes for axes in self.pictures if len(axes) > len(leading[0])][:1]
        stabilised = bool(fits and self.twins[0].noise.law)
        return [View(axes, stabilised=stabilised) for axes in dict.fromkeys(leading)]

    def _views(self, family: Filters, so_far: Outcome) -> list[View]:
        if family.scope is Scope.ALL:
            return list(map(View, self.pictures))
        return self._leading(so_far.fits)[: 1 if family.scope is Scope.LEADING else None]

    def offer(self, families: Sequence[Filters], so_far: Outcome) -> Iterator[Candidate]:
        start, shape = so_far.best, self.twins[0].values.shape
        starts = [None, None] if start is None else start.predicted.reshape(2, *shape)
        fields: dict[View, list[tuple[Field, Callable[[Array], Array]]]] = {}

        def fit(stage: Stage, view: View, filter: Filter, budget: int, watch: Watch) -> Fit:
            return Filtered(
                stage=stage,
                starts=start.as_start() if start else (),
                predicted=np.ravel([back(filter(own)) for own, back in fields[view]]),
                ending=Ending(),
                filter=filter,
                start=start,
                shape=shape,
            )

        kinds = {(stage.prior, stage.settings) for stage in self.planned}
        for family in families:
            for view in self._views(family, so_far):
                if view not in fields:
                    fields[view] = [
                        d.under(view, s) for d, s in zip(self.twins, starts, strict=True)
                    ]
                offered = {
                    Stage.of(family.name, FILTER, {"kind": name}, view): filter
                    for name, filter in family.offered(fields[view][0][0]).items()
                }
                planned = [s for s in offered if (s.prior, s.settings) in kinds]
                for stage in planned or offered:
                    yield Candidate(partial(fit, stage, view, offered[stage]), stage)


def searched(
    data: Noisy,
    pictures: Sequence[Axes],
    rounds: Sequence[Sequence[Filters]],
    planned: Sequence[Stage],
    watch: Watch,
) -> tuple[Outcome, Risk]:
    """The first picture is that of the noise."""
    twin, probe = twin_of(data, pictures[0])
    risk = Risk.of_twins(data, probe, pictures[0])
    trials = _Trials((data, twin), pictures, risk, planned)
    return search([partial(trials.offer, each) for each in rounds], risk, watch), risk


@dataclass(frozen=True)
class Replay:
    """The estimates that the same filters and weights give of a box of all the data."""

    data: Noisy
    box: Box
    _known: dict[Fit, Array] = field(default_factory=dict)

    def estimate(self, fit: Fit) -> Array:
        if isinstance(fit, Stack):
            grid = within(fit.validation.regions.grid, self.box)
            weights = fit.weights.astype(self.data.values.dtype)
            return weighed(map(self.estimate, fit.members), weights, grid)
        if fit not in self._known:
            assert isinstance(fit, Filtered) and fit.stage.view
            start = self.estimate(fit.start) if fit.start else None
            whitened, back = self.data.under(fit.stage.view, start)
            self._known[fit] = back(fit.filter(whitened))
        return self._known[fit]
