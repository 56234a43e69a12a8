"""The operators that `tfgd recover` builds: a blur from its kernel, and a scan from its mask."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tfgd
from tfgd._checks import Array, Shape, number_dtype, padded
from tfgd.cli.solving import blank, dense
from tfgd.cli.summary import format_shape
from tfgd.cli.weights import measurement_weights
from tfgd.io.labelled import Labelled
from tfgd.io.reading import (
    ARCHIVE_SUFFIXES,
    ARRAY_SUFFIXES,
    PHOTO_SUFFIXES,
    PICTURE_SUFFIXES,
    input_suffix,
    list_variables,
    load_variable,
    read_array,
    read_picture,
    suffix_of,
)
from tfgd.io.variable import UNNAMED
from tfgd.io.video import VIDEO_SUFFIXES


class Measured(NamedTuple):
    A: Any
    y: Array  # (m,), or (m, k) for several problems
    weights: Array | None
    shape: Shape  # of the output
    layout: dict[str, Any]  # the keywords that tell the library how `A` flattens the tensor
    picture: Labelled | None = None  # what the output is to be like


def require_shape(arguments: Namespace, shape: Shape) -> None:
    if arguments.shape and padded(arguments.shape) != padded(shape):
        raise ValueError(
            f"--shape is {format_shape(arguments.shape)}, but the operator in {arguments.input} "
            f"measures a {format_shape(shape)} tensor"
        )


def _read(path: Path, role: str, usual: str, name: str | None, flag: str) -> Labelled:
    """An array or a picture."""
    if input_suffix(path, role, ARRAY_SUFFIXES + PICTURE_SUFFIXES) not in ARRAY_SUFFIXES:
        return read_picture(path, name)
    how: Any = {"flag": flag, "role": f"an array named {usual}", "fits": [lambda *_: True]}
    return Labelled(np.asarray(dense(read_array(path, name, usual_name=usual, **how)[1])))


def _read_both(arguments: Namespace, usual: str) -> tuple[Labelled, Labelled]:
    """The kernel or the mask, and y."""
    path = arguments.y_file or arguments.input
    if not arguments.y_file and not (
        suffix_of(path) in ARCHIVE_SUFFIXES and len(list_variables(path)) > 1
    ):
        raise ValueError(f"{path} holds only the {usual}; give y's file after it")
    return (
        _read(arguments.input, "A_FILE", usual, arguments.a_var, "--a-var"),
        _read(path, "Y_FILE", "y", arguments.y_var, "--y-var"),
    )


def _with_gaps(data: Labelled) -> Array:
    """NaN where its file marks a gap."""
    seen = data.unmarked
    return data.values if seen.all() else np.where(seen, data.values, np.nan)


def _sampled(arguments: Namespace, y: Array, rows: Array | slice) -> tuple[Array, Array | None]:
    """These flat places of y, and their weights. Those may be in the shape of y's file."""
    values = y.ravel()[rows]
    weights = measurement_weights(arguments, len(values))
    if weights is not None and weights.shape == y.shape:
        weights = weights.ravel()[rows]
    return values, weights


def _like(picture: Labelled, shape: Shape, output: Path) -> Labelled:
    """A photograph or a video keeps the picture's depth, and other formats hold real numbers."""
    is_shown, dtype = suffix_of(output) in PHOTO_SUFFIXES + VIDEO_SUFFIXES, picture.values.dtype
    like = picture.holding(blank(picture.values.shape, dtype))
    if shape != picture.values.shape:  # its place and spacing are then another grid's
        like = replace(like, coordinates={}, metadata={}, frames=())
    values = blank(shape, dtype if is_shown else number_dtype(dtype))
    return replace(like, values=values, is_negative=picture.is_negative)


