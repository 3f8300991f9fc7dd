"""Parsing spans of delimited text with Arrow."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qrff_dask.errors import InputError
from qrff_dask.readers import cells
from qrff_dask.readers.base import EMPTY_END, Batch, Misread, counted, shown
from qrff_dask.readers.lines import Text, as_array
from qrff_dask.readers.options import spelt

_BLANKS = " \t\r\n\x1a\0\u00a0"


@dataclass(frozen=True, kw_only=True)
class Delimited(Text):
    """A `delimiter` of " " stands for any run of blanks. Cells hold no newlines with `escape`."""

    delimiter: str = ","
    quote: str = '"'
    escape: str | None = None
    comment: str | None = None

    def tidied(self, data: bytes) -> bytes:
        """The same lines, without the comments and the padding that Arrow would take for data."""
        if self.comment and self.comment.encode() in data:
            data = re.sub(rb"(?m)^[ \t]*%b[^\r\n]*" % self.comment.encode(), b"", data)
        if self.delimiter == " ":
            data = data.replace(b"\t", b" ")
            while b"  " in data:
                data = data.replace(b"  ", b" ")
            for end in (b"\n", b"\r"):
                data = data.replace(b" " + end, end).replace(end + b" ", end)
            return data.strip(b" ")
        quote = self.quote.encode()
        if quote in data and b" " + quote in data:
            pattern = rb"(?m)(^|%b) +(?=%b)" % (re.escape(self.delimiter.encode()), quote)
            data = re.sub(pattern, rb"\1", data)
        return data

    def inside_quotes(self, data: bytes, continued: bool = False) -> bool:
        if self.escape or b'"' not in data:
            return continued
        # Counting quotes would not do: one in the middle of a cell, as in 5" nail, opens nothing.
        ends = rf"\x{ord(self.delimiter):02x}\r\n"
        cell = rf'(?:"(?:[^"]|"")*"(?:[^"{ends}][^{ends}]*)?|[^"{ends}][^{ends}]*)?'
        data = self.tidied(b'"' + data if continued else data)
        closed = pc.match_substring_regex(as_array(data), rf"\A(?:{cell}[{ends}])*{cell}\z")
        return not closed[0].as_py()

    def records(self, data: bytes) -> Iterator[tuple[int, int, list[str]]]:
        """Each row that is not blank: the lines before it, the lines up to its end, its cells."""
        lines = io.StringIO(self.tidied(data).decode(), newline="")
        plain = re.compile(rf"[^{re.escape(self.delimiter)}\"'\r\n]+")
        reader = csv.reader(
            # The csv module has a limit for a cell, which cannot be raised for one reader alone.
            (s if len(s) < 2**16 else plain.sub(lambda run: run[0][:999], s) for s in lines),
            delimiter=self.delimiter,
            quotechar=self.quote,
            escapechar=self.escape,
        )
        before = 0
        try:
            for row in reader:
                if any(row := [cell.strip(_BLANKS) for cell in row]):
                    yield before, reader.line_num, row
                before = reader.line_num
        except csv.Error:
            return

    def load(self, span: Any, numeric: Collection[int], matrix: bool) -> Batch:
        table = self._table(span, numeric)
        for position in (i for i, reason in self.ignored.items() if reason == EMPTY_END):
            if not (blank := self._blank_rows(table.select([position]))).all():
                raise InputError(
                    f"{self.place(span, int(blank.argmin()))} has a value in column {position}, "
                    "which has no name and begins empty. Name it in a header, or remove the value."
                )
        return Batch(len(table), table.columns)

    def _table(self, span: Any, numeric: Collection[int]) -> pa.Table:
        offset, data = self.block(span)
        if self.inside_quotes(data):
            raise Misread(f"{self.line_at(offset)}: a quote below does not close. Close it.")
        tidy = self.tidied(data)
        if numeric:
            try:
                table = self._parse(tidy, numeric)
                if not self._blank_rows(table).any():
                    return table
            except pa.ArrowInvalid:
                pass  # The text shows what it was: another spelling, a word or a broken row.
        try:
            table = self._parse(tidy, ())
        except pa.ArrowInvalid as error:
            raise self._broken(offset, data, error) from None
        return table.filter(pa.array(~self._blank_rows(table)))

    def place(self, span: Any, row: int) -> str:
        offset, data = self.block(span)
        lines = (before for i, (before, _, _) in enumerate(self.records(data)) if i == row)
        return self.line_at(offset, next(lines, row))

    def _parse(self, data: bytes, numeric: Collection[int]) -> pa.Table:
        types = {
            str(i): pa.float64() if i in numeric else pa.string() for i in range(len(self.names))
        }
        # Arrow's own block size fits the cache, but only a row that is shorter fits in it.
        size = max(2**20, 64 * len(types)) if numeric else len(data) + 2
        blanks = _BLANKS + self.delimiter + self.quote
        return pyarrow.csv.read_csv(
            pa.BufferReader(data or b"\n"),
            pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=size),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                quote_char=self.quote,
                escape_char=self.escape or False,
                newlines_in_values=self.quote.encode() in data,
                invalid_row_handler=lambda row: "error" if row.text.strip(blanks) else "skip",
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                null_values=cells.MISSING,
                # While the mark is unknown, only whole numbers may take the fast way.
                decimal_point=self.decimal or "\x01",
                check_utf8=False,
            ),
        )

    @staticmethod
    def _blank_rows(table: pa.Table) -> np.ndarray:
        blank = np.ones(len(table), bool)
        for column in table.itercolumns():
            if column.type == pa.string():
                blank &= np.asarray(pc.equal(pc.utf8_trim(column, _BLANKS), ""), bool)
            else:
                blank &= np.asarray(column.is_null(), bool)
            if not blank.any():
                break
        return blank

    def _broken(self, offset: int, data: bytes, error: Exception) -> Misread:
        for before, _, row in self.records(data):
            if len(row) != len(self.names):
                return Misread(
                    f"{self.line_at(offset, before)} has {counted(len(row), 'cell')} where the "
                    f"table has {len(self.names):,}: {shown(self.delimiter.join(row))}. Mend or "
                    f"remove the line, and quote cells that hold {self.delimiter!r}; or set "
                    f"{spelt('delimiter', 'CHAR')} or {spelt('skip_rows', 'N')}."
                )
        return Misread(f"{self.line_at(offset)} or a line below is broken: {shown(str(error))}.")
