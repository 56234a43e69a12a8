"""The loop that every denoiser runs in: a data step, the denoiser, and a lower sigma.

This is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013) with continuation and
Nesterov's momentum. With x the estimate, v the denoiser's last input, and s the noise:

    z = x + momentum (x - earlier x)
    v = z + argmin over c of |y + A (v - x) - A (z + c)|^2 / s^2 + |c|^2 / sigma^2
    x = denoise(v, sigma)

The dual v - x brings the estimate to the measurements, and the momentum fills in what they do not
see. Sigma follows the held-out error, so no unit or penalty is given.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._checks import Array
from ..algebra.norms import rms
from ..run.plan import Settings
from .consistency import DataConsistency, State
from .noise.held_out import NoiseLevel
from .task import Model, Option, Task

# Of a noisy tensor, its noise's standard deviation, and the last estimate.
Denoiser = Callable[[Array, float, Array], Array]

FIRST_BUDGET, _FIRST_STEPS = 2, 3  # the steps that tell denoisers apart; those at the first sigma
# What a step leaves of the held-out error: if sigma is to stay; and if the momentum has overshot.
_BRISK, _OVERSHOT = 0.96, 1.05
_CONVERGED = 0.985  # what three steps leave of it; at 0.96, allowing for noise took their credit
_MOMENTUM = 0.7  # 0.6 suits pictures best, and 0.85 series with missing lines
_UNDAMPED, _DAMPING = 0.9, 0.4  # it is at most 0.9 / (1 + 0.4 ridge): noise leaves little to fill
_CALIBRATED = 0.3  # see _excess. The built-in denoisers give 0.05 to 0.5.
_NOISY_STEPS, _AVERAGED = 3, 3
_RUNAWAY = 1e4  # times the least held-out error; a first clip at zero can raise it 200 times
_WARM = 0.75  # of the first sigma; above it, even a good denoiser may be behind its start
_NEAR = 2.5  # times the least held-out error; right priors were within 2, wrong ones past 3.5
_COLDEST = 1e-3  # of the held-out error
_SAMPLED = 1000  # ridges, for their median


@dataclass(frozen=True)
class Schedule:
    """Sigmas in held-out errors. Between `tuned` and `last`, all measurements are in use."""

    first: float
    tuned: float
    last: float
    cooling: float
    noise_shares: tuple[float, ...] = 0.45, 0.7, 0.85  # of the held-out error, to be tried in turn
    most: float = 1.5  # where that error is mostly noise: the first sigma over the start's size


def _excess(noisy: Array, clean: Array, sigma: float) -> float:
    """How many times too hard the denoiser shrinks, as a soft threshold does at a low sigma.

    By equipartition, a prior that suits the data gives <noisy - clean, clean> = sigma^2 for each
    degree of freedom. Dividing the ridge by the excess gives it the weight of empirical Bayes.
    """
    return max(1.0, float(np.vdot(noisy - clean, clean)) / (_CALIBRATED * clean.size * sigma**2))


class Annealed(Model):
    """It first takes the plainest view of the noise: that there is none, or else that it is even.

    With "noise" in its settings, it then allows for that share of its error, or else for a law.
    """

    def __init__(
        self, settings: Settings, denoise: Denoiser, schedule: Schedule, handicap: float, task: Task
    ) -> None:
        self.settings, self.denoise = settings, copy.copy(denoise)
        self.schedule, self.handicap = schedule, handicap
        self.estimate, self.error = task.started()  # the error is the least so far
        self._state, self._model = task.training.new_state(), task.noise_model
        self._latest = self._best = self.estimate
        self._averaged = self._noisy_steps = 0
        self._run_up, self._excess = 0, 1.0  # the steps over which the momentum has built up
        self._found = task.noise * self._may_interpolate  # by the start
        # A fit that has not converged errs most where the signal is large, which mimics a law.
        self.uses_start = self._learns_law = task.start is not None
        self._noise: NoiseLevel | None = None
        self.sigma = schedule.first * self.error
        if self._model.is_needed:
            self._learn_noise(task)
            self.sigma = min(self.sigma, schedule.most * rms(self.estimate) or self.sigma)
        self._first_sigma = self.sigma

    @property
    def noise(self) -> float:  # type: ignore[override]
        return max(self._noise.level, self._found) if self._noise else 0.0

    @property
    def interpolates(self) -> bool:
        return not self.noise

    @property
    def _may_interpolate(self) -> bool:
        return not self._model.is_needed and self._model.level != 0

    @property
    def _is_cooling(self) -> bool:
        return self.sigma > self.schedule.last * self.error

    @property
    def is_under_way(self) -> bool:
        return self._is_cooling or (bool(self._noise) and self._averaged < _AVERAGED)

    def copy(self) -> Self:
        other = copy.copy(self)
        other._state, other.denoise = self._state.copy(), copy.copy(self.denoise)
        return other

    def prefers(self, other: Array) -> bool:
        """The denoiser takes less from it, at a sigma that can tell the two apart."""
        sigma = rms(other - self.estimate) or self.sigma
        own, rival = (rms(x - copy.copy(self.denoise)(x, sigma, x)) for x in (self.estimate, other))
        return rival < own

    def restart(self, estimate: Array) -> None:
        """A better start needs none of the higher sigmas."""
        if estimate is not self.estimate:
            self.estimate = self._latest = estimate
            self._state = State(self._state.dual)
            self.sigma = min(self.sigma, self.schedule.last * self.error)

    def _learn_noise(self, task: Task) -> None:
        self._noise = self._model.learn(self.estimate, task.training, self._noise, self._learns_law)

    def _momentum(self, ridge: Array | float) -> float:
        if isinstance(ridge, np.ndarray):
            ridge = float(np.median(ridge.ravel()[:: ridge.size // _SAMPLED | 1]))
        damped = _UNDAMPED / (1 + _DAMPING * ridge)
        return min(self._run_up / (self._run_up + 3), _MOMENTUM, damped)

    def _iterate(self, consistency: DataConsistency) -> None:
        ridge: Array | float = 0.0
        if self._noise:
            consistency, ridge = self._noise.data_term(consistency, self.sigma**2 * self._excess)
        noisy = consistency.step(self._latest, self._state, ridge, self._momentum(ridge))
        clean = self.denoise(noisy, self.sigma, self._latest)
        if self._model.is_needed:
            self._excess = _excess(noisy, clean, self.sigma)
        self.estimate = self._latest = consistency.bounded(clean)
        self._run_up += 1

    def _cool(self, steps: int) -> None:
        """A long run would take sigma's square below what float32 holds."""
        self.sigma = max(self.sigma * self.schedule.cooling**steps, _COLDEST * self.error)

    def step(self, consistency: DataConsistency) -> None:
        if self._is_cooling or not self._noise:
            self._cool(1 if self._is_cooling else 3)
            return self._iterate(consistency)
        # Under noise a lower sigma gains nothing. The mean evens out the patches' shifting grid.
        mean, self._averaged, self._run_up = self.estimate, self._averaged + 1, 0
        self._iterate(consistency)
        self.estimate = mean + (self._latest - mean) / self._averaged

    def _reach(self, task: Task) -> float:
        """The held-out error beyond which a high sigma is no excuse."""
        return _NEAR * min(self.error, task.error)

    def _is_near(self, task: Task) -> bool:
        return min(self._errors[-_FIRST_STEPS:], default=0) < self._reach(task)

    def _adapt(self, task: Task) -> None:
        """Sigma falls whenever the held-out error stops falling briskly. If that error rises, the
        momentum starts again (O'Donoghue and Candes, 2015), and so does a dual that is far off."""
        earlier, error = self._errors[-2:]
        if not error < _BRISK * earlier:
            self._cool(1)
        if error > _OVERSHOT * earlier:
            self._run_up = 0
            self._state = self._state if self._is_near(task) else task.training.new_state()

    @property
    def _has_converged(self) -> bool:
        """Sigma is low, and the held-out error has stopped falling."""
        if not (before := self._errors[-2 * _FIRST_STEPS : -_FIRST_STEPS]):
            return False
        is_falling = min(self._errors[-_FIRST_STEPS:]) < _CONVERGED * min(before)
        return not (is_falling or self.sigma > self.schedule.tuned * self.error)

    def train(self, task: Task) -> None:
        self._iterate(task.training)
        self._errors += (error := task.error_of(self.estimate),)
        if error < self.error:
            self.error, self._best = error, self.estimate
        elif not error < _RUNAWAY * self.error:  # also NaN
            self.estimate = self._latest = self._best
            self._state, self._run_up, self.is_trained = task.training.new_state(), 0, True
            return
        if self._model.is_needed:
            self._learn_noise(task)
        if self._noisy_steps:
            self._noisy_steps -= 1
            self.is_trained = not self._noisy_steps
            return
        if len(self._errors) > _FIRST_STEPS:
            self._adapt(task)
        is_early = self._model.is_needed or self.sigma > _WARM * self._first_sigma
        self.is_warming_up, self.is_trained = is_early and self._is_near(task), self._has_converged
        if self.is_trained and "noise" in self.settings:
            self._allow_for_noise(task)

    def _allow_for_noise(self, task: Task) -> None:
        """Its training goes on, unless there is nothing more to allow for."""
        if self._may_interpolate:
            self._noise = NoiseLevel(self.settings["noise"] * self.error)
            self._noisy_steps, self.is_trained, self.is_warming_up = _NOISY_STEPS, False, True
        elif self._noise and not self._learns_law:
            found = self._model.learn(self.estimate, task.training)
            if np.ndim(found.factors) > np.ndim(self._noise.factors):
                self._noise, self._learns_law, self._errors = found, True, ()
                self.sigma = min(self.schedule.first * self.error, self._first_sigma)
                self.is_trained, self.is_warming_up = False, True

    def variants(self, task: Task) -> Iterator[Model]:
        shares = (s for s in self.schedule.noise_shares if s > self.settings.get("noise", 0))
        if not task.planned and (share := next(shares, None)):
            other = self.copy()
            other.settings = {**self.settings, "noise": share}
            other._allow_for_noise(task)
            if not other.is_trained:
                yield other


