"""Drawing large Gaussian matrices."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _core
from .._checks import Array, Shape
from ..host.memory import require_memory
from ..host.threads import parallel_map
from .rows import real_view

_ENTRIES_PER_STREAM = 1 << 21
_ENTRIES_PER_BLOCK = 1 << 19


def gaussian_rows(m: int, length: int, dtype: np.dtype[Any], rng: np.random.Generator) -> Array:
    """(m, length) from N(0, 1/m). The thread count does not change the draw."""
    require_memory(
        m * length * dtype.itemsize,
        f"a dense operator of {m:,} rows",
        "use symmetric=True or float32, or a RandomTransformOperator, which stores no matrix",
    )
    rows = _core.aligned_empty((m, length), dtype)
    flat, root = real_view(rows.reshape(-1)), int(rng.integers(2**63))

    def fill(start: int) -> None:
        block = flat[start : start + _ENTRIES_PER_STREAM]
        np.random.default_rng([root, start]).standard_normal(dtype=flat.dtype, out=block)
        block *= 1 / math.sqrt(m * (flat.size // rows.size))

    parallel_map(fill, range(0, flat.size, _ENTRIES_PER_STREAM), _ENTRIES_PER_STREAM)
    return rows


def correlate_rows(rows: Array, shape: Shape, correlation: float) -> None:
    """In place, from independent entries to AR(1) along each axis, with the same variance.

    x[0] = z[0], and x[k] = correlation x[k - 1] + sqrt(1 - correlation^2) z[k].
    """
    count, fresh = max(1, _ENTRIES_PER_BLOCK // rows.shape[1]), math.sqrt(1 - correlation**2)

    def correlate(start: int) -> None:
        # With the rows' index last, even the shortest axis is filtered in long runs.
        block = rows[start : start + count].T.copy()
        for axis in range(len(shape)):
            planes = np.moveaxis(real_view(block).reshape(*shape, -1), axis, 0)
            for before, plane in pairwise(planes):
                plane *= fresh
                plane += correlation * before
        rows[start : start + count] = block.T

    parallel_map(correlate, range(0, len(rows), count), count * rows.shape[1])
