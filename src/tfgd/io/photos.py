"""Reading and writing PNG and JPEG images."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfgd.io.extras import import_extra
from tfgd.io.limits import require_plausible
from tfgd.io.variable import Picture, split_channels

_PNG_DEPTH_OFFSET = 24
_JPEG_QUALITY = 95
_ORIENTATION_TAG = 0x0112
_FLIPPED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}


def pillow(module: str = "Image") -> Any:
    return import_extra(f"PIL.{module}", "io", "a PNG or JPEG image")


def deep_png_codec() -> Any:
    """Pillow cuts 16-bit colour to 8 bits."""
    return import_extra("imagecodecs", "io", "a 16-bit PNG with several channels")


def _bit_depth(path: Path, image: Any) -> int:
    if image.format != "PNG":
        return 8
    with path.open("rb") as stream:
        return stream.read(_PNG_DEPTH_OFFSET + 1)[-1]


def _samples(image: Any) -> NDArray[Any]:
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" if image.has_transparency_data else mode))


def _deep_samples(path: Path, image: Any) -> NDArray[Any]:
    image.load()  # finds damage, and tags that follow the pixels
    if image.mode.startswith("I"):
        samples = np.asarray(image).astype(np.uint16)
    else:
        samples = deep_png_codec().png_decode(path.read_bytes())
    if (clear := image.info.get("transparency")) is not None:
        colours = np.atleast_3d(samples)[..., : np.size(clear)]
        samples = np.dstack([colours, (colours != clear).any(axis=2) * np.uint16(65535)])
    turn = image.getexif().get(_ORIENTATION_TAG, 1)
    samples = samples.swapaxes(0, 1) if turn in (5, 6, 7, 8) else samples
    return np.flip(samples, _FLIPPED_AXES.get(turn, ()))


def read_photo(path: Path) -> Picture:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pillow().DecompressionBombWarning)
        try:
            opened = pillow().open(path, formats=["PNG", "JPEG"])
        except pillow().UnidentifiedImageError:
            raise ValueError("it is damaged, or is not a PNG or JPEG image") from None
    with opened as image:
        depth, channels = _bit_depth(path, image), len(image.getbands())
        require_plausible(path, image.width * image.height * channels * depth // 8)
        if image.format == "PNG" and image.is_animated:
            raise ValueError(
                "it is an animation; save the frames as a TIFF stack, a GIF or a folder"
            )
        if depth == 16:
            return split_channels(_deep_samples(path, image))
        # Upright, as viewers show it and as a mask is painted over it.
        return split_channels(_samples(pillow("ImageOps").exif_transpose(image)))


def write_photo(path: Path, samples: NDArray[Any]) -> None:
    samples = np.ascontiguousarray(samples[..., 0] if samples.shape[2:] == (1,) else samples)
    if samples.dtype == np.uint16 and samples.ndim == 3:
        path.write_bytes(deep_png_codec().png_encode(samples))
    elif path.suffix.lower() == ".png":
        pillow().fromarray(samples).save(path)
    else:
        pillow().fromarray(samples).save(path, quality=_JPEG_QUALITY, subsampling=0)
