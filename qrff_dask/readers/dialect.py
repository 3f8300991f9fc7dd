"""Finding a text table's delimiter, title lines, header and decimal mark from its first lines."""

import dataclasses
import itertools
import re
from collections import Counter

import numpy as np
import pyarrow as pa

from qrff_dask import limits
from qrff_dask.errors import InputError
from qrff_dask.readers import cells
from qrff_dask.readers.base import (
    EMPTY_END,
    FRACTIONAL_CLASSES,
    TABLE_COLUMNS,
    Wishes,
    counted,
    distinct,
    folded,
    shown,
)
from qrff_dask.readers.delimited import Delimited
from qrff_dask.readers.lines import Text
from qrff_dask.readers.options import DELIMITER_NAMES, spelt

_ROWS = 200
_BLANK, _WORD, _VALUE = range(3)

Record = tuple[int, int, list[str]]


def open_delimited(text: Text, wishes: Wishes) -> Delimited:
    options = wishes.options
    text = _skipped(text, options.skip_rows or 0)
    sample = text.sample()
    table, records = _split(text, text.utf8(sample, text.start), wishes)
    width = _usual_width(records)
    titles = 0 if options.skip_rows is not None else _count_titles(records, width, wishes)
    notices = list(text.notices)
    if titles:
        notices.append(
            f"{text.source}: skipped {counted(titles, 'title line')} above the table, starting "
            f"{shown(table.delimiter.join(records[0][2]))}. To choose: {spelt('skip_rows', 'N')}."
        )
    (before, end, first), *rest = records[titles:]
    body = [row for _, _, row in rest if len(row) == width]
    first = _uncommented(first, width)
    if _short_header(first, width) and body:
        first = ["", *first] if any(row[-1] for row in body) else [*first, ""]
    if len(first) != width and not (_kinds([first]) == _VALUE).any():
        width, body = len(first), []  # The rows that disagree with the header are the fault.
    named = options.header
    if named is None:
        named = len(first) == width and _is_header(first, body, wishes, text, before)
    if not named:
        body = [first, *body] if len(first) == width else body
        if options.header is None and not wishes.lone:
            notices.append(
                f"{text.source} has no header, so its columns go by position. If its first row "
                f"holds names: {spelt('header', True)}."
            )
    names = first if named else [""] * width
    columns = list(zip(*body, strict=True)) or [()] * len(names)
    decimal = options.decimal or _decimal(columns, table.delimiter, wishes)
    if decimal == "." and not options.decimal and table.delimiter == ",":
        notices += _grouping_notice(columns, text)
    numeric = _numeric(columns, decimal)
    return dataclasses.replace(
        table,
        start=text.after(sample, end if named else before),
        names=distinct(names),
        named=named,
        numeric=numeric,
        continuous=frozenset(i for i in numeric if _continuous(columns[i], decimal)),
        ignored=_ignored(names, columns, named),
        decimal=decimal,
        habits=text.habits | {"delimiter": table.delimiter, "decimal": decimal},
        notices=tuple(notices),
    )


def _skipped(text: Text, count: int) -> Text:
    while count and (sample := text.sample()):
        taken = min(count, len(sample.splitlines()))
        text, count = dataclasses.replace(text, start=text.after(sample, taken)), count - taken
    return text


def _split(text: Text, data: bytes, wishes: Wishes) -> tuple[Delimited, list[Record]]:
    """The table and its first rows, by the delimiter that makes the most even rows."""
    given = wishes.options.delimiter
    trials = []
    usual = dict.fromkeys("\t;|, " + (wishes.habits.delimiter or ""))
    for delimiter in [DELIMITER_NAMES.get(given, given)] if given else usual:
        table = Delimited(**text.fields(), delimiter=delimiter)
        records = list(itertools.islice(table.records(data), _ROWS))
        if not records:
            continue
        width = _usual_width(records)
        limits.within(f"columns in {text.source}", width, TABLE_COLUMNS, "Save it as .npy or Zarr.")
        even = [row for _, _, row in records if len(row) == width]
        share = len(even) / len(records) if width > 1 else 0
        # Blanks also stand in text and after delimiters, and commas in numbers. So the first
        # delimiter that fits wins, unless a later one alone leaves values in the cells.
        values = share >= 0.5 and bool((_kinds(even[-20:]) == _VALUE).any())
        if delimiter == "," and values and _cut_in_numbers(even[-20:]):
            values = False
        if delimiter == " " and not given:
            glued = any(cell[-1:] in ",;|" for cell in even[-1])
            if wishes.lone or glued or not (values or share == 1):
                share = values = False
        rank = (values, share >= 0.9, share >= 0.5, delimiter == wishes.habits.delimiter)
        trials.append((rank if share else (False,) * 4, bool(share), table, records))
    if not trials:
        raise InputError(f"{text.source} holds no rows. Check the file and any skip_rows.")
    return max(trials, key=lambda trial: trial[:2])[2:]


