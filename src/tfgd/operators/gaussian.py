"""Drawing large Gaussian matrices."""

import math
from typing import Any

import numpy as np

from .. import _core
from .._checks import Array
from ..host.memory import require_memory
from ..host.threads import parallel_map
from .rows import real_view

_ENTRIES_PER_STREAM = 1 << 21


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
