"""Checking the tags of a MATLAB 5 to 7 file.

SciPy lists a truncated file without complaint, and crashes on a tag of an unknown type.
"""

import struct
from pathlib import Path
from typing import BinaryIO

from tfgd.io.limits import require_stored

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX_TYPE = 14
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _NUMERIC_CLASSES = 5, range(5, 16)
_COMPLEX_FLAG = 0x800


def _read_pair(stream: BinaryIO, byte_order: str, position: int, end: int) -> tuple[int, int]:
    require_stored(position + 8, end)
    stream.seek(position)
    first, second = struct.unpack(byte_order + "2I", stream.read(8))
    return first, second


def _check_matrix(stream: BinaryIO, byte_order: str, position: int, end: int) -> None:
    flags, _ = _read_pair(stream, byte_order, position + 8, end)
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    # Flags, shape, name and values; then a sparse matrix's indices, and imaginary parts.
    for _ in range(4 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)):
        kind, length = _read_pair(stream, byte_order, position, end)
        if kind & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError(f"it is damaged at byte {position:,}")
        length = 0 if kind >> 16 else length  # up to four bytes are kept in the tag itself
        require_stored(position + 8 + length, end)
        position += 8 + length + -length % 8


def require_sound_tags(path: Path) -> None:
    size, position = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as stream:
        byte_order = _BYTE_ORDERS.get(stream.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :])
        while byte_order and position < size:  # version 4 has neither a header nor tags
            kind, length = _read_pair(stream, byte_order, position, size)
            start, position = position + 8, position + 8 + length
            require_stored(position, size)
            if kind == _MATRIX_TYPE and length:
                _check_matrix(stream, byte_order, start, position)
