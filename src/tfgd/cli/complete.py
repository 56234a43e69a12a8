"""`tfgd complete` and `tfgd robust-pca`."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

import tfgd
from tfgd.api.complete import complete_at
from tfgd.cli.console import Console
from tfgd.cli.gaps import Mask, find_observed, never_observed
from tfgd.cli.solving import check_destinations, solve_and_write
from tfgd.cli.weights import entry_weights
from tfgd.containers.axes import Sorting
from tfgd.host.memory import require_memory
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
from tfgd.io.variable import UNNAMED, Picture
from tfgd.io.writing import Output


def _read_named(arguments: Namespace, suffix: str) -> tuple[str, Any]:
    path, variables = arguments.input, list_variables(arguments.input)
    others = [arguments.mask_var, "mask"] if arguments.mask or arguments.mask_var else []
    if arguments.weights or arguments.weights_var:
        others += [arguments.weights_var, "weights"]
    tests: list[Callable[[tuple[int, ...]], bool]] = [
        lambda shape: len(shape) in (2, 3) and min(shape[:2]) > 1,
        lambda shape: sum(n > 1 for n in shape) > 1,
        lambda shape: math.prod(shape) > 1,
    ]
    if suffix in NETCDF_SUFFIXES:
        most = max((len(v.shape) for v in variables.values() if not v.is_auxiliary), default=0)
        tests = [lambda shape: len(shape) == most > 0]
    fits = [lambda key, shape, test=test: key not in others and test(shape) for test in tests]
    name = choose_variable(path, variables, arguments.var, flag="--var", role="an array", fits=fits)
    if not (shape := variables[name].shape) or 0 in shape:
        raise ValueError(f"{path} has shape {shape}; expected one axis or more, none empty")
    if suffix in NETCDF_SUFFIXES:
        with reading(path):
            return name, read_netcdf(path, name)
    data = load_variable(path, variables[name])
    return name, data if scipy.sparse.issparse(data) else Picture(data)


def read_data(arguments: Namespace) -> tuple[str, Any]:
    """The data's name in its file, and the data as a `Picture` or a sparse array."""
    path, suffixes = arguments.input, NAMED_SUFFIXES + PICTURE_SUFFIXES + TEXT_SUFFIXES
    suffix = "" if path.is_dir() else require_suffix(path, "IN", suffixes)
    if suffix in TEXT_SUFFIXES:
        if arguments.var:
            raise ValueError(f"--var is {arguments.var!r}, but {path} is a table")
        with reading(path):
            return UNNAMED, read_gappy_table(path, arguments.index, arguments.decimal)
    if arguments.index:
        raise ValueError(f"--index was given, but {path} is no table")
    if suffix in NAMED_SUFFIXES:
        return _read_named(arguments, suffix)
    return UNNAMED, read_picture(path, arguments.var)


def _alpha_after_filling(alpha: NDArray[Any] | None, observed: Mask) -> NDArray[Any] | None:
    """A filled pixel that stayed transparent could not be seen."""
    if alpha is None:
        return None
    opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
    filled = ~np.atleast_3d(observed).all(axis=2)
    return np.where(filled & (alpha == 0), opaque, alpha)


def _solver(
    arguments: Namespace, times: Any, weights: Any, *data: Any
) -> Callable[..., tfgd.Result]:
    if arguments.command == "robust-pca":
        return partial(tfgd.robust_pca, *data, weights=weights)
    return partial(complete_at, times, *data, denoise=arguments.denoise, weights=weights)


def _output(arguments: Namespace, data: Picture, changed: Mask | None = None) -> Output:
    if arguments.loss != "logistic":
        return Output(arguments.output, data, changed)
    if arguments.output.suffix.lower() not in ARRAY_SUFFIXES:
        raise ValueError(
            f"-o is {arguments.output}, but --loss logistic gives log-odds, which cannot stand in "
            "for the signs; expected a .npy, .npz or .mat file"
        )
    return Output(arguments.output)


def _complete_sparse(data: Any, arguments: Namespace, console: Console) -> int:
    if arguments.mask or arguments.mask_var or arguments.missing or arguments.invert_mask:
        raise ValueError(
            f"{arguments.input} is sparse, so its stored entries are the observed ones; "
            "expected no mask and no --missing"
        )
    require_memory(
        8 * math.prod(data.shape), "the filled tensor", "call tfgd.complete and use its predict"
    )
    output = _output(arguments, Picture(np.empty(0, data.dtype)))
    output.check(data.shape, is_complex=data.dtype.kind == "c")
    entries, before = scipy.sparse.coo_array(data), None
    if arguments.plot:
        before = np.full(data.shape, np.nan, np.result_type(data.dtype, float))
        before[entries.coords] = entries.data
    return solve_and_write(
        _solver(arguments, {}, entry_weights(arguments, data), entries),
        output,
        arguments,
        console,
        before=before,
    )


def _left_empty(
    data: Picture, observed: Mask, output: Output, arguments: Namespace, console: Console
) -> Mask | None:
    empty = never_observed(data, observed)
    if arguments.leave_empty and not output.holds_gaps:
        raise ValueError(f"--leave-empty was given, but {output.path} cannot hold gaps")
    if not arguments.leave_empty and data.time_axis is not None and empty.any():
        console.warn(
            f"{empty.mean():.0%} of the cells are never observed, as land is in a map of the sea, "
            "and are filled from their neighbours; --leave-empty leaves them empty"
        )
    return empty if arguments.leave_empty else None


def run(arguments: Namespace, console: Console) -> int:
    check_destinations(arguments, arguments.mask)
    name, data = read_data(arguments)
    if scipy.sparse.issparse(data):
        return _complete_sparse(data, arguments, console)
    observed = find_observed(arguments, name, data)
    if (weights := entry_weights(arguments, data)) is not None:
        observed = observed & (weights != 0)
    data = replace(data, alpha=_alpha_after_filling(data.alpha, observed))
    output = _output(arguments, data, None if arguments.denoise else ~observed)
    output.check(data.pixels.shape, is_complex=data.pixels.dtype.kind == "c")
    if observed.all() and not arguments.denoise and arguments.loss != "logistic":
        console.warn(
            f"no entry of {arguments.input} is missing; "
            "mark the gaps with --mask or --missing, or give --denoise"
        )
    empty, sorting = (
        _left_empty(data, observed, output, arguments, console),
        Sorting.of(data.coordinates),
    )
    pixels, observed = sorting.sorted(data.pixels), sorting.sorted(observed)

    def arranged(tensor: NDArray[Any]) -> NDArray[Any]:
        tensor = sorting.restored(tensor)
        return tensor if empty is None else np.where(empty, np.nan, tensor)

    weights = None if weights is None else sorting.sorted(weights)
    solver = _solver(arguments, sorting.times, weights, pixels, observed)
    return solve_and_write(
        solver, output, arguments, console, before=pixels, mask=observed, arranged=arranged
    )
