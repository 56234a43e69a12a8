"""A table of numbers, as the measurements or weights of `tfgd recover`."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from tfgd._checks import Array
from tfgd.io.limits import require_room
from tfgd.io.tables.cells import BARE, is_number, stated_mark, usual_mark
from tfgd.io.tables.sheet import Record, Sheet
from tfgd.io.tables.table import Column, Table

_MEMORY_PER_BYTE = 40


def _counts_rows(values: Array) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _chosen(path: Path, table: Table, name: str | None, flag: str, kept: Array) -> list[Column]:
    columns = [column for column in table.columns if column.is_numeric]
    labels = [column.heading or str(j) for j, column in enumerate(columns, 1)]
    if name is not None and name not in labels:
        raise ValueError(f"{flag} is {name!r}, but its columns are {', '.join(labels)}")
    if name is not None or "y" in labels:
        return [columns[labels.index(name or "y")]]
    if not columns:
        raise ValueError("it has no column of numbers")
    if len(columns) > 1 and _counts_rows(columns[0].values[kept]):
        columns, labels = columns[1:], labels[1:]
    if len(columns) > 1 and len(table.rows) > 1 and columns[-1].heading:
        warnings.warn(
            f"each column of {path} is taken as a problem: {', '.join(labels)}; {flag} picks one",
            stacklevel=2,
        )
    return columns


def _without_remarks(sheet: Sheet) -> Sheet:
    """Words after a line's numbers, as in `2.5 # repeated`."""
    records = [r for r in sheet.records if not r.is_comment]
    width = 1 + max((r.numbers[-1] for r in records if r.numbers), default=0)

    def trimmed(record: Record) -> Record:
        if record.numbers:
            return replace(record, raw=record.raw[:width]) if record.raw[width:] else record
        first, *words = re.split(r"[\s;|]+", record.cells[0])
        has_remark = width == 1 and is_number(first) and not any(map(is_number, words))
        return replace(record, raw=[first]) if has_remark else record

    return replace(sheet, records=list(map(trimmed, sheet.records)))


def read_table(
    path: Path, name: str | None, flag: str, decimal: str | None, count: int | None = None
) -> Array:
    """The numbers as `(rows, columns)`, without titles, labels or a column of row numbers.

    Only a cell that says NaN is a gap. If the numbers are fewer than `count`, an empty line
    or cell among them is taken to be the cause.
    """
    require_room(path, _MEMORY_PER_BYTE * path.stat().st_size)
    lines = path.read_text("latin-1").splitlines()
    if name is None and decimal != "comma" and lines and all(map(BARE.fullmatch, lines)):
        return np.array(lines, float)[:, None]  # a long y mostly has no layout to find
    table = Table(sheet := _without_remarks(Sheet.read(path, decimal)), decimal)
    kept = np.array([not row.is_blank for row in table.rows])
    kept[0] &= not {*table.rows[0].cells} <= {"-", ""}  # under the heading, it means no unit
    columns = _chosen(path, table, name, flag, kept)
    texts = [text for column in columns for text in column.texts]
    if len(table.columns) == 1 and not stated_mark(texts, decimal):
        usual_mark(texts, "\n")  # with no delimiter to go by, it asks
    values = np.stack([column.values for column in columns], axis=1)
    is_nan = np.isin(np.char.lower(texts), ("nan", "-nan", "+nan")).reshape(len(columns), -1).T
    for bad in np.flatnonzero(kept & (np.isnan(values) & ~is_nan).any(axis=1))[:1]:
        row = table.rows[bad]
        raise ValueError(
            f"line {row.line} is {sheet.delimiter.join(row.raw).strip()[:40]!r}; "
            f"expected {len(columns)} finite number(s), as on the other lines, or NaN for a gap"
        )
    if count is not None and max(kept.sum(), len(columns)) < count:
        first, last = table.rows[0], table.rows[-1]
        if first is last and "" in first.cells[1:-1]:
            place = first.cells.index("", 1) + 1
            raise ValueError(f"cell {place} of line {first.line} is empty; expected a number")
        blanks = [
            r.line for r in sheet.records if r.is_blank and first.line - 1 <= r.line < last.line
        ]
        for line in sorted(blanks, key=lambda line: line < first.line)[:1]:
            raise ValueError(f"line {line} is empty; expected a number for each measurement")
    return np.asarray(values[kept])
