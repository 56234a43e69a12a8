"""One problem's iterations. It asks for each evaluation, so many problems can share a read."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from ...algebra.factors import Factors
from ...algebra.norms import relative
from ...run.run import Run
from .conditioning import Conditioner
from .loss import Loss
from .lowered_edge import LoweredEdge
from .models import Fit, Request
from .noise import NoiseEdge
from .ranks import RankSearch, Revision
from .stepper import Stepper
from .stopping import StoppingRule

_MAX_ITER = 1000
_BACKTRACKS = 8
_LONGEST_REVIEW_GAP = 4
_REWEIGHTINGS = 3
_REBALANCE_EVERY = 40

Steps = Generator[Request, Fit, None]
Watch = Callable[[Run, Fit], bool]


@dataclass(frozen=True)
class _Move:
    stepper: Stepper
    ridge: Array
    fall: float  # of the squared residual, as predicted
    ceiling: float  # on the objective after the move


class Descent:
    def __init__(
        self,
        run: Run,
        loss: Loss,
        conditioner: Conditioner,
        search: RankSearch,
        start: Factors,
    ) -> None:
        self._run, self._loss, self._conditioner, self._search = run, loss, conditioner, search
        self._factors, self._m = start, run.problem.scaled.m
        self._stopping, self._lowered = (
            StoppingRule(run.problem.scaled),
            LoweredEdge(run.problem.scaled),
        )
        self._stepper: Stepper | None = None
        self._scale = 1.0  # the step length learnt so far
        self._next_review, self._review_gap = 0, 1
        self._reweightings = 0

    def steps(self, goes_on: Watch | None = None) -> Steps:
        run = self._run
        run.begin(self._factors, tol=0.0, max_iter=_MAX_ITER)
        if not run.running:
            return
        self.fit = yield self._loss, self._factors
        while run.running and (goes_on is None or goes_on(run, self.fit)):
            yield from self._iterate()

    def _iterate(self) -> Steps:
        factors, fit = self._factors, self.fit
        fit.accept()
        if self._lowered.is_spent(factors, fit):
            return self._lower_again()
        noise = NoiseEdge.of(factors, fit.misfit.spread, fit.gradient.energy(), self._m)
        noise = noise.adjusted(self._lowered.edge_share, self._scale)
        revision = self._review_if_due(noise)
        move = self._plan(revision, noise)
        if revision is None and (
            reason := self._stopping.reason(fit, move.fall, factors, move.stepper)
        ):
            revision = self._review(noise, final=True)
            if revision is None:
                return (yield from self._settle(move, reason))
            move = self._plan(revision, noise)
        yield from self._take(move, revised=revision is not None)

    def _review(self, noise: NoiseEdge, **stage: bool) -> Revision | None:
        noise = replace(noise, entry_edge=self._lowered.edge_share * self.fit.entry_edge)
        return self._search.review(self._factors, self.fit.gradient, noise, **stage)

    def _review_if_due(self, noise: NoiseEdge) -> Revision | None:
        """Reviews thin out while they change nothing."""
        if self._run.n_iter < self._next_review:
            return None
        settled = self._stopping.is_settled(self.fit)
        revision = self._review(noise, settled=settled)
        self._review_gap = 1 if revision else min(2 * self._review_gap, _LONGEST_REVIEW_GAP)
        self._next_review = self._run.n_iter + self._review_gap
        return revision

    def _plan(self, revision: Revision | None, noise: NoiseEdge) -> _Move:
        if self._stepper is None or revision is not None:
            base = revision.kept if revision else self._factors
            scale = min(self._scale, 1 / (1 + base.freedom / self._m))
            self._stepper = Stepper(base, scale, revision.added if revision else None)
        ridge = noise.ridge(self._stepper.column_sizes())
        ceiling = self._objective(self.fit, self._stepper, ridge)
        ceiling += self._stopping.rounding(self.fit) + (revision.cost if revision else 0)
        return _Move(self._stepper, ridge, self._stepper.advance(self.fit.gradient, ridge), ceiling)

    def _objective(self, fit: Fit, stepper: Stepper, ridge: Array) -> float:
        penalties = (ridge * stepper.column_sizes()).sum(axis=1)
        return fit.misfit.value + float(self._factors.tubes.weights @ penalties)

    def _take(self, move: _Move, *, revised: bool) -> Steps:
        """Make the move, shortened until it does no harm."""
        energy = self.fit.misfit.energy
        for _ in range(_BACKTRACKS):
            point = move.stepper.point()
            fit = yield self._loss, point
            excess = self._objective(fit, move.stepper, move.ridge) - move.ceiling
            if excess <= 0:
                break
            move.stepper.shorten(_shortening(excess, move.fall, energy))
        else:
            if not revised:
                reason = self._stopping.reason_when_stuck(self.fit, move.fall)
                self._stepper = None  # under tol=0 the run goes on, from a fresh direction
                self._run.advice = "no step lowers the residual; test A with tfgd.check_adjoint"
                return self._record(self._factors, 0.0, reason)
        self._scale = self._secant_scale(point, fit) if revised else move.stepper.scale
        self.fit = fit
        self._stopping.moved(math.inf if revised else move.fall, self._scale)
        if revised:
            self._stepper = None
        elif self._run.n_iter % _REBALANCE_EVERY == _REBALANCE_EVERY - 1:
            # Columns drift towards each other, while the ridge takes them for singular vectors.
            self._stepper, point = None, point.truncated(None)
        self._record(point, 0.0, None)

    def _secant_scale(self, point: Factors, fit: Fit) -> float:
        """One over the curvature along a move that L-BFGS cannot learn from."""
        moved = self._factors.distance_to(point)
        response = self._loss.squared()(fit.residual - self.fit.residual).energy
        return moved * moved / response if moved and response else self._scale

    def _settle(self, move: _Move, reason: str) -> Steps:
        """The ranks are right and the steps have died out. End, unless the floor may be false."""
        if reason == "noise" or (
            reason == "tol" and not self._stopping.is_exact(self.fit, self._factors)
        ):
            if self._lowered.is_on:
                return self._lower_again()
            if self._lowered.begin(self._factors, self.fit, self._search.bound):
                return self._look_again()
            if self._reweightings < _REWEIGHTINGS and (
                loss := self._conditioner.refit(self._loss, self.fit.residual)
            ):
                self._reweightings += 1
                self._loss, self._lowered = loss, LoweredEdge(self._run.problem.scaled)
                self.fit = yield loss, self._factors
                return self._look_again()
        # So short a step needs no check, and no read.
        self._record(move.stepper.point(), move.fall, reason)

    def _lower_again(self) -> None:
        self._look_again()
        if (earlier := self._lowered.lower_or_give_up()) is not None:
            self._factors, self.fit = earlier
            self._search.freeze()

    def _look_again(self) -> None:
        self._stepper, self._next_review = None, 0
        self._search.forget_drops()

    def _record(self, point: Factors, fall: float, reason: str | None) -> None:
        """`fall` is the part of the squared residual that an unchecked step removed."""
        residual = self.fit.residual
        left = math.sqrt(max(0.0, 1 - relative(fall, self.fit.misfit.energy)))
        change, self._factors = self._factors.change_to(point), point
        self._run.estimate_noise(left * self._loss.noise_norm(residual), point.freedom)
        size = left * float(np.linalg.norm(residual))
        self._run.record(point, size, change, may_stop=False, reason=reason)


def _shortening(excess: float, fall: float, energy: float) -> float:
    """The share of a failed step to try next: the parabola's minimum, or less if far off."""
    if not math.isfinite(excess):
        return 0.01
    return min(0.5, max(0.1 * min(1, math.sqrt(energy / excess)), fall / (2 * (excess + fall))))
