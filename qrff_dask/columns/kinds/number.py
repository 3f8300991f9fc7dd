"""Columns of numbers, also written as 1,234.5, 1 234, $5, 12% or (3.5)."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask.columns.kinds.base import LeftOut, Scaled, is_null, other_readings, stray
from qrff_dask.columns.names import folded
from qrff_dask.columns.number_stats import NumberStats
from qrff_dask.columns.options import spelt
from qrff_dask.columns.tally import Note, Tally, Trait
from qrff_dask.columns.wording import shown
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells
    from qrff_dask.columns.scan import Scan
    from qrff_dask.columns.texts import Texts

SAVED_INDEX = "it is a saved index"

_GAPS = " '’\u00a0\u202f\u2009"
_NUMBER_SIGNS = r"(?i)\d|inf"  # Far quicker to look for than the numbers themselves.
_INDEX_NAME = r"(row_?)?(id|index|idx|no\.?|nr|number|names?)|row|#|unnamed.*"
_ID_NAME = r"(?i:(^|[\W_])id)$|[a-z\d](Id|ID)$"
_COUNTER_NAME = r"(?i)(id|index|idx|no|nr|num|number|key|serial|obs|case|record|#)\.?$"
_TELLING_ROWS = 20  # Fewer whole numbers may well count up by chance.


@dataclass(frozen=True)
class Number(Scaled):
    kind = "number"

    @classmethod
    def settle(cls, name: str, scan: Scan) -> Self:
        require_numbers(name, scan, other_readings(name))
        tally = scan.tallies[name]
        every_row = tally.numbers.merged(tally.skipped)
        counts_rows = tally.whole and (_counts_up(tally.numbers) or _counts_up(every_row))
        if counts_rows and named_like_an_index(name):
            raise LeftOut(SAVED_INDEX)
        if tally.whole and _may_identify(name, tally.numbers, scan):
            scan.notices.append(
                f"Column {shown(name)} looks like row numbers or identifiers, but is a feature. If "
                f"the rows are sorted it gives their targets away. To leave it out: "
                f"{spelt('drop', [name])}."
            )
        return cls.standardizing(name, tally.numbers, scan)

    def conform(self, scan: Scan) -> Self:
        require_numbers(self.name, scan)
        return self

    def values(self, cells: Cells) -> np.ndarray:
        return cells.row_numbers()

    def plain_value(self, value: object) -> float | None:
        if isinstance(value, int | float) and type(value) is not bool and abs(value) < math.inf:
            return float(value)
        return math.nan if is_null(value) else None


def parse_numbers(texts: Texts, decimal: str | None) -> np.ndarray:
    """Float64, with NaN for what is no number. Without `decimal`, 1,234 and 1.234 are none."""
    if decimal is None:
        point, comma = parse_numbers(texts, "."), parse_numbers(texts, ",")
        with np.errstate(invalid="ignore"):
            differ = abs(point - comma) > 0
        return np.where(np.isnan(point), comma, np.where(differ, np.nan, point))
    if decimal == "." and (plain := texts.floats()) is not None:
        return plain
    values = np.full(len(texts), np.nan)
    if not texts.any_match(_NUMBER_SIGNS):
        return values
    likely = texts.match(rf"(?i)^[-+−(\d.,eE%)\p{{Sc}}{_GAPS}]+$|^[-+]?inf")
    if not likely.any():
        return values
    texts = texts.where(likely).replaced("−", "-")
    percent = texts.match("%$")
    texts = texts.replaced(rf"[{_GAPS}]?(?:\p{{Sc}}[{_GAPS}]?|%$)", "")
    texts = texts.replaced(r"^\((.*)\)$|^([\d.,]*\d)-$", r"-\1\2")
    gap = f"[{_GAPS}{',' if decimal == '.' else '.'}]"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+{lakhs})"
    valid = texts.match(
        rf"(?i)^[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(inity)?)$"
    )
    numbers = texts.where(valid).replaced(gap, "").replaced(",", ".").floats()
    assert numbers is not None
    values[np.flatnonzero(likely)[valid]] = numbers / np.where(percent[valid], 100, 1)
    return values


def tally_typed(values: np.ndarray, tally: Tally, note: Note) -> None:
    """Enter a column that came as numbers, with NaN where they are missing."""
    tally.numbers, tally.whole = NumberStats.of(values), _whole(values[:64]) and _whole(values)
    complete = tally.numbers.n == len(values)
    if not complete:
        note(Trait.MISSING, np.isnan(values))
        note(Trait.NO_NUMBER, np.isinf(values))
    note(Trait.NO_DATE, ~np.isnan(values[:1] if complete else values))


def tally_texts(cells: Cells, tally: Tally, note: Note) -> None:
    tally.numbers, tally.whole = NumberStats.of(cells.numbers[cells.index]), _whole(cells.numbers)
    words = ~(cells.missing | cells.dashes | np.isfinite(cells.numbers))
    if note(Trait.NO_NUMBER, words[cells.index]) and cells.texts.any_match(_NUMBER_SIGNS):
        readings = [parse_numbers(cells.texts, mark) for mark in ".,"]
        note(Trait.OTHER_DECIMAL, (words & np.isfinite(readings).any(axis=0))[cells.index])


def require_numbers(name: str, scan: Scan, remedy: str = "") -> None:
    """Refuse the first cell of a column that is no number."""
    first = scan.tallies[name].first
    if cell := first.get(Trait.NO_NUMBER):
        if cell == first.get(Trait.OTHER_DECIMAL):
            raise InputError(
                f"{scan.where(cell, name)} is ambiguous, or has another decimal mark than the "
                f"rest. Set {spelt('decimal', ',')} or {spelt('decimal', '.')}, or correct it"
                f"{remedy}."
            )
        if scan.request.trained and cell.text.lower() in ("true", "false"):
            raise InputError(
                f"{scan.where(cell, name)} is a boolean, where training had numbers. Convert the "
                "column to 1 and 0, as by astype(int)."
            )
        raise stray(scan, name, cell, "a finite number, in a column of numbers", remedy)


def named_like_an_index(name: str) -> bool:
    return bool(re.fullmatch(_INDEX_NAME, folded(name)))


def _whole(values: np.ndarray) -> bool:
    return not (np.floor(values) < values).any()


def _counts_up(numbers: NumberStats) -> bool:
    """Whether whole numbers have the range and the spread of a run without a gap or a repeat."""
    n = numbers.n
    spread = n * (n * n - 1) / 12
    return numbers.high - numbers.low + 1 == n > 2 and math.isclose(numbers.squares, spread)


def _may_identify(name: str, numbers: NumberStats, scan: Scan) -> bool:
    """Whether a column of whole numbers seems to tell rows apart rather than describe them."""
    span = numbers.high - numbers.low + 1
    if re.search(_ID_NAME, name) and span >= min(numbers.n, _TELLING_ROWS) > 2:
        return True
    if not math.isclose(span, numbers.n, rel_tol=0.1) or numbers.n <= 2:
        return False
    # A few rows may have been removed since the rest were numbered.
    even = math.isclose(numbers.squares / numbers.n, (span * span - 1) / 12, rel_tol=0.1)
    leading = name == scan.first.names[0] and numbers.low <= 1 and numbers.n >= _TELLING_ROWS
    return even and (leading or bool(re.search(_COUNTER_NAME, name)))
