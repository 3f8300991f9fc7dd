"""The remarks that stand below a text table."""

import re

from qrff_dask.readers.text.delimited import Delimited
from qrff_dask.readers.text.samples import WORD, Row, has_value, looks, unmarked
from qrff_dask.tables.wording import counted, shown

_TAIL_BYTES = 2**15
_MOST_LINES = 50
_REMARK = r"(?i)[#*©(\[]|(source|note|quelle|copyright|generated|exported|end of)|.*:( |$)"
_TOTAL = r"(?i)(grand |sub)?(totals?|sum(me)?|gesamt|mean|average|all)\b"


def without_footer(table: Delimited) -> Delimited:
    """The table up to its last row, with a notice if lines follow that are no rows."""
    end = table.end()
    start = max(table.start, end - _TAIL_BYTES)
    with table.origin.open() as stream:
        stream.seek(start)
        lines = stream.read(end - start).splitlines(keepends=True)[start > table.start :]
    # From the end up: the lines that may be remarks, each with its offset, and then a row.
    remarks: list[tuple[int, Row]] = []
    apart = 0
    for line in reversed(lines):
        end -= len(line)
        row = _cells(table, line, end)
        if row is None or len(remarks) > _MOST_LINES:
            break
        if not row:
            apart = len(remarks)
        elif _is_row(table, row):
            break
        else:
            remarks.append((end, row))
    else:
        return table  # There is no row to tell remarks from.
    count = apart
    while count < len(remarks) and _is_remark(table, remarks[count][1], lines):
        count += 1
    if not count or any(_is_cut_row(table, row) for _, row in remarks[:count]):
        return table
    stop, row = remarks[count - 1]
    text = table.syntax.delimiter.join(row).rstrip(table.syntax.delimiter)
    notice = f": skipped {counted(count, 'line')} below the table, starting {shown(text)}."
    return table.noting(notice, stop=stop)


def _cells(table: Delimited, line: bytes, offset: int) -> Row | None:
    """None for what may be the end of a quoted cell that began on another line."""
    if line.count(b'"') % 2:
        return None
    record = next(table.syntax.records(table.utf8(line, offset, "replace")), None)
    return unmarked(record.cells, table.markers) if record else []


def _is_row(table: Delimited, row: Row) -> bool:
    """Whether this has the table's width, and neither a lone word nor a total's title."""
    if len(row) != len(table.names):
        return False
    if len(row) > 1 and not any(row[1:]):
        return not _begins_with_word(row)
    return not (0 in table.numeric and len(row) > 1 and re.match(_TOTAL, row[0]))


def _begins_with_word(row: Row) -> bool:
    return bool(looks([[next(filter(None, row))]])[0, 0] == WORD)


def _is_remark(table: Delimited, row: Row, lines: list[bytes]) -> bool:
    """Whether a line that directly follows the rows cannot be one of them."""
    first = next(filter(None, row))
    if re.match(_REMARK, first) or re.match(_TOTAL, first) or 0 in table.numeric:
        return True
    if len(row) == len(table.names) or has_value(row):
        return False
    # The start of a row that was cut short most likely stands above, too.
    begin = (first + table.syntax.delimiter).encode(table.encoding or "utf-8", "replace")
    return not any(line.lstrip(b'"').startswith(begin) for line in lines[:-1])


def _is_cut_row(table: Delimited, row: Row) -> bool:
    """Whether a line has values where the table has them: a fault that must not be hidden."""
    first = next(filter(None, row))
    if re.match(_REMARK, first) or re.match(_TOTAL, first):
        return False
    if not _begins_with_word(row):
        return len(row) == 1 or 0 in table.numeric or has_value(row[1:])
    places = [i for i in table.numeric if i < len(row)]
    return bool(places) and all(has_value([row[i]]) for i in places)
