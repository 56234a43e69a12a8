"""What a reader finds in a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

# The name of the array in a format that holds only one.
UNNAMED = ""


@dataclass(frozen=True)
class Variable:
    """A numeric array, dense or sparse, that is not read until `load` is called."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


@dataclass(frozen=True)
class Picture:
    """An image's pixels, `(height, width)` or `(height, width, channels or pages)`."""

    pixels: NDArray[Any]
    colour: bool = False
    alpha: NDArray[Any] | None = None

    def with_alpha(self) -> NDArray[Any]:
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])


def split_channels(samples: NDArray[Any]) -> Picture:
    """Grey or RGB samples, each with or without alpha."""
    if samples.ndim == 2:
        return Picture(samples)
    if samples.shape[2] == 2:
        return Picture(samples[..., 0], alpha=samples[..., 1])
    alpha = samples[..., 3] if samples.shape[2] == 4 else None
    return Picture(samples[..., :3], colour=True, alpha=alpha)


def require_numbers(dtype: np.dtype[Any], *, may_be_complex: bool = True) -> None:
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; expected numbers")
    if dtype.kind not in "biuf" + "c" * may_be_complex:
        raise ValueError(f"it holds values of type {dtype}; expected real numbers")


def require_sound_indices(matrix: Any) -> None:
    """SciPy's compiled loops trust a compressed matrix's indices."""
    if scipy.sparse.issparse(matrix) and hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
