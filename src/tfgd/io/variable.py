"""What a reader finds in a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The name of the array in a format that holds only one.
UNNAMED = ""


@dataclass(frozen=True)
class Variable:
    """A numeric array, dense or sparse, that is not read until `load` is called."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_auxiliary: bool = False  # taken only by name


@dataclass(frozen=True)
class Picture:
    """A file's values. An image is `(height, width)`, then any channels, then pages or frames."""

    pixels: NDArray[Any]
    colour: bool = False
    alpha: NDArray[Any] | None = None
    observed: NDArray[np.bool_] | None = None  # what the file itself does not mark as a gap
    coordinates: Mapping[int, NDArray[Any]] = field(default_factory=dict)
    time_axis: int | None = None  # along which a cell may never be observed
    is_negative: bool = False  # zero is shown as white
    frame_seconds: Sequence[Fraction] = ()
    frame_names: Sequence[str] = ()
    # For these suffixes, `rewrite` copies the file with other values where a mask is true.
    own_suffixes: tuple[str, ...] = ()
    rewrite: Callable[[Path, NDArray[Any], NDArray[np.bool_]], None] | None = None

    def with_alpha(self) -> NDArray[Any]:
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    @property
    def unmarked(self) -> NDArray[np.bool_]:
        """What is neither transparent nor marked as a gap."""
        seen = np.ones(self.pixels.shape, bool) if self.observed is None else self.observed
        if self.alpha is None:
            return seen
        return np.asarray(
            seen & (self.alpha > 0).reshape(self.alpha.shape + (1,) * (seen.ndim - 2))
        )

    @property
    def shown(self) -> NDArray[Any]:
        """The pixels, with zero as black."""
        if not self.is_negative:
            return self.pixels
        return np.asarray(1 - self.pixels if self.pixels.dtype.kind == "f" else ~self.pixels)


def split_channels(samples: NDArray[Any]) -> Picture:
    """Grey or RGB samples, each with or without alpha."""
    if samples.ndim == 2:
        return Picture(samples)
    if samples.shape[2] == 2:
        return Picture(samples[..., 0], alpha=samples[..., 1])
    alpha = samples[..., 3] if samples.shape[2] == 4 else None
    return Picture(samples[..., :3], colour=True, alpha=alpha)


def require_numbers(dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; expected numbers")
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds values of type {dtype}; expected numbers")


def require_sound_indices(matrix: Any) -> None:
    """SciPy's compiled loops trust a compressed matrix's indices."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # which SciPy checks only if it stores an entry
            raise ValueError("its sparse indices are damaged")


def beside(values: NDArray[Any], mark: Any) -> NDArray[Any]:
    """A filled value must not be the one that marks a gap, so it moves by the least step."""
    if values.dtype.kind == "f":
        other = np.nextafter(values.dtype.type(mark), values.dtype.type(not mark))
    else:
        other = mark + 1 if mark <= 0 else mark - 1
    return np.where(values == mark, np.array(other).astype(values.dtype), values)
