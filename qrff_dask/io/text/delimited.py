"""Parses delimited text once its dialect is known.

`Syntax` says how lines are split into cells, and rewrites them in a form that parsers accept. The
csv module parses the few lines that detection and messages need, because it allows rows of any
width. `DelimitedInput` gives whole spans to Arrow, which is much faster.
"""

import csv
import dataclasses
import io
import re
from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qrff_dask.columns.inputs import (
    EMPTY_END,
    LoadedSpan,
    LoadRequest,
    MisreadError,
    ReadRequest,
    Span,
)
from qrff_dask.columns.messages import counted, option_hint, shown
from qrff_dask.columns.rules import USUAL_RULES, ReadingRules
from qrff_dask.errors import InputError
from qrff_dask.io.text.lines import TextInput, as_arrow_binary
from qrff_dask.io.text.row_shape import RowShape

_BLANKS = " \t\r\n\x1a\0\u00a0"
# The csv module limits a cell to 128 KiB, and the limit cannot be raised for one reader alone. So
# the runs of plain text in a longer line than this are shortened before it sees them.
_MAX_UNSHORTENED_LINE = 2**16
# If a broken row follows this many good ones, its message does not suggest another dialect.
_MIN_ROWS_TO_TRUST_DIALECT = 5


class Record(NamedTuple):
    """A row that is not blank. It takes the lines from `start` up to `stop`, counted from 0."""

    start: int
    stop: int
    cells: list[str]


