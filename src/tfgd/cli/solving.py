"""What `recover` and `complete` share: the checks before a solve, the solve, and its report."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import tfgd
from tfgd._checks import Array, Shape, number_dtype
from tfgd.algebra.norms import rms
from tfgd.cli.console import EXIT_INTERRUPTED, Console
from tfgd.cli.figure import check_figure, write_figure
from tfgd.cli.summary import describe, format_shape, summarise
from tfgd.io.destinations import output_suffix, require_writable
from tfgd.io.labelled import Change, Labelled
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    PHOTO_SUFFIXES,
    SUFFIXES,
    read_array,
    reading,
    require_suffix,
    suffix_of,
)
from tfgd.io.video import VIDEO_SUFFIXES
from tfgd.io.writing import Output, whole
from tfgd.run.plan import Plan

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


def check_destinations(arguments: Namespace, *other_inputs: Path | None) -> None:
    """Refuse, before anything is read, files that could not or must not be written."""
    output_suffix(arguments.output)
    if arguments.plot:
        check_figure(arguments.plot)
    if arguments.expected_error:
        output_suffix(arguments.expected_error, "--expected-error")
    if arguments.outliers:
        require_suffix(arguments.outliers, "--outliers", SUFFIXES)
    inputs = arguments.input, *other_inputs, arguments.weights, arguments.plan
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


def blank(shape: Shape, dtype: Any) -> Array:
    """A shape and a type, in no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


@dataclass(frozen=True)
class Answer:
    """The lists of arrays have one for each variable, in the shape that its file gives it."""

    results: Sequence[tfgd.Result]
    values: Sequence[Array]
    expected_error: Sequence[Array] | None = None
    outliers: Sequence[Array] | None = None
    changes: Sequence[Change] = ()  # if not all of the values are new
    labels: Sequence[str] = ()  # of the results, if there may be several


def require_finite(result: tfgd.Result) -> None:
    if result.stop_reason == "diverged" or not np.isfinite(result.tensor).all():
        raise ArithmeticError("the run diverged, so the output was not written")


def answer_of(
    call: Callable[..., Any], arranged: Callable[[Array], Array] = np.asarray, **options: Any
) -> Answer:
    """What a call that gives a result, or a list of them, returns or had at Ctrl-C."""
    try:
        outcome = call(**options)
    except KeyboardInterrupt as interrupt:
        outcome = getattr(interrupt, "result", None)
        found = outcome if isinstance(outcome, list) else [outcome]
        if not any(result and result.n_iter for result in found):  # keep the old output
            raise
    several = isinstance(outcome, list)
    results = outcome if several else [outcome]
    for result in results:
        require_finite(result)

    def joined(name: str) -> Any:
        if any(getattr(result, name) is None for result in results):
            return None
        arrays = [np.broadcast_to(getattr(result, name), result.shape) for result in results]
        return [np.stack(arrays, axis=-1) if several else arranged(arrays[0])]

    labels = [f"column {j + 1}" for j in range(len(results))] * several
    return Answer(
        results, joined("tensor"), joined("expected_error"), joined("outliers"), (), labels
    )


def _derived(path: Path, flag: str, sources: Sequence[Labelled]) -> Output:
    """For errors or outliers. A photograph or a video holds their size, in the input's units."""
    is_shown = suffix_of(path) in PHOTO_SUFFIXES + VIDEO_SUFFIXES
    kinds = [s.values.dtype if is_shown else number_dtype(s.values.dtype) for s in sources]
    kinds = [kind if flag == "--outliers" else np.zeros(0, kind).real.dtype for kind in kinds]
    blanks = [s.holding(blank(s.values.shape, k)) for s, k in zip(sources, kinds, strict=True)]
    return Output(path, blanks, flag)


def _typical_error(answer: Answer, changes: Sequence[Change]) -> float | None:
    """The root mean square over the entries that are new."""
    pairs = zip(answer.expected_error or (), changes, strict=False)
    errors = np.concatenate([[], *(e[c.replaced & ~np.isnan(c.values + e)] for e, c in pairs)])
    return rms(errors) if errors.size else None


class Job:
    """Checks the outputs against the variables, runs a solver, writes and reports."""

    def __init__(self, arguments: Namespace, console: Console, sources: Sequence[Labelled]) -> None:
        self._arguments, self._console = arguments, console
        self.output = Output(arguments.output, sources, command=arguments.line)
        self._others = {
            name: replace(
                _derived(path, f"--{name.replace('_', '-')}", sources), command=arguments.line
            )
            for name in ("expected_error", "outliers")
            if (path := getattr(arguments, name))
        }
        for output in self.output, *self._others.values():
            output.check()

    def _write(self, answer: Answer, changes: Sequence[Change]) -> None:
        found = [summarise(result) for result in answer.results] or [summarise(None)]
        found = found if self._arguments.command == "recover" else found[:1]
        details = {name: np.squeeze([each[name] for each in found]) for name in _SAVED_DETAILS}
        if self._arguments.command == "robust-pca" and answer.outliers:
            details["outliers"] = answer.outliers[0]
        self.output.write(changes, details)
        for name, output in self._others.items():
            if (arrays := getattr(answer, name)) is None:
                reason = f"this run gives no {name.replace('_', ' ')}"
                self._console.warn(f"{reason}, so {output.path} was not written")
                continue
            if suffix_of(output.path) in PHOTO_SUFFIXES + VIDEO_SUFFIXES:
                arrays = map(np.abs, arrays)
            pairs = zip(arrays, changes, strict=False)
            output.write(
                [whole(np.where(np.isnan(c.values), np.nan, a), is_derived=True) for a, c in pairs]
            )

    def run(self, solve: Callable[..., Answer], before: Array | None) -> int:
        """Returns the exit status. `before` is for the plot."""
        options, path, start = _options(self._arguments), self.output.path, time.perf_counter()
        answer = solve(**options)
        seconds, results = time.perf_counter() - start, answer.results
        changes = answer.changes or list(map(whole, answer.values))
        self._write(answer, changes)
        if interrupted := any(result.stop_reason == "interrupted" for result in results):
            extent = f", for {len(results)} of y's columns," * (
                self._arguments.command == "recover" and bool(answer.labels)
            )
            self._console.warn(f"interrupted; the best result so far{extent} is in {path}")
        elif self._arguments.plot:
            assert before is not None
            arrays = [before, changes[0].values, *(answer.expected_error or ())[:1]]
            write_figure(self._arguments.plot, results, self.output.sources[0], *arrays)
        shape, error = changes[0].values.shape, _typical_error(answer, changes)
        summary = {"output": str(path), "shape": shape, "seconds": seconds}
        if not (answer.labels and self._arguments.command == "recover"):
            summary |= summarise(next(iter(results), None)) | {"expected_error": error}
        if answer.labels:
            summary["converged"] = all(result.converged for result in results)
            named = zip(results, answer.labels, strict=True)
            summary["results"] = each = [summarise(own) | {"name": name} for own, name in named]
            lines = [f"{own['name']}: {describe(own)}" for own in each]
        else:
            lines = [describe(summary)]
        lines.append(f"wrote {path} ({format_shape(shape)}), solved in {seconds:.2f} s")
        self._console.report({**summary, "interrupted": interrupted}, lines)
        return EXIT_INTERRUPTED if interrupted else 0
