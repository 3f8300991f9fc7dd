"""What the cells of a few rows look like, before anything about their table is known."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from qrff_dask.columns.cells import DASHES, MISSING
from qrff_dask.columns.inputs import FRACTIONAL_CLASSES
from qrff_dask.columns.kinds.date import date_like
from qrff_dask.columns.kinds.number import parse_numbers
from qrff_dask.columns.texts import Texts
from qrff_dask.io.text.syntax import Record

Row: TypeAlias = list[str]
CellColumns: TypeAlias = Sequence[Sequence[str]]

BLANK, WORD, VALUE = range(3)


def looks(rows: Sequence[Row]) -> np.ndarray:
    """For rows of one length, whether each cell is BLANK, a WORD, or a VALUE: a number or date."""
    texts = Texts.of(cell for row in rows for cell in row)
    unread = np.isnan(parse_numbers(texts, "."))
    if (rest := texts.where(unread)).any_match(r"\d"):
        unread[unread] = np.isnan(parse_numbers(rest, ",")) & ~date_like(rest)
    blank = texts.among(MISSING + DASHES)
    return np.where(blank, BLANK, np.where(unread, WORD, VALUE)).reshape(len(rows), -1)


def has_value(row: Row) -> bool:
    return bool((looks([row]) == VALUE).any())


def all_words(row: Row) -> bool:
    return bool((looks([row]) == WORD).all())


def valued_columns(rows: Sequence[Row]) -> np.ndarray:
    """Which columns hold more values than words."""
    seen = looks(rows)
    return (seen == VALUE).sum(axis=0) > (seen == WORD).sum(axis=0)


def unmarked(row: Row, markers: Sequence[str] | None) -> Row:
    """With a usual marker of missing values for each of the caller's."""
    return ["?" if cell and cell in markers else cell for cell in row] if markers else row


def usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(record.cells) for record in reversed(records[len(records) // 3 :]))
    return widths.most_common(1)[0][0]


def decimal_votes(columns: CellColumns) -> tuple[int, int, int]:
    """How many cells are numbers only with a point, only with a comma, and differ between them."""
    texts = Texts.of(cell for column in columns for cell in column)
    point, comma = parse_numbers(texts, "."), parse_numbers(texts, ",")
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    with np.errstate(invalid="ignore"):
        differ = abs(point - comma) > 0
    return int((no_comma & ~no_point).sum()), int((no_point & ~no_comma).sum()), int(differ.sum())


def plain_numbers(columns: CellColumns, decimal: str | None) -> frozenset[int]:
    """The columns that Arrow would convert by itself in these rows."""
    fraction = rf"(\{decimal}\d*)?" if decimal else ""
    plain = re.compile(rf"[-+]?\d*{fraction}([eE][-+]?\d+)?").fullmatch
    return frozenset(
        position
        for position, column in enumerate(columns)
        if any(column) and all(cell in MISSING or plain(cell) for cell in column)
    )


def is_continuous(column: Sequence[str], decimal: str | None) -> bool:
    """Whether a column of numbers has too many fractions to be classes."""
    if len(column) <= FRACTIONAL_CLASSES:
        return False
    values = parse_numbers(Texts.of(column), decimal)
    return len(np.unique(values[np.floor(values) < values])) > FRACTIONAL_CLASSES