@dataclass(frozen=True, kw_only=True)
class Syntax:
    """How the lines of a text are split into cells.

    Attributes
    ----------
    delimiter
        One character. A space stands for any run of spaces and tabs.
    both_quotes
        Whether a cell within one line may also be in the kind of quote that is not `quote`.
    escapes
        Whether a backslash protects a delimiter, a quote or a backslash.
    stray_quotes
        Whether a quote that opens a cell and does not close within its line is a part of the text.
    """

    delimiter: str = ","
    quote: str = '"'
    both_quotes: bool = False
    escapes: bool = False
    stray_quotes: bool = False
    rules: ReadingRules = USUAL_RULES

    def normalize(self, data: bytes) -> bytes:
        """Return the same lines as a parser needs them: unpadded, and with one kind of quote."""
        if self.escapes and b"\\" in data:
            data = self._escape_literal_backslashes(data)
        if self.delimiter == " ":
            data = _collapse_blanks(data)
        if self.both_quotes and self._other_quote in data:
            data = self.quoted_cell_pattern.sub(self._to_main_quote, data)
        quote = self.quote.encode()
        if self.delimiter != " " and quote in data and b" " + quote in data:
            data = self.rules.run(Syntax.trim_before_quotes, self, data)
        if self.stray_quotes and quote in data:
            data = self._quote_stray_quotes(data)
        return data

    def records(self, data: bytes, *, strict: bool = False) -> Iterator[Record]:
        """Yield the rows, up to one that cannot be split or, if `strict`, has a stray quote."""
        lines = io.StringIO(self.normalize(data).decode(), newline="")
        plain_run = re.compile(rf"[^{re.escape(self.delimiter)}\"'\r\n]+")

        def shorten(line: str) -> str:
            is_short = len(line) < _MAX_UNSHORTENED_LINE
            return line if is_short else plain_run.sub(lambda run: run[0][:999], line)

        reader = csv.reader(
            map(shorten, lines),
            delimiter=self.delimiter,
            quotechar=self.quote,
            escapechar="\\" if self.escapes else None,
            strict=strict,
        )
        start = 0
        try:
            for row in reader:
                if any(cells := [cell.strip(_BLANKS) for cell in row]):
                    yield Record(start, reader.line_num, cells)
                start = reader.line_num
        except csv.Error:
            return

    def ends_in_quotes(self, data: bytes, starts_in_quotes: bool = False) -> bool:
        """Return whether `data` ends within a cell in double quotes."""
        if b'"' not in data:
            return starts_in_quotes
        data = self.normalize(b'"' + data if starts_in_quotes else data)
        if self.escapes:
            data = re.sub(rb"\\.", b"_", data)
        # Counting quotes would not do, since one within a cell, as in 5" nail, opens nothing. So
        # the whole text is matched as a series of complete cells.
        ends = rf"\x{ord(self.delimiter):02x}\r\n"
        bare = rf'[^"{ends}][^{ends}]*'
        cell = rf'(?:"(?:[^"]|"")*"(?:{bare})?|{bare})?'
        whole = pc.match_substring_regex(as_arrow_binary(data), rf"\A(?:{cell}[{ends}])*{cell}\z")
        return not whole[0].as_py()

    def with_quoting_of(self, data: bytes) -> "Syntax":
        """Return a copy that also accepts escapes and single quotes, if `data` uses them.

        Single quotes count only if no cell is in double quotes.
        """
        syntax = self.rules.run(Syntax.with_escapes_of, self, data)
        if _has_only_single_quotes(syntax, data):
            return self.rules.run(Syntax.with_both_quotes, syntax)
        return syntax

    def with_escapes_of(self, data: bytes) -> Self:
        """Take backslashes for escapes if that reveals quoted cells or gives more even rows."""
        if not re.search(rb"\\[%b\"']" % self._separator, data):
            return self
        escaping = dataclasses.replace(self, escapes=True)
        reveals_quotes = b"\\'" in data and _has_only_single_quotes(escaping, data)
        if reveals_quotes or _count_even_rows(escaping, data) > _count_even_rows(self, data):
            return escaping
        return self

    def with_both_quotes(self) -> Self:
        return dataclasses.replace(self, both_quotes=True)

    @property
    def quoted_cell_pattern(self) -> re.Pattern[bytes]:
        """Return the pattern of a whole cell in either kind of quote."""
        main, other = self.quote.encode(), self._other_quote
        cell = b"|".join([self._open_cell(main) + main, self._open_cell(other, rb"\r\n") + other])
        text = rb"[^%b\r\n]" % self._separator
        return re.compile(rb"(?<!%b) *(?:%b)(?= *(?!%b))" % (text, cell, text))

    @property
    def quoted_run(self) -> re.Pattern[bytes]:
        """Return the pattern from a cell's opening quote to any `closing` one, over any lines."""
        quote = self.quote.encode()
        run = self._open_cell(quote) + rb"(?P<closing>%b)?" % quote
        separators = rb" \t" if self.delimiter == " " else self._separator
        return re.compile(rb"(?<![^%b\r\n]) *%b" % (separators, run))

    def with_stray_quotes_of(self, data: bytes, width: int, numeric: Collection[int] = ()) -> Self:
        """Take stray quotes for text, if one would swallow rows of this shape."""
        if self.rules.run(RowShape.swallows_rows, RowShape(self, width, numeric), data):
            return dataclasses.replace(self, stray_quotes=True)
        return self

    @property
    def _separator(self) -> bytes:
        """Return the pattern of the delimiter."""
        return re.escape(self.delimiter.encode())

    @property
    def _other_quote(self) -> bytes:
        return b"'" if self.quote == '"' else b'"'

    def _open_cell(self, quote: bytes, ends: bytes = b"") -> bytes:
        """Return the pattern of a quoted cell up to its closing quote, or to one of the `ends`."""
        escaped, backslash = (rb"|\\.", rb"\\") if self.escapes else (b"", b"")
        return rb"%b(?:[^%b]++|%b%b)*+" % (quote, quote + backslash + ends, 2 * quote, escaped)

    def trim_before_quotes(self, data: bytes) -> bytes:
        """Remove the blanks before opening quotes, which would make a parser overlook them."""
        quote = self.quote.encode()
        cell = self._open_cell(quote) + quote + b"?"
        return re.sub(rb"(?<![^%b\r\n]) *(%b)" % (self._separator, cell), rb"\1", data)

    def _quote_stray_quotes(self, data: bytes) -> bytes:
        """Put each cell that begins with a stray quote in quotes, so that parsers keep it."""
        quote, ends = self.quote.encode(), self._separator + rb"\r\n"
        # A quote is no stray if it closes at a cell's end, or before the next delimiter.
        closed = rb"%b%b(?= *(?![^%b]))" % (self._open_cell(quote, rb"\r\n"), quote, ends)
        closed += b"|" + self._open_cell(quote, ends) + quote
        pattern = rb"(?<![^%b])(?:%b|(%b[^%b]*))" % (ends, closed, quote, ends)
        return re.sub(
            pattern,
            lambda m: quote + m[1].replace(quote, 2 * quote) + quote if m[1] else m[0],
            data,
        )

    def _to_main_quote(self, cell: re.Match[bytes]) -> bytes:
        text, main, other = cell[0].lstrip(), self.quote.encode(), self._other_quote
        if text.startswith(main):
            return text
        swaps = {2 * other: other, main: 2 * main}
        marks = rb"%b%b|%b" % (rb"\\.|" if self.escapes else b"", 2 * other, main)
        return main + re.sub(marks, lambda mark: swaps.get(mark[0], mark[0]), text[1:-1]) + main

    def _escape_literal_backslashes(self, data: bytes) -> bytes:
        """Double each backslash that protects nothing, as in C:\\data, so that parsers keep it."""
        return re.sub(rb"(\\[%b\"'\\])|\\" % self._separator, lambda m: m[1] or rb"\\", data)


