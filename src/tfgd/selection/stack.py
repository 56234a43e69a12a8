"""Several fits as one, with non-negative weights in each region."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._cached import cached_property
from .._checks import FLOAT32, Array
from ..algebra.norms import rms
from ..priors.base import Final, Fit, Variance, Watch
from ..run.plan import Stage, View
from .regions import Kind, Regions
from .validation import Errors, Validation
from .weights import stacking_weights

_STALE = 1.25  # a handicap
_GRAVEST_FIRST = "diverged", "stalled", "max_iter", "tol", "noise", "exact"


@dataclass(frozen=True, kw_only=True, eq=False)
class Stack(Fit):
    members: tuple[Fit, ...]
    weights: Array  # a row for each region, and a column for each member
    validation: Validation

    @classmethod
    def of(cls, members: Sequence[Fit], weights: Array, validation: Validation) -> "Stack":
        regions = validation.regions
        shares = _shares(weights, regions)
        by_share = [members[index] for index in np.argsort(-shares, kind="stable")]
        endings = [fit.ending for fit in members if fit.ending]
        ending = min(endings, key=lambda each: _GRAVEST_FIRST.index(each.reason), default=None)
        if ending and (len(endings) == len(members) or ending.reason == "diverged"):
            ending = ending._replace(notes=tuple(note for each in endings for note in each.notes))
        else:
            ending = None
        predicted = members[0].predicted
        if len(members) > 1:
            held = weights[regions.held].T
            predicted = np.where(held, held * [fit.predicted for fit in members], 0).sum(axis=0)
        return cls(
            stage=by_share[0].stage,
            predicted=predicted,
            ending=ending,
            noise=next((fit.noise for fit in by_share if fit.noise), by_share[0].noise),
            change=max(fit.change for fit in members),
            can_start=all(fit.can_start for fit in members) and not np.isnan(predicted).any(),
            covers=members[0].covers if len(members) == 1 else None,
            members=tuple(members),
            weights=weights,
            validation=validation,
        )

    @cached_property
    def shares(self) -> Array:
        return _shares(self.weights, self.validation.regions)

    @property
    def view(self) -> None:
        return None

    @property
    def answer(self) -> Fit:
        """Itself, or its only member in the form that this has."""
        return self if self.members[1:] else self.members[0]

    def stages(self) -> tuple[Stage, ...]:
        pairs = zip(self.members, self.shares.tolist(), strict=True)
        own = [replace(fit.stage, share=max(round(share, 3), 0.001)) for fit, share in pairs]
        starts = (start for fit in self.members for start in fit.starts if start not in own)
        return *dict.fromkeys(starts), *own

    def predict(self) -> Array:
        tensors = (fit.predict() for fit in self.members)
        if len(self.members) == 1:
            return next(tensors)
        regions = self.validation.regions
        grid = regions.grid if regions.training_grid is None else regions.training_grid
        return weighed(tensors, self.weights, grid)

    @property
    def residual(self) -> float:
        return float(self.shares @ [fit.residual for fit in self.members])

    def variance(self) -> Variance | None:
        """The members' standard deviations, weighed alike, and scaled to its own held-out error."""
        variances = [fit.variance() for fit in self.members]
        known = np.array([each is not None for each in variances])
        weights, regions = self.weights * known, self.validation.regions
        if not known.any():
            return None
        errors = self.validation.errors([*self.members, self])
        scales = np.empty(len(weights))
        weights[~weights.any(axis=1)] = known
        for region, own in enumerate(weights):
            chosen = errors.regions == region
            *sizes, size = map(rms, errors.residuals[:, chosen if chosen.any() else slice(None)])
            scales[region] = size / (own @ sizes or 1)
        weights = (weights * scales[:, None])[:, known]
        return partial(
            _variance, list(filter(None, variances)), weights, regions.grid, self._spread()
        )

    def _spread(self) -> Array:
        """Of the members about the stack. It shows a gap that is unlike any that was held out."""
        tensors, grid = [fit.predict() for fit in self.members], self.validation.regions.grid
        mean = weighed(tensors, self.weights, grid)
        squares = weighed(((tensor - mean) ** 2 for tensor in tensors), self.weights, grid)
        return np.asarray(np.sqrt(squares), FLOAT32)

    def on_all(self, final: Final) -> Fit:
        pairs = zip(self.members, self.weights.max(axis=0).tolist(), strict=True)
        members = [fit.on_all(final._replace(share=share)) for fit, share in pairs]
        regions = replace(self.validation.regions, training_grid=None)
        return Stack.of(members, self.weights, replace(self.validation, regions=regions))

    def continued(self, budget: int, watch: Watch) -> Fit:
        """The members go in step."""
        fit = self
        for _ in range(budget):
            moving = [each.ending is None for each in fit.members]
            members = [m if m.ending else m.continued(1, _unheard) for m in fit.members]
            changes = np.where(moving, [each.change for each in members], 0)
            fit = Stack.of(members, self.weights, self.validation)
            watch(fit := replace(fit, change=float(self.shares @ changes)))
            if fit.ending:
                break
        return fit


