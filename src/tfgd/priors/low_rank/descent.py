"""One problem's iterations. It asks for each read and each plan, so many problems can share them.

A plan is compiled: _kernels/descent.pxi has the step and the stop, and ranks.pxi the ranks.
"""

import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from ... import _core
from ..._checks import Array
from ...algebra.factors import Factors
from ...algebra.norms import relative
from ...problem.scaled import ScaledOperator
from ...run.run import Run
from .conditioning import Conditioner
from .loss import Loss
from .models import Fit, Request
from .rules import RULES

_REWEIGHTINGS = 3

# A Request is answered with its Fit, and an Iteration with None once it is planned.
Steps = Generator[Request | _core.Iteration, Any, None]
Watch = Callable[[Run, Fit], bool]
Screen = Callable[[Array, Array, Array], Array]


def new_iteration(
    scaled: ScaledOperator, start: Factors, screen: Screen | None = None
) -> _core.Iteration:
    options, epsilon = scaled.options, float(np.finfo(scaled.dtype).eps)
    seed, has_mask = int(options.rng.integers(2**63)), scaled.positions is not None
    return _core.Iteration(
        RULES.compiled,
        start.tubes.kernel,
        start,
        scaled.m,
        options.rank,
        options.tol,
        epsilon,
        seed,
        has_mask,
        screen,
    )


class Descent:
    def __init__(
        self,
        run: Run,
        loss: Loss,
        conditioner: Conditioner,
        iteration: _core.Iteration,
        start: Factors,
    ) -> None:
        self._run, self._loss, self._conditioner = run, loss, conditioner
        self._iteration, self._factors, self._unknowns = iteration, start, start.freedom
        self._reweightings = 0

    def steps(self, goes_on: Watch | None = None) -> Steps:
        run, iteration = self._run, self._iteration
        run.go_on(self._factors)
        if not run.running:
            return
        self.fit: Fit = yield Request(self._loss, self._factors, iteration.tensor)
        while run.running and (goes_on is None or goes_on(run, self.fit)):
            self.fit.accept()
            if iteration.has_spent_edge(self.fit.misfit.energy):
                self._lower_again()
                continue
            iteration.observe(self.fit)
            yield iteration
            yield from self._settle(reason) if (reason := iteration.reason) else self._take()

    def _trial(self) -> Factors:
        return Factors(self._factors.tubes, *self._iteration.trial())

    def _take(self) -> Steps:
        """Make the planned move, shortened until it does no harm."""
        iteration, backtracks = self._iteration, 0
        while True:
            point = self._trial()
            fit: Fit = yield Request(self._loss, point, iteration.tensor)
            is_harmful = iteration.does_harm(fit.misfit.value)
            if not is_harmful or backtracks == RULES.backtracks:
                break
            iteration.shorten(fit.misfit.value)
            backtracks += 1
        if is_harmful and not iteration.is_revised:
            self._run.update(advice="no step lowers the residual; test A with tfgd.check_adjoint")
            return self._record(0.0, 0.0, iteration.stay())
        response = 0.0
        if iteration.is_revised:
            response = self._loss.squared()(fit.residual - self.fit.residual).energy
        iteration.accept(response)
        self.fit, self._factors, self._unknowns = fit, point, iteration.unknowns
        self._record(iteration.change, 0.0, None)

    def _settle(self, reason: str) -> Steps:
        """The ranks are right and the steps have died out. End, unless the floor may be false."""
        iteration = self._iteration
        if iteration.may_stop_falsely:
            if iteration.is_lowered:
                return self._lower_again()
            if iteration.lower_edge():
                self._earlier = self._factors, self.fit
                return None
            if self._reweightings < _REWEIGHTINGS and (
                loss := self._conditioner.refit(self._loss, self.fit.residual)
            ):
                self._reweightings += 1
                self._loss = loss
                self.fit = yield Request(loss, self._factors, None)
                return iteration.look_again()
        # So short a step needs no check, and no read.
        self._factors, self._unknowns = self._trial(), iteration.unknowns
        self._record(iteration.change, iteration.fall, reason)

    def _lower_again(self) -> None:
        if not self._iteration.lower_edge():
            self._factors, self.fit = self._earlier
            self._unknowns = self._factors.freedom
            self._iteration.move_to(self._factors)
            self._iteration.frozen = True

    def _record(self, change: float, fall: float, reason: str | None) -> None:
        """`fall` is the part of the squared residual that an unchecked step removed."""
        misfit, residual = self.fit.misfit, self.fit.residual
        left = math.sqrt(max(0.0, 1 - relative(fall, misfit.energy)))
        size = noise = math.sqrt(misfit.energy)
        if not self._loss.is_plain:
            size, noise = math.sqrt(residual @ residual), self._loss.noise_norm(residual)
        self._run.estimate_noise(left * noise, self._unknowns)
        self._run.record(self._factors, left * size, change, may_stop=False, reason=reason)
