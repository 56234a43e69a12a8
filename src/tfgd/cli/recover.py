"""`tfgd recover`."""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import tfgd
from tfgd._checks import from_parts
from tfgd.api.recovery import real_equations
from tfgd.cli.console import Console
from tfgd.cli.instruments import Measured, read_instrument, require_shape
from tfgd.cli.solving import Job, answer_of, blank, check_destinations, dense
from tfgd.cli.weights import measurement_weights
from tfgd.io.labelled import Labelled
from tfgd.io.reading import (
    ARRAY_SUFFIXES,
    NAMED_SUFFIXES,
    read_array,
    reading,
    require_suffix,
)
from tfgd.io.tables.measurements import read_table
from tfgd.io.tables.tensor import TEXT_SUFFIXES
from tfgd.io.variable import UNNAMED
from tfgd.operators.storage import MAGIC


def _is_saved_operator(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        return stream.read(len(MAGIC)) == MAGIC or path.suffix.lower() == ".tfgd"


def _drops_last_axis(arguments: Namespace) -> bool:
    """If its length is 1. These formats are also column-major."""
    return arguments.input.suffix.lower() in (".mat", ".cfl")


def _read_matrix(arguments: Namespace) -> tuple[str, Any]:
    def fits(name: str, shape: tuple[int, ...]) -> bool:
        if len(shape) != 2:
            return len(shape) == 4
        if arguments.shape:
            return shape[1] == math.prod(arguments.shape)
        return min(shape) > 1 and name not in ("y", arguments.y_var)

    require_suffix(arguments.input, "A_FILE", (*ARRAY_SUFFIXES, ".tfgd"))
    name, A = read_array(
        arguments.input,
        arguments.a_var,
        flag="--a-var",
        role="an operator of shape (m, n1, n2, n3), or (m, n1*n2*n3) for the --shape",
        fits=[
            fits,
            lambda _, shape: len(shape) > 4 or (len(shape) == 3 and _drops_last_axis(arguments)),
        ],
        usual_name="A",
        mapped=True,
    )
    return name, A[..., None] if A.ndim == 3 and _drops_last_axis(arguments) else A


def _layout(A: Any, arguments: Namespace) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The tensor's shape, and the keywords that tell the library how `A` flattens it."""
    where = f"the operator in {arguments.input} has shape {A.shape}"
    if A.ndim >= 4 or A.shape[1:] == arguments.shape:
        return A.shape[1:], {}
    if A.ndim != 2:
        raise ValueError(f"{where}; expected (m, n1, n2, n3), or (m, n1*n2*n3) with --shape")
    if arguments.shape is None:
        raise ValueError(f"{where}; give the tensor's shape with --shape N1,N2,N3")
    if (size := math.prod(arguments.shape)) != A.shape[1]:
        raise ValueError(f"{where}; expected {size} columns, the product of --shape")
    order = arguments.order or ("F" if _drops_last_axis(arguments) else "C")
    return arguments.shape, {"shape": arguments.shape, "order": order}


def _read_measurements(arguments: Namespace, operator_name: str, m: int) -> NDArray[Any]:
    """`y` as `(m,)`, or as `(m, k)` for several problems."""
    if arguments.y_file is None and operator_name == UNNAMED:
        raise ValueError(f"{arguments.input} holds only the operator; give y's file after it")
    path = arguments.y_file or arguments.input
    if require_suffix(path, "Y_FILE", ARRAY_SUFFIXES + TEXT_SUFFIXES) in TEXT_SUFFIXES:
        with reading(path):
            y = read_table(path, arguments.y_var, "--y-var", arguments.decimal, m)
    else:
        taken = operator_name if path == arguments.input else None
        _, y = read_array(
            path,
            arguments.y_var,
            flag="--y-var",
            role=f"{m} measurements, one for each row of the operator",
            fits=[lambda name, shape: name != taken and len(shape) <= 2 and m in shape],
            usual_name="y",
        )
    if y.shape in ((m,), (m, 1), (1, m)):
        return np.ravel(dense(y))
    if y.ndim != 2 or y.shape[0] != m:
        raise ValueError(
            f"y in {path} has shape {y.shape}; expected {m} values, one for each row of the "
            f"operator, or ({m}, k) for k problems"
        )
    return np.asarray(dense(y))


def _back_projection(A: Any, y: NDArray[Any], layout: dict[str, Any]) -> NDArray[Any]:
    """The multiple of M*(y) that best fits y, or its first column."""
    operator, y, *_ = real_equations(
        A,
        y,
        layout.get("shape"),
        layout.get("order", "C"),
        layout.get("real", False),
        layout.get("weights"),
    )
    first = y.reshape(len(y), -1)[:, 0]
    tensor = operator.adjoint(first)
    image = operator.forward(tensor).astype(np.float64)
    tensor = tensor * (image @ first / (image @ image or 1))
    return from_parts(tensor) if operator.has_parts else np.asarray(tensor)


def _read_rows(arguments: Namespace) -> Measured:
    """If the operator is a matrix, or a saved one."""
    A: Any
    if _is_saved_operator(arguments.input):
        A = tfgd.load_operator(arguments.input)
        name, m, shape, layout = UNNAMED, A.m, A.shape, dict[str, Any]()
    else:
        name, A = _read_matrix(arguments)
        shape, layout = _layout(A, arguments)
        m = A.shape[0]
    require_shape(arguments, shape)
    y = _read_measurements(arguments, name, m)
    return Measured(A, y, measurement_weights(arguments, m), shape, layout)


def run(arguments: Namespace, console: Console) -> int:
    check_destinations(arguments, arguments.y_file, arguments.coils)
    A, y, weights, shape, layout, picture = read_instrument(arguments) or _read_rows(arguments)
    layout = layout | ({"real": True} if arguments.real else {})
    if weights is not None:
        layout["weights"] = weights
    if y.ndim == 2 and arguments.output.suffix.lower() not in NAMED_SUFFIXES:
        raise ValueError(
            f"-o is {arguments.output}, but an image holds one tensor and y has {y.shape[1]} "
            "columns; use .npy, .npz or .mat"
        )
    is_complex = not arguments.real and "c" in (y.dtype.kind, A.dtype.kind)
    source = picture or Labelled(blank((*shape, *y.shape[1:]), complex if is_complex else float))
    job = Job(arguments, console, [source])
    before = _back_projection(A, y, layout).reshape(shape) if arguments.plot else None
    call = partial(tfgd.recover, A, y, **layout)
    return job.run(partial(answer_of, call, lambda tensor: tensor.reshape(shape)), before)