def _unheard(_: Fit | None) -> None:
    pass


def _shares(weights: Array, regions: Regions) -> Array:
    return np.asarray(regions.wanted @ weights / regions.wanted.sum())


def weighed(tensors: Iterable[Array], weights: Array, grid: Array) -> Array:
    terms = (own[grid] * tensor for own, tensor in zip(weights.T, tensors, strict=True))
    return np.asarray(sum(terms, next(terms)))


def _variance(variances: Sequence[Variance], weights: Array, grid: Array, spread: Array) -> Array:
    deviations = weighed((np.sqrt(variance()) for variance in variances), weights, grid)
    return np.asarray(np.maximum(deviations, spread) ** 2)


def _weights(fits: Sequence[Fit], errors: Errors, regions: Regions, allowed: Array) -> Array:
    # Past an end, an iterative fit keeps the forecast of its start, which will be out of date.
    is_stale = np.outer(regions.kinds == Kind.PAST_THE_END, [not fit.extrapolates for fit in fits])
    handicaps = np.where(is_stale, _STALE, 1) * [fit.handicap for fit in fits]
    # What a favoured fit is spared, the others must gain.
    rivals = (fit for fit in fits if not (fit.stands_alone or (fit.view or View()).only))
    handicaps /= min([1, *(fit.handicap for fit in rivals)])
    return stacking_weights(errors, allowed, regions.kinds, regions.wanted, handicaps)


def stack(fits: Sequence[Fit], validation: Validation, errors: Errors | None = None) -> Stack:
    """The best fit that stands alone takes all the regions that it can fill, unless the stack of
    the others is better there. `errors` may come from several splits."""
    errors, regions = errors or validation.errors(fits), validation.regions
    allowed = np.transpose([regions.allowed(fit) for fit in fits])
    is_alone = np.array([fit.stands_alone for fit in fits])
    best = int(np.where(is_alone, errors.sizes, np.inf).argmin())
    if is_alone.all():
        return Stack.of([fits[best]], np.ones((len(allowed), 1)), validation)
    # A region that no fit may fill goes to those that at least reach it, if any does.
    others = allowed & ~is_alone
    for spare in np.transpose([regions.holding((fit.view or View()).only) for fit in fits]), True:
        others |= ~others.any(axis=1, keepdims=True) & spare & ~is_alone
    weights = _weights(fits, errors, regions, others)
    if is_alone.any() and (rows := allowed[errors.regions, best]).any():
        stacked = (weights[errors.regions].T * errors.residuals).sum(axis=0)
        if fits[best].handicap * rms(errors.residuals[best, rows]) <= rms(stacked[rows]):
            weights[allowed[:, best] | (regions.wanted == 0)] = np.arange(len(fits)) == best
    used = np.flatnonzero(weights.any(axis=0)).tolist()
    return Stack.of([fits[index] for index in used], weights[:, used], validation)
