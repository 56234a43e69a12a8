"""What a whole-tensor model is given, and what it must do."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Self

import numpy as np

from .._checks import Array
from ..run.plan import Settings
from .consistency import DataConsistency
from .noise.held_out import NoiseModel


class Model(ABC):
    """A standardised tensor, which is trained, and can then go on with more data."""

    estimate: Array  # replaced by each step, never changed in place
    settings: Settings = MappingProxyType({})  # what a plan keeps of it
    noise = 0.0  # the standard deviation in a measurement, if it allows for any
    extrapolates = False  # its estimate far from the measurements owes nothing to its start
    uses_start = True
    handicap, stands_alone = 1.0, False  # as in Fit
    is_trained = False
    is_warming_up = False  # its error says little as yet of where training will end
    _PROGRESS, _MOST_STEPS = 0.995, 25
    _errors: tuple[float, ...] = ()

    @abstractmethod
    def step(self, consistency: DataConsistency) -> None: ...

    def train(self, task: "Task") -> None:
        """One iteration. By default they go on for as long as the held-out error falls."""
        self.step(task.training)
        self._errors += (error := task.error_of(self.estimate),)
        has_levelled = len(self._errors) > 1 and error > self._PROGRESS * self._errors[-2]
        self.is_trained = has_levelled or len(self._errors) == self._MOST_STEPS

    def copy(self) -> Self:
        """One whose steps leave this one as it is."""
        return copy.copy(self)

    def variants(self, task: "Task") -> Iterable["Model"]:
        """Of a trained model: copies with other settings, to be trained further."""
        return ()

    def prefers(self, other: Array) -> bool:
        """Whether its prior finds another estimate likelier than its own."""
        return False

    def restart(self, estimate: Array) -> None:
        self.estimate = estimate

    @property
    def is_under_way(self) -> bool:
        """On all the data: whether it has a course to finish, however small its steps."""
        return False

    @property
    def interpolates(self) -> bool:
        """Whether the estimate tends to the measurements, noise and all."""
        return False

    def noise_floor(self, error: float) -> tuple[float, Callable[[Array], Array]] | None:
        """The level of a white noise that interpolation hides, and its part of a tensor."""
        return None


@dataclass(frozen=True)
class Task:
    training: DataConsistency
    noise_model: NoiseModel
    smooth_axes: Sequence[int]
    wide_axes: Sequence[int]  # the smooth ones along which the gaps extend
    rng: np.random.Generator
    error_of: Callable[[Array], float]  # an estimate's, on the held-out measurements
    least_squares: Callable[[], Array]  # on the training measurements
    uneven: Mapping[int, Array]  # for axes with uneven steps, where each index lies
    # A denoiser in the user's units and shape, as one of estimates.
    standardised: Callable[[Callable[[Array, float], Array]], Callable[[Array, float], Array]]
    planned: Sequence[Settings] = ()  # the settings to use; with none, they are searched
    is_required: bool = False  # the user named this prior, so it must not give up
    start: Callable[[], Array] | None = None  # the best fit so far
    error: float = 1.0  # the start's
    noise: float = 0.0  # what the start allows for

    def started(self) -> tuple[Array, float]:
        """The start and its error. With none, that is least squares."""
        if self.start is not None:
            return self.start(), self.error
        return (start := self.least_squares()), self.error_of(start)

    def afresh(self) -> "Task":
        return replace(self, start=None, error=1.0, noise=0.0)


# A model's settings, and how to build it once the task has its start.
Option = tuple[Settings, Callable[[Task], Model]]
Options = Iterable[Option] | str  # or why the model cannot apply
