"""Columns of dates and times, read as seconds since 1970 in UTC."""

from __future__ import annotations

import dataclasses
import datetime
import time
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask.aliases import Json
from qrff_dask.columns.checks import saved
from qrff_dask.columns.kinds.base import Scaled, is_null, other_readings, stray
from qrff_dask.columns.number_stats import NumberStats
from qrff_dask.columns.options import spelt
from qrff_dask.columns.tally import Note, Tally, Trait
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells
    from qrff_dask.columns.scan import Scan
    from qrff_dask.columns.texts import Texts

_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?$"
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(" + _TIME + ")"
_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)(" + _TIME + ")"
_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORDED = (
    rf"(?i)^(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}\.?[- /]{_MONTH_NAME}|{_MONTH_NAME} \d{{1,2}}),?"
    r"[- /]\d{2,4}" + _TIME
)
_YEAR, _MONTH = r"((?:1[6-9]|2[01])\d\d)", r"(0?[1-9]|1[0-2])"
# A month stands for its first day.
_MONTHS = {
    rf"^{_YEAR}[-/M]{_MONTH}$": r"\1-\2-01",
    rf"^{_MONTH}[-/]{_YEAR}$": r"\2-\1-01",
    rf"(?i)^({_MONTH_NAME}),?[- /]{_YEAR}$": r"1 \1 \2",
    rf"(?i)^{_YEAR}[- /]({_MONTH_NAME})$": r"1 \2 \1",
}
_ORDERS = {True: Trait.DAY_FIRST, False: Trait.MONTH_FIRST}


@dataclass(frozen=True)
class Date(Scaled):
    """`day_first` is None if no date showed the order."""

    kind = "date"

    day_first: bool | None = None

    @classmethod
    def settle(cls, name: str, scan: Scan) -> Self:
        order = _checked_order(name, scan, None, other_readings(name))
        column = cls.standardizing(name, scan.tallies[name].dates[bool(order)], scan)
        return dataclasses.replace(column, day_first=order)

    @staticmethod
    def written(value: float) -> str:
        return str(np.datetime64(round(value), "s")).removesuffix("T00:00:00")

    def conform(self, scan: Scan) -> Self:
        order = _checked_order(self.name, scan, self.day_first, "")
        return dataclasses.replace(self, day_first=order)

    def values(self, cells: Cells) -> np.ndarray:
        if cells.typed is not None:
            return cells.typed
        return _cell_dates(cells, bool(self.day_first))[cells.index]

    def plain_value(self, value: object) -> float | None:
        if type(value) is datetime.date:
            value = datetime.datetime.combine(value, datetime.time())
        # pandas' missing time has NaN nanoseconds.
        if isinstance(value, datetime.datetime) and getattr(value, "nanosecond", 0) == 0:
            zoned = value if value.tzinfo else value.replace(tzinfo=datetime.UTC)
            return zoned.timestamp()
        return np.nan if is_null(value) else None

    def to_json(self) -> dict[str, Json]:
        return super().to_json() | {"day_first": self.day_first}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        order = saved(data.get("day_first"), bool, None)
        return dataclasses.replace(super().from_json(data), day_first=order)


def date_like(texts: Texts) -> np.ndarray:
    """Which texts have the form of a full date or a time."""
    return texts.match(rf"{_YEAR_FIRST}|{_YEAR_LAST}|^\d\d?:\d\d|{_WORDED}")


