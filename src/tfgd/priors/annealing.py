"""The loop that patch priors share: a data step, a denoiser, and a lower sigma.

This is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013) with continuation. Its sigma
is the noise that the denoiser removes, and follows the held-out error. The measurements' own noise
then fixes their weight, so no unit or penalty is given.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from .._checks import Array
from ..run.plan import Settings
from .consistency import DataConsistency, EntryConsistency
from .noise.held_out import NoiseLevel
from .task import Model, Option, Task

# Of a noisy tensor, its noise's standard deviation, and the last estimate.
Denoiser = Callable[[Array, float, Array], Array]

FIRST_BUDGET, _FIRST_STEPS = 2, 3  # the steps that tell denoisers apart; those at the first sigma
_BRISK = 0.96  # what a step leaves of the held-out error
_NOISY_STEPS = 3
_REHEATED = 0.3  # in the data's standard deviations; 0.15 leaves some aliasing
_AVERAGED = 5
_MORE_STEPS = 1.02  # a handicap on allowing for noise, of which further steps alone gain as much
_WARM = 0.75  # of the first sigma; above it, even a good denoiser may be behind its start


@dataclass(frozen=True)
class Schedule:
    """Sigmas in held-out errors. Between `tuned` and `last`, all measurements are in use."""

    first: float
    tuned: float
    last: float
    cooling: float
    noise_shares: tuple[float, ...] = 0.5, 0.7, 0.85  # of the held-out error, to be tried in turn


class Annealed(Model):
    """With "noise" in its settings, its training ends by allowing for that share of its error."""

    def __init__(self, settings: Settings, denoise: Denoiser, schedule: Schedule, task: Task):
        self.settings, self.denoise, self.schedule = settings, copy.copy(denoise), schedule
        self._lacks_lines = bool(task.wide_axes) and not isinstance(task.training, EntryConsistency)
        self.estimate, self.error = task.started()
        self._state, self._model = task.training.new_state(), task.noise_model
        self._latest, self._averaged, self._steps, self._noisy_steps = self.estimate, 0, 0, 0
        self.sigma = self._first_sigma = schedule.first * self.error
        self._found = task.noise * self._may_interpolate  # by the start
        self.uses_start = task.start is not None
        self._noise = (
            self._model.learn(self.estimate, task.training) if self._model.is_needed else None
        )

    @property
    def noise(self) -> float:  # type: ignore[override]
        return max(self._noise.level, self._found) if self._noise else 0.0

    @property
    def interpolates(self) -> bool:
        return not self.noise

    @property
    def _is_cooling(self) -> bool:
        return self.sigma > self.schedule.last * self.error

    @property
    def is_under_way(self) -> bool:
        return self._is_cooling or (self._model.is_needed and self._averaged < _AVERAGED)

    def copy(self) -> Self:
        other = copy.copy(self)
        other._state, other.denoise = self._state.copy(), copy.copy(self.denoise)
        return other

    def restart(self, estimate: Array) -> None:
        """Missing lines alias, which only a slow fall from a high sigma undoes. The held-out
        lines are too few to say how high."""
        self.estimate = self._latest = estimate
        if self._lacks_lines:
            self.sigma, old = max(self.schedule.first * self.error, _REHEATED), self.schedule
            self.schedule = replace(old, last=old.last / 4, cooling=math.sqrt(old.cooling))

    def _iterate(self, consistency: DataConsistency) -> None:
        variances: Array | float = 0.0
        if self._noise:
            consistency, variances = self._model.data_term(consistency, self._latest, self._noise)
        noisy = consistency.step(self._latest, self._state, variances / self.sigma**2)
        self.estimate = consistency.bounded(self.denoise(noisy, self.sigma, self._latest))
        self._latest = self.estimate

    def step(self, consistency: DataConsistency) -> None:
        if self._is_cooling or not self._model.is_needed:
            self.sigma *= self.schedule.cooling ** (1 if self._is_cooling else 3)
            self.sigma = max(self.sigma, 1e-3 * self.error)  # under tol=0 the steps never end
            return self._iterate(consistency)
        # Under noise a lower sigma gains nothing. The mean evens out the patches' shifting grid.
        mean, self._averaged = self.estimate, self._averaged + 1
        self._iterate(consistency)
        self.estimate = mean + (self._latest - mean) / self._averaged

    @property
    def _may_interpolate(self) -> bool:
        return not self._model.is_needed and self._model.level != 0

    def _allow_for_noise(self) -> None:
        self._noise, self._noisy_steps = (
            NoiseLevel(self.settings["noise"] * self.error),
            _NOISY_STEPS,
        )
        self.is_trained, self.is_warming_up = False, True

    def train(self, task: Task) -> None:
        """Sigma falls whenever the held-out error stops falling briskly."""
        self._iterate(task.training)
        earlier, self.error = self.error, task.error_of(self.estimate)
        self._steps += 1
        if self._model.is_needed:
            self._noise = self._model.learn(self.estimate, task.training)
        if self._noisy_steps:
            self._noisy_steps -= 1
            self.is_trained = not self._noisy_steps
            return
        if self._steps > _FIRST_STEPS and not self.error < _BRISK * earlier:
            self.sigma *= self.schedule.cooling
        self.is_warming_up = self._model.is_needed or self.sigma > _WARM * self._first_sigma
        is_cool = not self.sigma > self.schedule.tuned * self.error
        self.is_trained = is_cool and self._steps >= _FIRST_STEPS
        if self.is_trained and "noise" in self.settings and self._may_interpolate:
            self._allow_for_noise()

    def variants(self, task: Task) -> Iterator[Model]:
        """Where it may just as well interpolate, it can allow for noise, and then for more."""
        shares = (s for s in self.schedule.noise_shares if s > self.settings.get("noise", 0))
        if not task.planned and self._may_interpolate and (share := next(shares, None)):
            other = self.copy()
            other.settings = {**self.settings, "noise": share}
            other._allow_for_noise()
            other.handicap = _MORE_STEPS if isinstance(task.training, EntryConsistency) else 1.0
            yield other


class _InTurn:
    """Several denoisers, one a step. That costs no more than one, and risks less."""

    def __init__(self, denoisers: Sequence[Denoiser], count: int = 0) -> None:
        self._denoisers, self._count = denoisers, count

    def __call__(self, noisy: Array, sigma: float, guide: Array) -> Array:
        self._count += 1
        return self._denoisers[self._count % len(self._denoisers)](noisy, sigma, guide)

    def __copy__(self) -> "_InTurn":
        return _InTurn(list(map(copy.copy, self._denoisers)), self._count)


def annealed(
    task: Task, denoisers: Mapping[str, tuple[Denoiser, Schedule]], in_turn: Sequence[str] = ()
) -> list[Option]:
    """A model for each denoiser. That of the first `in_turn` takes turns with the others."""

    def option(settings: Settings) -> Option:
        chosen = [denoisers[name] for name in settings["denoisers"]]
        denoise = _InTurn([each for each, _ in chosen])
        return settings, partial(Annealed, settings, denoise, chosen[0][1])

    planned = [each for each in task.planned if {*each.get("denoisers", [""])} <= denoisers.keys()]
    offered = [tuple(in_turn) if name in in_turn[:1] else (name,) for name in denoisers]
    return list(map(option, planned or [{"denoisers": names} for names in offered]))
