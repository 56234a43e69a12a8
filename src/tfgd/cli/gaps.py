"""Which entries `tfgd complete` takes as observed."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfgd.cli.solving import dense
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    IMAGE_SUFFIXES,
    read_array,
    read_picture,
    require_suffix,
)
from tfgd.io.variable import Picture

Mask = NDArray[np.bool_]


def _mask_from_picture(picture: Picture, shape: tuple[int, ...]) -> Mask:
    # Half of the brightest value suits 0/1 and 0/255 masks, soft brushes and JPEG noise.
    bright: Mask = picture.pixels > picture.pixels.max() / 2
    if picture.colour and shape[2:] != (3,):
        bright = np.asarray(bright.all(axis=2))
    if picture.alpha is not None:
        opaque = picture.alpha > picture.alpha.max() / 2
        bright &= opaque if bright.ndim == 2 else opaque[..., None]
    return bright


def _mask_from_array(path: Path, name: str | None, data_name: str, shape: tuple[int, ...]) -> Mask:
    _, mask = read_array(
        path,
        name,
        flag="--mask-var",
        role=f"a mask of shape {shape}",
        fits=lambda key, found: key != data_name and found[:2] == shape[:2],
        usual_name="mask",
    )
    if mask.shape[:2] != shape[:2]:
        raise ValueError(f"the mask in {path} has shape {mask.shape}; expected {shape}")
    mask = dense(mask)
    stray = mask[(mask != 0) & (mask != 1) & (mask != 255)]
    if stray.size:
        raise ValueError(f"the mask in {path} holds the value {stray[0]}; expected only 0 and 1")
    return np.asarray(mask != 0)


def _read_mask(arguments: Namespace, data_name: str, data: Picture) -> Mask:
    path, shape = arguments.mask or arguments.input, data.pixels.shape
    if require_suffix(path, "--mask", ARRAY_SUFFIXES + IMAGE_SUFFIXES) in ARRAY_SUFFIXES:
        taken = data_name if path == arguments.input else ""
        mask = _mask_from_array(path, arguments.mask_var, taken, shape)
    elif arguments.mask_var:
        raise ValueError(f"--mask-var is {arguments.mask_var!r}, but {path} is an image")
    else:
        mask = _mask_from_picture(read_picture(path), shape)
    if mask.shape not in (shape, shape[:2], (*shape[:2], 1)):
        per_pixel = f" or {shape[:2]}" if len(shape) == 3 else ""
        raise ValueError(f"the mask in {path} has shape {mask.shape}; expected {shape}{per_pixel}")
    return ~mask if arguments.invert_mask else mask


def _unmarked(values: NDArray[Any], marks: tuple[float, ...]) -> Mask:
    if len(marks) == 1:
        return np.asarray(values != marks[0])
    if values.shape[2:] != (len(marks),):
        raise ValueError(
            f"--missing has {len(marks)} values and the data has shape {values.shape}; "
            "expected one value, with a decimal point, or one for each channel"
        )
    return np.asarray(np.any([values[..., k] != mark for k, mark in enumerate(marks)], axis=0))


def find_observed(arguments: Namespace, data_name: str, data: Picture) -> Mask:
    """True where an entry is not NaN, and the flags or else transparency do not call it a gap."""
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
        observed = np.ones(values.shape, bool) if data.alpha is None else data.alpha > 0
    observed = np.atleast_3d(observed) & ~np.isnan(np.atleast_3d(values))
    return np.asarray(observed).reshape(values.shape)
