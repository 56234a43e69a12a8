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
from ...algebra.whitening import SeparableMap
from ...problem.posterior import posterior
from ...problem.scaled import ScaledOperator
from ...run.run import Run
from .loss import Loss
from .models import Fit, Request
from .noise import error_edge
from .noise_model import ROUNDING, NoiseModel, exceeds_noise
from .rules import RULES

_FEWEST_STEPS = 2  # after a refit: the first sees little of the directions that weights flatten
_REFIT_EVERY = 6  # iterations; a refit costs a read, and the steps' memory

# A Request is answered with its Fit, and an Iteration with None once it is planned.
Steps = Generator[Request | _core.Iteration, Any, None]
Watch = Callable[[Run, "Descent"], bool]


def new_iteration(scaled: ScaledOperator, start: Factors) -> _core.Iteration:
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
    )


class Descent:
    def __init__(
        self,
        run: Run,
        loss: Loss,
        noise: NoiseModel,
        iteration: _core.Iteration,
        start: Factors,
        white: tuple[ScaledOperator, SeparableMap | None] | None = None,
    ) -> None:
        """With a `white` operator, the factors are in its coordinates, and the run's are not."""
        self.scaled, self._whitening = white or (run.problem.scaled, None)
        self._run, self.loss, self.noise = run, loss, noise
        self._iteration, self._factors, self._unknowns = iteration, start, start.dof
        self._may_settle_at = 0
        self._next_refit = run.n_iter + (0 if start.rank else _REFIT_EVERY)

    def steps(self, goes_on: Watch | None = None) -> Steps:
        run, iteration = self._run, self._iteration
        run.go_on(self._whitening.of_factors(self._factors) if self._whitening else self._factors)
        if not run.running:
            return
        self.fit = yield from self._read(self._factors, iteration.tensor)
        while run.running and (goes_on is None or goes_on(run, self)):
            if self.noise.is_told and run.n_iter >= self._next_refit and not iteration.is_lowered:
                yield from self._refit()
            self.loss.fit_unknowns(self._unknowns)
            self.fit.accept()
            if iteration.has_spent_threshold(self.fit.misfit.energy):
                self._lower_again()
                continue
            iteration.threshold_scale = self._shortfall()
            iteration.observe(self.fit)
            yield iteration
            is_early = iteration.reason == "noise" and run.n_iter < self._may_settle_at
            reason = None if is_early else iteration.reason
            yield from self._settle(reason) if reason else self._take()

    def _read(self, point: Factors, tensor: Array | None) -> Generator[Request, Any, Fit]:
        fit: Fit = yield Request(self.loss, point, tensor)
        if self._run.problem.scaled.probes.sees_only_symmetric_part:
            fit.penalise_asymmetry(point)
        return fit

    def _deviation(self) -> float:
        """Of the noise that the gradient shows in each entry."""
        return math.sqrt(self.fit.misfit.spread / max(self.scaled.m - self._unknowns, 1))

    def strengths(self) -> Array:
        """The singular values of each slice, over the largest that noise would make."""
        edge = error_edge(self._factors, self._deviation()) or 1e-150
        return self._factors.components().values / edge

    def gradient(self) -> Array:
        """Of the loss, by the tensor in the descent's coordinates."""
        gradient = self.fit.gradient
        assert isinstance(gradient, np.ndarray)
        return self.scaled.symmetrised(gradient)

    def _unwhitened(self) -> Factors:
        if self._whitening is None or (design := self._run.problem.scaled.design) is None:
            return self._factors
        # The factors' own error adds to the noise that each of their rows sees.
        crowding = self.scaled.m / max(self.scaled.m - self._unknowns, 1)
        found = posterior(
            design, self._whitening, self._factors, self._deviation() * math.sqrt(crowding)
        )
        self._run.update(posterior_error=found.error, unseen_error=found.unseen)
        return found.factors

    def _level(self) -> float:
        """The noise level that the residual shows."""
        spare = max(self._run.problem.scaled.m - self._unknowns, 1)
        return self.loss.noise_norm(self.fit.residual) / math.sqrt(spare)

    def _shortfall(self) -> float:
        """The edge follows the residual down, but no further than to the noise that was given."""
        noise = self._run.problem.noise
        return max(1.0, noise / (self._level() or noise)) if noise else 1.0

    def _refit(self) -> Generator[Request, Any, bool]:
        """Go on under the next loss, if there is one."""
        self._next_refit = self._run.n_iter + _REFIT_EVERY
        if (loss := self.noise.refit(self.loss, self.fit.residual, self._unknowns)) is None:
            return False
        self.loss = loss
        self._may_settle_at = self._run.n_iter + _FEWEST_STEPS * self.noise.is_told
        self.fit = yield from self._read(self._factors, None)
        self._iteration.look_again()
        return True

    def _trial(self) -> Factors:
        return Factors(self._factors.tubes, *self._iteration.trial())

    def _take(self) -> Steps:
        """Make the planned move, shortened until it does no harm."""
        iteration, backtracks = self._iteration, 0
        while True:
            point = self._trial()
            tensor = None if iteration.reason else iteration.tensor  # a last step forms none
            fit = yield from self._read(point, tensor)
            is_harmful = iteration.does_harm(fit.misfit.value)
            if not is_harmful or backtracks == RULES.backtracks:
                break
            iteration.shorten(fit.misfit.value)
            backtracks += 1
        if is_harmful and not iteration.is_revised:
            if self.noise.is_told and (yield from self._refit()):
                return None
            self._run.update(advice="no step lowers the residual; test A with tfgd.check_adjoint")
            return self._record(0.0, 0.0, iteration.stay())
        response = 0.0
        if iteration.is_revised:
            response = self.loss.squared()(fit.residual - self.fit.residual).energy
        iteration.accept(response)
        self.fit, self._factors, self._unknowns = fit, point, iteration.unknowns
        self._record(iteration.change, 0.0, None)

    def _settle(self, reason: str) -> Steps:
        """The ranks are right and the steps have died out. End, unless the plateau may be false."""
        iteration, problem, is_told = self._iteration, self._run.problem, self.noise.is_told
        is_noisy = iteration.may_stop_falsely
        if is_noisy and iteration.is_lowered:
            return self._lower_again()
        if is_told and (is_noisy or problem.loss.is_likelihood) and (yield from self._refit()):
            return None
        if is_noisy:
            is_false = None
            if problem.noise is not None:
                is_false = exceeds_noise(problem, self._level(), self._unknowns)
            if iteration.lower_threshold(is_false):
                self._earlier = self._factors, self.fit
                return None
            if not is_told and (yield from self._refit()):
                return None
        # So short a step needs no check, and no read.
        self._factors, self._unknowns = self._trial(), iteration.unknowns
        self._record(iteration.change, iteration.fall, reason)

    def _lower_again(self) -> None:
        if not self._iteration.lower_threshold():
            self._factors, self.fit = self._earlier
            self._unknowns = self._factors.dof
            self._iteration.move_to(self._factors)
            self._iteration.frozen = True

    def _record(self, change: float, fall: float, reason: str | None) -> None:
        """`fall` is the part of the squared residual that an unchecked step removed."""
        misfit, residual = self.fit.misfit, self.fit.residual
        left = math.sqrt(max(0.0, 1 - relative(fall, misfit.energy)))
        size = noise = math.sqrt(misfit.energy)
        if self.noise.is_told or not self.loss.is_plain:
            size = self.noise.relative_residual(self.loss, residual)
            noise = self.loss.noise_norm(residual)
        if self._run.problem.loss.is_likelihood and size > ROUNDING:
            # What the step removed, or fitted exactly, was the linearisation's residual.
            left, reason = 1.0, "noise" if reason == "exact" else reason
        self._run.estimate_noise(left * noise, self._unknowns)
        self._run.record(self._unwhitened(), left * size, change, may_stop=False, reason=reason)
