"""`tfgd complete`."""

import math
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

import tfgd
from tfgd._memory import require_memory
from tfgd.cli.console import Console
from tfgd.cli.gaps import Mask, find_observed
from tfgd.cli.solving import check_destinations, solve_and_write
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    IMAGE_SUFFIXES,
    read_array,
    read_picture,
    require_suffix,
)
from tfgd.io.variable import UNNAMED, Picture
from tfgd.io.writing import Output


def _read_data(arguments: Namespace) -> tuple[str, Any]:
    """The data's name in its file, and the data as a `Picture` or a sparse array."""
    path = arguments.input
    if require_suffix(path, "IN", ARRAY_SUFFIXES + IMAGE_SUFFIXES) in IMAGE_SUFFIXES:
        if arguments.var:
            raise ValueError(f"--var is {arguments.var!r}, but {path} is an image")
        return UNNAMED, read_picture(path)
    masks = (arguments.mask_var, "mask") if arguments.mask or arguments.mask_var else ()
    name, data = read_array(
        path,
        arguments.var,
        flag="--var",
        role="an array with two or three axes",
        fits=lambda key, shape: key not in masks and len(shape) in (2, 3) and min(shape[:2]) > 1,
    )
    if data.ndim not in (2, 3) or 0 in data.shape:
        raise ValueError(f"{path} has shape {data.shape}; expected two or three axes, none empty")
    return name, data if scipy.sparse.issparse(data) else Picture(data)


def _alpha_after_filling(alpha: NDArray[Any] | None, observed: Mask) -> NDArray[Any] | None:
    """A filled pixel that stayed transparent could not be seen."""
    if alpha is None:
        return None
    opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
    filled = ~np.atleast_3d(observed).all(axis=2)
    return np.where(filled & (alpha == 0), opaque, alpha)


def _complete_sparse(data: Any, arguments: Namespace, console: Console) -> int:
    if arguments.mask or arguments.mask_var or arguments.missing or arguments.invert_mask:
        raise ValueError(
            f"{arguments.input} is sparse, so its stored entries are the observed ones; "
            "expected no mask and no --missing"
        )
    require_memory(
        8 * math.prod(data.shape), "the filled tensor", "call tfgd.complete and use its predict"
    )
    output = Output(arguments.output, data.dtype)
    output.check(data.shape)
    entries, before = scipy.sparse.coo_array(data), None
    if arguments.plot:
        before = np.full(data.shape, np.nan)
        before[entries.coords] = entries.data
    solver = partial(tfgd.complete, entries, denoise=arguments.denoise)
    return solve_and_write(solver, output, arguments, console, before=before)


def run(arguments: Namespace, console: Console) -> int:
    check_destinations(arguments, arguments.mask)
    name, data = _read_data(arguments)
    if scipy.sparse.issparse(data):
        return _complete_sparse(data, arguments, console)
    observed = find_observed(arguments, name, data)
    alpha = _alpha_after_filling(data.alpha, observed)
    output = Output(arguments.output, data.pixels.dtype, data.colour, alpha)
    output.check(data.pixels.shape)
    if observed.all() and not arguments.denoise:
        console.warn(
            f"no entry of {arguments.input} is missing; "
            "mark the gaps with --mask or --missing, or give --denoise"
        )
    solver = partial(tfgd.complete, data.pixels, observed, denoise=arguments.denoise)
    return solve_and_write(solver, output, arguments, console, before=data.pixels, mask=observed)
