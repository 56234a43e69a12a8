"""Reading a stored matrix in blocks, from memory or from a mapped file."""

import contextlib
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Array, is_native, native

# Between blocks Python sees Ctrl-C, and the next block of a file is read ahead.
_BLOCK_BYTES = 1 << 27
_CONVERTED_BLOCK_BYTES = 1 << 23


def file_mapping(array: Array) -> mmap.mmap | None:
    owner: Any = array
    while owner is not None and not isinstance(owner, mmap.mmap):
        owner = owner.obj if isinstance(owner, memoryview) else getattr(owner, "base", None)
    return owner


def _read_ahead(mapping: mmap.mmap, block: Array) -> None:
    if not (block.size and block.flags.c_contiguous and hasattr(mmap, "MADV_WILLNEED")):
        return
    start = block.ctypes.data - np.frombuffer(mapping, np.uint8, 1).ctypes.data
    slack = start % mmap.PAGESIZE
    with contextlib.suppress(OSError):  # only a hint
        mapping.madvise(mmap.MADV_WILLNEED, start - slack, block.nbytes + slack)


def row_blocks(source: Array, dtype: np.dtype[Any], rows: range) -> Iterator[tuple[int, Array]]:
    """(first row, 2-D block that a kernel can read). Only one block is ever converted."""
    limit = _BLOCK_BYTES if is_native(source, dtype) else _CONVERTED_BLOCK_BYTES
    height = max(1, limit // (source[0].size * dtype.itemsize))
    mapping = file_mapping(source)
    for start in range(rows.start, rows.stop, height):
        stop = min(start + height, rows.stop)
        if mapping is not None:
            _read_ahead(mapping, source[stop : stop + height])
        yield start, native(source[start:stop], dtype).reshape(stop - start, -1)
