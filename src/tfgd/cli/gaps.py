"""Which entries `tfgd complete` takes as observed."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfgd.cli.solving import dense
from tfgd.io.reading import (
    NAMED_SUFFIXES,
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    read_array,
    read_picture,
    require_suffix,
)
from tfgd.io.variable import Picture
from tfgd.problem.masks import mask_layout

Mask = NDArray[np.bool_]


def _mask_from_picture(picture: Picture, data: Picture) -> Mask:
    # Half of the brightest value suits 0/1 and 0/255 masks, soft brushes and JPEG noise.
    bright: Mask = picture.shown > picture.shown.max() / 2
    if picture.colour and not (data.colour or data.pixels.shape[2:] == (3,)):
        bright = np.asarray(bright.all(axis=2))
    if picture.alpha is not None:
        opaque = picture.alpha > picture.alpha.max() / 2
        bright &= opaque if bright.ndim == 2 else opaque[..., None]
    if data.colour and not picture.colour and bright.ndim + 1 == data.pixels.ndim == 4:
        return bright[:, :, None]  # grey frames for a colour video
    return bright


def frame_layout(given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """A mask of the first axes serves all the rest."""
    leading = given + (1,) * (len(shape) - len(given))
    is_leading = given[:2] == shape[:2] and len(given) < len(shape)
    if is_leading and all(n in (1, m) for n, m in zip(leading, shape, strict=True)):
        return leading
    return shape if given == (*shape, 1) else mask_layout(given, shape)


def _mask_from_array(path: Path, name: str | None, data_name: str, shape: tuple[int, ...]) -> Mask:
    _, mask = read_array(
        path,
        name,
        flag="--mask-var",
        role=f"a mask of shape {shape}",
        fits=[lambda key, found: key != data_name and found[:2] in (shape[:2], shape[-2:])],
        usual_name="mask",
    )
    if math.prod(mask.shape) > math.prod(shape) or mask.ndim < min(2, len(shape)):
        raise ValueError(f"the mask in {path} has shape {mask.shape}; expected {shape}")
    mask = dense(mask)
    stray = mask[(mask != 0) & (mask != 1) & (mask != 255)]
    if stray.size:
        raise ValueError(f"the mask in {path} holds the value {stray[0]}; expected only 0 and 1")
    return np.asarray(mask != 0)


def _read_mask(arguments: Namespace, data_name: str, data: Picture) -> Mask:
    path, shape = arguments.mask or arguments.input, data.pixels.shape
    suffix = (
        "" if path.is_dir() else require_suffix(path, "--mask", NAMED_SUFFIXES + PICTURE_SUFFIXES)
    )
    if suffix in NAMED_SUFFIXES:
        taken = data_name if path == arguments.input else ""
        mask = _mask_from_array(path, arguments.mask_var, taken, shape)
    elif arguments.mask_var and suffix not in TIFF_SUFFIXES:
        raise ValueError(f"--mask-var is {arguments.mask_var!r}, but {path} is an image")
    else:
        mask = _mask_from_picture(read_picture(path, arguments.mask_var), data)
    # netCDF puts a frame's axes last.
    is_last = data.time_axis == 0 and mask.shape == shape[-mask.ndim :]
    try:
        mask = mask if is_last else mask.reshape(frame_layout(mask.shape, shape))
    except ValueError as error:
        reason = str(error).removeprefix("mask ").replace("that of data, ", "")
        raise ValueError(f"the mask in {path} {reason}") from None
    return ~mask if arguments.invert_mask else mask


def _unmarked(values: NDArray[Any], marks: tuple[float, ...]) -> Mask:
    if len(marks) == 1:
        return np.asarray(values != marks[0])
    if values.shape[2:3] != (len(marks),):
        raise ValueError(
            f"--missing has {len(marks)} values and the data has shape {values.shape}; "
            "expected one value, with a decimal point, or one for each channel"
        )
    differs = [values[:, :, k : k + 1] != mark for k, mark in enumerate(marks)]
    return np.asarray(np.any(differs, axis=0))


def find_observed(arguments: Namespace, data_name: str, data: Picture) -> Mask:
    """True where neither the file nor the flags mark a gap. Flags override transparency."""
    values = data.pixels
    has_mask = arguments.mask or arguments.mask_var
    if arguments.mask_var and arguments.missing:
        raise ValueError("--mask-var and --missing were both given; expected one of them")
    if arguments.invert_mask and not has_mask:
        raise ValueError("--invert-mask was given without a mask; add --mask FILE")
    if has_mask:
        observed = _read_mask(arguments, data_name, data)
    elif arguments.missing:
        observed = _unmarked(values, arguments.missing)
    else:
        observed = data.unmarked
    if data.observed is not None:
        observed = observed & data.observed
    return np.asarray(observed & ~np.isnan(values))


def never_observed(data: Picture, observed: Mask) -> Mask:
    """The cells with no value at any time, or in any band or frame."""
    axis = -1 if data.time_axis is None else data.time_axis
    return np.broadcast_to(~observed.any(axis, keepdims=True), observed.shape)
