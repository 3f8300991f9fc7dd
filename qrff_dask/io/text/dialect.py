"""Finding a text table's dialect from its first lines."""

import dataclasses
import itertools
import re

import numpy as np

from qrff_dask import limits
from qrff_dask.columns.inputs import EMPTY_END, TABLE_COLUMNS, Input
from qrff_dask.columns.kinds.number import SAVED_INDEX
from qrff_dask.columns.matching import lookup
from qrff_dask.columns.names import distinct
from qrff_dask.columns.options import DELIMITER_NAMES, spelt
from qrff_dask.errors import InputError
from qrff_dask.io.hints import Hints, Legacy
from qrff_dask.io.text import samples
from qrff_dask.io.text.delimited import Delimited
from qrff_dask.io.text.footer import without_footer
from qrff_dask.io.text.header import Top, find_top
from qrff_dask.io.text.lines import Text
from qrff_dask.io.text.samples import VALUE, WORD, CellColumns, Row, decimal_votes, looks
from qrff_dask.io.text.syntax import Record, Syntax

_ROWS = 200
_JUDGED_ROWS = 20
_DELIMITERS = "\t;|, "


def open_delimited(text: Text, hints: Hints) -> Delimited:
    below = _skipped(text, hints.options.skip_rows or 0)
    table = _described(below, text.start, hints)
    if hints.first_release:
        return table
    cut = without_footer(table)
    if cut.stop is None:
        return table
    # The remarks may have been among the first lines, and have misled.
    table = _described(dataclasses.replace(below, stop=cut.stop), text.start, hints)
    return dataclasses.replace(table, notices=(*table.notices, cut.notices[-1]))


def open_like(first: Input, text: Text, hints: Hints) -> Delimited | None:
    """The file in the dialect of the `first`, if its first lines show that this fits them.

    That takes a small part of the time of finding a dialect.
    """
    if not isinstance(first, Delimited) or first.preamble is None or hints.first_release:
        return None
    sample = text.sample()
    if not sample.startswith(first.preamble) or text.encoding not in (None, "utf-8"):
        return None
    start = text.start + len(first.preamble)
    table = dataclasses.replace(
        first,
        origin=text.origin,
        newline=text.newline,
        encoding=text.encoding,
        start=start,
        stop=None,
        notices=text.notices,
    )
    rows = text.utf8(sample[len(first.preamble) :], start, "replace")
    if first.syntax.with_markup(rows, hints.legacy) != first.syntax:
        return None
    return without_footer(table) if table.parses(rows, first.numeric) else None


def _described(text: Text, file_start: int, hints: Hints) -> Delimited:
    sample, lenient = text.sample(), hints.careful and bool(hints.drop or hints.names)
    data = text.utf8(sample, text.start, "replace" if lenient else "strict")
    syntax, records = _split(text, data, hints)
    top = find_top(records, syntax.delimiter, text, hints)
    table = text.as_format(
        Delimited,
        syntax=dataclasses.replace(syntax, both_quotes=False, escapes=False),
        start=text.after(sample, top.lines),
        names=distinct(top.names),
        named=top.header is not None,
        lenient=lenient,
    ).with_syntax(syntax)
    # The first release would cut blanks from such cells, and then not find their categories.
    if dataclasses.replace(syntax, trims_in_quotes=True).tidied(data) != syntax.tidied(data):
        table = dataclasses.replace(table, requoted=True)
    for notice in top.notices:
        table = table.noting(notice)
    if (
        top.header
        and top.body
        and not hints.first_release
        and samples.valued_columns(top.body).any()
    ):
        lines = data.splitlines(keepends=True)
        header = b"".join(lines[top.header.before : top.header.end]).rstrip(b"\r\n")
        table = dataclasses.replace(table, header=header)
        table = table.skipping_headers(b"".join(lines[top.lines :]))
        top = top._replace(body=[row for row in top.body if row != top.header.cells])
    table = _with_columns(table, top, hints)
    # Only numbers can show that another file has the same dialect.
    if (
        table.numeric
        and table.decimal
        and not table.repeated
        and EMPTY_END not in table.ignored.values()
    ):
        with text.origin.open() as stream:
            stream.seek(file_start)
            preamble = stream.read(table.start - file_start)
        return dataclasses.replace(table, preamble=preamble)
    return table


