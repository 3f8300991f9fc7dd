"""Detects the dialect of delimited text from its first lines.

Each usual delimiter is tried, and the one that gives rows of one width with values in them wins.
Then the header is found. The rows below it show the decimal mark and the columns of numbers.
"""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np

from qrff_dask import limits
from qrff_dask.columns.cells import MISSING
from qrff_dask.columns.inputs import (
    EMPTY_END,
    MAX_FRACTIONAL_LABELS,
    MAX_TABLE_COLUMNS,
    Input,
    ReadRequest,
)
from qrff_dask.columns.kinds.number import SAVED_INDEX
from qrff_dask.columns.messages import counted, option_hint
from qrff_dask.columns.names import find_columns, fold_name, unique_names
from qrff_dask.columns.options import DELIMITER_NAMES
from qrff_dask.columns.parsing import Texts, parse_numbers
from qrff_dask.compat.dialects import is_changed_by_trimming
from qrff_dask.errors import InputError
from qrff_dask.io.text import boundaries
from qrff_dask.io.text.boundaries import VALUE, WORD, Row, TableStart, classify_cells
from qrff_dask.io.text.delimited import DelimitedInput, Record, Syntax
from qrff_dask.io.text.lines import TextInput
from qrff_dask.io.text.row_shape import is_like_a_comment

_CellColumns: TypeAlias = Sequence[Sequence[str]]

# In a tie the earlier wins, since commas also stand in numbers, and spaces in almost any text.
_DELIMITERS = "\t;|, "
_MAX_SAMPLE_ROWS = 200
_MAX_HEADER_CANDIDATES = 8
_MAX_CLASSIFIED_ROWS = 20  # Only so many rows are searched for values, under each delimiter.
# A delimiter fits, or fits well, if these shares of the rows then have one width.
_MIN_FAIR_SHARE = 0.5
_MIN_GOOD_SHARE = 0.9


def open_delimited(text: TextInput, request: ReadRequest) -> DelimitedInput:
    """Return the table in a text file, without any footer."""
    file_start, text = text.start, _skip_lines(text, request.options.skip_rows or 0)
    try:
        table = _detect(text, request)
    except InputError:
        if not (found := request.rules.run(find_named_header, text, None, request)):
            raise
    else:
        found = request.rules.run(find_named_header, text, table, request)
    if found:
        text, request, table = found
    table = request.rules.run(boundaries.without_footer, table)
    if table.stop is not None:
        # In a short file the footer was part of the sample, and may have misled the detection.
        footer_notice = table.notices[-1]
        table = _detect(dataclasses.replace(text, stop=table.stop), request)
        table = dataclasses.replace(table, notices=(*table.notices, footer_notice))
    table = table.with_comments_of(table.read_sample(), table.start)
    # Only columns of numbers can show that another file has the same dialect.
    is_irregular = table.repeats_header or EMPTY_END in table.ignored.values()
    if table.numeric and table.decimal and not is_irregular:
        preamble = text.origin.read(table.start - file_start, file_start)
        table = dataclasses.replace(table, preamble=preamble)
    return table


def find_named_header(
    text: TextInput, guessed: DelimitedInput | None, request: ReadRequest
) -> tuple[TextInput, ReadRequest, DelimitedInput] | None:
    """Look for a line that names the target, and is a better header than the `guessed` table's.

    Return the text from that line on, the request under which it is the header, and its table.
    """
    target, options = request.expected_target, request.options
    if not isinstance(target, str) or options.skip_rows is not None or options.header is False:
        return None
    sample = text.read_sample()
    lines = text.decode_lines(sample, "replace")
    numbers = _lines_naming(target, lines, options.delimiter)
    if guessed and find_columns(target, guessed.names):
        if not guessed.named or target.lstrip("-").isdigit():
            return None
        # A title may name the target too. Then it leaves most columns without a name, or the
        # header is among the first rows, above any that has a number.
        n_unnamed = sum(name == str(position) for position, name in enumerate(guessed.names))
        if 2 * n_unnamed < len(guessed.names):
            top = len(sample[: guessed.start - text.start].splitlines())
            wordy = list(itertools.takewhile(lambda line: not re.search(r"\d", line), lines[top:]))
            if len(wordy) == len(lines[top:]):
                return None
            numbers = (top + number for number in _lines_naming(target, wordy, options.delimiter))

    options = dataclasses.replace(options, skip_rows=0, header=True)
    request, candidates = dataclasses.replace(request, options=options), []
    for number in itertools.islice(numbers, _MAX_HEADER_CANDIDATES):
        below = dataclasses.replace(text, start=text.offset_after(sample, number))
        if number:
            below = below.with_notice(
                f": skipped {counted(number, 'line')} above the header that names the target. To "
                f"choose: {option_hint('skip_rows', 'N')}."
            )
        with contextlib.suppress(InputError):
            table = _detect(below, request)
            if find_columns(target, table.names) and (n_names := _count_names(table, below)):
                candidates.append((n_names, number, below, table))
    if not candidates:
        return None
    # Of equally full lines the last is taken, since notes stand above the header and not below.
    *_, below, table = max(candidates, key=lambda candidate: candidate[:2])
    return None if guessed and table.names == guessed.names else (below, request, table)


