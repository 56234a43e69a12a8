"""Which of a sheet's records are the table, and which of its columns hold numbers."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tfgd._cached import cached_property
from tfgd._checks import Array
from tfgd.host.memory import require_memory
from tfgd.io.tables.cells import (
    is_gap,
    is_number,
    likelier_mark,
    mark_by_size,
    may_be_time,
    number,
    stated_mark,
    times,
    usual_mark,
)
from tfgd.io.tables.sheet import Record, Sheet

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    place: int
    heading: str
    texts: list[str]
    mark: str

    @cached_property
    def values(self) -> Array:
        found = {text: number(text, self.mark) for text in set(self.texts)}
        return np.array([found[text] for text in self.texts], float)

    @cached_property
    def is_gap(self) -> Array:
        return np.array(list(map(is_gap, self.texts)), bool)

    @property
    def is_numeric(self) -> bool:
        if any(re.fullmatch(r"0\d+", text) for text in self.texts):  # a code, such as a postcode
            return False
        return bool(2 * np.isfinite(self.values).sum() > (~self.is_gap).sum())

    @cached_property
    def coordinates(self) -> Array | None:
        """If every cell is a number, or every cell a time."""
        is_whole = np.isfinite(self.values).all()
        if is_whole and not all(re.fullmatch(r"(19|20)\d{6}", text) for text in self.texts):
            return self.values
        dates = None if self.is_gap.any() else times(self.texts)
        return self.values if dates is None and is_whole else dates


def _used_width(record: Record) -> int:
    return max((place + 1 for place, cell in enumerate(record.cells) if cell), default=0)


def _is_numbered_heading(first: Record, rows: list[Record]) -> bool:
    """As in `country,2001,2002,2003`."""
    numbers = [cell for cell in first.cells if is_number(cell)]
    if len(numbers) < 3 or not all(cell.isdecimal() for cell in numbers):
        return False
    below = [[cell for cell in row.cells if is_number(cell)] for row in rows[:3]]

    def counts(cells: list[str]) -> bool:
        return all(map(str.isdecimal, cells)) and len(set(np.diff(list(map(float, cells))))) == 1

    return counts(numbers) and len(set(numbers)) > 1 and not any(map(counts, below))


def _first_row(records: list[Record], width: int) -> int:
    """The first with a number where the rest have them, or an earlier one that is all gaps."""
    tally = Counter(j for r in records for j, cell in enumerate(r.cells) if is_number(cell))
    numeric = [j for j, count in tally.items() if 4 * count >= max(tally.values())]

    def numeric_cells(record: Record) -> list[str]:
        return [record.cells[j] for j in numeric if j < len(record.cells)]

    def is_row(record: Record) -> bool:
        cells = numeric_cells(record)
        numbers, gaps = sum(map(is_number, cells)), sum(map(is_gap, cells))
        return 2 * len(record.cells) > width and numbers > len(cells) - numbers - gaps

    start = next((place for place, record in enumerate(records) if is_row(record)), None)
    if start is None:
        raise ValueError("it holds no numbers")
    if _is_numbered_heading(records[start], records[start + 1 :]):
        return start + 1
    # Under the heading, a labelled record with a number or with gaps alone is a row too.
    for place in reversed(range(start)):
        record, cells = records[place], numeric_cells(records[place])
        if len(record.cells) < width:
            break
        is_unlabelled = not record.cells[0] and 0 not in numeric
        if is_unlabelled or not (all(map(is_gap, cells)) or (place and any(map(is_number, cells)))):
            return place + 1
    return start


def _without_titles(rows: list[Record]) -> list[Record]:
    """Words alone in a first column of numbers or times name a section, and are no row."""

    def is_place(label: str) -> bool:
        return is_number(label) or is_gap(label) or may_be_time(label)

    full = [row.cells[0] for row in rows if _used_width(row) > 1]
    if not (full and is_place(full[0]) and is_place(full[-1]) and full[0]):
        return rows
    return [row for row in rows if _used_width(row) > 1 or is_place(row.cells[0])]


class Table:
    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        records = [r for r in sheet.records if not (r.is_blank or r.is_comment)]
        widths = Counter(len(r.cells) for r in records if any(map(is_number, r.cells)))
        if not widths:
            raise ValueError("it holds no numbers")
        width = widths.most_common(1)[0][0]
        start = _first_row(records, width)
        heading = self._heading(records[:start], width)
        width = max(width, _used_width(heading) if heading else 0)
        self.sheet, self.rows = sheet, self._rows(sheet, records[start:], heading, width)
        require_memory(64 * width * len(self.rows), "the table", "split it")
        padded = [row.cells[:width] + [""] * (width - len(row.cells)) for row in self.rows]
        cells = [cell for row in padded for cell in row]
        stated = stated_mark(cells, decimal)
        mark = stated or usual_mark(cells, sheet.delimiter)
        own_mark = likelier_mark if stated or sheet.delimiter == "," else mark_by_size
        names = (heading.cells if heading else []) + [""] * width
        self.columns = [
            Column(place, names[place], list(texts), own_mark(texts) or mark)
            for place, texts in enumerate(zip(*padded, strict=True))
        ]

    @staticmethod
    def _heading(above: list[Record], width: int) -> Record | None:
        """The fullest record above the rows; of equals the first, since units come second."""
        wide = [record for record in above if 2 * len(record.cells) > width]
        return max(wide, key=lambda record: sum(map(bool, record.cells)), default=None)

    @staticmethod
    def _rows(
        sheet: Sheet, records: list[Record], heading: Record | None, width: int
    ) -> list[Record]:
        rows = [r for r in records if heading is None or r.cells != heading.cells]

        def is_footer(record: Record) -> bool:
            label, *rest = record.cells
            if _SUMMARY.match(label):
                return True
            if any(map(is_number, record.cells)) or is_gap(label):
                return False
            return len(record.cells) < width or (not any(rest) and times([label]) is None)

        while len(rows) > 1 and is_footer(rows[-1]):
            rows.pop()
        rows = _without_titles(rows)
        if not rows:
            raise ValueError("it holds no numbers")
        for row in rows:
            if _used_width(row) > width:
                raise ValueError(f"line {row.line} has {_used_width(row)} cells; expected {width}")
        if all(is_number(cell) or is_gap(cell) for row in rows for cell in row.cells):
            # With no labels, an empty record among the others is a row of gaps.
            first, last = rows[0].line, rows[-1].line
            blanks = [r for r in sheet.records if r.is_blank and len(r.cells) >= width]
            rows += [record for record in blanks if first < record.line < last]
        return sorted(rows, key=lambda row: row.line)

    def named(self, name: str) -> Column:
        for fold in str, str.casefold:
            found = [
                column for column in self.columns if fold(column.heading) == fold(name.strip())
            ]
            if len(found) == 1:
                return found[0]
        if name.isdecimal() and 0 < int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        listed = ", ".join(column.heading or str(column.place + 1) for column in self.columns)
        raise ValueError(f"--index names {name!r}, but its columns are {listed}")

    def numeric(self, keys: list[Column]) -> list[Column]:
        others = [c for c in self.columns if all(c is not key for key in keys)]
        for column in others:
            name, odd = column.heading or column.place + 1, np.isnan(column.values) & ~column.is_gap
            if column.is_gap.all() and column.heading:
                warnings.warn(f"the column {name} is empty, and is left so", stacklevel=2)
            elif column.is_numeric and odd.any():
                warnings.warn(
                    f"line {self.rows[odd.argmax()].line} has {column.texts[odd.argmax()][:40]!r} "
                    f"in the column {name}; its {odd.sum()} cell(s) of text are kept, and not used",
                    stacklevel=2,
                )
        if not (found := [column for column in others if column.is_numeric]):
            raise ValueError("it has no column of numbers to fill")
        return found