class _InTurn:
    """Several denoisers, one a step. That costs no more than one, and risks less."""

    def __init__(self, denoisers: Sequence[Denoiser], count: int = 0) -> None:
        self._denoisers, self._count = denoisers, count

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        denoise = self._denoisers[self._count % len(self._denoisers)]
        self._count += 1
        return denoise(noisy, sigma, guide)

    def __copy__(self) -> "_InTurn":
        return _InTurn(list(map(copy.copy, self._denoisers)), self._count)


def annealed(
    task: Task,
    denoisers: Mapping[str, tuple[Denoiser, Schedule]],
    in_turn: Sequence[str] = (),
    handicap: float = 1.0,
) -> list[Option]:
    """A model for each denoiser. That of the first `in_turn` takes turns with the others."""

    def option(settings: Settings) -> Option:
        chosen = [denoisers[name] for name in settings["denoisers"]]
        denoise = _InTurn([each for each, _ in chosen])
        return settings, partial(Annealed, settings, denoise, chosen[0][1], handicap)

    planned = [each for each in task.planned if {*each.get("denoisers", [""])} <= denoisers.keys()]
    offered = [tuple(in_turn) if name in in_turn[:1] else (name,) for name in denoisers]
    if in_turn[1:] and task.noise_model.is_needed:  # the first steps' errors would be too alike
        offered = [tuple(in_turn)]
    return list(map(option, planned or [{"denoisers": names} for names in offered]))
