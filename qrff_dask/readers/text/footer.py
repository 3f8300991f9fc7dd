"""The remarks that stand below a text table."""

import re
from functools import cached_property

from qrff_dask.readers.text.delimited import Delimited
from qrff_dask.readers.text.samples import WORD, Row, has_value, looks, unmarked
from qrff_dask.tables.wording import counted, shown

_TAIL_BYTES = 2**15
_MOST_LINES = 50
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
            if row is None or len(found) > _MOST_LINES or (row and self._is_row(row)):
                break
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
    def _values_lead(self) -> bool:
        """Whether the rows begin with a number or a date."""
        first = next(filter(None, map(self._cells, self.lines)), [""])
        return 0 in self.table.numeric or has_value(first[:1])

    def _is_row(self, row: Row) -> bool:
        """Whether this has the table's width, and is neither a lone word nor a title of totals."""
        if len(row) != len(self.table.names):
            return False
        if len(row) == 1:
            return True
        if not any(row[1:]):
            return not _is_word(row[0])
        return not (_TOTAL.match(row[0]) and self._values_lead)

    def _is_remark(self, row: Row) -> bool:
        """Whether a line that directly follows the rows cannot be one of them."""
        first, table = _first(row), self.table
        if len(row) == len(table.names):
            return self._values_lead or bool(_REMARK.match(first))
        if self._values_lead or _REMARK.match(first) or _TOTAL.match(first):
            return True
        # The start of a row that was cut short most likely stands above, too.
        begin = (first + table.syntax.delimiter).encode(table.encoding or "utf-8", "replace")
        above = any(line.lstrip(b'"').startswith(begin) for line in self.lines[:-1])
        return not (above or has_value(row))

    def _is_cut_row(self, row: Row) -> bool:
        """Whether a line has values where the table has them: a fault that must not be hidden."""
        first = _first(row)
        if _REMARK.match(first) or _TOTAL.match(first):
            return False
        if not _is_word(first):
            return len(row) == 1 or self._values_lead or has_value(row[1:])
        places = [i for i in self.table.numeric if i < len(row)]
        return bool(places) and all(has_value([row[i]]) for i in places)


def _first(row: Row) -> str:
    return next(filter(None, row))


def _is_word(cell: str) -> bool:
    return bool(looks([[cell]])[0, 0] == WORD)