def _read_blur(arguments: Namespace) -> Measured:
    spread, picture = _read_both(arguments, "kernel")
    kernel, y, mode = spread.values, _with_gaps(picture), arguments.blur
    if spread.colour or kernel.ndim > y.ndim:
        raise ValueError(
            f"the kernel in {arguments.input} has shape {kernel.shape}; expected one with no "
            f"colours, and no more axes than y, of shape {y.shape}"
        )
    if spread.path:  # a picture's brightness is arbitrary
        kernel = spread.shown / (float(spread.shown.sum(dtype=float)) or 1)
    if (step := 1 if arguments.subsample is None else arguments.subsample) < 1:
        raise ValueError(f"--subsample is {step}; expected a whole number from 1 up")
    sides = zip(y.shape, kernel.shape, strict=False)
    scene = [(n - 1) * step + side if mode == "valid" else n * step for n, side in sides]
    shape = arguments.shape or (*scene, *y.shape[kernel.ndim :])
    A = tfgd.BlurOperator(kernel, shape, step=step, mode=mode)
    if padded(measured := A._measured_shape or (A.m,)) != padded(y.shape):
        raise ValueError(
            f"--shape is {format_shape(shape)}, which --blur {mode} takes to "
            f"{format_shape(measured)}; expected y's shape, {format_shape(y.shape)}"
        )
    like = _like(picture, shape, arguments.output) if picture.path else None
    return Measured(A, *_sampled(arguments, y, slice(None)), shape, {}, like)


def _read_k_space(arguments: Namespace) -> Measured:
    pattern, data = _read_both(arguments, "mask")
    mask, y, coils = pattern.shown != 0, data.values, None
    if arguments.coils:
        coils = _read(arguments.coils, "--coils", "coils", None, "a file of its own").values
    A = tfgd.FourierOperator(mask, axes=arguments.fourier, coils=coils, centered=arguments.centered)
    require_shape(arguments, mask.shape)
    samples = A._measured_shape or (A.m,)
    whole = (*samples[:-1], *mask.shape)
    rows: Array | slice
    if y.shape == whole:
        rows = np.flatnonzero(np.broadcast_to(mask, whole))
    elif y.shape == (*mask.shape, *samples[:-1]):  # the coils are last, and A has them first
        rows = np.add.outer(np.arange(samples[0]), samples[0] * np.flatnonzero(mask)).ravel()
    elif y.shape in (samples, (A.m,), (A.m, 1), (1, A.m)):
        rows = slice(None)
    else:
        raise ValueError(
            f"y in {arguments.y_file or arguments.input} has shape {y.shape}; expected all of "
            f"k-space, {whole}, or the samples alone, {samples}"
        )
    return Measured(A, *_sampled(arguments, y, rows), mask.shape, {})


def _read_bart(arguments: Namespace) -> Measured | None:
    """If the files are coil maps and k-space, as `bart pics` takes them."""
    paths = arguments.input, arguments.y_file
    if not all(path and path.suffix.lower() == ".cfl" for path in paths):
        return None
    maps, samples = (list_variables(path)[UNNAMED] for path in paths)
    if sum(n > 1 for n in samples.shape[:3]) < 2 or (
        len(samples.shape) == 2 and maps.shape != samples.shape
    ):
        return None
    *grid, coils = shape = (*samples.shape, 1, 1)[:4]
    if maps.shape != samples.shape or len(maps.shape) > 4:
        raise ValueError(
            f"{paths[0]} has shape {maps.shape} and {paths[1]} has {samples.shape}; expected coil "
            "maps and k-space of one slice or volume, both (x, y, z, coils)"
        )
    layout = coils, *(n for n in grid if n > 1)
    sensitivities, kspace = (
        np.moveaxis(load_variable(path, each).reshape(shape), 3, 0).reshape(layout)
        for path, each in zip(paths, (maps, samples), strict=True)
    )
    mask = kspace.any(axis=0)
    A = tfgd.FourierOperator(mask, axes=range(mask.ndim), coils=sensitivities, centered=True)
    require_shape(arguments, A.shape)
    y = kspace[:, mask].ravel()
    return Measured(A, y, measurement_weights(arguments, A.m), tuple(grid), {})


def read_instrument(arguments: Namespace) -> Measured | None:
    """None if the operator's file holds its rows."""
    if arguments.blur:
        return _read_blur(arguments)
    return _read_bart(arguments) if arguments.fourier is None else _read_k_space(arguments)
