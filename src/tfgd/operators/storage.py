"""The file of a prepared operator: MAGIC, a JSON header padded to 4096 bytes, then the rows."""

import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..host.atomic import StrPath, atomic_path
from .layout import RowLayout

MAGIC = b"\x93TFGD-OPERATOR\n"
FORMAT_VERSION = 2
_DTYPES = [order + kind for order in "<>" for kind in ("f4", "f8", "c8", "c16")]
_HEADER_BYTES = 4096


def write_rows(
    path: StrPath, blocks: Iterable[Array], m: int, layout: RowLayout, dtype: np.dtype[Any]
) -> None:
    header = {
        "format_version": 1 if len(layout.shape) == 3 and dtype.kind == "f" else FORMAT_VERSION,
        "m": m,
        "shape": layout.shape,
        "order": layout.order,
        "symmetric": layout.symmetric,
        "dtype": dtype.str,
    }
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        file.write((MAGIC + json.dumps(header).encode()).ljust(_HEADER_BYTES))
        for block in blocks:
            file.write(block.data)


def map_rows(path: StrPath) -> tuple[Array, RowLayout]:
    with open(path, "rb") as file:
        start = file.read(_HEADER_BYTES)
    if not start.startswith(MAGIC):
        raise ValueError(f"{path} is not an operator; expected a file from DenseOperator.save")
    try:
        header = json.loads(start.removeprefix(MAGIC))
        _checks.integer("its format version", header["format_version"], 1, FORMAT_VERSION)
        layout = RowLayout(
            _checks.tensor_shape(header["shape"]),
            _checks.choice("order", header["order"], ("C", "F")),
            _checks.flag("symmetric", header["symmetric"]),
        )
        if layout.symmetric:
            _checks.require_square("symmetric", layout.shape)
        m = _checks.integer("m", header["m"], 1)
        dtype = np.dtype(_checks.choice("dtype", header["dtype"], _DTYPES))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or from a newer tfgd: {error}") from error
    expected = _HEADER_BYTES + m * layout.length * dtype.itemsize
    if (found := os.path.getsize(path)) != expected:
        raise ValueError(
            f"{path} is truncated or damaged: it has {found:,} bytes; expected {expected:,}"
        )
    return np.memmap(path, dtype, "r", _HEADER_BYTES, (m, layout.length)), layout