def _count_names(table: DelimitedInput, text: TextInput) -> int:
    """Return how many names the first line of the table's `text` has, or 0 if it is no header."""
    data, width = text.to_utf8(text.read_sample(), text.start, "replace"), len(table.names)
    first, *rest = _first_records(table.syntax, data)
    rest = list(boundaries.without_comments(rest))
    names = [*first.cells, *[""] * width][:width]
    rows = [record.cells for record in rest if len(record.cells) == width]
    is_header = 2 * len(rows) > len(rest) and boundaries.could_be_header(names, rows)
    return sum(map(bool, names)) if is_header else 0


def _lines_naming(name: str, lines: list[str], delimiter: str | None) -> Iterator[int]:
    """Yield the numbers of the lines in which `name` may be a cell."""
    ends = re.escape(_DELIMITERS + DELIMITER_NAMES.get(delimiter or "", delimiter or "") + "\"'_")
    pattern = re.compile(rf"(?<![^{ends}]){re.escape(fold_name(name))}(?![^{ends}])")
    return (number for number, line in enumerate(lines) if pattern.search(fold_name(line)))


def can_share_dialect(first: Input | None) -> TypeGuard[DelimitedInput]:
    if not isinstance(first, DelimitedInput) or first.preamble is None:
        return False
    # Each file is to get its own notice of these.
    return not (first.has_comments or first.syntax.stray_quotes)


def open_in_same_dialect(first: Input | None, text: TextInput) -> DelimitedInput | None:
    """Return the table in `text` if it begins as `first` does and parses alike, or else None.

    This check takes far less time than detecting a dialect, which matters with many small files.
    """
    if not can_share_dialect(first):
        return None
    assert first.preamble is not None
    sample = text.read_sample()
    if not sample.startswith(first.preamble) or text.encoding not in (None, "utf-8"):
        return None
    table = dataclasses.replace(
        first,
        origin=text.origin,
        newline=text.newline,
        encoding=text.encoding,
        start=text.start + len(first.preamble),
        stop=None,
        notices=text.notices,
    )
    rows = text.to_utf8(sample.removeprefix(first.preamble), table.start, "replace")
    if first.syntax.with_quoting_of(rows) == first.syntax and table.can_parse(rows, first.numeric):
        return boundaries.without_footer(table)
    return None


def _skip_lines(text: TextInput, n_lines: int) -> TextInput:
    while n_lines > 0 and (sample := text.read_sample()):
        text = dataclasses.replace(text, start=text.offset_after(sample, n_lines))
        n_lines -= len(sample.splitlines())
    return text


def _detect(text: TextInput, request: ReadRequest) -> DelimitedInput:
    """Return the table that the first lines show: its syntax, its header and its columns."""
    # A wrong byte may stand in a column that is left out, which only the parser can tell.
    lenient = request.careful and bool(request.drop or request.training_names)
    sample = text.read_sample()
    data = text.to_utf8(sample, text.start, "replace" if lenient else "strict")
    syntax, records = _choose_syntax(text, data, request)
    start = boundaries.find_start(records, syntax.delimiter, text, request)
    table = text.as_format(
        DelimitedInput,
        syntax=Syntax(),
        start=text.offset_after(sample, start.n_lines),
        names=unique_names(start.names),
        named=start.header is not None,
        lenient=lenient,
        requoted=is_changed_by_trimming(syntax, data),
    ).with_syntax(syntax)
    for notice in start.notices:
        table = table.with_notice(notice)
    lines = data.splitlines(keepends=True)
    if header_line := request.rules.run(find_header_line, start, lines):
        table = dataclasses.replace(table, header_line=header_line)
        table = table.with_repeated_headers_of(b"".join(lines[start.n_lines :]))
        assert start.header
        start = start._replace(rows=[row for row in start.rows if row != start.header.cells])
    rows = [row for row in start.rows if not is_like_a_comment(row)] or start.rows
    return _with_column_types(table, start._replace(rows=rows), request)


