"""Finds where the rows of a text table begin and end.

People put titles, a header and units above the rows, and totals and notes below them. One idea
tells all these from rows: each cell is classed as blank, a word or a value (a number or a date),
and a line is no row if it has another width, or has words in columns that otherwise hold values.
A line that may be a damaged row is left in, so that the parser reports it and no data is lost.
"""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from qrff_dask.columns.cells import DASHES, MISSING
from qrff_dask.columns.inputs import ReadRequest
from qrff_dask.columns.messages import counted, option_hint, shown
from qrff_dask.columns.names import fold_name
from qrff_dask.columns.parsing import Texts, date_like, parse_numbers
from qrff_dask.errors import InputError
from qrff_dask.io.text.delimited import DelimitedInput, Record
from qrff_dask.io.text.lines import TextInput
from qrff_dask.io.text.row_shape import is_like_a_comment

Row: TypeAlias = list[str]

BLANK, WORD, VALUE = range(3)

_MIN_TITLE_PADDING = 1 / 3  # A title as wide as the table has more than this share of empty cells.
_MAX_ROWS_TO_HEADER = 12  # The header must come within this many rows of such a title.
_MAX_SUBHEADERS = 3
_MAX_CHANCE_COUNT = 5  # A row of whole numbers may read 0, 1, 2, ... by chance for this many cells.
_MIN_PERIODS = 2  # It takes this many years or dates to make a header.
_MIN_PERIODS_BESIDE_WORDS = 3  # With fewer, the line may be a row with a marker of a missing value.
_MAX_YEAR_STEP = 10
_MAX_YEAR_SHARE = 0.1  # Years are data if a greater share of the cells below them are years too.
_MAX_FOOTER_BYTES = 2**15
_MAX_FOOTER_LINES = 50

_YEAR = re.compile(r"(1[89]|2[01])\d\d(\.0)?")
_GENERIC_NAME = re.compile(r"(?i)(x|v|var|col(umn)?)_?\d+")
_UNIT = re.compile(r"^[(\[°%]|/")
_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_NUMBER_CELL = re.compile(r'[\s"]*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?[\s"]*')
_NOTE = re.compile(r"(?i)[#*©(\[]|(sources?|notes?|quelle|generated|exported|end of)\b|.*:( |$)")
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum(me)?|gesamt|mean|average|all)\b")


def classify_cells(rows: Sequence[Row]) -> np.ndarray:
    """Return BLANK, WORD or VALUE for each cell of rows of one width, with either decimal mark."""
    texts = Texts.from_strings(cell for row in rows for cell in row)
    is_word = np.isnan(parse_numbers(texts, "."))
    if (rest := texts.where(is_word)).any_match(r"\d"):
        is_word[is_word] = np.isnan(parse_numbers(rest, ",")) & ~date_like(rest)
    is_blank = texts.among(MISSING + DASHES)
    return np.where(is_blank, BLANK, np.where(is_word, WORD, VALUE)).reshape(len(rows), -1)


def is_value_column(rows: Sequence[Row]) -> np.ndarray:
    """Return for each column whether it holds more values than words."""
    classes = classify_cells(rows)
    return (classes == VALUE).sum(axis=0) > (classes == WORD).sum(axis=0)


def without_comments(records: Sequence[Record]) -> Sequence[Record]:
    """Return the records that do not seem comments, unless that leaves no table."""
    kept = [record for record in records if not is_like_a_comment(record.cells)]
    return kept if len(kept) > 1 else records


