"""A delimited file as records of raw cells. The csv module would forget how each was quoted."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Self

from tfgd._cached import cached_property
from tfgd.io.encoding import decoded
from tfgd.io.limits import require_room
from tfgd.io.tables.cells import is_gap, is_number, plain

_DELIMITERS = "\t;|, "
_DECLARED = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)
_SAMPLED_RECORDS, _MEMORY_PER_BYTE = 1000, 120


@dataclass
class Record:
    line: int
    raw: list[str]
    ending: str

    @cached_property
    def cells(self) -> list[str]:
        return [plain(cell.strip("\x1a")) for cell in self.raw]

    @property
    def is_blank(self) -> bool:
        return not any(self.cells)

    @property
    def is_comment(self) -> bool:
        return self.raw[0][:1] in ("#", "%") and not any(map(is_number, self.cells[1:]))


def _records(text: str, delimiter: str) -> Iterator[Record]:
    rest = rf"[^{re.escape(delimiter)}\r\n]*+"
    # A padded cell keeps its padding, so that aligned columns part at their last space.
    pattern = re.compile(rf'( *+(?:"(?:[^"]++|"")*+")?{rest})(\r*\n|\r|.|$)', re.DOTALL)
    raw: list[str] = []
    line, position = 1, 0
    while position < len(text) or raw:
        found = pattern.match(text, position)
        assert found is not None
        raw.append(found[1])
        position = found.end()
        if found[2] != delimiter:
            yield Record(line, raw, found[2])
            line, raw = line + 1 + sum(cell.count("\n") for cell in raw), []


def _fit(text: str, delimiter: str) -> tuple[bool, int]:
    """Whether most records have one width above 1, and how many of their cells are numbers."""
    sample = islice(_records(text, delimiter), _SAMPLED_RECORDS)
    rows = [record.cells for record in sample if not (record.is_blank or record.is_comment)]
    widths = Counter(map(len, rows))
    numbers = sum(is_number(cell) for row in rows for cell in row)
    return 2 * widths[1] < len(rows) and numbers > 0, numbers


def _delimiter(text: str, suffix: str, decimal: str | None) -> str:
    if declared := _DECLARED.match(text):
        return declared[1]
    for delimiter in _DELIMITERS:
        if delimiter == "," and _is_one_column(text, decimal):
            return ";"
        if _fit(text, delimiter)[0]:
            return delimiter
    return "\t" if suffix == ".tsv" else ","


def _is_one_column(text: str, decimal: str | None) -> bool:
    """Of numbers with decimal commas, which looks like two of whole numbers."""
    lines = [line.strip() for line in text.splitlines()[:_SAMPLED_RECORDS] if line.strip()]
    if len(lines) < 2 or not any("," in line for line in lines[1:]):
        return False
    if not all(re.fullmatch(r"-?\d+(,\d+)?", line) or is_gap(line) for line in lines[1:]):
        return False
    if decimal is None and "," in lines[0] and is_number(lines[0]):
        raise ValueError(
            f"the comma in {lines[0][:40]!r} may or may not be a decimal mark; "
            "say which with --decimal comma or --decimal point"
        )
    return decimal == "comma" or (decimal is None and "," not in lines[0])


@dataclass(frozen=True)
class Sheet:
    records: list[Record]
    delimiter: str
    encoding: str
    mark: str  # of the byte order, or empty
    suffix: str

    @classmethod
    def read(cls, path: Path, decimal: str | None) -> Self:
        require_room(path, _MEMORY_PER_BYTE * path.stat().st_size)
        text, encoding = decoded(path.read_bytes())
        mark, suffix = "\ufeff" * text.startswith("\ufeff"), path.suffix.lower()
        delimiter = _delimiter(text := text.removeprefix(mark), suffix, decimal)
        return cls(list(_records(text, delimiter)), delimiter, encoding, mark, suffix)

    def write(self, path: Path, records: Iterable[Record]) -> None:
        """With the input's delimiter, unless another suffix asks for its own."""
        suffix, delimiter = path.suffix.lower(), self.delimiter
        if suffix != self.suffix:
            delimiter = {".tsv": "\t", ".csv": ","}.get(suffix, delimiter)

        def cell(raw: str) -> str:
            # Were a reader to cut it, its second half could start a formula.
            is_bare = not raw.lstrip().startswith('"')
            if delimiter != self.delimiter and is_bare and re.search("[,;\t]", raw):
                return '"' + raw.replace('"', '""') + '"'
            return raw

        lines = [delimiter.join(map(cell, record.raw)) + record.ending for record in records]
        if delimiter != self.delimiter and _DECLARED.match(
            self.delimiter.join(self.records[0].raw) + "\n"
        ):
            del lines[0]
        path.write_bytes((self.mark + "".join(lines)).encode(self.encoding, "surrogateescape"))
