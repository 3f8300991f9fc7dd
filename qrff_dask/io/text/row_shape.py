"""Tells a table's rows from comments, and finds rows that a stray quote has swallowed.

A row may begin with "#" too, and a quoted cell may hold several lines. So both are decided by
whether a line has the shape of the rows: their number of cells, and numbers where they have them.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from qrff_dask.columns.cells import DASHES, MISSING
from qrff_dask.io.text.lines import has_line_starting

if TYPE_CHECKING:
    from qrff_dask.io.text.delimited import Syntax

# A spreadsheet writes #N/A or #DIV/0! for a value that it lacks, and those are no comments.
_MARK = re.compile(r"(?!#(N/A|[A-Z/0]+[!?])$)(#|%|//)")
_SPACED_MARK = re.compile(r"(#+|%+|//) ")
_NUMBER = re.compile(r"[^A-Za-z]*\d[^A-DF-Za-df-z]*")
_WORD = re.compile(r"[A-Za-z]{2}")
_REST_OF_LINE = re.compile(rb"[^\r\n]*")
_MIN_LINES_WITHOUT_NUMBERS = 5  # The lines of an address may have the rows' width by chance.


class RowShape(NamedTuple):
    """How a table's lines are split, their number of cells, and the columns of numbers."""

    syntax: "Syntax"
    width: int
    numeric: Collection[int] = ()

    def fits(self, cells: Sequence[str]) -> bool:
        """Return whether a line has the width, and more numbers than words where numbers go."""
        if len(cells) != self.width:
            return False
        filled = [cells[i] for i in self.numeric if cells[i] not in MISSING + DASHES]
        n_numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        return not self.numeric or n_numbers > len(filled) / 2

    def comments(self, data: bytes) -> Iterator[re.Match[bytes]]:
        """Yield the lines that are comments, apart from any within a quoted cell."""
        if not has_line_starting(data, [b"#", b"%", b"//"]):
            return
        pattern = rb"(?<![^\r\n])((?:#|%%|//)[^\r\n]*)|%b" % self.syntax.quoted_run.pattern
        rows_have_marks = False  # If they do, as colours or tags, only "# " begins a comment.
        for line in re.finditer(pattern, data):
            if not line[1] or (rows_have_marks and b" " not in line[1][:3]):
                continue
            record = next(self.syntax.records(line[1]), None)
            cells = record.cells if record else [line[1].decode()]
            is_open = line[1].count(self.syntax.quote.encode()) % 2 == 1
            if self.syntax.rules.run(RowShape.is_comment, self, cells, is_open):
                yield line
            else:
                rows_have_marks = True

    def is_comment(self, cells: Sequence[str], is_open: bool) -> bool:
        """Return whether a line that begins with the mark of a comment is one."""
        if _SPACED_MARK.match(self.syntax.delimiter.join(cells)):
            return 0 in self.numeric or not self.fits(cells)
        # A line with an open quote may be the first of a row's several.
        if is_open or not _MARK.match(cells[0]):
            return False
        if len(cells) != self.width:
            return True
        are_words = (
            cells[i] not in MISSING + DASHES and _WORD.search(cells[i]) for i in self.numeric
        )
        return bool(self.numeric) and all(are_words)

    def swallows_rows(self, data: bytes) -> bool:
        """Return whether a quoted cell spans lines which look like rows."""
        syntax, quote = self.syntax, self.syntax.quote.encode()
        if syntax.stray_quotes or quote not in data:
            return False
        literal = dataclasses.replace(syntax, stray_quotes=True)
        newline = b"\n" if b"\n" in data else b"\r"
        for cell in syntax.quoted_run.finditer(data):
            if newline not in cell[0]:
                continue
            start = data.rfind(newline, 0, cell.start()) + 1
            rest = _REST_OF_LINE.match(data, cell.end())
            assert rest
            lines = data[start : rest.end()]
            if self.width > 1 and lines.count(syntax.delimiter.encode()) < 2 * (self.width - 1):
                continue
            rows = [record.cells for record in literal.records(lines)]
            if sum(map(self.fits, rows)) <= max(1, len(rows) / 2) or len(rows[0]) != self.width:
                continue
            # Tabs seldom stand in a cell. Elsewhere a quote that never closes is an error.
            if syntax.delimiter == "\t" and self.width > 1:
                return True
            is_closed, following = bool(cell["closing"]), rest[0].lstrip(b" ")[:1]
            ends_badly = is_closed and following not in (b"", syntax.delimiter.encode())
            is_long = self.width > 1 and len(rows) >= _MIN_LINES_WITHOUT_NUMBERS
            if ends_badly or (is_closed and (self.numeric or is_long)):
                return True
        return False


def is_like_a_comment(cells: Sequence[str]) -> bool:
    """Return whether a line seems a comment, before the table's shape is known."""
    if not _MARK.match(cells[0]):
        return False
    return bool(_SPACED_MARK.match(f"{cells[0]} ")) or not any(map(_NUMBER.fullmatch, cells))
