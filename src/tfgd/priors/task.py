"""What a whole-tensor prior is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..tubes.spectra import Tubes
from .constraint import Constraint


class Model(ABC):
    """A tuned fit that can go on, with more measurements too."""

    estimate: Array  # replaced by each step, never changed in place
    noise = 0.0  # the standard deviation in a measurement, if it allows for any

    @abstractmethod
    def step(self, constraint: Constraint) -> None: ...

    def restart(self, estimate: Array) -> None:
        self.estimate = estimate

    @property
    def is_under_way(self) -> bool:
        """Whether it has a course to finish, however small its steps."""
        return False

    @property
    def interpolates(self) -> bool:
        """Whether the estimate tends to the measurements, noise and all."""
        return False


@dataclass
class Task:
    """Each prior starts from the best fit of those before it."""

    training: Constraint
    smooth_axes: Sequence[int]
    has_wide_gaps: bool  # along a smooth axis
    tubes: Tubes
    rng: np.random.Generator
    # Counts an estimate as an iteration, and gives its error on the held-out measurements.
    judge: Callable[[Array], float]
    uneven: Mapping[int, Array]  # for axes with uneven steps, where each index lies
    start: Array | None = None  # the best estimate so far
    error: float = 1.0  # the start's
    noise: float = 0.0  # what the start allows for
    # The standard deviation of a fainter noise, and the part of a tensor that it explains.
    faint_noise: tuple[float, Callable[[Array], Array]] | None = None
    is_required: bool = False  # the user named this prior, so it must not give up
