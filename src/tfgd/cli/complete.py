"""`tfgd complete`, `tfgd denoise` and `tfgd robust-pca`."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import tfgd
from tfgd._checks import Array, number_dtype
from tfgd.api.complete import complete_at
from tfgd.cli.console import Console
from tfgd.cli.filling import axis_labels, fill_variables
from tfgd.cli.gaps import find_observed, never_observed
from tfgd.cli.inputs import read_data
from tfgd.cli.solving import (
    Answer,
    Job,
    answer_of,
    blank,
    check_destinations,
    require_finite,
)
from tfgd.cli.weights import entry_weights
from tfgd.containers.axes import Sorting, coordinates_of
from tfgd.host.memory import require_memory
from tfgd.io.labelled import Change, Labelled
from tfgd.io.reading import ARCHIVE_SUFFIXES, ARRAY_SUFFIXES


def _call(arguments: Namespace, times: Any, *data: Any) -> Callable[..., tfgd.Result]:
    """For what `fill` does not give: outliers, log-odds, and a fit to sparse data."""
    if arguments.command == "robust-pca":
        return partial(tfgd.robust_pca, *data)
    if arguments.max_gap is not None or arguments.columns:
        raise ValueError("--max-gap and --columns take neither sparse data nor --loss logistic")
    return partial(complete_at, times, *data, denoise=arguments.denoise)


def _complete_sparse(data: Labelled, arguments: Namespace, console: Console) -> int:
    if arguments.mask or arguments.mask_var or arguments.missing or arguments.invert_mask:
        raise ValueError(
            f"{arguments.input} is sparse, so its stored entries are the observed ones; "
            "expected no mask and no --missing"
        )
    entries, before = scipy.sparse.coo_array(data.values), None
    require_memory(
        8 * math.prod(entries.shape), "the filled tensor", "call tfgd.complete and use its predict"
    )
    dtype, own = (float, ()) if arguments.loss == "logistic" else (entries.dtype, data.own_suffixes)
    job = Job(
        arguments, console, [replace(data, values=blank(entries.shape, dtype), own_suffixes=own)]
    )
    if arguments.plot:
        before = np.full(entries.shape, np.nan, np.result_type(entries.dtype, float))
        before[entries.coords] = entries.data
    call = partial(_call(arguments, {}, entries), weights=entry_weights(arguments, data))
    return job.run(partial(answer_of, call), before)


def _fitted(
    data: Labelled, gappy: Array, weights: Any, arguments: Namespace, **options: Any
) -> Answer:
    places = enumerate(None if at is None else coordinates_of(at) for at in axis_labels(data))
    sorting = Sorting.of({axis: at for axis, at in places if at is not None})
    options["weights"] = None if weights is None else sorting.sorted(weights[0])
    call = _call(arguments, sorting.times, sorting.sorted(gappy))
    return answer_of(call, sorting.restored, **options)


def _filled(
    variables: Sequence[Labelled],
    gappy: Sequence[Array],
    weights: Any,
    arguments: Namespace,
    **options: Any,
) -> Answer:
    results: list[tfgd.Result] = []
    labels: list[str] = []

    def report(names: Any, result: tfgd.Result) -> None:
        require_finite(result)
        results.append(result)
        labels.append(", ".join(map(str, names)))

    options |= {"denoise": arguments.denoise, "max_gap": arguments.max_gap}
    values, errors = fill_variables(variables, gappy, weights, report, **options)
    is_known = not results or any(result.expected_error is not None for result in results)
    return Answer(results, values, errors if is_known else None, labels=labels * (len(labels) > 1))


def _change(data: Labelled, gappy: Array, values: Array, is_left: Array, denoise: bool) -> Change:
    is_wanted, is_gap = True if data.wanted is None else data.wanted, np.isnan(gappy)
    if data.limits is not None:
        values = np.where(is_gap | denoise, values.clip(*data.limits), values)
    values = np.where(is_left, np.nan, np.where(is_wanted, values, gappy))
    is_empty = np.isnan(values)
    # A gap that stays keeps the mark that its file gave it.
    replaced = (is_gap | denoise) & is_wanted & ~(is_empty & ~data.unmarked)
    return Change(values, replaced, is_gap & ~is_empty)


def _left_empty(data: Labelled, gappy: Array, arguments: Namespace, console: Console) -> Array:
    empty = never_observed(data, ~np.isnan(gappy))
    # In a video, a cell that is never observed is a blemish that the user means to fill.
    is_mapped = data.time_axis == 0 or (data.time_axis is not None and data.coordinates)
    if not arguments.leave_empty and is_mapped and empty.any() and not empty.all():
        console.warn(
            f"{empty.mean():.0%} of the cells are never observed, as land is in a map of the sea, "
            "and are filled from their neighbours; --leave-empty leaves them empty"
        )
    return np.asarray(empty & arguments.leave_empty)


def _shows_fit(arguments: Namespace) -> bool:
    """Whether the rank, the noise or the plan is kept, and so is wanted even with no gap."""
    is_archive = arguments.output.suffix.lower() in ARCHIVE_SUFFIXES
    is_kept = is_archive or arguments.json or arguments.checkpoint or arguments.plot
    return bool(is_kept) and arguments.max_gap is None and not arguments.columns


def run(arguments: Namespace, console: Console) -> int:
    check_destinations(arguments, arguments.mask)
    is_of_signs = arguments.loss == "logistic"
    if is_of_signs and arguments.output.suffix.lower() not in ARRAY_SUFFIXES:
        raise ValueError(
            f"-o is {arguments.output}, but --loss logistic gives log-odds, which cannot stand in "
            "for the signs; expected a .npy, .npz or .mat file"
        )
    variables = read_data(arguments)
    is_fill = arguments.command != "robust-pca" and not is_of_signs
    is_sparse = any(scipy.sparse.issparse(data.values) for data in variables)
    if len(variables) > 1 and (is_sparse or not is_fill):
        raise ValueError("--var names several variables; expected one, for this kind of run")
    if is_sparse:
        return _complete_sparse(variables[0], arguments, console)
    if arguments.columns and variables[0].wanted is None:  # the others only help to predict
        variables.sort(key=lambda data: data.name not in arguments.columns)
        variables = [replace(d, wanted=np.array(d.name in arguments.columns)) for d in variables]
    weights, gappy = [entry_weights(arguments, data) for data in variables], []
    for data, own in zip(variables, weights, strict=True):
        observed = find_observed(arguments, data) & (own != 0)
        gappy.append(
            np.where(observed, data.values.astype(number_dtype(data.values.dtype)), np.nan)
        )
    written = [data for data in variables if data.wanted is None or data.wanted.any()]
    if is_of_signs:
        written = [replace(written[0], values=gappy[0], own_suffixes=(), alpha=None)]
    job = Job(arguments, console, written)
    for flag in ["--leave-empty"] * arguments.leave_empty + ["--max-gap"] * (
        arguments.max_gap is not None
    ):
        if not job.output.holds_gaps:
            raise ValueError(f"{flag} was given, but {arguments.output} cannot hold gaps")
    if is_fill and not arguments.denoise and not any(np.isnan(each).any() for each in gappy):
        is_fill = not (len(variables) == 1 and _shows_fit(arguments))
        console.warn(
            f"no entry of {arguments.input} is missing; "
            "mark the gaps with --mask or --missing, or run tfgd denoise"
        )
    left = [_left_empty(*pair, arguments, console) for pair in zip(written, gappy, strict=False)]

    def solve(**options: Any) -> Answer:
        given = None if weights[0] is None else weights
        if is_fill:
            answer = _filled(variables, gappy, given, arguments, **options)
        else:
            answer = _fitted(variables[0], gappy[0], given, arguments, **options)
        each = zip(written, gappy, answer.values, left, strict=False)
        return replace(answer, changes=[_change(*own, arguments.denoise) for own in each])

    return job.run(solve, gappy[0])