def find_header_line(start: TableStart, lines: list[bytes]) -> bytes:
    """Return the line of names, unless the table has only words, so that a row may equal it."""
    if not (start.header and start.rows and boundaries.is_value_column(start.rows).any()):
        return b""
    return b"".join(lines[start.header.start : start.header.stop]).rstrip(b"\r\n")


def _choose_syntax(
    text: TextInput, data: bytes, request: ReadRequest
) -> tuple[Syntax, list[Record]]:
    """Return the syntax whose delimiter has the best score, and the first records that it gives."""
    if given := request.options.delimiter:
        delimiters = [DELIMITER_NAMES.get(given, given)]
    else:
        delimiters = list(dict.fromkeys(_DELIMITERS + (request.training_dialect.delimiter or "")))
    trials = []
    for delimiter in delimiters:
        syntax = Syntax(delimiter=delimiter, rules=request.rules).with_quoting_of(data)
        if syntax.quote.encode() in data:
            # The table's width shows in the lines that are whole whatever the quotes mean.
            lines = _first_records(dataclasses.replace(syntax, stray_quotes=True), data)
            if whole := [line for line in lines if syntax.quote not in "".join(line.cells)]:
                syntax = syntax.with_stray_quotes_of(data, boundaries.table_width(whole))
        if records := _first_records(syntax, data):
            width = boundaries.table_width(records)
            what = f"columns in {text.origin}"
            limits.within(what, width, MAX_TABLE_COLUMNS, "Save it as .npy or Zarr.")
            score = _score_delimiter(
                delimiter, boundaries.without_comments(records), width, request
            )
            trials.append((score, syntax, records))
    if not trials:
        raise InputError(f"{text.origin} holds no rows. Check the file and any skip_rows.")
    return max(trials, key=lambda trial: trial[0])[1:]


def _first_records(syntax: Syntax, data: bytes) -> list[Record]:
    """Return the records up to the last that is examined, not counting those like comments."""
    records, n_rows = [], 0
    for record in syntax.records(data):
        records.append(record)
        n_rows += not is_like_a_comment(record.cells)
        if n_rows == _MAX_SAMPLE_ROWS:
            break
    return records if n_rows > 1 else records[:_MAX_SAMPLE_ROWS]


def _score_delimiter(
    delimiter: str, records: Sequence[Record], width: int, request: ReadRequest
) -> tuple[bool, ...]:
    """Return the evidence for a delimiter, strongest first, as a tuple that is greater if better.

    The strongest is that it leaves numbers or dates in cells of their own. Next come the share of
    the rows that have one width, and whether the training file used it.
    """
    if width == 1:
        return ()
    even_rows = [record.cells for record in records if len(record.cells) == width]
    share, rows = len(even_rows) / len(records), even_rows[-_MAX_CLASSIFIED_ROWS:]
    has_values = share >= _MIN_FAIR_SHARE and bool((classify_cells(rows) == VALUE).any())
    if delimiter == "," and has_values and _is_split_at_decimal_commas(rows):
        has_values = False
    if delimiter == " " and not request.options.delimiter:
        # Spaces also stand within labels and after other delimiters, so they need more evidence.
        follows_other_delimiter = any(cell[-1:] in ",;|" for cell in even_rows[-1])
        if request.targets_only or follows_other_delimiter or not (has_values or share == 1):
            return ()
    as_in_training = delimiter == request.training_dialect.delimiter
    return has_values, share >= _MIN_GOOD_SHARE, share >= _MIN_FAIR_SHARE, as_in_training


def _is_split_at_decimal_commas(rows: list[Row]) -> bool:
    """Return whether most rows look like "1,5 2,5" split at its commas, which leaves "5 2"."""
    two_halves = [[bool(re.fullmatch(r"\d+\s+[-+]?\d+", cell)) for cell in row] for row in rows]
    return bool((np.array(two_halves) & (classify_cells(rows) == WORD)).any(axis=1).mean() >= 0.5)


