"""The remarks that stand below a text table."""

import re
from functools import cached_property

import numpy as np

from qrff_dask.columns.wording import counted, shown
from qrff_dask.io.text.delimited import Delimited
from qrff_dask.io.text.samples import VALUE, WORD, Row, has_value, looks, unmarked

_TAIL_BYTES = 2**15
_MOST_LINES = 50
_NUMBER = re.compile(r"-?\d+([.,]\d+)?")  # The usual case, seen without the cost of `has_value`.
_REMARK = re.compile(r"(?i)[#*©(\[]|(sources?|notes?|quelle|generated|exported|end of)\b|.*:( |$)")
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum(me)?|gesamt|mean|average|all)\b")


def without_footer(table: Delimited) -> Delimited:
    """The table up to its last row, with a notice if lines follow that are no rows."""
    if not (remarks := _Tail(table).remarks()):
        return table
    (stop, row), delimiter = remarks[-1], table.syntax.delimiter
    text = shown(delimiter.join(row).rstrip(delimiter))
    notice = f": skipped {counted(len(remarks), 'line')} below the table, starting {text}."
    return table.noting(notice, stop=stop)


class _Tail:
    """The last whole lines of a table."""

    def __init__(self, table: Delimited) -> None:
        self.table, self.end = table, table.end()
        start = max(table.start, self.end - _TAIL_BYTES)
        with table.origin.open() as stream:
            stream.seek(start)
            lines = stream.read(self.end - start).splitlines(keepends=True)
        self.lines = lines[1:] if start > table.start else lines

    def remarks(self) -> list[tuple[int, Row]]:
        """From the end up, each with its offset. Below a blank line, any that is no row is one."""
        found, apart, offset = list[tuple[int, Row]](), 0, self.end
        for line in reversed(self.lines):
            offset -= len(line)
            row = self._cells(line)
            if row is None or (row and self._is_row(row)):
                break
            if len(found) == _MOST_LINES:
                return []
            if row:
                found.append((offset, row))
            else:
                apart = len(found)
        else:
            return []  # There is no row to tell remarks from.
        count = apart
        while count < len(found) and self._is_remark(found[count][1]):
            count += 1
        return [] if any(self._is_cut_row(row) for _, row in found[:count]) else found[:count]

    def _cells(self, line: bytes) -> Row | None:
        """None for what may be the end of a quoted cell that began on another line."""
        if line.count(b'"') % 2:
            return None
        record = next(self.table.syntax.records(self.table.utf8(line, 0, "replace")), None)
        return unmarked(record.cells, self.table.markers) if record else []

    @cached_property
    def _valued(self) -> set[int]:
        """The columns of numbers or dates."""
        first = next(filter(None, map(self._cells, self.lines)), [""])
        return {*self.table.numeric, *np.flatnonzero(looks([first])[0] == VALUE).tolist()}

    def _is_row(self, row: Row) -> bool:
        """Whether this has the table's width, and is no lone word, title of totals or prose."""
        if len(row) != len(self.table.names):
            return False
        if len(row) == 1:
            return not (_REMARK.match(row[0]) and _is_word(row[0]) and self._valued)
        if _TOTAL.match(row[0]) and 0 in self._valued:
            return False
        if any(_NUMBER.fullmatch(cell) for cell in row) or has_value(row):
            return True
        words = np.flatnonzero(looks([row])[0] == WORD).tolist()
        if words and not any(row[1:]):
            return False
        # A column of codes such as 2, 4, "more" has words too, but no phrases.
        prose = self.table.syntax.delimiter == " " or any(" " in row[i] for i in words)
        return self._valued.isdisjoint(words) or not prose or self._begins_others(row)

    def _begins_others(self, row: Row) -> bool:
        """Whether the first cell also begins another line, as a category would."""
        start = (row[0] + self.table.syntax.delimiter).encode(
            self.table.encoding or "utf-8", "replace"
        )
        own = len(row) > 1
        return (
            bool(row[0]) and sum(line.lstrip(b'"').startswith(start) for line in self.lines) > own
        )

    def _is_remark(self, row: Row) -> bool:
        """Whether a line that directly follows the rows cannot be one of them."""
        first = _first(row)
        if 0 in self._valued or _REMARK.match(first):
            return True
        if len(row) == len(self.table.names):
            return False
        return bool(_TOTAL.match(first)) or not (self._begins_others(row) or has_value(row))

    def _is_cut_row(self, row: Row) -> bool:
        """Whether a line has values where the table has them: a fault that must not be hidden."""
        first = _first(row)
        if _REMARK.match(first) or _TOTAL.match(first):
            return False
        if not _is_word(first):
            return len(row) == 1 or 0 in self._valued or has_value(row[1:])
        places = [i for i in self._valued if i < len(row)]
        return bool(places) and all(has_value([row[i]]) for i in places)


def _first(row: Row) -> str:
    return next(filter(None, row))


def _is_word(cell: str) -> bool:
    return bool(looks([[cell]])[0, 0] == WORD)
