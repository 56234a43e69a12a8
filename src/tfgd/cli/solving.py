"""What `recover` and `complete` share: the checks before a solve, the solve, and its report."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import tfgd
from tfgd.cli.console import EXIT_INTERRUPTED, Console
from tfgd.cli.figure import check_figure, write_figure
from tfgd.cli.summary import describe, format_shape, summarise
from tfgd.io.reading import ARRAY_SUFFIXES, read_array, require_suffix
from tfgd.io.writing import OUTPUT_SUFFIXES, Output, require_writable

_SAME_NAME = (
    *("rank", "psd", "method", "prior", "bounds", "loss", "axis", "init", "step", "lam", "penalty"),
    *("tol", "max_iter", "threads", "checkpoint"),
)
_SAVED_DETAILS = ("rank", "converged", "n_iter")


def _transform_file(arguments: Namespace) -> Path | None:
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
    require_suffix(arguments.output, "-o", OUTPUT_SUFFIXES)
    if arguments.plot:
        check_figure(arguments.plot)
    if arguments.expected_error:
        require_suffix(arguments.expected_error, "--expected-error", ARRAY_SUFFIXES)
    taken = [path for path in (arguments.input, other_input, _transform_file(arguments)) if path]
    for flag, path in (
        ("-o", arguments.output),
        ("--plot", arguments.plot),
        ("--expected-error", arguments.expected_error),
        ("--checkpoint", arguments.checkpoint),
    ):
        if path:
            require_writable(path, flag, taken)
            taken.append(path)


def dense(array: Any) -> Any:
    return array.toarray() if hasattr(array, "toarray") else array


def _options(arguments: Namespace) -> dict[str, Any]:
    """The flags that were given, as the library's keywords; its own defaults fill the rest."""
    options = {name: getattr(arguments, name) for name in _SAME_NAME}
    options["rng"] = arguments.seed
    options["progress"] = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    options["transform"] = arguments.transform
    if path := _transform_file(arguments):
        _, matrix = read_array(
            path,
            None,
            flag="a file of its own",
            role="a square matrix",
            fits=lambda _, shape: len(shape) == 2 and shape[0] == shape[1] > 1,
        )
        options["transform"] = dense(matrix)
    return {name: value for name, value in options.items() if value is not None}


def _write(output: Output, results: list[tfgd.Result], several: bool) -> tuple[int, ...]:
    details = {name: [getattr(result, name) for result in results] for name in _SAVED_DETAILS}
    tensor = np.stack([r.tensor for r in results], axis=-1) if several else results[0].tensor
    if any(r.stop_reason == "diverged" for r in results) or not np.isfinite(tensor).all():
        raise ArithmeticError(f"the run diverged, so {output.path} was not written")
    output.write(tensor, {name: np.squeeze(values) for name, values in details.items()})
    return tuple(tensor.shape)


def _write_errors(path: Path, results: list[tfgd.Result], several: bool, console: Console) -> None:
    errors = [
        np.broadcast_to(r.expected_error, r.shape) for r in results if r.expected_error is not None
    ]
    if len(errors) < len(results):
        return console.warn(f"this run gives no expected error, so {path} was not written")
    Output(path).write(np.stack(errors, axis=-1) if several else errors[0], {})


def solve_and_write(
    solver: Callable[..., Any],
    output: Output,
    arguments: Namespace,
    console: Console,
    *,
    before: Any,
    mask: Any = None,
) -> int:
    """Run the solver, write what it gives or had at Ctrl-C, and return the exit status."""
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
    shape = _write(output, results, several)
    if arguments.expected_error:
        _write_errors(arguments.expected_error, results, several, console)
    if interrupted:
        extent = f", for {len(results)} of y's columns," if several else ""
        console.warn(f"interrupted; the best result so far{extent} is in {output.path}")
    elif arguments.plot:
        write_figure(arguments.plot, results, before, mask)

    summary = {"output": str(output.path), "shape": shape, "seconds": seconds}
    if not several:
        summary |= summarise(results[0])
        lines = [describe(results[0])]
    else:
        summary["converged"] = all(result.converged for result in results)
        summary["results"] = [summarise(result) for result in results]
        lines = [f"column {j}: {describe(result)}" for j, result in enumerate(results, 1)]
    lines.append(f"wrote {output.path} ({format_shape(shape)}), solved in {seconds:.2f} s")
    console.report({**summary, "interrupted": interrupted}, lines)
    return EXIT_INTERRUPTED if interrupted else 0
