"""Reading columns of numbers as a spreadsheet saves them."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tfgd.io.encoding import decoded
from tfgd.io.limits import require_room

# A space that groups digits is a no-break one; a plain space parts two numbers.
_GROUPING_SPACE = re.compile(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_PARTING_SPACE = re.compile(r"(?<![,\s])\s+")
_SKIPPED_LINE = re.compile(r'[\s,;|"]*$|\s*%|\s*#(?![A-Z/0]+[!?]|N/A)')
_FAILED_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE)
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for decimal, groups in ((".", ",'"), (",", ".'"))
}
_UNLIKE_AN_INTEGER = re.compile(r",(0\d|\d{7})")
_UNCUT = re.compile(r'\d[,;|]( ?"?[^\W\d]|$)|[^\W\d]"?[,;|] ?[-+]?\d')  # a number and a word
_SAMPLE_LINES = 1000
_MEMORY_PER_BYTE = 40


class _Dialect(NamedTuple):
    delimiter: str
    decimal: str

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return _PARTING_SPACE.split(line.strip())
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        if not _NUMBERS[self.decimal].fullmatch(cell):
            return None
        return float(re.sub(rf"[^-+\deE{self.decimal}]", "", cell).replace(",", "."))

    def fit(self, lines: list[str]) -> tuple[int, int]:
        """How many lines are all numbers, and how many hold one, less cells that look uncut."""
        pattern = _NUMBERS[self.decimal]
        try:
            cells = [list(filter(None, self.split(line))) for line in lines]
        except csv.Error:
            return 0, 0
        rows = [[bool(pattern.fullmatch(cell)) for cell in row] for row in cells]
        uncut = sum(bool(_UNCUT.search(cell)) for row in cells for cell in row)
        return sum(map(all, rows)), max(0, sum(map(any, rows)) - uncut)


def _counts_rows(column: list[float | None]) -> bool:
    return len(column) > 2 and any(column == list(range(n, n + len(column))) for n in (0, 1))


def _choose_dialect(lines: list[str], decimal: str | None) -> _Dialect:
    """The reading that makes most of the lines numbers; of equals, the one with fewest cuts."""
    marks = {"point": ".", "comma": ",", None: ".,"}[decimal]
    dialects = [_Dialect(delimiter, mark) for delimiter in ";\t| ," for mark in marks]
    fits = {dialect: dialect.fit(lines) for dialect in dialects}
    best = max(dialects, key=fits.__getitem__)
    if decimal or best.delimiter == ",":
        return best
    with_commas = [line for line in lines if "," in line and best.fit([line])[1]]
    if not with_commas:
        return best
    as_columns = _Dialect(",", ".")
    if best.decimal == ".":
        ambiguous = fits[best._replace(decimal=",")] == fits[best]
    else:
        first_cells = [as_columns.number(as_columns.split(line)[0]) for line in with_commas]
        ambiguous = (
            fits[as_columns][0] >= fits[best][0] == len(with_commas)
            and not any(map(_UNLIKE_AN_INTEGER.search, with_commas))
            and (_counts_rows(first_cells) or ("," in lines[0] and lines[0] != with_commas[0]))
        )
    if ambiguous:
        raise ValueError(
            f"the comma in {with_commas[0].strip()[:40]!r} may or may not be a decimal mark; "
            "say which with --decimal comma or --decimal point"
        )
    return best


def _read_columns(lines: dict[int, str], dialect: _Dialect) -> list[tuple[str, list[float | None]]]:
    """Each column of numbers with its heading, which may be empty."""
    rows = [dialect.split(line) for line in lines.values()]
    width = max(map(len, rows))
    if width * len(rows) > 10 * sum(map(len, rows)):
        raise ValueError("its lines have very different numbers of cells; expected a table")
    rows = [row + [""] * (width - len(row)) for row in rows]
    columns = [[dialect.number(row[j]) for row in rows] for j in range(width)]
    counts = [len(rows) - column.count(None) for column in columns]
    if not any(counts):
        raise ValueError("it holds no numbers")
    numeric = [j for j in range(width) if 2 * counts[j] > max(counts)]
    start = next(
        (i for i in range(len(rows)) if all(columns[j][i] is not None for j in numeric)), 0
    )
    if start > 1 and any(columns[j][start - 1] is not None for j in numeric):
        start -= 1  # numbers below a heading are a row with a gap, not a second heading
    for i, (number, row) in enumerate(zip(lines, rows, strict=True)):
        for j, cell in enumerate(row):
            if j in numeric:
                bad = columns[j][i] is None and (i >= start or _FAILED_VALUE.fullmatch(cell))
            else:  # a stray number means that the line was cut in the wrong places
                bad = i >= start and columns[j][i] is not None
            if bad:
                raise ValueError(
                    f"line {number} is {lines[number].strip()[:40]!r}; "
                    f"expected {len(numeric)} finite number(s), as on the other lines"
                )
    return [(rows[start - 1][j] if start else "", columns[j][start:]) for j in numeric]


def _choose_columns(
    path: Path, columns: list[tuple[str, list[float | None]]], name: str | None, flag: str
) -> list[list[float | None]]:
    labels = [heading or str(j) for j, (heading, _) in enumerate(columns, 1)]
    if name is None and "y" in labels:
        name = "y"
    if name is not None:
        if name not in labels:
            raise ValueError(f"{flag} is {name!r}, but its columns are {', '.join(labels)}")
        return [columns[labels.index(name)][1]]
    if len(columns) > 1 and _counts_rows(columns[0][1]):
        columns, labels = columns[1:], labels[1:]
    if len(columns) > 1 and len(columns[0][1]) > 1 and columns[-1][0]:
        warnings.warn(
            f"each column of {path} is taken as a problem: {', '.join(labels)}; {flag} picks one",
            stacklevel=2,
        )
    return [values for _, values in columns]


def _require_no_blank(lines: list[str], last: int, rows: int, dialect: _Dialect) -> None:
    if rows == 1 and "" in (cells := dialect.split(lines[last - 1]))[1:-1]:
        raise ValueError(
            f"cell {cells.index('', 1) + 1} of line {last} is empty; expected a number"
        )
    blanks = [n for n, line in enumerate(lines, 1) if not line.strip(' \t,;|"')]
    first = [n for n, line in enumerate(lines, 1) if not _SKIPPED_LINE.match(line)][-rows]
    if likeliest := [n for n in blanks if first < n < last] or [
        n for n in blanks if n == first - 1
    ]:
        raise ValueError(f"line {likeliest[0]} is empty; expected a number for each measurement")


def read_table(
    path: Path, name: str | None, flag: str, decimal: str | None, count: int | None = None
) -> NDArray[np.float64]:
    """The numbers as `(rows, columns)`, without titles, labels or a column of row numbers.

    If they are fewer than `count`, an empty line or cell among them is taken to be the cause.
    """
    require_room(path, _MEMORY_PER_BYTE * path.stat().st_size)
    text = _GROUPING_SPACE.sub("", decoded(path.read_bytes())[0])
    text = unicodedata.normalize("NFKC", text).translate(_SPELLINGS)
    lines = {
        n: line for n, line in enumerate(text.splitlines(), 1) if not _SKIPPED_LINE.match(line)
    }
    if not lines:
        raise ValueError("it holds no numbers")
    dialect = _choose_dialect(list(lines.values())[:_SAMPLE_LINES], decimal)
    columns = _choose_columns(path, _read_columns(lines, dialect), name, flag)
    if count is not None and max(len(columns), len(columns[0])) < count:
        _require_no_blank(text.splitlines(), max(lines), len(columns[0]), dialect)
    return np.array(columns, dtype=np.float64).T
