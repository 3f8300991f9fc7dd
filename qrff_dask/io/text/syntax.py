"""How the lines of delimited text are split into cells."""

import csv
import dataclasses
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import pyarrow.compute as pc

from qrff_dask.io.hints import Legacy
from qrff_dask.io.text.encodings import as_array

BLANKS = " \t\r\n\x1a\0\u00a0"
_LONG_LINE = 2**16


class Record(NamedTuple):
    """A row that is not blank, with the number of lines `before` it and up to its `end`."""

    before: int
    end: int
    cells: list[str]


@dataclass(frozen=True, kw_only=True)
class Syntax:
    """A `delimiter` of " " stands for any run of blanks.

    With `both_quotes`, a cell on one line may also be in the kind of quote that is not `quote`.
    With `escapes`, a backslash protects a delimiter, a quote or a backslash. With
    `trims_in_quotes`, blanks between a delimiter and a quote go even within a quoted cell, as they
    did when some saved schemas were made.
    """

    delimiter: str = ","
    quote: str = '"'
    both_quotes: bool = False
    escapes: bool = False
    trims_in_quotes: bool = False

    def tidied(self, data: bytes) -> bytes:
        """The same lines as a parser needs them: unpadded, and with one kind of quote."""
        if self.escapes and b"\\" in data:
            data = self._with_escapes(data)
        if self.delimiter == " ":
            data = data.replace(b"\t", b" ")
            while b"  " in data:
                data = data.replace(b"  ", b" ")
            for end in (b"\n", b"\r"):
                data = data.replace(b" " + end, end).replace(end + b" ", end)
            data = data.strip(b" ")
        if self.both_quotes and self._other_quote in data:
            data = self._quoted_cells.sub(self._requoted, data)
        quote = self.quote.encode()
        if self.delimiter != " " and quote in data and b" " + quote in data:
            data = self._unpadded(data)
        return data

    def inside_quotes(self, data: bytes, continued: bool = False) -> bool:
        """Whether `data` ends within a quoted cell; `continued` says that it begins within one."""
        if b'"' not in data:
            return continued
        # Counting quotes would not do: one in the middle of a cell, as in 5" nail, opens nothing.
        ends = rf"\x{ord(self.delimiter):02x}\r\n"
        cell = rf'(?:"(?:[^"]|"")*"(?:[^"{ends}][^{ends}]*)?|[^"{ends}][^{ends}]*)?'
        data = self.tidied(b'"' + data if continued else data)
        data = re.sub(rb"\\.", b"_", data) if self.escapes else data
        closed = pc.match_substring_regex(as_array(data), rf"\A(?:{cell}[{ends}])*{cell}\z")
        return not closed[0].as_py()

    def records(self, data: bytes, *, strict: bool = False) -> Iterator[Record]:
        """The rows, up to one that cannot be split. With `strict`, a stray quote makes it so."""
        lines = io.StringIO(self.tidied(data).decode(), newline="")
        plain = re.compile(rf"[^{re.escape(self.delimiter)}\"'\r\n]+")
        reader = csv.reader(
            # The csv module has a limit for a cell, which cannot be raised for one reader alone.
            (s if len(s) < _LONG_LINE else plain.sub(lambda run: run[0][:999], s) for s in lines),
            delimiter=self.delimiter,
            quotechar=self.quote,
            escapechar="\\" if self.escapes else None,
            strict=strict,
        )
        before = 0
        try:
            for row in reader:
                if any(row := [cell.strip(BLANKS) for cell in row]):
                    yield Record(before, reader.line_num, row)
                before = reader.line_num
        except csv.Error:
            return

    def with_markup(self, data: bytes, legacy: Collection[Legacy]) -> Self:
        """With the single quotes and backslashes that `data` shows, unless `legacy` bars them."""
        syntax = self
        if Legacy.BACKSLASHES not in legacy and re.search(rb"\\(?:%b|[\"'])" % self._cut, data):
            escaping = dataclasses.replace(self, escapes=True)
            quoting = dataclasses.replace(escaping, both_quotes=Legacy.QUOTES not in legacy)
            if (b"\\'" in data and quoting.in_single_quotes(data)) or (
                escaping.even_rows(data) > self.even_rows(data)
            ):
                syntax = escaping
        if Legacy.QUOTES not in legacy and syntax.in_single_quotes(data):
            return dataclasses.replace(syntax, both_quotes=True)
        return syntax

    def in_single_quotes(self, data: bytes) -> bool:
        """Whether cells are in single quotes, and none in double ones."""
        if b"'" not in data:
            return False
        found = self._quoted_cells.finditer(data)
        return {cell[0].lstrip()[:1] for cell in found} == {b"'"}

    def even_rows(self, data: bytes) -> int:
        """How many well-formed rows have the commonest number of cells."""
        widths = Counter(len(record.cells) for record in self.records(data, strict=True))
        return max(widths.values(), default=0)

    @property
    def _cut(self) -> bytes:
        return re.escape(self.delimiter.encode())

    @property
    def _other_quote(self) -> bytes:
        return b"'" if self.quote == '"' else b'"'

    @property
    def _quoted_cells(self) -> re.Pattern[bytes]:
        """Matches a whole cell in either kind of quote."""
        own, other = self.quote.encode(), self._other_quote
        cells = self._opened(own) + own, self._opened(other, rb"\r\n") + other
        edge = rb"[^%b\r\n]" % self._cut
        return re.compile(rb"(?<!%b) *(?:%b)(?= *(?!%b))" % (edge, b"|".join(cells), edge))

    def _unpadded(self, data: bytes) -> bytes:
        """Without the blanks before an opening quote."""
        cut, quote = self._cut, self.quote.encode()
        if self.trims_in_quotes:
            return re.sub(rb"(?m)(^|%b) +(?=%b)" % (cut, quote), rb"\1", data)
        cell = self._opened(quote) + quote + b"?"
        return re.sub(rb"(?<![^%b\r\n]) *(%b)" % (cut, cell), rb"\1", data)

    def _opened(self, quote: bytes, ends: bytes = b"") -> bytes:
        """The pattern of a quoted cell up to its closing quote, or to one of the `ends`."""
        escaped, backslash = (rb"|\\.", rb"\\") if self.escapes else (b"", b"")
        return rb"%b(?:[^%b]++|%b%b)*+" % (quote, quote + backslash + ends, 2 * quote, escaped)

    def _requoted(self, cell: re.Match[bytes]) -> bytes:
        text, own, other = cell[0].lstrip(), self.quote.encode(), self._other_quote
        if text.startswith(own):
            return text
        swaps = {2 * other: other, own: 2 * own}
        marks = rb"%b%b|%b" % (rb"\\.|" if self.escapes else b"", 2 * other, own)
        return own + re.sub(marks, lambda mark: swaps.get(mark[0], mark[0]), text[1:-1]) + own

    def _with_escapes(self, data: bytes) -> bytes:
        """A backslash before anything else, as in C:\\data or \\N, stands for itself."""
        return re.sub(rb"(\\(?:%b|[\"'\\]))|\\" % self._cut, lambda m: m[1] or rb"\\", data)
