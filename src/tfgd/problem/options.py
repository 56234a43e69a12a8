"""The options of a call, after their checks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._tubes import Transform


@dataclass(frozen=True, kw_only=True)
class Options:
    rank: int | None
    psd: bool
    method: str
    prior: str
    bounds: tuple[float, float] | None
    step: float | None
    init: Any
    tol: float | None
    max_iter: int | None
    callback: Callable[[Any], object] | None
    progress: bool
    rng: np.random.Generator
    transform: Transform
    axis: int
    huber: bool
    lam: float | None
    penalty: str
    checkpoint: str | None
