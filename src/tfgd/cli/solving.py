"""What `recover` and `complete` share: the checks before a solve, the solve, and its report."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import tfgd
from tfgd._checks import Array
from tfgd.cli.console import EXIT_INTERRUPTED, Console
from tfgd.cli.figure import check_figure, write_figure
from tfgd.cli.summary import Arranger, describe, format_shape, summarise
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    read_array,
    reading,
    require_suffix,
)
from tfgd.io.variable import Picture
from tfgd.io.writing import OUTPUT_SUFFIXES, Output, output_suffix, require_writable
from tfgd.run.plan import Plan

Joiner = Callable[[list[Array]], Array]  # from each result's array to the one that is written

_SAME_NAME = (
    *("rank", "psd", "method", "prior", "bounds", "loss", "axis", "init", "step", "lam", "penalty"),
    *("tol", "max_iter", "threads", "checkpoint", "noise"),
)
_SAVED_DETAILS = ("rank", "converged", "n_iter")


def transform_file(arguments: Namespace) -> Path | None:
    name = arguments.transform
    if name in (None, "fft", "dct"):
        return None
    if Path(name).suffix.lower() not in ARRAY_SUFFIXES:
        raise ValueError(
            f"--transform is {name!r}; expected fft, dct, or a .npy, .npz or .mat file"
        )
    return Path(name)


def check_destinations(arguments: Namespace, other_input: Path | None) -> None:
    """Refuse, before anything is read, files that could not or must not be written."""
    output_suffix(arguments.output)
    if arguments.plot:
        check_figure(arguments.plot)
    if arguments.expected_error:
        require_suffix(arguments.expected_error, "--expected-error", ARRAY_SUFFIXES)
    if arguments.outliers:
        require_suffix(arguments.outliers, "--outliers", OUTPUT_SUFFIXES)
    inputs = arguments.input, other_input, arguments.weights, arguments.plan
    taken = [path for path in (*inputs, transform_file(arguments)) if path]
    for flag, path in (
        ("-o", arguments.output),
        ("--plot", arguments.plot),
        ("--expected-error", arguments.expected_error),
        ("--outliers", arguments.outliers),
        ("--checkpoint", arguments.checkpoint),
    ):
        if path:
            require_writable(path, flag, taken)
            taken.append(path)


def dense(array: Any) -> Any:
    return array.toarray() if hasattr(array, "toarray") else array


def read_transform(path: Path) -> Any:
    _, matrix = read_array(
        path,
        None,
        flag="a file of its own",
        role="a square matrix",
        fits=[lambda _, shape: len(shape) == 2 and shape[0] == shape[1] > 1],
    )
    return dense(matrix)


def _read_plan(path: Path) -> Plan:
    with reading(path):
        plan = tfgd.load_result(path).plan
    if plan is None:
        raise ValueError(
            f"--plan is {path}, which holds no plan; expected the checkpoint of a finished run "
            "with --method auto"
        )
    return plan


def _options(arguments: Namespace) -> dict[str, Any]:
    """The flags that were given, as the library's keywords; its own defaults fill the rest."""
    options = {name: getattr(arguments, name) for name in _SAME_NAME}
    options["plan"] = arguments.plan and _read_plan(arguments.plan)
    options["rng"] = arguments.seed
    options["progress"] = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    options["transform"] = arguments.transform
    if path := transform_file(arguments):
        options["transform"] = read_transform(path)
    return {name: value for name, value in options.items() if value is not None}


def _write(
    output: Output,
    results: list[tfgd.Result],
    joined: Joiner,
    arguments: Namespace,
    console: Console,
) -> tuple[int, ...]:
    if any(r.stop_reason == "diverged" or not np.isfinite(r.tensor).all() for r in results):
        raise ArithmeticError(f"the run diverged, so {output.path} was not written")
    details = {name: np.squeeze([getattr(r, name) for r in results]) for name in _SAVED_DETAILS}
    tensor = joined([result.tensor for result in results])
    if arguments.command == "robust-pca" and results[0].outliers is not None:
        details["outliers"] = joined([results[0].outliers])
    output.write(tensor, details)
    for name in "expected_error", "outliers":
        if path := getattr(arguments, name):
            if any(getattr(result, name) is None for result in results):
                console.warn(
                    f"this run gives no {name.replace('_', ' ')}, so {path} was not written"
                )
                continue
            values = joined([np.broadcast_to(getattr(r, name), r.shape) for r in results])
            if path.suffix.lower() not in PICTURE_SUFFIXES:
                Output(path).write(values, {})
            else:
                Output(path, output.source and _for_outliers(output.source, path)).write(
                    values if path.suffix.lower() in TIFF_SUFFIXES else np.abs(values), {}
                )
    return tuple(tensor.shape)


def _for_outliers(source: Picture, path: Path) -> Picture:
    """A TIFF holds them with their sign; a photograph or a video, their size."""
    pixels = np.empty(0) if path.suffix.lower() in TIFF_SUFFIXES else source.pixels
    return Picture(pixels, source.colour, frame_seconds=source.frame_seconds)


def solve_and_write(
    solver: Callable[..., Any],
    output: Output,
    arguments: Namespace,
    console: Console,
    *,
    before: Any,
    mask: Any = None,
    arranged: Arranger = np.asarray,
) -> int:
    """Run the solver, write what it gives or had at Ctrl-C, and return the exit status."""
    if arguments.outliers and output.source is not None and output.source.pixels.size:
        pixels = output.source.pixels
        Output(arguments.outliers, _for_outliers(output.source, arguments.outliers)).check(
            pixels.shape, is_complex=pixels.dtype.kind == "c"
        )
    options, interrupted, start = _options(arguments), False, time.perf_counter()
    try:
        outcome = solver(**options)
    except KeyboardInterrupt as interrupt:
        outcome, interrupted = getattr(interrupt, "result", None), True
        found = outcome if isinstance(outcome, list) else [outcome]
        if not any(result and result.n_iter for result in found):  # keep the old output
            raise
    seconds = time.perf_counter() - start
    several = isinstance(outcome, list)
    results = outcome if several else [outcome]

    def joined(arrays: list[Array]) -> Array:
        return np.stack(arrays, axis=-1) if several else arranged(arrays[0])

    shape = _write(output, results, joined, arguments, console)
    if interrupted:
        extent = f", for {len(results)} of y's columns," if several else ""
        console.warn(f"interrupted; the best result so far{extent} is in {output.path}")
    elif arguments.plot:
        time_axis = None if output.source is None else output.source.time_axis
        write_figure(arguments.plot, results, before, mask, time_axis)

    summary = {"output": str(output.path), "shape": shape, "seconds": seconds}
    if not several:
        summary |= summarise(results[0], arranged)
        lines = [describe(results[0], arranged)]
    else:
        summary["converged"] = all(result.converged for result in results)
        summary["results"] = [summarise(result) for result in results]
        lines = [f"column {j}: {describe(result)}" for j, result in enumerate(results, 1)]
    lines.append(f"wrote {output.path} ({format_shape(shape)}), solved in {seconds:.2f} s")
    console.report({**summary, "interrupted": interrupted}, lines)
    return EXIT_INTERRUPTED if interrupted else 0
