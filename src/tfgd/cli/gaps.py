"""Which entries `tfgd complete` takes as observed."""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from tfgd._checks import Array, Shape
from tfgd.cli.solving import dense
from tfgd.io.folder import lie_apart
from tfgd.io.geotiff import TIFF_SUFFIXES
from tfgd.io.labelled import Labelled, as_stored, upright
from tfgd.io.nifti import NIFTI_SUFFIXES
from tfgd.io.reading import (
    NAMED_SUFFIXES,
    PHOTO_SUFFIXES,
    PICTURE_SUFFIXES,
    choose_variable,
    input_suffix,
    list_variables,
    read_picture,
    read_variable,
    suffix_of,
)
from tfgd.problem.masks import mask_layout


def _frame_layout(given: Shape, data: Labelled) -> Shape:
    """One frame serves all the others."""
    shape = data.values.shape
    if min(data.frame_axes) > 0 and given == shape[-len(given) :]:  # as in netCDF
        return (1,) * (len(shape) - len(given)) + given
    leading = given + (1,) * (len(shape) - len(given))
    is_leading = given[:2] == shape[:2] and len(given) < len(shape)
    if is_leading and all(n in (1, m) for n, m in zip(leading, shape, strict=True)):
        return leading
    if len(given) == len(shape) - 1 > 2 and given == shape[:2] + shape[3:]:  # frames, for colours
        return (*shape[:2], 1, *shape[3:])
    return shape if given == (*shape, 1) else mask_layout(given, shape)


def _runs_backwards(other: Labelled, data: Labelled, pair: tuple[int, int]) -> bool:
    given, wanted = (
        d.coordinates.get(d.axis_names[k]) for d, k in zip((other, data), pair, strict=True)
    )
    if given is None or wanted is None or "U" in given.values.dtype.kind + wanted.values.dtype.kind:
        return False
    first, second = (each.values.astype(float).ravel() for each in (given, wanted))
    return bool((first[-1] - first[0]) * (second[-1] - second[0]) < 0)


def aligned(values: Array, other: Labelled, data: Labelled) -> Array:
    """A mask or weights from `other`, laid against the data by labels, or else by shape."""
    assert other.path is not None
    if data.turn != 1 and (other.turn != 1 or suffix_of(other.path) in PHOTO_SUFFIXES):
        turned = as_stored(upright(values, other.turn), data.turn)  # it was painted upright
        values = turned if turned.shape[:2] == data.values.shape[:2] else values
    places = {}
    if "place" in other.metadata and "place" in data.metadata and values.ndim == 2:
        places = dict(zip(other.frame_axes, data.frame_axes, strict=True))
    elif len(other.axes) == values.ndim and set(other.axes) <= set(data.axes):
        places = {axis: data.axes.index(name) for axis, name in enumerate(other.axes)}
    if not places or any(values.shape[k] != data.values.shape[j] for k, j in places.items()):
        return values.reshape(_frame_layout(values.shape, data))
    flipped = [pair[0] for pair in places.items() if _runs_backwards(other, data, pair)]
    if not flipped and lie_apart(other, data):
        raise ValueError(f"covers another place than {data.path}; expected the same grid")
    values = np.flip(values, tuple(flipped)).transpose(sorted(places, key=places.__getitem__))
    return np.expand_dims(values, [k for k in range(data.values.ndim) if k not in places.values()])


def _bright(mask: Labelled, data: Labelled) -> Array:
    """What the mask's own file marks as a gap is not set, unless nothing else is."""
    values = np.nan_to_num(mask.shown)
    if mask.observed is not None and values[mask.observed].any():
        values = np.where(mask.observed, values, 0)
    # Half of the brightest value suits 0/1 and 0/255 masks, soft brushes and JPEG noise.
    bright = values > values.max() / 2
    if mask.colour and not (data.colour or data.values.shape[2:] == (3,)):
        bright = bright.all(axis=2)
    if mask.alpha is not None:
        opaque = mask.alpha > mask.alpha.max() / 2
        bright &= opaque if bright.ndim == 2 else opaque[..., None]
    return np.asarray(bright)


def _read_array(path: Path, name: str | None, data: Labelled) -> Labelled:
    variables, shape = list_variables(path), data.values.shape
    taken, ends = data.name if path == data.path else None, (shape[:2], shape[-2:])
    role, fits = f"a mask of shape {shape}", [lambda key, found: key != taken and found[:2] in ends]
    name = choose_variable(
        path, variables, name, flag="--mask-var", role=role, fits=fits, usual_name="mask"
    )
    mask = read_variable(path, name, variables[name])
    if math.prod(mask.values.shape) > math.prod(shape) or (
        not mask.axes and mask.values.ndim < min(2, len(shape))
    ):
        raise ValueError(f"the mask in {path} has shape {mask.values.shape}; expected {shape}")
    return replace(mask, values=dense(mask.values))


def _read_mask(arguments: Namespace, data: Labelled) -> Array:
    path, name = arguments.mask or arguments.input, arguments.mask_var
    suffix = input_suffix(path, "--mask", NAMED_SUFFIXES + PICTURE_SUFFIXES)
    if name and suffix not in NAMED_SUFFIXES + TIFF_SUFFIXES:
        raise ValueError(f"--mask-var is {name!r}, but {path} is an image")
    mask = _read_array(path, name, data) if suffix in NAMED_SUFFIXES else read_picture(path, name)
    if suffix in NAMED_SUFFIXES + NIFTI_SUFFIXES:
        values = mask.values if mask.observed is None else np.where(mask.observed, mask.values, 0)
        for stray in values[(values != 0) & (values != 1) & (values != 255)][:1]:
            raise ValueError(f"the mask in {path} holds the value {stray}; expected only 0 and 1")
    else:
        values = _bright(mask, data)
    try:
        return np.asarray(aligned(values != 0, mask, data) != arguments.invert_mask)
    except ValueError as error:
        reason = str(error).removeprefix("mask ").replace("that of data, ", "")
        raise ValueError(f"the mask in {path} {reason}") from None


def _unmarked(values: Array, marks: tuple[float, ...]) -> Array:
    if len(marks) == 1:
        return np.asarray(values != marks[0])
    if values.shape[2:3] != (len(marks),):
        raise ValueError(
            f"--missing has {len(marks)} values and the data has shape {values.shape}; expected "
            "one value, with a decimal point, or one for each channel. Repeat the flag for several"
        )
    differs = [values[:, :, k : k + 1] != mark for k, mark in enumerate(marks)]
    return np.asarray(np.any(differs, axis=0))


def find_observed(arguments: Namespace, data: Labelled) -> Array:
    """True where neither the file nor the flags mark a gap. Flags override transparency."""
    has_mask = arguments.mask or arguments.mask_var
    if arguments.mask_var and arguments.missing:
        raise ValueError("--mask-var and --missing were both given; expected one of them")
    if arguments.invert_mask and not has_mask:
        raise ValueError("--invert-mask was given without a mask; add --mask FILE")
    is_opaque = has_mask or arguments.missing or arguments.command == "denoise"
    observed = (replace(data, alpha=None) if is_opaque else data).unmarked
    if has_mask:
        observed &= _read_mask(arguments, data)
    for marks in (each for each in arguments.missing if not isinstance(each, str)):
        with np.errstate(over="ignore"):
            observed &= _unmarked(data.values if data.stored is None else data.stored, marks)
    return observed


def never_observed(data: Labelled, observed: Array) -> Array:
    """The cells with no value at any time, or in any band or frame."""
    axis = -1 if data.time_axis is None else data.time_axis
    return np.broadcast_to(~observed.any(axis, keepdims=True), observed.shape)