def _with_columns(table: Delimited, top: Top, hints: Hints) -> Delimited:
    """With what the first rows show of each column."""
    columns = list(zip(*top.body, strict=True)) or [()] * len(top.names)
    dropped = {name for item in hints.drop for name in lookup(item, table.names)}
    # The rows may have another width than the header, which is refused later.
    named = zip(itertools.chain(table.names, itertools.repeat("")), columns, strict=False)
    read = [column for name, column in named if hints.first_release or name not in dropped]
    delimiter = table.syntax.delimiter
    decimal = hints.options.decimal or _decimal(read, delimiter, hints)
    if decimal == "." and not hints.options.decimal and delimiter == "," and _may_be_decimal(read):
        table = table.noting(
            ": commas in numbers were read as thousands separators. If they are decimal marks: "
            f"{spelt('decimal', ',')}."
        )
    numeric = samples.plain_numbers(columns, decimal)
    return dataclasses.replace(
        table,
        numeric=numeric,
        continuous=frozenset(i for i in numeric if samples.is_continuous(columns[i], decimal)),
        ignored=_ignored(top, columns),
        decimal=decimal,
        habits=table.habits | {"delimiter": delimiter, "decimal": decimal},
    )


def _skipped(text: Text, count: int) -> Text:
    while count and (sample := text.sample()):
        taken = min(count, len(sample.splitlines()))
        text, count = dataclasses.replace(text, start=text.after(sample, taken)), count - taken
    return text


def _split(text: Text, data: bytes, hints: Hints) -> tuple[Syntax, list[Record]]:
    """The syntax that makes the most even rows, and the first of them."""
    given = hints.options.delimiter
    usual = dict.fromkeys(_DELIMITERS + (hints.habits.delimiter or ""))
    trials = []
    for delimiter in [DELIMITER_NAMES.get(given, given)] if given else usual:
        plain = Syntax(delimiter=delimiter, trims_in_quotes=Legacy.PADDING in hints.legacy)
        syntax = plain.with_markup(data, hints.legacy)
        if records := list(itertools.islice(syntax.records(data), _ROWS)):
            width = samples.usual_width(records)
            what = f"columns in {text.origin}"
            limits.within(what, width, TABLE_COLUMNS, "Save it as .npy or Zarr.")
            trials.append((_rank(records, width, delimiter, hints), syntax, records))
    if not trials:
        raise InputError(f"{text.origin} holds no rows. Check the file and any skip_rows.")
    return max(trials, key=lambda trial: trial[0])[1:]


def _rank(records: list[Record], width: int, delimiter: str, hints: Hints) -> tuple[bool, ...]:
    """Blanks also stand in text and after delimiters, and commas in numbers.

    So the first delimiter that fits wins, unless a later one alone leaves values in the cells.
    """
    if width == 1:
        return ()
    even = [record.cells for record in records if len(record.cells) == width]
    share, judged = len(even) / len(records), even[-_JUDGED_ROWS:]
    values = share >= 0.5 and bool((looks(judged) == VALUE).any())
    if delimiter == "," and values and _cut_in_numbers(judged):
        values = False
    if delimiter == " " and not hints.options.delimiter:
        glued = any(cell[-1:] in ",;|" for cell in even[-1])
        if hints.lone or glued or not (values or share == 1):
            return ()
    return values, share >= 0.9, share >= 0.5, delimiter == hints.habits.delimiter


def _cut_in_numbers(rows: list[Row]) -> bool:
    """Whether most rows look like "1,5 2,5" cut at its commas, which leaves the cell "5 2"."""
    halves = [[bool(re.fullmatch(r"\d+\s+[-+]?\d+", cell)) for cell in row] for row in rows]
    return bool((np.array(halves) & (looks(rows) == WORD)).any(axis=1).mean() >= 0.5)


def _decimal(columns: CellColumns, delimiter: str, hints: Hints) -> str | None:
    point, comma, _ = decimal_votes(columns)
    if point or comma:
        return "." if point >= comma else ","
    if hints.habits.decimal and delimiter == hints.habits.delimiter:
        return hints.habits.decimal
    commas = any("," in cell and cell[-1].isdigit() for column in columns for cell in column)
    return "." if delimiter == "," or (delimiter != ";" and not commas) else None


def _may_be_decimal(columns: CellColumns) -> bool:
    """Whether cells such as 1,234 have no number with a point beside them."""
    grouped = [[cell for cell in column if "," in cell] for column in columns]
    return any(grouped) and bool(decimal_votes(grouped)[2]) and not decimal_votes(columns)[0]


def _ignored(top: Top, columns: CellColumns) -> dict[int, str]:
    names, ignored = top.names, {}
    if top.header and len(names) > 1 and names[0] in ("", "Unnamed: 0"):
        ignored[0] = SAVED_INDEX
    for position in range(min(len(names), len(columns)) - 1, 0, -1):
        if names[position] or any(columns[position]):
            break
        ignored[position] = EMPTY_END
    return ignored
