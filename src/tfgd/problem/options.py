"""The options of a call, after their checks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import Array
from ..tubes.tubing import Tubing
from .arrangement import Layouts
from .losses import Loss

_JITTER = 0.15  # of a step; months are even enough


def is_uneven(times: Array) -> bool:
    return bool(np.ptp(np.diff(times)) > _JITTER)


@dataclass(frozen=True, kw_only=True)
class Options:
    given_shape: tuple[int, ...]  # that of the user's answer
    rank: int | None
    psd: bool
    method: str
    prior: tuple[Any, ...]  # names, denoisers and Priors
    plan: Any
    bounds: tuple[float, float] | None
    step: float | None
    init: Any
    tol: float | None
    max_iter: int | None
    callback: Callable[[Any], object] | None
    progress: bool
    rng: np.random.Generator
    tubing: Tubing
    loss: Loss
    weights: Any  # as given; a Problem has them checked
    noise: float | None
    lam: float | None
    penalty: str
    checkpoint: str | None
    # For the user's axes that are ordered: where each index lies, in median steps from the first.
    times: Mapping[int, Array] = field(default_factory=dict)
    unused: Array | None = None  # flags for the gaps whose fill no one will read
    layouts: Layouts = field(default_factory=dict)  # the others that labels suggest

    @property
    def is_packable(self) -> bool:
        """Whether the symmetric half of each row is all that the model sees."""
        tubing = self.tubing
        return self.psd and tubing.is_fourier and tubing.is_in_order and not tubing.is_complex

    @property
    def uneven(self) -> dict[int, Array]:
        return {a: times for a, times in self.times.items() if is_uneven(times)}