def _collapse_blanks(data: bytes) -> bytes:
    """Replace each run of spaces and tabs by one space, and by nothing at the ends of a line."""
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    for newline in (b"\n", b"\r"):
        data = data.replace(b" " + newline, newline).replace(newline + b" ", newline)
    return data.strip(b" ")


def _has_only_single_quotes(syntax: Syntax, data: bytes) -> bool:
    cells = syntax.quoted_cell_pattern.finditer(data) if b"'" in data else ()
    return {cell[0].lstrip()[:1] for cell in cells} == {b"'"}


def _count_even_rows(syntax: Syntax, data: bytes) -> int:
    """Return how many well-formed rows have the commonest number of cells."""
    widths = Counter(len(record.cells) for record in syntax.records(data, strict=True))
    return max(widths.values(), default=0)


@dataclass(frozen=True, kw_only=True)
class DelimitedInput(TextInput):
    """A text table whose dialect is known.

    Attributes
    ----------
    preamble
        The stored bytes above the first row, if another file that starts so may share the dialect.
    header_line
        The line of names, if it cannot be mistaken for a row.
    repeats_header
        Whether that line also occurs among the rows, as in joined files. It is then skipped.
    lenient
        Whether bytes that are not text are allowed in the columns that are not read.
    """

    syntax: Syntax
    preamble: bytes | None = None
    header_line: bytes = b""
    repeats_header: bool = False
    lenient: bool = False

    @property
    def shape(self) -> RowShape:
        return RowShape(self.syntax, len(self.names), self.numeric)

    def ends_in_quotes(self, data: bytes, starts_in_quotes: bool = False) -> bool:
        if self.has_comments and not starts_in_quotes:
            data = self.without_comments(self.to_utf8(data, 0, "replace"), 0)
        return self.syntax.ends_in_quotes(data, starts_in_quotes)

    def with_layout_of(self, data: bytes, offset: int, request: ReadRequest) -> Self:
        table = self.with_comments_of(data, offset)
        data = table.without_comments(self.to_utf8(data, offset, "replace"), offset)
        table = table.with_repeated_headers_of(data)
        syntax = self.syntax.with_quoting_of(data)
        # The earlier lines needed no other quoting, so it changes only if these lines fail without.
        if syntax != self.syntax and (self.ends_in_quotes(data) or not self.can_parse(data, ())):
            table = table.with_syntax(syntax)
        syntax = table.syntax.with_stray_quotes_of(data, len(self.names), self.numeric)
        return table.with_syntax(syntax)

    def comments(self, data: bytes) -> Iterator[re.Match[bytes]]:
        return iter(()) if self.format == "arff" else self.shape.comments(data)

    def with_repeated_headers_of(self, data: bytes) -> Self:
        """Return a copy that skips the header among the rows, if it occurs in `data`."""
        if self.repeats_header or not self._contains_header(data):
            return self
        return self.with_notice(": skipped the lines that repeat the header.", repeats_header=True)

    def with_syntax(self, syntax: Syntax) -> Self:
        """Return a copy with this syntax, and a notice for each kind of quoting that it adds."""
        table = self
        if syntax.both_quotes and not self.syntax.both_quotes:
            table = table.with_notice(": took single quotes around cells as quoting.")
        if syntax.escapes and not self.syntax.escapes:
            table = table.with_notice(": took backslashes as escapes.")
        requoted = self.requoted or table.notices != self.notices
        if syntax.stray_quotes and not self.syntax.stray_quotes:
            table = table.with_notice(
                ": took quotes that do not close within their line as text, since the lines below "
                "them look like rows."
            )
        return dataclasses.replace(table, syntax=syntax, requoted=requoted)

    def can_parse(self, data: bytes, numeric: Collection[int]) -> bool:
        """Return whether all rows have the table's width, and numbers in the `numeric` columns."""
        try:
            self._read_csv(self.syntax.normalize(data), numeric or [0], numeric)
        except pa.ArrowInvalid:
            return False
        return True

    def has_rows(self, data: bytes, count: int) -> bool:
        """Return whether `data` is so many rows, with numbers where they go, and nothing else."""
        try:
            table = self._read_csv(self.syntax.normalize(data), self.numeric, self.numeric)
        except pa.ArrowInvalid:
            return False
        if len(table) != count or self.ends_in_quotes(data) or next(self.comments(data), None):
            return False
        # A row without numbers is skipped if it is blank in the other columns too.
        return not _is_blank_row(table).any() or len(self._parse(data, 0, [0], ())) == count

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        offset, stored = self.read_span(span)
        # A delimiter that ends each line seems to add a column, which must be empty throughout.
        trailing = [position for position, reason in self.ignored.items() if reason == EMPTY_END]
        data = self._to_rows(stored, offset)
        table = self._parse(data, offset, {*wanted.columns, *trailing} or [0], wanted.numeric)
        for position in trailing:
            if not (blank := _is_blank_row(table.select([str(position)]))).all():
                raise InputError(
                    f"{self.name_row(span, int(blank.argmin()))} has a value in column {position}, "
                    "which has no name and begins empty. Name it in a header, or remove the value."
                )
        columns = {position: table.column(str(position)) for position in wanted.columns}
        if self.lenient and any(map(_has_undecoded_bytes, columns.values())):
            self.to_utf8(stored, offset)  # This raises the error that locates the byte.
        return LoadedSpan(len(table), columns)

    def name_row(self, span: Span, row: int) -> str:
        offset, stored = self.read_span(span)
        records = enumerate(self.syntax.records(self._to_rows(stored, offset)))
        return self.name_line(offset, next((r.start for i, r in records if i == row), row))

    def _to_rows(self, stored: bytes, offset: int) -> bytes:
        """Return a span's lines in UTF-8, with a blank line for each repeated header or comment."""
        data = self.to_utf8(stored, offset, "replace" if self.lenient else "strict")
        data = self.without_comments(data, offset)
        return self._header_pattern.sub(b"", data) if self.repeats_header else data

    @property
    def _header_pattern(self) -> re.Pattern[bytes]:
        header = re.escape(self.header_line)
        return re.compile(rb"(?<![^\r\n])(?:\xef\xbb\xbf)?%b(?![^\r\n])" % header)

    def _contains_header(self, data: bytes) -> bool:
        header = self.header_line
        return bool(header and header in data and self._header_pattern.search(data))

    def _parse(
        self, data: bytes, offset: int, columns: Collection[int], numeric: Collection[int]
    ) -> pa.Table:
        """Return at least the given columns, without blank rows.

        Arrow first converts only those columns, and the `numeric` ones straight to floats. If that
        fails or leaves a doubt, every column is parsed again as text.
        """
        if self.syntax.ends_in_quotes(data):
            raise MisreadError(f"{self.name_line(offset)}: a quote below does not close. Close it.")
        normalized = self.syntax.normalize(data)
        try:
            table = self._read_csv(normalized, columns, numeric)
        except pa.ArrowInvalid:
            table = None  # The cause may be a number such as $5, a word or a broken row.
        has_long_cells = self.syntax.quote.encode() in data and (
            table is None or len(table) < data.count(self.newline) + (data[-1:] != self.newline)
        )
        if has_long_cells and self.syntax.rules.run(RowShape.swallows_rows, self.shape, data):
            raise MisreadError(
                f"{self.name_line(offset)} or a line below opens a quote that swallows the rows "
                "after it. Close the quote or remove it."
            )
        # Where numbers were converted, the words of a header cannot have been among them.
        if (table is None or not numeric) and self._contains_header(data):
            raise MisreadError(
                f"{self.name_line(offset)} or a line below repeats the header. Remove it."
            )
        # A row that is blank in these columns is skipped only if it is blank in the others too.
        if table is not None and not (_is_blank_row(table).any() or self._has_unlisted_nan(table)):
            return table
        try:
            table = self._read_csv(normalized, range(len(self.names)), (), one_block=True)
        except pa.ArrowInvalid as error:
            raise self._broken_row_error(data, offset, error) from None
        return table.filter(pa.array(~_is_blank_row(table)))

    def _has_unlisted_nan(self, table: pa.Table) -> bool:
        """Return whether Arrow read "NaN" as a float, though the caller's markers leave it out."""
        floats = (column for column in table.itercolumns() if column.type == pa.float64())
        return self.markers is not None and any(pc.any(pc.is_nan(c)).as_py() for c in floats)

    def _read_csv(
        self, data: bytes, columns: Iterable[int], numeric: Container[int], one_block: bool = False
    ) -> pa.Table:
        syntax, names = self.syntax, [str(position) for position in range(len(self.names))]
        types = {str(i): pa.float64() if i in numeric else pa.string() for i in sorted(columns)}
        # Arrow is faster with blocks that fit the cache, but fails on a row that is longer.
        block_size = len(data) + 2 if one_block else max(2**20, 64 * len(names))
        filler = _BLANKS + syntax.delimiter + syntax.quote
        return pyarrow.csv.read_csv(
            pa.BufferReader(data or b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=syntax.delimiter,
                quote_char=syntax.quote,
                escape_char=syntax.escapes and "\\",
                newlines_in_values=syntax.quote.encode() in data,
                invalid_row_handler=lambda row: "error" if row.text.strip(filler) else "skip",
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=self.notation.missing,
                # While the decimal mark is unknown, a byte that no number has stands in for it, so
                # that only whole numbers are converted.
                decimal_point=self.decimal or "\x01",
                check_utf8=False,
            ),
        )

    def _broken_row_error(self, data: bytes, offset: int, error: Exception) -> MisreadError:
        delimiter = self.syntax.delimiter
        for index, (line, _, cells) in enumerate(self.syntax.records(data)):
            if len(cells) != len(self.names):
                is_early = offset == self.start and index < _MIN_ROWS_TO_TRUST_DIALECT
                options = f"; or set {option_hint('delimiter', 'CHAR')}"
                options += f" or {option_hint('skip_rows', 'N')}"
                return MisreadError(
                    f"{self.name_line(offset, line)} has {counted(len(cells), 'cell')} where the "
                    f"table has {len(self.names):,}: {shown(delimiter.join(cells))}. Correct or "
                    f"remove the line, and quote cells that hold {delimiter!r}"
                    f"{options if is_early and self.format == 'csv' else ''}."
                )
        return MisreadError(
            f"{self.name_line(offset)} or a line below is broken: {shown(str(error))}."
        )


def _is_blank_row(table: pa.Table) -> np.ndarray:
    blank = np.ones(len(table), bool)
    for column in table.itercolumns():
        if column.type == pa.string():
            blank &= np.asarray(pc.equal(pc.utf8_trim(column, _BLANKS), ""), bool)
        else:
            blank &= np.asarray(column.is_null(), bool)
        if not blank.any():
            break
    return blank


def _has_undecoded_bytes(column: pa.ChunkedArray) -> bool:
    return column.type == pa.string() and bool(pc.any(pc.match_substring(column, "\ufffd")).as_py())
