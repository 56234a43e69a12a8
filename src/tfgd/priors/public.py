"""tfgd.Prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a prior is fitted to, in the units and the shape of the user's data."""

    shape: tuple[int, ...]
    y: Array
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    indices: tuple[Array, ...] | None
    start: Array | None
    rng: np.random.Generator


class Prior(ABC):
    """A model of your own, which competes on held-out measurements.

    A subclass gives `fit`, and may give `candidates` and a `name`. Pass an instance as `prior=`,
    alone or in a list of rivals such as `[mine, "auto"]`.

    >>> import numpy as np, tfgd
    >>> class Level(Prior):
    ...     def fit(self, data):
    ...         yield np.full(data.shape, data.y.mean())
    >>> result = tfgd.complete([1, 2, 3, np.nan, 5, 6, 7, 8], prior=[Level(), "smooth"])
    >>> print(result.prior, result.scores["Level"] > result.scores["smooth"])
    smooth True
    """

    name: str = ""  # for results and plans; the class's name if it is empty

    def candidates(self, data: Measurements) -> Iterable[Mapping[str, Any]]:
        """The settings to choose among, as keywords of `fit`: numbers, text or tuples of them."""
        return [{}]

    @abstractmethod
    def fit(self, data: Measurements, *args: Any, **settings: Any) -> Iterable[Array]:
        """Yield ever better estimates of the tensor. The loop is stopped for you.

        data.y: the measurements, without those that are held out.
        data.forward, data.adjoint: their operator, on tensors of data.shape.
        data.indices: if they are entries, an array of indices for each axis; else None.
        data.start: in the last fit, on all measurements, the best estimate so far; else None.
        data.rng: a NumPy generator.
        """
