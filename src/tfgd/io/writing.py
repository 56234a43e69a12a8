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

from tfgd.containers.arrays import quantised
from tfgd.host.atomic import atomic_folder, atomic_path
from tfgd.host.memory import format_bytes
from tfgd.io.netcdf import NETCDF_SUFFIXES, netcdf4, write_netcdf
from tfgd.io.photos import deep_png_codec, pillow, write_photo
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    NAMED_SUFFIXES,
    PHOTO_SUFFIXES,
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    require_suffix,
)
from tfgd.io.tables.tensor import TEXT_SUFFIXES, write_table
from tfgd.io.tiff import tifffile, write_tiff
from tfgd.io.variable import Picture
from tfgd.io.video import VIDEO_SUFFIXES, pyav, write_video

FORMAT_VERSION = 1
OUTPUT_SUFFIXES = NAMED_SUFFIXES + PICTURE_SUFFIXES + TEXT_SUFFIXES
FOLDER = "/"
_LIBRARIES = {
    **dict.fromkeys(TIFF_SUFFIXES, tifffile),
    **dict.fromkeys(NETCDF_SUFFIXES, netcdf4),
    **dict.fromkeys(VIDEO_SUFFIXES, pyav),
    **dict.fromkeys((*PHOTO_SUFFIXES, ".gif"), pillow),
}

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
    if flag == "-o" and not path.suffix:
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise ValueError(f"-o is {path}, which exists; expected a new or empty folder")
    elif target.exists() and not target.is_file():
        raise ValueError(f"{flag} is {path}, which exists and is not a file")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise ValueError(f"{flag} is {path}, but the folder {target.parent} is not writable")
    for other in taken:
        both_exist = target.exists() and other.exists()
        if target.samefile(other) if both_exist else target == Path(os.path.realpath(other)):
            raise ValueError(f"{flag} is {path}, which would overwrite {other}; give another name")


def output_suffix(path: Path) -> str:
    """A name with none is a folder of frames."""
    return require_suffix(path, "-o", OUTPUT_SUFFIXES) if path.suffix else FOLDER


