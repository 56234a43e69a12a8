"""One problem's iterations. It asks for each evaluation, so many problems can share a read."""

import math
from collections.abc import Generator

import numpy as np

from ..._checks import Array
from ..factors import Factors, freedom
from ..measured import norm, relative
from ..run import Run
from .conditioning import Conditioner
from .loss import Loss
from .models import Fit, Request
from .noise import Bulk
from .ranks import RankSearch, Revision
from .stepper import Stepper

_MAX_ITER = 1000
_BACKTRACKS = 8
_LONGEST_REVIEW_GAP = 4
_MAX_REFITS = 4
# Unfitted components stand out once there are about 2.6 spare measurements to each of their
# unknowns. Short of that with a margin, the noise edge is lowered in these stages.
_SPARE_MEASUREMENTS, _LOWERED_EDGES = 3.5, (0.75, 0.55, 1.0)
# The run ends when the steps still to come would change the squared error by this share of
# its floor, and the squared residual by no more than the second share.
_EXCESS_ERROR, _EXCESS_RESIDUAL = 0.05, 0.004


class Descent:
    def __init__(
        self, run: Run, loss: Loss, conditioner: Conditioner, search: RankSearch, start: Factors
    ) -> None:
        self._run, self._loss, self._conditioner, self._search = run, loss, conditioner, search
        self._factors, self._m = start, run.measured.m
        self._epsilon = float(np.finfo(run.measured.dtype).eps)
        self._last_fall = math.inf
        self._edge_share = 1.0
        self._gambles = list(_LOWERED_EDGES)

    def steps(self) -> Generator[Request, Fit, None]:
        run = self._run
        run.begin(self._factors, tol=0.0, max_iter=_MAX_ITER)
        for _ in range(_MAX_REFITS):
            if not run.running:
                return
            fit = yield self._loss, self._factors
            yield from self._descend(fit)

    def _bulk(self, fit: Fit) -> Bulk:
        bulk = Bulk.of(self._factors, fit.misfit.spread, fit.gradient.energy(), self._m)
        return bulk.lowered(self._edge_share)

    def _may_hide_signal(self) -> bool:
        """With few measurements to spare, unfitted components look like noise."""
        factors, (n1, n2, _) = self._factors, self._run.measured.shape
        rank = self._run.options.rank or min(self._search.bound, factors.rank + 2)
        unfitted = freedom(factors.tubes, n1, n2, rank, factors.psd) - factors.freedom
        return self._m - factors.freedom < _SPARE_MEASUREMENTS * unfitted

    def _next_stage(self) -> bool:
        """At a noise floor that may be false, fit more than seems safe, then prune again."""
        if self._gambles and (self._edge_share < 1 or self._may_hide_signal()):
            self._edge_share = self._gambles.pop(0)
            self._search.forget_drops()
            return True
        return False

    def _descend(self, fit: Fit) -> Generator[Request, Fit, None]:
        """Returns when the run has stopped or the loss has changed."""
        run, search = self._run, self._search
        stepper: Stepper | None = None
        revision: Revision | None = None
        scale = 0.0
        next_review, gap = 0, 1
        while run.running:
            fit.accept()
            bulk = self._bulk(fit)
            if revision is None and run.n_iter >= next_review:
                revision = search.review(self._factors, fit.gradient, bulk)
                gap = min(2 * gap, _LONGEST_REVIEW_GAP) if revision is None else 1
                next_review = run.n_iter + gap
            before = self._factors if revision is None else revision.kept
            if stepper is None or revision is not None:
                added = revision.added if revision else None
                cautious = 1 / (1 + before.freedom / self._m)
                stepper = Stepper(before, min(scale or cautious, cautious), added)
            sizes = stepper.column_sizes()
            ridge = bulk.ridge(sizes)
            fall = stepper.advance(fit.gradient, ridge)
            trial = stepper.point()

            reason = None if revision else self._stop_reason(fit, fall, before, trial)
            if reason is not None:
                if revision := search.review(before, fit.gradient, bulk, final=True):
                    continue
                if reason == "noise" and self._next_stage():
                    stepper, next_review = None, 0
                    continue
                if reason == "noise" and (
                    loss := self._conditioner.refit(self._loss, fit.residual)
                ):
                    self._loss = loss
                    return
                # So short a step needs no check, and no read.
                self._record(fit, before, trial, fall, reason)
                return

            allowed = fit.misfit.value + self._penalty(ridge, sizes)
            allowed += revision.cost if revision else 0
            for _ in range(_BACKTRACKS):
                tried = yield self._loss, trial
                value = tried.misfit.value + self._penalty(ridge, stepper.column_sizes())
                if value <= allowed + self._rounding(fit):
                    break
                stepper.shorten(_shortening(value - allowed, fall, fit.misfit.energy))
                trial = stepper.point()
            else:
                if revision is None:
                    self._stall(fit, fall)
                    return
            scale, fit = stepper.scale, tried
            if revision is not None:
                stepper, before, fall = None, self._factors, math.inf
            elif fall < 0.05 * fit.misfit.energy:  # little left to gain at these ranks
                next_review = min(next_review, run.n_iter + 2)
            revision, self._last_fall = None, fall
            self._record(fit, before, trial, 0.0, None)

    def _penalty(self, ridge: Array, sizes: Array) -> float:
        return float(self._factors.tubes.weights @ (ridge * sizes).sum(axis=1))

    def _rounding(self, fit: Fit) -> float:
        """How far the loss's value can be trusted."""
        noise = 4 * self._epsilon
        return noise * (math.sqrt(fit.misfit.energy) + noise) + 1e-14 * fit.misfit.value

    def _stop_reason(self, fit: Fit, fall: float, before: Factors, after: Factors) -> str | None:
        energy, tol = fit.misfit.energy, self._run.options.tol
        if tol is not None:
            return "tol" if tol > 0 and _change(before, after) <= tol else None
        exact = max(1e-10, 4 * self._epsilon)
        if math.sqrt(energy) <= exact * before.norm() or not energy:
            return "exact"
        share = before.freedom / max(1, self._m - before.freedom)
        rate = max(min(0.95, fall / self._last_fall if self._last_fall else 0), min(share, 0.5))
        negligible = min(_EXCESS_ERROR * share, _EXCESS_RESIDUAL) * energy
        return "noise" if fall <= (1 - rate) * negligible else None

    def _stall(self, fit: Fit, fall: float) -> None:
        if fall <= 1e-3 * fit.misfit.energy or fit.misfit.energy <= (100 * self._epsilon) ** 2:
            self._record(fit, self._factors, self._factors, 0.0, "noise")
            return
        self._run.advice = "no step lowers the residual; test A with tfgd.check_adjoint"
        self._record(fit, self._factors, self._factors, 0.0, "stalled")

    def _record(
        self, fit: Fit, before: Factors, after: Factors, fall: float, reason: str | None
    ) -> None:
        """`fall` is the part of the squared residual that an unchecked step removed."""
        self._factors, loss = after, self._loss
        left = math.sqrt(max(0.0, 1 - relative(fall, fit.misfit.energy)))
        residual = left * norm(fit.residual)
        typical = residual
        if loss.robust:  # outliers are no part of the noise level
            typical = float(np.median(np.abs(fit.residual))) / 0.6745 * math.sqrt(self._m)
        self._run.estimate_noise(typical, after.freedom)
        self._run.record(after, residual, _change(before, after), may_stop=False, reason=reason)


def _shortening(excess: float, fall: float, energy: float) -> float:
    """The share of a failed step to try next: the parabola's minimum, or less if far off."""
    if not math.isfinite(excess):
        return 0.01
    return min(0.5, max(0.1 * min(1, math.sqrt(energy / excess)), fall / (2 * (excess + fall))))


def _change(before: Factors, after: Factors) -> float:
    if np.array_equal(before.ranks, after.ranks) and before.left.shape == after.left.shape:
        return relative(before.distance(after), before.norm())
    # Columns do not correspond: compare [before, 0] with [0, after].
    first, second = before.mapped(np.zeros_like), after.mapped(np.zeros_like)
    return relative(before.joined(second).distance(first.joined(after)), before.norm())
