"""Listing and checking the tags of a MATLAB 5 to 7 file, and the headers of version 4.

SciPy lists a truncated file without complaint, cannot list one that holds a MATLAB object,
crashes on a tag of an unknown type, and follows a negative size backwards without end.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tfgd.io.limits import require_stored

_HEADER_BYTES, _PIECE_BYTES, _LONGEST_FIELD = 128, 1 << 16, 4096
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX_TYPE, _COMPRESSED_TYPE = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_CLASSES = dict(enumerate(["sparse", "double", "single", *_INTEGERS], 5))
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_OLD_HEADER_BYTES, _OLD_LARGEST_TYPE, _OLD_SPARSE = 20, 5000, 2
_OLD_ITEM_BYTES = dict(enumerate([8, 4, 4, 2, 2, 1]))


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str  # MATLAB's class
    is_sparse: bool
    start: int
    end: int


class _Element:
    """Reads one of the file's elements forwards, in bounded memory."""

    def __init__(self, stream: BinaryIO, byte_order: str, start: int, size: int) -> None:
        require_stored(start + 8, size)
        stream.seek(start)
        self.kind, length = struct.unpack(byte_order + "2I", stream.read(8))
        self._stream, self._order, self._start = stream, byte_order, start
        self.end, self._padding = start + 8 + length, 0
        require_stored(self.end, size)
        self._inflater = zlib.decompressobj() if self.kind == _COMPRESSED_TYPE else None
        if self._inflater is not None:
            self.kind, length = self.numbers("I", self._read(8))
        self.is_matrix = self.kind == _MATRIX_TYPE and length > 0

    def _damaged(self) -> ValueError:
        return ValueError(f"it is truncated or damaged in the variable at byte {self._start:,}")

    def _read(self, count: int) -> bytes:
        found = b""
        while (wanted := count - len(found)) > 0:
            left = self.end - self._stream.tell()
            if self._inflater is None:
                source = more = self._stream.read(min(wanted, left))
            else:
                source = self._inflater.unconsumed_tail or self._stream.read(
                    min(_PIECE_BYTES, left)
                )
                more = self._inflater.decompress(source, wanted)
            if not more and (not source or (self._inflater is not None and self._inflater.eof)):
                raise self._damaged()
            found += more
        return found

    def numbers(self, code: str, raw: bytes) -> tuple[int, ...]:
        if len(raw) % 4 or len(raw) < 8:
            raise self._damaged()
        return struct.unpack(f"{self._order}{len(raw) // 4}{code}", raw)

    def field(self, *, skip: bool = False) -> bytes:
        tag = self._read(self._padding + 8)[-8:]
        kind, length = self.numbers("I", tag)
        if kind & 0xFFFF not in _PLAIN_TYPES or kind >> 16 > 4:
            raise self._damaged()
        self._padding = 0 if kind >> 16 else -length % 8
        if kind >> 16:  # up to four bytes are kept in the tag itself
            return tag[4 : 4 + (kind >> 16)]
        if skip:
            for done in range(0, length, _PIECE_BYTES):
                self._read(min(_PIECE_BYTES, length - done))
            return b""
        if length > _LONGEST_FIELD:
            raise self._damaged()
        return self._read(length)


def _byte_order(stream: BinaryIO) -> str | None:
    return _BYTE_ORDERS.get(stream.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :])


def is_tagged(path: Path) -> bool:
    """Version 4 has neither a header nor tags."""
    with path.open("rb") as stream:
        return 0 not in stream.read(4) and stream.seek(0) == 0 and _byte_order(stream) is not None


def require_sound_version_4(path: Path) -> None:
    """Each variable must end inside the file. Sizes are read unsigned, so negative ones do not."""
    size, position = path.stat().st_size, 0
    with path.open("rb") as stream:
        order = "<" if int.from_bytes(stream.read(4), "little") <= _OLD_LARGEST_TYPE else ">"
        while position < size:
            require_stored(position + _OLD_HEADER_BYTES, size)
            stream.seek(position)
            header = struct.unpack(order + "5I", stream.read(_OLD_HEADER_BYTES))
            kind, rows, columns, imaginary, name_bytes = header
            item_bytes = _OLD_ITEM_BYTES.get(kind // 10 % 10)
            if kind > _OLD_LARGEST_TYPE or item_bytes is None:
                raise ValueError(f"it is damaged at byte {position:,}, or is not a MATLAB file")
            parts = 2 if imaginary == 1 and kind % 10 != _OLD_SPARSE else 1
            position += _OLD_HEADER_BYTES + name_bytes + rows * columns * parts * item_bytes
            require_stored(position, size)


def numeric_entries(path: Path) -> Iterator[Entry]:
    size, position = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as stream:
        byte_order = _byte_order(stream) or "<"
        while position < size:
            element = _Element(stream, byte_order, position, size)
            start, position = position, element.end
            flags = element.numbers("I", element.field())[0] if element.is_matrix else 0
            if kind := _CLASSES.get(flags & 0xFF):
                shape, name = element.numbers("I", element.field()), element.field()
                own_kind = "logical" if flags & _LOGICAL_FLAG else kind
                yield Entry(
                    name.decode("latin-1"), shape, own_kind, kind == "sparse", start, position
                )


def file_of(path: Path, entry: Entry) -> bytes:
    """A file that holds this variable alone, once its tags are known to be sound."""
    with path.open("rb") as stream:
        element = _Element(stream, _byte_order(stream) or "<", entry.start, entry.end)
        flags = element.numbers("I", element.field())[0]
        # Shape, name and values; then a sparse matrix's indices, and imaginary parts.
        for _ in range(3 + 2 * entry.is_sparse + bool(flags & _COMPLEX_FLAG)):
            element.field(skip=True)
        stream.seek(0)
        header = stream.read(_HEADER_BYTES)
        stream.seek(entry.start)
        return header + stream.read(entry.end - entry.start)
