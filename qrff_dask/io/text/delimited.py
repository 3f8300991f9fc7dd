"""Parsing spans of delimited text with Arrow."""

import dataclasses
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qrff_dask.columns.inputs import EMPTY_END, Loaded, Misread, Span, Wanted
from qrff_dask.columns.options import spelt
from qrff_dask.columns.wording import counted, shown
from qrff_dask.errors import InputError
from qrff_dask.io.hints import Hints
from qrff_dask.io.text.lines import Text
from qrff_dask.io.text.syntax import BLANKS, Syntax

_TELLING_ROWS = 5


@dataclass(frozen=True, kw_only=True)
class Delimited(Text):
    """Rows of cells.

    Attributes
    ----------
    preamble
        The lines above the data as they are stored, if another file may share them and its dialect.
    header
        The line of names, if it cannot be a row. It is skipped wherever it stands if `repeated`.
    lenient
        Bytes that are no text matter only in the columns that are read.
    """

    syntax: Syntax
    preamble: bytes | None = None
    header: bytes = b""
    repeated: bool = False
    lenient: bool = False

    def inside_quotes(self, data: bytes, continued: bool = False) -> bool:
        return self.syntax.inside_quotes(data, continued)

    def adapted(self, data: bytes, offset: int, hints: Hints) -> Self:
        data = self.utf8(data, offset, "replace")
        table = self.skipping_headers(data)
        syntax = self.syntax.with_markup(data, hints.legacy)
        if syntax != self.syntax and (self.inside_quotes(data) or not self.parses(data, ())):
            return table.with_syntax(syntax)
        return table

    def skipping_headers(self, data: bytes) -> Self:
        """Skipping the header where it is repeated, if `data` shows that it is."""
        if self.repeated or not self._has_header(data):
            return self
        return self.noting(": skipped the lines that repeat the header.", repeated=True)

    def with_syntax(self, syntax: Syntax) -> Self:
        """With a notice for each kind of markup that is new."""
        table, old = self, self.syntax
        syntax = dataclasses.replace(
            syntax,
            both_quotes=syntax.both_quotes or old.both_quotes,
            escapes=syntax.escapes or old.escapes,
        )
        if syntax.both_quotes and not old.both_quotes:
            table = table.noting(": took single quotes around cells as quoting.", requoted=True)
        if syntax.escapes and not old.escapes:
            table = table.noting(": took backslashes as escapes.", requoted=True)
        return dataclasses.replace(table, syntax=syntax)

    def parses(self, data: bytes, numeric: Collection[int]) -> bool:
        """Whether all rows have the table's width, and numbers in these columns."""
        try:
            self._parse(self.syntax.tidied(data), numeric or [0], numeric)
        except pa.ArrowInvalid:
            return False
        return True

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        offset, stored = self.block(span)
        ends = [position for position, reason in self.ignored.items() if reason == EMPTY_END]
        table = self._table(offset, self._lines(offset, stored), wanted, ends)
        for position in ends:
            if not (blank := _blank_rows(table.select([str(position)]))).all():
                raise InputError(
                    f"{self.place(span, int(blank.argmin()))} has a value in column {position}, "
                    "which has no name and begins empty. Name it in a header, or remove the value."
                )
        columns = {position: table.column(str(position)) for position in wanted.columns}
        if self.lenient and any(map(_is_garbled, columns.values())):
            self.utf8(stored, offset)
        return Loaded(len(table), columns)

    def place(self, span: Span, row: int) -> str:
        offset, stored = self.block(span)
        records = enumerate(self.syntax.records(self._lines(offset, stored)))
        return self.line_at(offset, next((record.before for i, record in records if i == row), row))

    def _lines(self, offset: int, stored: bytes) -> bytes:
        data = self.utf8(stored, offset, "replace" if self.lenient else "strict")
        return self._headers.sub(b"", data) if self.repeated else data

    @property
    def _headers(self) -> re.Pattern[bytes]:
        return re.compile(rb"(?<![^\r\n])(?:\xef\xbb\xbf)?%b(?![^\r\n])" % re.escape(self.header))

    def _has_header(self, data: bytes) -> bool:
        return bool(self.header and self.header in data and self._headers.search(data))

    def _table(self, offset: int, data: bytes, wanted: Wanted, ends: list[int]) -> pa.Table:
        """At least the wanted columns and the `ends`, without blank rows."""
        if self.inside_quotes(data):
            raise Misread(f"{self.line_at(offset)}: a quote below does not close. Close it.")
        tidy = self.syntax.tidied(data)
        try:
            quick = self._parse(tidy, {*wanted.columns, *ends}, wanted.numeric)
        except pa.ArrowInvalid:
            quick = None  # The text shows what it was: another spelling, a word or a broken row.
        if not (quick is not None and wanted.numeric) and self._has_header(data):
            raise Misread(f"{self.line_at(offset)} or a line below repeats the header. Remove it.")
        # Whether a row is blank throughout shows only in all its cells, as they are spelt.
        if quick is not None and not _blank_rows(quick).any() and not self._spells_nan(quick):
            return quick
        try:
            table = self._parse(tidy, range(len(self.names)), (), whole=True)
        except pa.ArrowInvalid as error:
            raise self._broken(offset, data, error) from None
        return table.filter(pa.array(~_blank_rows(table)))

    def _spells_nan(self, table: pa.Table) -> bool:
        """Whether Arrow took "NaN" for a number, though it is not among the caller's markers."""
        floats = (column for column in table.itercolumns() if column.type == pa.float64())
        return self.markers is not None and any(pc.any(pc.is_nan(c)).as_py() for c in floats)

    def _parse(
        self, data: bytes, columns: Collection[int], numeric: Collection[int], whole: bool = False
    ) -> pa.Table:
        syntax, names = self.syntax, [str(position) for position in range(len(self.names))]
        types = {str(i): pa.float64() if i in numeric else pa.string() for i in sorted(columns)}
        # Arrow's own block size fits the cache, but only a row that is shorter fits in it.
        size = len(data) + 2 if whole else max(2**20, 64 * len(names))
        blanks = BLANKS + syntax.delimiter + syntax.quote
        return pyarrow.csv.read_csv(
            pa.BufferReader(data or b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=size),
            pyarrow.csv.ParseOptions(
                delimiter=syntax.delimiter,
                quote_char=syntax.quote,
                escape_char=syntax.escapes and "\\",
                newlines_in_values=syntax.quote.encode() in data,
                invalid_row_handler=lambda row: "error" if row.text.strip(blanks) else "skip",
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=self.notation.missing,
                # While the mark is unknown, only whole numbers may take the fast way.
                decimal_point=self.decimal or "\x01",
                check_utf8=False,
            ),
        )

    def _broken(self, offset: int, data: bytes, error: Exception) -> Misread:
        delimiter = self.syntax.delimiter
        for number, (before, _, row) in enumerate(self.syntax.records(data)):
            if len(row) != len(self.names):
                # After a few good rows, the dialect is not the cause.
                early = offset == self.start and number < _TELLING_ROWS and self.format == "csv"
                options = f"; or set {spelt('delimiter', 'CHAR')} or {spelt('skip_rows', 'N')}"
                return Misread(
                    f"{self.line_at(offset, before)} has {counted(len(row), 'cell')} where the "
                    f"table has {len(self.names):,}: {shown(delimiter.join(row))}. Mend or "
                    f"remove the line, and quote cells that hold {delimiter!r}"
                    f"{options if early else ''}."
                )
        return Misread(f"{self.line_at(offset)} or a line below is broken: {shown(str(error))}.")


def _blank_rows(table: pa.Table) -> np.ndarray:
    blank = np.ones(len(table), bool)
    for column in table.itercolumns():
        if column.type == pa.string():
            blank &= np.asarray(pc.equal(pc.utf8_trim(column, BLANKS), ""), bool)
        else:
            blank &= np.asarray(column.is_null(), bool)
        if not blank.any():
            break
    return blank


def _is_garbled(column: pa.ChunkedArray) -> bool:
    return column.type == pa.string() and bool(pc.any(pc.match_substring(column, "\ufffd")).as_py())
