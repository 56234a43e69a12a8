"""Writing a tensor, in a format that is checked before the tensor is computed."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from tfgd._atomic import atomic_path
from tfgd._memory import format_bytes
from tfgd.io.photos import deep_png_codec, pillow, write_photo
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    IMAGE_SUFFIXES,
    PHOTO_SUFFIXES,
    TIFF_SUFFIXES,
    require_suffix,
)
from tfgd.io.tiff import tifffile, write_tiff
from tfgd.io.variable import Picture

FORMAT_VERSION = 1
OUTPUT_SUFFIXES = ARRAY_SUFFIXES + IMAGE_SUFFIXES

_MAT_LIMIT_BYTES = 2**31 - 1024
_JPEG_LIMIT_PIXELS = 65_500
# An estimate overshoots the range of its data a little.
_HEADROOM = 1.5
_TOLERATED_CLIPPED_SHARE = 0.01


def require_writable(path: Path, flag: str, taken: list[Path]) -> None:
    """Refuse a path that cannot be written, or that is one of the files in `taken`."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"{flag} is {path}, but there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"{flag} is {path}, which exists and is not a file")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise ValueError(f"{flag} is {path}, but the folder {target.parent} is not writable")
    for other in taken:
        both_exist = target.exists() and other.exists()
        if target.samefile(other) if both_exist else target == Path(os.path.realpath(other)):
            raise ValueError(f"{flag} is {path}, which would overwrite {other}; give another name")


def _quantise(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up to a float that would wrap.
    top = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.asarray(np.clip(np.rint(values, dtype=np.float64), limits.min, top), dtype)


@dataclass(frozen=True)
class Output:
    """Where a tensor goes, and what it keeps of the input that it came from."""

    path: Path
    dtype: np.dtype[Any] | None = None
    colour: bool = False
    alpha: NDArray[Any] | None = None

    @property
    def _is_8_or_16_bit(self) -> bool:
        return self.dtype is not None and self.dtype.kind == "u" and self.dtype.itemsize <= 2

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse a format that cannot hold a tensor of this shape."""
        suffix = require_suffix(self.path, "-o", OUTPUT_SUFFIXES)
        if problem := self._find_problem(suffix, shape):
            raise ValueError(f"-o is {self.path}, but {problem}")
        if suffix in TIFF_SUFFIXES:
            tifffile()
        elif suffix in PHOTO_SUFFIXES:
            pillow()
            if suffix == ".png" and self.dtype != np.uint8 and shape[2:] == (3,):
                deep_png_codec()

    def _find_problem(self, suffix: str, shape: tuple[int, ...]) -> str | None:
        nbytes = 8 * math.prod(shape)
        if suffix == ".mat" and nbytes > _MAT_LIMIT_BYTES:
            return f"a .mat array holds 2 GB and the tensor is {format_bytes(nbytes)}; use .npy"
        if suffix in IMAGE_SUFFIXES and len(shape) > 3:
            return f"an image holds one tensor and y has {shape[3]} columns; use .npy, .npz or .mat"
        if suffix in PHOTO_SUFFIXES and shape[2:] not in ((), (1,), (3,)):
            return f"such an image has 1 or 3 channels and the tensor is {shape}; use .tif or .npy"
        if suffix in (".jpg", ".jpeg"):
            if self.alpha is not None or (self._is_8_or_16_bit and self.dtype != np.uint8):
                return "JPEG holds neither 16 bits nor transparency; use .png or .tif"
            if max(shape) > _JPEG_LIMIT_PIXELS:
                return f"a side of a JPEG is at most {_JPEG_LIMIT_PIXELS:,} pixels; use .png"
        return None

    def write(self, tensor: NDArray[Any], details: Mapping[str, Any]) -> None:
        """Write the tensor; .npz and .mat files also hold the `details`."""
        suffix = self.path.suffix.lower()
        picture = Picture(tensor, self.colour, self.alpha)
        with atomic_path(self.path) as temporary:
            if suffix in PHOTO_SUFFIXES:
                write_photo(temporary, self._photo_samples(picture.with_alpha(), suffix))
            elif suffix in TIFF_SUFFIXES:
                if self.dtype is not None and self.dtype.kind in "iu":
                    picture = replace(picture, pixels=_quantise(tensor, self.dtype))
                write_tiff(temporary, picture)
            else:
                arrays = {"X": picture.with_alpha(), "format_version": FORMAT_VERSION, **details}
                _write_arrays(temporary, suffix, arrays)

    def _photo_samples(self, values: NDArray[Any], suffix: str) -> NDArray[Any]:
        if self.dtype is not None and self._is_8_or_16_bit:
            return _quantise(values, self.dtype.newbyteorder("="))
        peak = values.max()
        deep = peak > 255 * _HEADROOM and suffix == ".png"
        white = 1 if peak <= _HEADROOM else 65535 if deep else 255
        clipped = np.mean((values < -0.01 * min(white, abs(peak))) | (values > 1.01 * white))
        if clipped > _TOLERATED_CLIPPED_SHARE:
            warnings.warn(
                f"{clipped:.0%} of the values are outside 0 to {white} and are clipped in "
                f"{self.path}; .tif and .npy keep them",
                stacklevel=2,
            )
        return _quantise(values * 255 if white == 1 else values, np.dtype("u2" if deep else "u1"))


def _write_arrays(path: Path, suffix: str, arrays: dict[str, Any]) -> None:
    if suffix == ".mat":
        scipy.io.savemat(str(path), arrays, appendmat=False)
        return
    # Given a name, NumPy would add its own suffix to OUT.NPY.
    with path.open("wb") as stream:
        if suffix == ".npy":
            np.save(stream, arrays["X"], allow_pickle=False)
        else:
            np.savez(stream, **arrays)