def _with_column_types(
    table: DelimitedInput, start: TableStart, request: ReadRequest
) -> DelimitedInput:
    """Return the table with its decimal mark, its columns of numbers and those that it ignores."""
    columns = list(zip(*start.rows, strict=True)) or [()] * len(start.names)
    kept = request.rules.run(without_dropped, columns, table.names, request.drop)
    delimiter = table.syntax.delimiter
    decimal = request.options.decimal or _detect_decimal(kept, delimiter, request)
    is_guessed_point = decimal == "." and not request.options.decimal
    if is_guessed_point and delimiter == "," and _has_unclear_commas(kept):
        table = table.with_notice(
            ": commas in numbers were read as thousands separators. If they are decimal marks: "
            f"{option_hint('decimal', ',')}."
        )
    numeric = frozenset(i for i, cells in enumerate(columns) if _are_plain_numbers(cells, decimal))
    return dataclasses.replace(
        table,
        numeric=numeric,
        continuous=frozenset(i for i in numeric if _is_continuous(columns[i], decimal)),
        ignored=_ignored_columns(start, columns),
        decimal=decimal,
        dialect=table.dialect | {"delimiter": delimiter, "decimal": decimal},
    )


def without_dropped(
    columns: _CellColumns, names: Sequence[str], drop: Sequence[str | int]
) -> _CellColumns:
    dropped = {names.index(name) for key in drop for name in find_columns(key, names)}
    return [column for position, column in enumerate(columns) if position not in dropped]


def _detect_decimal(columns: _CellColumns, delimiter: str, request: ReadRequest) -> str | None:
    """Return the decimal mark, or None if nothing shows it.

    A cell such as 1.5, which is a number with one mark only, is a vote for that mark. Without any
    votes, the training file or else the delimiter decides.
    """
    point_votes, comma_votes, _ = _count_decimal_votes(columns)
    if point_votes or comma_votes:
        return "." if point_votes >= comma_votes else ","
    training = request.training_dialect
    if training.decimal and delimiter == training.delimiter:
        return training.decimal
    has_commas = any("," in cell and cell[-1].isdigit() for column in columns for cell in column)
    return "." if delimiter == "," or (delimiter != ";" and not has_commas) else None


def _has_unclear_commas(columns: _CellColumns) -> bool:
    """Return whether there are cells such as 1,234, and no cell shows that the mark is a point."""
    with_commas = [cell for column in columns for cell in column if "," in cell]
    is_ambiguous = bool(with_commas and _count_decimal_votes([with_commas])[2])
    return is_ambiguous and not _count_decimal_votes(columns)[0]


def _count_decimal_votes(columns: _CellColumns) -> tuple[int, int, int]:
    """Count the cells that are numbers only with a point, only with a comma, and differ by mark."""
    texts = Texts.from_strings(cell for column in columns for cell in column)
    point, comma = parse_numbers(texts, "."), parse_numbers(texts, ",")
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    with np.errstate(invalid="ignore"):
        differ = abs(point - comma) > 0
    return int((no_comma & ~no_point).sum()), int((no_point & ~no_comma).sum()), int(differ.sum())


def _are_plain_numbers(cells: Sequence[str], decimal: str | None) -> bool:
    """Return whether Arrow can convert these cells to numbers by itself."""
    fraction = rf"(\{decimal}\d*)?" if decimal else ""
    number = re.compile(rf"[-+]?\d*{fraction}([eE][-+]?\d+)?")
    return any(cells) and all(cell in MISSING or number.fullmatch(cell) for cell in cells)


def _is_continuous(cells: Sequence[str], decimal: str | None) -> bool:
    """Return whether a column of numbers has too many distinct fractions to be classes."""
    if len(cells) <= MAX_FRACTIONAL_LABELS:
        return False
    values = parse_numbers(Texts.from_strings(cells), decimal)
    return len(np.unique(values[np.floor(values) < values])) > MAX_FRACTIONAL_LABELS


def _ignored_columns(start: TableStart, columns: _CellColumns) -> dict[int, str]:
    """Return the reasons for ignoring an index that pandas saved, and empty columns at the end."""
    names, ignored = start.names, {}
    if start.header and len(names) > 1 and names[0] in ("", "Unnamed: 0"):
        ignored[0] = SAVED_INDEX
    for position in range(min(len(names), len(columns)) - 1, 0, -1):
        if names[position] or any(columns[position]):
            break
        ignored[position] = EMPTY_END
    return ignored