@dataclass(frozen=True)
class Output:
    """Where a tensor goes, and the input that it came from, of which it keeps what it can."""

    path: Path
    source: Picture | None = None
    replaced: NDArray[np.bool_] | None = None  # the source's entries that the tensor replaces

    @property
    def dtype(self) -> np.dtype[Any] | None:
        return None if self.source is None else self.source.pixels.dtype

    @property
    def _is_8_or_16_bit(self) -> bool:
        return self.dtype is not None and self.dtype.kind == "u" and self.dtype.itemsize <= 2

    @property
    def _is_rewritten(self) -> bool:
        return self.source is not None and self.path.suffix.lower() in self.source.own_suffixes

    @property
    def holds_gaps(self) -> bool:
        return self._is_rewritten or output_suffix(self.path) in NAMED_SUFFIXES + TEXT_SUFFIXES

    def check(self, shape: tuple[int, ...], *, is_complex: bool = False) -> None:
        """Refuse a format that cannot hold such a tensor."""
        suffix = output_suffix(self.path)
        if self._is_rewritten:
            return
        if is_complex and suffix not in ARRAY_SUFFIXES:
            raise ValueError(
                f"-o is {self.path}, but the tensor is complex; use .npy, .npz or .mat"
            )
        if problem := self._find_problem(suffix, shape):
            raise ValueError(f"-o is {self.path}, but {problem}")
        if suffix in _LIBRARIES:
            _LIBRARIES[suffix]()
        if suffix == ".png" and self.dtype != np.uint8 and shape[2:] == (3,):
            deep_png_codec()

    def _find_problem(self, suffix: str, shape: tuple[int, ...]) -> str | None:
        nbytes = 8 * math.prod(shape)
        if suffix == ".mat" and nbytes > _MAT_LIMIT_BYTES:
            return f"a .mat array holds 2 GB and the tensor is {format_bytes(nbytes)}; use .npy"
        if suffix in TEXT_SUFFIXES and math.prod(shape[2:]) > 1:
            return f"a table has two axes and the tensor is {shape}; use .npy"
        if suffix in PICTURE_SUFFIXES and len(shape) < 2:
            return f"an image has two axes or more and the tensor is {shape}; use .csv or .npy"
        if suffix in PHOTO_SUFFIXES and shape[2:] not in ((), (1,), (3,)):
            return f"such an image has 1 or 3 channels and the tensor is {shape}; use .tif or .npy"
        if suffix == FOLDER and len(shape) < 3:
            return f"a name with no suffix is a folder of frames, and the tensor is {shape}"
        if suffix in VIDEO_SUFFIXES and shape[2:-1] not in ((), (3,)):
            return f"a video is (height, width, [3,] frames) and the tensor is {shape}; use .npy"
        is_deep = self._is_8_or_16_bit and self.dtype != np.uint8
        if suffix in VIDEO_SUFFIXES and is_deep:
            return "a video holds 8 bits and the input has 16; use .tif or a folder"
        if suffix in (".jpg", ".jpeg"):
            if is_deep or (self.source is not None and self.source.alpha is not None):
                return "JPEG holds neither 16 bits nor transparency; use .png or .tif"
            if max(shape) > _JPEG_LIMIT_PIXELS:
                return f"a side of a JPEG is at most {_JPEG_LIMIT_PIXELS:,} pixels; use .png"
        return None

    def write(self, tensor: NDArray[Any], details: Mapping[str, Any]) -> None:
        """Write the tensor; .npz and .mat files also hold the `details`."""
        suffix = output_suffix(self.path)
        picture = Picture(tensor) if self.source is None else replace(self.source, pixels=tensor)
        if suffix == FOLDER:
            return self._write_frames(picture)
        with atomic_path(self.path) as temporary:
            if picture.rewrite is not None and self._is_rewritten:
                everywhere = np.ones(tensor.shape, bool)
                picture.rewrite(
                    temporary, tensor, everywhere if self.replaced is None else self.replaced
                )
            elif suffix in PHOTO_SUFFIXES + VIDEO_SUFFIXES:
                is_photo = suffix in PHOTO_SUFFIXES
                samples = self._photo_samples(picture.with_alpha() if is_photo else tensor, suffix)
                samples = replace(picture, pixels=samples).shown
                if is_photo:
                    write_photo(temporary, samples)
                else:
                    write_video(temporary, samples, picture.frame_seconds)
            elif suffix in TIFF_SUFFIXES:
                if self.dtype is not None and self.dtype.kind in "iu":
                    picture = replace(picture, pixels=quantised(tensor, self.dtype))
                write_tiff(temporary, picture)
            elif suffix in NETCDF_SUFFIXES:
                write_netcdf(temporary, tensor, FORMAT_VERSION)
            elif suffix in TEXT_SUFFIXES:
                write_table(temporary, tensor)
            else:
                arrays = {"X": picture.with_alpha(), "format_version": FORMAT_VERSION, **details}
                _write_arrays(temporary, suffix, arrays)

    def _write_frames(self, picture: Picture) -> None:
        frames = np.moveaxis(picture.pixels, -1, 0)
        is_photo = self._is_8_or_16_bit and frames.shape[3:] in ((), (3,))
        usual = (f"{n:05}{'.png' if is_photo else '.tif'}" for n in range(len(frames)))
        source = self.source and Picture(
            self.source.pixels, picture.colour, is_negative=picture.is_negative
        )
        with atomic_folder(self.path) as folder:
            for name, frame in zip(picture.frame_names or usual, frames, strict=True):
                Output(folder / name, source).write(frame, {})

    def _photo_samples(self, values: NDArray[Any], suffix: str) -> NDArray[Any]:
        if self.dtype is not None and self._is_8_or_16_bit:
            return quantised(values, self.dtype.newbyteorder("="))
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
        return quantised(values * 255 if white == 1 else values, np.dtype("u2" if deep else "u1"))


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