def _cut_in_numbers(rows: list[list[str]]) -> bool:
    """Whether most rows look like "1,5 2,5" cut at its commas, which leaves the cell "5 2"."""
    halves = [[bool(re.fullmatch(r"\d+\s+[-+]?\d+", cell)) for cell in row] for row in rows]
    return bool((np.array(halves) & (_kinds(rows) == _WORD)).any(axis=1).mean() >= 0.5)


def _usual_width(records: list[Record]) -> int:
    widths = Counter(len(row) for _, _, row in reversed(records[len(records) // 3 :]))
    return widths.most_common(1)[0][0]


def _kinds(rows: list[list[str]]) -> np.ndarray:
    """For rows of one length, whether each cell is blank, a word, or a number or date."""
    texts = pa.array([cell for row in rows for cell in row], pa.string())
    unread = np.isnan(cells.numbers(texts, "."))
    if len(rest := texts.filter(unread)):
        unread[unread] = np.isnan(cells.numbers(rest, ",")) & ~cells.date_like(rest)
    blank = cells.among(texts, cells.MISSING + cells.DASHES)
    return np.where(blank, _BLANK, np.where(unread, _WORD, _VALUE)).reshape(len(rows), -1)


def _uncommented(row: list[str], width: int) -> list[str]:
    """A header without the '# ' that numpy.savetxt puts before it."""
    if row[0] == "#" and len(row) == width + 1:
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]]


def _short_header(row: list[str], width: int) -> bool:
    """Whether these are the names of all columns but one, as R writes them."""
    return len(row) == width - 1 > 1 and bool((_kinds([row]) == _WORD).all())


def _known_names(row: list[str], wishes: Wishes) -> bool:
    names = set(map(folded, wishes.names or ()))
    return 2 * sum(folded(cell) in names for cell in row) > min(len(row), len(names)) > 0


def _count_titles(records: list[Record], width: int, wishes: Wishes) -> int:
    rows = [_uncommented(row, width) for _, _, row in records]
    for count, row in enumerate(rows[:-1]):
        kinds, below = _kinds([row]), _kinds([rows[count + 1]])
        if _known_names(row, wishes) and len(row) >= width - 1:
            return count
        # A spreadsheet pads a title to the table's width; names below it tell it from data.
        padded = len(row) == width and row.count("") > width / 3 and not (kinds == _VALUE).any()
        remark = records[count][2][0].startswith("#") and not (below == _VALUE).any()
        if remark or (padded and _names_follow(rows[count + 1 :], width)):
            continue
        if len(row) == width or (kinds == _VALUE).sum() > max(1, len(row) / 2):
            return count
        if _short_header(row, width) and (below == _VALUE).any():
            return count
        if len(row) > max(2, width / 2) and (kinds == _WORD).all() and (below == _VALUE).any():
            return count
    return len(rows) - 1


def _names_follow(rows: list[list[str]], width: int) -> bool:
    """Whether a row of words comes soon, with no values before it and some after it."""
    kinds = _kinds([row for row in rows[:12] if len(row) == width] or [[""]])
    valued = (kinds == _VALUE).any(axis=1)
    return bool((kinds[: valued.argmax(), 1:] == _WORD).all(axis=1).any())


def _is_header(
    first: list[str], body: list[list[str]], wishes: Wishes, text: Text, line: int
) -> bool:
    top = _kinds([first])[0]
    target = folded(wishes.target) if isinstance(wishes.target, str) else None
    words = {folded(cell) for cell, kind in zip(first, top, strict=True) if kind == _WORD}
    same = tuple(first) == wishes.names
    if same or target in words or (words and _known_names(first, wishes)):
        return True
    if not body:
        return not (top == _VALUE).any() and wishes.habits.header is not False
    kinds = _kinds(body)
    valued = (kinds == _VALUE).sum(axis=0) > (kinds == _WORD).sum(axis=0)
    if not valued.any():
        if wishes.habits.header is False:
            return False
        return not any(cell == row[i] for row in body for i, cell in enumerate(first))
    named, unnamed = (valued & (top == _WORD)).sum(), (valued & (top == _VALUE)).sum()
    if named > unnamed or _counts_columns(first, body):
        return True
    if named:
        raise InputError(
            f"{text.line_at(text.start, line)} has both numbers and words such as "
            f"{shown(first[int(np.argmax(valued & (top == _WORD)))])} above columns of numbers. "
            f"If it holds names, set {spelt('header', True)}; if not, correct the word."
        )
    return False


def _counts_columns(first: list[str], body: list[list[str]]) -> bool:
    """Whether the row is 0, 1, 2, ..., which pandas writes for columns without names."""
    digits = [i for i, cell in enumerate(first) if cell.isdigit()]
    if len(digits) < max(2, len(first) - 2):
        return False
    if [first[i] for i in digits] != [str(n) for n in range(len(digits))]:
        return False
    return len(digits) > 5 or not all(row[i].isdigit() for row in body for i in digits)


def _votes(columns: list[tuple[str, ...]]) -> tuple[int, int, int]:
    """How many cells are numbers only with a point, only with a comma, and differ between them."""
    texts = pa.array([cell for column in columns for cell in column], pa.string())
    point, comma = cells.numbers(texts, "."), cells.numbers(texts, ",")
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    with np.errstate(invalid="ignore"):
        differ = abs(point - comma) > 0
    return int((no_comma & ~no_point).sum()), int((no_point & ~no_comma).sum()), int(differ.sum())


def _decimal(columns: list[tuple[str, ...]], delimiter: str, wishes: Wishes) -> str | None:
    point, comma, _ = _votes(columns)
    if point or comma:
        return "." if point >= comma else ","
    if wishes.habits.decimal and delimiter == wishes.habits.delimiter:
        return wishes.habits.decimal
    commas = any("," in cell and cell[-1].isdigit() for column in columns for cell in column)
    return "." if delimiter == "," or (delimiter != ";" and not commas) else None


def _grouping_notice(columns: list[tuple[str, ...]], text: Text) -> list[str]:
    grouped = [tuple(cell for cell in column if "," in cell) for column in columns]
    if not _votes(grouped)[2] or _votes(columns)[0]:
        return []
    return [
        f"{text.source}: commas in numbers were read as thousands separators. If they are "
        f"decimal marks: {spelt('decimal', ',')}."
    ]


def _numeric(columns: list[tuple[str, ...]], decimal: str | None) -> frozenset[int]:
    """The columns that Arrow would convert by itself in these rows."""
    fraction = rf"(\{decimal}\d*)?" if decimal else ""
    plain = re.compile(rf"[-+]?\d*{fraction}([eE][-+]?\d+)?").fullmatch
    return frozenset(
        position
        for position, column in enumerate(columns)
        if any(column) and all(cell in cells.MISSING or plain(cell) for cell in column)
    )


def _continuous(column: tuple[str, ...], decimal: str | None) -> bool:
    if len(column) <= FRACTIONAL_CLASSES:
        return False
    values = cells.numbers(pa.array(column, pa.string()), decimal)
    return len(np.unique(values[np.floor(values) < values])) > FRACTIONAL_CLASSES


def _ignored(names: list[str], columns: list[tuple[str, ...]], named: bool) -> dict[int, str]:
    ignored = {}
    if named and len(names) > 1 and names[0] in ("", "Unnamed: 0"):
        ignored[0] = "it is a saved index"
    for position in range(min(len(names), len(columns)) - 1, 0, -1):
        if names[position] or any(columns[position]):
            break
        ignored[position] = EMPTY_END
    return ignored
