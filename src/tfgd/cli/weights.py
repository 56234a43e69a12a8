"""The weights that `--weights` and `--weights-var` name."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tfgd._checks import Array, Shape
from tfgd.cli.gaps import frame_layout
from tfgd.cli.solving import dense
from tfgd.io.netcdf import NETCDF_SUFFIXES, read_netcdf
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    NAMED_SUFFIXES,
    PICTURE_SUFFIXES,
    choose_variable,
    list_variables,
    load_variable,
    read_picture,
    reading,
    require_suffix,
)
from tfgd.io.tables.tensor import TEXT_SUFFIXES, read_gappy_table
from tfgd.io.text import read_table
from tfgd.io.variable import Picture
from tfgd.problem.weights import spread_weights


def _path(arguments: Namespace) -> Path | None:
    path: Path | None = arguments.weights or (arguments.input if arguments.weights_var else None)
    return path


def _values(picture: Picture) -> Array:
    """What the file marks as a gap has weight 0."""
    return np.where(picture.unmarked, picture.shown, 0)


def _read_named(path: Path, arguments: Namespace) -> Any:
    variables = list_variables(path)
    name = choose_variable(
        path,
        variables,
        arguments.weights_var,
        flag="--weights-var",
        role="an array named weights, or --weights-var",
        fits=[lambda *_: path != arguments.input],
        usual_name="weights",
    )
    if path.suffix.lower() not in NETCDF_SUFFIXES:
        return load_variable(path, variables[name])
    with reading(path):
        return _values(read_netcdf(path, name))


def measurement_weights(arguments: Namespace, m: int) -> Array | None:
    """For `recover`: one for each row of the operator, or for each entry of y."""
    if (path := _path(arguments)) is None:
        return None
    if require_suffix(path, "--weights", ARRAY_SUFFIXES + TEXT_SUFFIXES) in TEXT_SUFFIXES:
        with reading(path):
            weights = read_table(path, arguments.weights_var, "--weights-var", arguments.decimal, m)
    else:
        weights = np.asarray(dense(_read_named(path, arguments)))
    return weights.ravel() if weights.shape in ((m, 1), (1, m)) else weights


def _read_table(path: Path, arguments: Namespace, shape: Shape) -> Array:
    if arguments.index or arguments.weights_var:
        flag = "--index" if arguments.index else "--weights-var"
        raise ValueError(f"--weights is the table {path}, but {flag} was given; expected an array")
    with reading(path):
        weights = read_gappy_table(path, [], arguments.decimal).pixels
    if weights.shape != shape:
        raise ValueError(f"the weights in {path} have shape {weights.shape}; expected {shape}")
    return weights


def entry_weights(arguments: Namespace, data: Any) -> Any:
    """For `complete`: in the shape of a `Picture`, or as they come for sparse data."""
    if (path := _path(arguments)) is None:
        return None
    shape = data.pixels.shape if isinstance(data, Picture) else data.shape
    suffixes = NAMED_SUFFIXES + PICTURE_SUFFIXES + TEXT_SUFFIXES
    suffix = "" if path.is_dir() else require_suffix(path, "--weights", suffixes)
    if suffix in NAMED_SUFFIXES:
        weights = _read_named(path, arguments)
    elif suffix in TEXT_SUFFIXES:
        weights = _read_table(path, arguments, shape)
    else:
        weights = _values(read_picture(path, arguments.weights_var))
    if not isinstance(data, Picture):
        return weights
    weights = dense(weights)
    # As a mask does, one frame serves all. netCDF puts a frame's axes last.
    if weights.ndim > 1 and not (data.time_axis == 0 and weights.shape == shape[-weights.ndim :]):
        with suppress(ValueError):
            weights = weights.reshape(frame_layout(weights.shape, shape))
    return spread_weights(weights, shape)
