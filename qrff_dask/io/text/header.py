"""What stands above a text table's data: titles, the header, and units or a second header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrff_dask.columns.kinds.date import date_like
from qrff_dask.columns.names import folded
from qrff_dask.columns.options import spelt
from qrff_dask.columns.texts import Texts
from qrff_dask.columns.wording import counted, shown
from qrff_dask.errors import InputError
from qrff_dask.io.hints import Hints
from qrff_dask.io.text.lines import Text
from qrff_dask.io.text.samples import (
    VALUE,
    WORD,
    Row,
    all_words,
    has_value,
    looks,
    unmarked,
    usual_width,
    valued_columns,
)
from qrff_dask.io.text.syntax import Record

_MOST_SUBHEADERS = 3
_YEAR = re.compile(r"(1[89]|2[01])\d\d(\.0)?")


class Top(NamedTuple):
    """`names` are blank without a `header`. The data, of which `body` has rows, follows `lines`."""

    names: Row
    header: Record | None
    lines: int
    body: list[Row]
    notices: list[str]


def find_top(records: list[Record], delimiter: str, text: Text, hints: Hints) -> Top:
    width, notices = usual_width(records), []
    titles = 0 if hints.options.skip_rows is not None else _count_titles(records, width, hints)
    if titles:
        notices.append(
            f": skipped {counted(titles, 'title line')} above the table, starting "
            f"{shown(delimiter.join(records[0].cells))}. To choose: {spelt('skip_rows', 'N')}."
        )
    top, *rest = records[titles:]
    body = [unmarked(row, hints.markers) for _, _, row in rest if len(row) == width]
    first = _uncommented(top.cells, width)
    if _short_header(first, width) and body:
        first = ["", *first] if any(row[-1] for row in body) else [*first, ""]
    if len(first) != width and not has_value(first):
        width, body = len(first), []  # The rows that disagree with the header are the fault.
    as_data, named = unmarked(first, hints.markers), hints.options.header
    if named is None:
        where = text.line_at(text.start, top.before)
        named = len(first) == width and _is_header(as_data, body, hints, where)
    if not named:
        if hints.options.header is None and not hints.lone:
            notices.append(
                " has no header, so its columns go by position. If its first row holds names: "
                f"{spelt('header', True)}."
            )
        body = [as_data, *body] if len(first) == width else body
        return Top([""] * width, None, top.before, body, notices)
    even = len(first) == width and all(len(r.cells) == width for r in rest[:_MOST_SUBHEADERS])
    count = _count_subheaders(body) if even and not hints.first_release else 0
    if not count:
        return Top(first, top, top.end, body, notices)
    header = _better_header(top._replace(cells=first), rest[0], hints)
    other = top if header is rest[0] else rest[0]
    above = text.line_number(text.start) - 1 + other.before
    notices.append(
        f": skipped {counted(count, 'line')} of units or further names, starting "
        f"{shown(delimiter.join(other.cells))}. If it holds the names: "
        f"{spelt('skip_rows', above)}."
    )
    return Top(header.cells, header, rest[count - 1].end, body[count:], notices)


def _uncommented(row: Row, width: int) -> Row:
    """A header without the '# ' that numpy.savetxt puts before it."""
    if row[0] == "#" and len(row) == width + 1:
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]]


def _short_header(row: Row, width: int) -> bool:
    """Whether these are the names of all columns but one, as R writes them."""
    return len(row) == width - 1 > 1 and all_words(row)


def _known_names(row: Row, hints: Hints) -> bool:
    names = set(map(folded, hints.names or ()))
    return 2 * sum(folded(cell) in names for cell in row) > min(len(row), len(names)) > 0


def _count_titles(records: list[Record], width: int, hints: Hints) -> int:
    rows = [_uncommented(record.cells, width) for record in records]
    for count, row in enumerate(rows[:-1]):
        if _known_names(row, hints) and len(row) >= width - 1:
            return count
        values, values_below = (looks([row]) == VALUE).sum(), has_value(rows[count + 1])
        # A spreadsheet pads a title to the table's width; names below it tell it from data.
        padded = len(row) == width and row.count("") > width / 3 and not values
        remark = records[count].cells[0].startswith("#") and not values_below
        if remark or (padded and _names_follow(rows[count + 1 :], width)):
            continue
        if len(row) == width or values > max(1, len(row) / 2):
            return count
        wide = len(row) > max(2, width / 2) and all_words(row)
        if values_below and (wide or _short_header(row, width)):
            return count
    return len(rows) - 1


def _names_follow(rows: list[Row], width: int) -> bool:
    """Whether a row of words comes soon, with no values before it and some after it."""
    seen = looks([row for row in rows[:12] if len(row) == width] or [[""]])
    valued = (seen == VALUE).any(axis=1)
    return bool((seen[: valued.argmax(), 1:] == WORD).all(axis=1).any())


def _is_header(first: Row, body: list[Row], hints: Hints, where: str) -> bool:
    top = looks([first])[0]
    target = folded(hints.target) if isinstance(hints.target, str) else None
    words = {folded(cell) for cell, look in zip(first, top, strict=True) if look == WORD}
    if tuple(first) == hints.names or target in words or (words and _known_names(first, hints)):
        return True
    if target and target.isdigit() and target in first and int(target) >= len(first):
        return True  # It is no position, so it can only be a name.
    headless = hints.habits.header is False
    if not body:
        return not (top == VALUE).any() and not headless
    valued = valued_columns(body)
    if not valued.any():
        repeats = any(cell == row[i] for row in body for i, cell in enumerate(first))
        return not (headless or repeats)
    named, unnamed = (valued & (top == WORD)).sum(), (valued & (top == VALUE)).sum()
    if named > unnamed or _counts_columns(first, body):
        return True
    # Beside a word, two years are too little to go by, and the error below asks.
    periods = 0 if headless or hints.first_release else _count_periods(first, body)
    if periods == unnamed and periods >= (3 if named else 2):
        return True
    if named:
        word = first[int(np.argmax(valued & (top == WORD)))]
        raise InputError(
            f"{where} has both numbers and words such as {shown(word)} above columns of numbers. "
            f"If it holds names, set {spelt('header', True)}; if not, correct the word, or if it "
            f"means missing set {spelt('missing', [word])}."
        )
    return False


def _counts_columns(first: Row, body: list[Row]) -> bool:
    """Whether the row is 0, 1, 2, ..., which pandas writes for columns without names."""
    digits = [i for i, cell in enumerate(first) if cell.isdigit()]
    if len(digits) < max(2, len(first) - 2):
        return False
    if [first[i] for i in digits] != [str(n) for n in range(len(digits))]:
        return False
    return len(digits) > 5 or not all(row[i].isdigit() for row in body for i in digits)


def _count_periods(first: Row, body: list[Row]) -> int:
    """How many cells are years in order, or dates, above columns of other numbers."""
    dated = date_like(Texts.of(first))
    if dated.any():
        below = Texts.of(row[i] for row in body for i in np.flatnonzero(dated))
        return 0 if date_like(below).any() else int(dated.sum())
    places = [i for i, cell in enumerate(first) if _YEAR.fullmatch(cell)]
    steps = np.diff([float(first[i]) for i in places])
    cells = [row[i] for row in body for i in places]
    regular = len(set(steps)) == 1 and 0 < abs(steps[0]) <= 10
    ordered = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    unlike = 10 * sum(bool(_YEAR.fullmatch(cell)) for cell in cells) <= len(cells)
    # Whole numbers may be in order by chance, but seldom in even steps.
    chance = all(cell.isdigit() for cell in cells)
    return len(places) if unlike and (regular or (ordered and not chance)) else 0


def _count_subheaders(body: list[Row]) -> int:
    """How many rows below the header have words, and no values, above the columns of values."""
    valueless = ~(looks(body[: _MOST_SUBHEADERS + 1] or [[""]]) == VALUE).any(axis=1)
    count = int(valueless.argmin())
    if not count:
        return 0
    data = body[count:]
    valued = valued_columns(data) & ~(looks(data) == WORD).any(axis=0)
    for number, row in enumerate(body[:count]):
        words = looks([row])[0] == WORD
        recurs = any(row[i] == other[i] for i in np.flatnonzero(words) for other in data)
        bracketed = any(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in row)
        # A lone word beside other text is more likely a row with a missing value.
        enough = 1 if bracketed or (len(row) > 1 and not (words & ~valued).any()) else 2
        if recurs or (words & valued).sum() < enough:
            return number
    return count


def _better_header(first: Record, second: Record, hints: Hints) -> Record:
    """The one with more of the names that are asked for, or else the first unless it says less."""

    def merit(names: Sequence[str]) -> tuple[int, bool]:
        distinct = set(map(folded, names))
        numbered = 2 * sum(bool(re.fullmatch(r"(?i)(x|v|var|col(umn)?)_?\d+", n)) for n in distinct)
        telling = len(distinct - {""}) >= len(names) - (not names[0]) and numbered < len(names)
        return len(distinct & hints.asked_names), telling

    bracketed = any(re.search(r"^[(\[°%]|/", cell) for cell in second.cells)
    a, b = merit(first.cells), merit(second.cells)
    if hints.options.skip_rows is not None or (a[0] == b[0] and bracketed):
        return first
    return second if b > a else first