def table_width(records: Sequence[Record]) -> int:
    """Return the commonest number of cells, leaving out the first third, where titles stand."""
    records = without_comments(records)
    widths = Counter(len(record.cells) for record in reversed(records[len(records) // 3 :]))
    return widths.most_common(1)[0][0]


def _classify_row(row: Row) -> np.ndarray:
    return classify_cells([row])[0]


def _has_value(row: Row) -> bool:
    return bool((_classify_row(row) == VALUE).any())


def _all_words(row: Row) -> bool:
    return bool((_classify_row(row) == WORD).all())


def _mask_missing(row: Row, markers: Sequence[str] | None) -> Row:
    """Replace the caller's markers of missing values by one that is classed as blank."""
    return ["?" if cell and cell in markers else cell for cell in row] if markers else row


class TableStart(NamedTuple):
    """The top of a table. The data follows `n_lines` lines, and `rows` are its first rows."""

    header: Record | None
    names: Row  # They are empty strings if there is no header.
    n_lines: int
    rows: list[Row]
    notices: list[str]


def find_start(
    records: list[Record], delimiter: str, text: TextInput, request: ReadRequest
) -> TableStart:
    """Divide a file's first records into titles, a header, subheaders such as units, and rows."""
    width, notices = table_width(records), []
    n_titles = _count_titles(records, width, request) if request.options.skip_rows is None else 0
    if n_titles:
        notices.append(
            f": skipped {counted(n_titles, 'title line')} above the table, starting "
            f"{shown(delimiter.join(records[0].cells))}. To choose: "
            f"{option_hint('skip_rows', 'N')}."
        )
    top, *rest = records[n_titles:]
    rows = [_mask_missing(r.cells, request.markers) for r in rest if len(r.cells) == width]
    names = _strip_comment_mark(top.cells, width)
    if _lacks_one_name(names, width) and rows:
        # The unnamed column is an index, unless a delimiter merely ends each row.
        names = ["", *names] if any(row[-1] for row in rows) else [*names, ""]
    if len(names) != width and not _has_value(names):
        if rows and not any(names[width:]) and not any(any(row[len(names) :]) for row in rows):
            names = [*names, *[""] * width][:width]  # Only empty columns make the difference.
        else:
            width, rows = len(names), []  # The header is trusted, and the parser reports the rows.
    fits, as_row = len(names) == width, _mask_missing(names, request.markers)

    has_header = request.options.header
    if has_header is None:
        where = text.name_line(text.start, top.start)
        has_header = fits and _is_header(as_row, rows, request, where)
        if not has_header and not request.targets_only:
            notices.append(
                " has no header, so its columns go by position. If its first row holds names: "
                f"{option_hint('header', True)}."
            )
    if not has_header:
        return TableStart(None, [""] * width, top.start, [as_row, *rows] if fits else rows, notices)

    is_even = fits and all(len(record.cells) == width for record in rest[:_MAX_SUBHEADERS])
    n_subheaders = request.rules.run(count_subheaders, rows) if is_even else 0
    if not n_subheaders:
        return TableStart(top, names, top.stop, rows, notices)
    header, skipped = top._replace(cells=names), rest[0]
    if _is_better_header(rest[0].cells, names, request):
        header, skipped = rest[0], top
    notices.append(
        f": skipped {counted(n_subheaders, 'line')} of units or further names, starting "
        f"{shown(delimiter.join(skipped.cells))}. If it holds the names: "
        f"{option_hint('skip_rows', text.line_number(text.start) - 1 + skipped.start)}."
    )
    n_lines = rest[n_subheaders - 1].stop
    return TableStart(header, header.cells, n_lines, rows[n_subheaders:], notices)


def _strip_comment_mark(row: Row, width: int) -> Row:
    """Remove the "# " that numpy.savetxt puts before a header."""
    if row[0] == "#" and len(row) == width + 1:
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]]


def _lacks_one_name(row: Row, width: int) -> bool:
    """Return whether the row names all columns but one, as R's headers do."""
    return len(row) == width - 1 > 1 and _all_words(row)


def _has_training_names(row: Row, request: ReadRequest) -> bool:
    names = set(map(fold_name, request.training_names or ()))
    return sum(fold_name(cell) in names for cell in row) > min(len(row), len(names)) / 2 > 0


def _count_titles(records: list[Record], width: int, request: ReadRequest) -> int:
    """Return the number of records above the first that can be a header or a row."""
    rows = [_strip_comment_mark(record.cells, width) for record in records]
    for index, row in enumerate(rows[:-1]):
        if _has_training_names(row, request) and len(row) >= width - 1:
            return index
        n_values, values_follow = (_classify_row(row) == VALUE).sum(), _has_value(rows[index + 1])
        is_comment = records[index].cells[0].startswith("#") and not values_follow
        # A spreadsheet pads a title to the table's width. Only a header below tells it from a row.
        is_padded = len(row) == width and row.count("") > _MIN_TITLE_PADDING * width
        if is_comment or (is_padded and not n_values and _header_follows(rows[index + 1 :], width)):
            continue
        # A line of another width still belongs to the table if it is mostly values, or if it is
        # many words directly above values.
        if len(row) == width or n_values > max(1, len(row) / 2):
            return index
        is_many_words = len(row) > max(2, width / 2) and _all_words(row)
        if values_follow and (is_many_words or _lacks_one_name(row, width)):
            return index
    return len(rows) - 1


def _header_follows(rows: list[Row], width: int) -> bool:
    """Return whether a row of words comes soon, with no values before it and some after it."""
    classes = classify_cells([r for r in rows[:_MAX_ROWS_TO_HEADER] if len(r) == width] or [[""]])
    first_with_value = (classes == VALUE).any(axis=1).argmax()
    return bool((classes[:first_with_value, 1:] == WORD).all(axis=1).any())


def could_be_header(first: Row, rows: list[Row]) -> bool:
    """Return whether a line differs from the rows below it as names do, whatever the names are."""
    filled = [i for i in range(len(first)) if any(row[i] for row in rows)]
    if not rows or 2 * sum(bool(first[i]) for i in filled) < len(filled):
        return False
    holds_values = is_value_column(rows)
    if not holds_values.any():
        return not any(first[i] == row[i] for row in rows for i in filled if first[i])
    above = _classify_row(first)[holds_values]
    return (above == WORD).sum() + count_periods(first, rows) >= max(1, (above == VALUE).sum())


def _is_header(first: Row, rows: list[Row], request: ReadRequest, where: str) -> bool:
    """Return whether the `first` line holds names. Raise an error if it could as well be a row.

    A name that the caller or the training file gives decides. Otherwise the evidence is what
    stands above the columns of values: words speak for a header, and values for a row.
    """
    classes = _classify_row(first)
    expected = request.expected_target
    target = fold_name(expected) if isinstance(expected, str) else None
    words = {fold_name(first[i]) for i in np.flatnonzero(classes == WORD)}
    if tuple(first) == request.training_names or target in words:
        return True
    if words and _has_training_names(first, request):
        return True
    if target and target.isdigit() and target in first and int(target) >= len(first):
        return True  # The target is too large to be a position, so it is a name, such as 2020.
    trained_without_header = request.training_dialect.header is False
    if not rows:
        return not (classes == VALUE).any() and not trained_without_header
    holds_values = is_value_column(rows)
    if not holds_values.any():
        # In a table of words alone, a name differs from a category in that it does not recur.
        recurs = any(cell == row[i] for row in rows for i, cell in enumerate(first))
        return not (trained_without_header or recurs)

    words_above = np.flatnonzero(holds_values & (classes == WORD))
    n_values_above = (holds_values & (classes == VALUE)).sum()
    if len(words_above) > n_values_above or _numbers_the_columns(first, rows):
        return True
    n_periods = 0 if trained_without_header else request.rules.run(count_periods, first, rows)
    min_periods = _MIN_PERIODS_BESIDE_WORDS if len(words_above) else _MIN_PERIODS
    if n_periods == n_values_above and n_periods >= min_periods:
        return True
    if len(words_above):
        word = first[words_above[0]]
        raise InputError(
            f"{where} has both numbers and words such as {shown(word)} above columns of numbers. "
            f"If it holds names, set {option_hint('header', True)}; if not, correct the word, or "
            f"if it means missing set {option_hint('missing', [word])}."
        )
    return False


def _numbers_the_columns(first: Row, rows: list[Row]) -> bool:
    """Return whether all but two cells read 0, 1, 2, ..., as pandas writes unnamed columns."""
    positions = [i for i, cell in enumerate(first) if cell.isdigit()]
    if len(positions) < max(2, len(first) - 2):
        return False
    if [first[i] for i in positions] != [str(n) for n in range(len(positions))]:
        return False
    whole_numbers_below = all(row[i].isdigit() for row in rows for i in positions)
    return len(positions) > _MAX_CHANCE_COUNT or not whole_numbers_below


def count_periods(first: Row, rows: list[Row]) -> int:
    """Return how many cells are dates, or years in order, above columns of other values."""
    dates = np.flatnonzero(date_like(Texts.from_strings(first)))
    if len(dates):
        dates_below = date_like(Texts.from_strings(row[i] for row in rows for i in dates))
        return 0 if dates_below.any() else len(dates)
    years = [i for i, cell in enumerate(first) if _YEAR.fullmatch(cell)]
    below = [row[i] for row in rows for i in years]
    if sum(bool(_YEAR.fullmatch(cell)) for cell in below) > _MAX_YEAR_SHARE * len(below):
        return 0
    steps = np.diff([float(first[i]) for i in years])
    is_regular = len(set(steps)) == 1 and 0 < abs(steps[0]) <= _MAX_YEAR_STEP
    is_ordered = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    # A row of whole numbers may be in order by chance, but seldom in even steps.
    whole_numbers_below = all(cell.isdigit() for cell in below)
    return len(years) if is_regular or (is_ordered and not whole_numbers_below) else 0


def count_subheaders(rows: list[Row]) -> int:
    """Return how many of the first rows have no values, and words above the columns of values."""
    has_value = (classify_cells(rows[: _MAX_SUBHEADERS + 1] or [[""]]) == VALUE).any(axis=1)
    n_candidates = int(has_value.argmax())
    if not n_candidates:
        return 0
    data = rows[n_candidates:]
    holds_only_values = is_value_column(data) & ~(classify_cells(data) == WORD).any(axis=0)
    for index, row in enumerate(rows[:n_candidates]):
        is_word = _classify_row(row) == WORD
        recurs = any(row[i] == other[i] for i in np.flatnonzero(is_word) for other in data)
        # One word above values, beside other text, is more likely a row with a missing value.
        has_brackets = any(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in row)
        has_no_other_text = len(row) > 1 and not (is_word & ~holds_only_values).any()
        min_words = 1 if has_brackets or has_no_other_text else 2
        if recurs or (is_word & holds_only_values).sum() < min_words:
            return index
    return n_candidates


def _is_better_header(second: Row, first: Row, request: ReadRequest) -> bool:
    """Return whether the second of two lines of words, and not the first, holds the names.

    The line with more of the expected names wins. In a tie the second wins only if it does not look
    like units, and if its names are informative where those of the first are not.
    """
    if request.options.skip_rows is not None:
        return False
    keys = [request.expected_target, *request.named_columns, *(request.training_names or ())]
    expected = {fold_name(key) for key in keys if isinstance(key, str)}
    n_first, n_second = (len(expected.intersection(map(fold_name, row))) for row in (first, second))
    if n_first != n_second:
        return n_second > n_first
    return not any(map(_UNIT.search, second)) and _is_informative(second) > _is_informative(first)


def _is_informative(names: Row) -> bool:
    """Return whether the names are distinct, and not mostly like X1. The first may be empty."""
    unique = set(map(fold_name, names)) - {""}
    n_generic = sum(bool(_GENERIC_NAME.fullmatch(name)) for name in unique)
    return len(unique) >= len(names) - (not names[0]) and n_generic < len(names) / 2


def without_footer(table: DelimitedInput) -> DelimitedInput:
    """Return the table up to its last row, with a notice if other lines follow that row."""
    if not (footer := _FooterSearch(table).find()):
        return table
    (stop, row), delimiter = footer[-1], table.syntax.delimiter
    text = shown(delimiter.join(row).rstrip(delimiter))
    notice = f": skipped {counted(len(footer), 'line')} below the table, starting {text}."
    return table.with_notice(notice, stop=stop)


def is_plain_row(line: str, delimiter: str) -> bool:
    """Return whether a last line of the table's width is surely no footer, at little cost."""
    cells = line.split(None if delimiter == " " else delimiter)
    has_number = any(_NUMBER_CELL.fullmatch(cell) for cell in cells)
    return has_number and not _TOTAL.match(line.lstrip(' "'))


class _FooterSearch:
    """A search for the footer among the last whole lines of a table."""

    def __init__(self, table: DelimitedInput) -> None:
        self.table, self.end = table, table.end_offset()
        start = max(table.start, self.end - _MAX_FOOTER_BYTES)
        lines = table.origin.read(self.end - start, start).splitlines(keepends=True)
        self.lines = lines[1:] if start > table.start else lines

    def find(self) -> list[tuple[int, Row]]:
        """Return the footer's lines from the last one up, each with its offset in the file.

        The candidates are the lines below the last row. Those below a blank line are accepted, and
        the others must look like notes. If any may be a truncated row, there is no footer.
        """
        candidates, n_accepted, offset = list[tuple[int, Row]](), 0, self.end
        for line in reversed(self.lines):
            offset -= len(line)
            row = self._split(line)
            if row is None or (row and self._is_row(row)):
                break
            if len(candidates) == _MAX_FOOTER_LINES:
                return []
            if row:
                candidates.append((offset, row))
            else:
                n_accepted = len(candidates)
        else:
            return []  # There is no row from which to tell a footer.
        while n_accepted < len(candidates) and self._is_note(candidates[n_accepted][1]):
            n_accepted += 1
        footer = candidates[:n_accepted]
        return [] if any(self._is_truncated_row(row) for _, row in footer) else footer

    def _split(self, line: bytes) -> Row | None:
        """Return the line's cells, or None if it may end a quoted cell that began further up."""
        if line.count(b'"') % 2:
            return None
        record = next(self.table.syntax.records(self.table.to_utf8(line, 0, "replace")), None)
        return _mask_missing(record.cells, self.table.markers) if record else []

    @cached_property
    def _value_columns(self) -> set[int]:
        first = next(filter(None, map(self._split, self.lines)), [""])
        return {*self.table.numeric, *np.flatnonzero(_classify_row(first) == VALUE).tolist()}

    def _is_row(self, row: Row) -> bool:
        """Return whether a line has the table's width, and is no total, lone word or prose."""
        if len(row) != len(self.table.names):
            return False
        if len(row) == 1:
            return not (_NOTE.match(row[0]) and _all_words(row) and self._value_columns)
        if _TOTAL.match(row[0]) and 0 in self._value_columns:
            return False
        # The pattern finds the usual case at less cost, which matters with many small files.
        if any(map(_PLAIN_NUMBER.fullmatch, row)) or _has_value(row):
            return True
        words = np.flatnonzero(_classify_row(row) == WORD).tolist()
        if words and not any(row[1:]):
            return False
        # A column of codes such as 2, 4 and "more" has words among its values too, but no phrases.
        is_prose = self.table.syntax.delimiter == " " or any(" " in row[i] for i in words)
        return self._value_columns.isdisjoint(words) or not is_prose or self._first_cell_recurs(row)

    def _first_cell_recurs(self, row: Row) -> bool:
        """Return whether the row's first cell also begins another line, as a category would."""
        encoding = self.table.encoding or "utf-8"
        prefix = (row[0] + self.table.syntax.delimiter).encode(encoding, "replace")
        n_lines = sum(line.lstrip(b'"').startswith(prefix) for line in self.lines)
        return bool(row[0]) and n_lines > (1 if len(row) > 1 else 0)  # The row may match itself.

    def _is_note(self, row: Row) -> bool:
        """Return whether a line that directly follows the rows cannot be one of them."""
        first = next(filter(None, row))
        if 0 in self._value_columns or _NOTE.match(first):
            return True
        if len(row) == len(self.table.names):
            return False
        return bool(_TOTAL.match(first)) or not (self._first_cell_recurs(row) or _has_value(row))

    def _is_truncated_row(self, row: Row) -> bool:
        """Return whether a line has values where the table has them, as a damaged row would."""
        first = next(filter(None, row))
        if _NOTE.match(first) or _TOTAL.match(first):
            return False
        if not _all_words([first]):
            return len(row) == 1 or 0 in self._value_columns or _has_value(row[1:])
        positions = [i for i in self._value_columns if i < len(row)]
        return bool(positions) and all(_has_value([row[i]]) for i in positions)