def parse_dates(texts: Texts, day_first: bool) -> np.ndarray:
    """Seconds since 1970 in UTC, with NaN for what is no date. Dots always put the day first."""
    values = np.full(len(texts), np.nan)
    months = _month_like(texts)
    likely = date_like(texts) | months
    if not likely.any():
        return values
    texts = texts.where(likely)
    for pattern, replacement in (
        *(_MONTHS.items() if months.any() else ()),
        (r"^(\d\d?:\d\d)", r"1970-01-01 \1"),
        (r"^(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)([0-6]\d)\b", r"\120\2"),
        (r"^(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)([7-9]\d)\b", r"\119\2"),
        (r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1"),
        (r"^(\d\d?)[-/](\d\d?)[-/](\d{4})", r"\3-\2-\1" if day_first else r"\3-\1-\2"),
        (_YEAR_FIRST, r"\1-\2-\3\4"),
    ):
        texts = texts.replaced(pattern, replacement)
    seconds = _seconds(texts, "ISO8601")
    # The general parser is slow, and would swap a day and a month that do not fit.
    loose = texts.match(rf"{_WORDED}|^\d{{4}}-{_MONTH}-") & np.isnan(seconds)
    if loose.any():
        seconds[loose] = _seconds(texts.where(loose), "mixed")
    values[likely] = seconds
    return values


def tally_typed(values: np.ndarray, tally: Tally, note: Note) -> None:
    """Enter a column that came as times, given as seconds with NaN where they are missing."""
    tally.dates = (NumberStats.of(values),) * 2
    note(Trait.MISSING, np.isnan(values))
    note(Trait.NO_NUMBER, ~np.isnan(values))


def tally_texts(cells: Cells, tally: Tally, note: Note) -> None:
    """Enter the dates of a column whose numbers have been entered."""
    texts, index = cells.texts, cells.index
    undated = ~(cells.missing | cells.dashes)
    if tally.count[Trait.NO_NUMBER] and texts.any_match(r"\d\d"):
        month, day = _cell_dates(cells, False), _cell_dates(cells, True)
        dated = ~(np.isnan(month) & np.isnan(day))
        if dated.any():
            tally.dates = NumberStats.of(month[index]), NumberStats.of(day[index])
            note(Trait.EITHER_ORDER, (abs(month - day) > 0)[index])
            note(Trait.MONTH_FIRST, (np.isnan(day) > np.isnan(month))[index])
            note(Trait.DAY_FIRST, (np.isnan(month) > np.isnan(day))[index])
            note(Trait.YEAR_AND_MONTH, (dated & _month_like(texts))[index])
            ahead = np.fmin(month, day) > time.time()
            note(Trait.SHORT_YEAR_AHEAD, (ahead & ~texts.match(r"^[^:]*\d{4}"))[index])
        undated &= ~dated
    note(Trait.NO_DATE, undated[index])


def count_dates(tally: Tally, with_months: bool) -> int:
    """Months count only if all the cells are dates, for 2011-12 may be a season like 2012-13."""
    count = max(reading.n for reading in tally.dates)
    if with_months and not tally.count[Trait.NO_DATE]:
        return count
    return count - tally.count[Trait.YEAR_AND_MONTH]


def _month_like(texts: Texts) -> np.ndarray:
    return texts.match("|".join(f"(?:{pattern})" for pattern in _MONTHS))


def _cell_dates(cells: Cells, day_first: bool) -> np.ndarray:
    return np.where(cells.missing, np.nan, parse_dates(cells.texts, day_first))


def _seconds(texts: Texts, form: str) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(texts.array.to_pandas(), format=form, utc=True, errors="coerce")
    since = times.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")
    return since / np.timedelta64(1, "s")


def _checked_order(name: str, scan: Scan, usual: bool | None, remedy: str) -> bool | None:
    """Whether the day is first, once every cell is known to be a date in that order."""
    first = scan.tallies[name].first
    if cell := first.get(Trait.NO_DATE):
        raise stray(scan, name, cell, "a date, in a column of dates", remedy)
    order = _order(name, scan, usual)
    if order is not None and (cell := first.get(_ORDERS[not order])):
        raise InputError(
            f"{scan.where(cell, name)} is no date with the {'day' if order else 'month'} first, "
            f"as the others are. Write all dates one way, or set {spelt('day_first', not order)}."
        )
    if cell := first.get(Trait.SHORT_YEAR_AHEAD):
        scan.notices.append(
            f"{scan.where(cell, name)} has a two-digit year, and was read as a date in the future. "
            "If it is in the last century, write the years with four digits."
        )
    return order


def _order(name: str, scan: Scan, usual: bool | None) -> bool | None:
    """The order that the option, this column, training or the other columns show, in that rank."""
    first, given = scan.tallies[name].first, scan.request.options.day_first
    if given is not None:
        return given
    shows = [order for order, trait in _ORDERS.items() if trait in first]
    if shows or Trait.EITHER_ORDER not in first:
        return next(iter(shows), None)
    if usual is not None:
        return usual
    tallies = scan.tallies.values()
    shows = [order for order, trait in _ORDERS.items() if any(trait in t.first for t in tallies)]
    if len(shows) != 1:
        raise InputError(
            f"{scan.where(first[Trait.EITHER_ORDER], name)} may have the day or the month first. "
            f"Set {spelt('day_first', True)} or {spelt('day_first', False)}."
        )
    return shows[0]
