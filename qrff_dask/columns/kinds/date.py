"""Columns of dates and times, and the choice of whether the day or the month comes first."""

from __future__ import annotations

import dataclasses
import datetime
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask.aliases import Json
from qrff_dask.columns.kinds.base import ScaledColumn, bad_cell_error, saved_value
from qrff_dask.columns.messages import option_hint
from qrff_dask.columns.summary import CellTrait, ColumnSummary, NumberSummary, ScannedColumn
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells

# For each value of `day_first`, this is the trait of the cells that prove it.
_PROOFS = {True: CellTrait.DAY_FIRST, False: CellTrait.MONTH_FIRST}


@dataclass(frozen=True)
class Date(ScaledColumn):
    """A column of times, as seconds since 1970 in UTC. `day_first` is None if no date showed it."""

    kind = "date"

    day_first: bool | None = None

    @classmethod
    def fit(cls, scanned: ScannedColumn) -> Self:
        day_first = _checked_order(scanned, None)
        column = cls.from_values(scanned.summary.dates[bool(day_first)], scanned)
        return dataclasses.replace(column, day_first=day_first)

    @staticmethod
    def format_value(value: float) -> str:
        return str(np.datetime64(round(value), "s")).removesuffix("T00:00:00")

    def adapt(self, scanned: ScannedColumn) -> Self:
        return dataclasses.replace(self, day_first=_checked_order(scanned, self.day_first))

    def parse(self, cells: Cells) -> np.ndarray:
        if cells.native_values is not None:
            return cells.native_values
        return cells.dates(bool(self.day_first))[cells.index]

    def parse_value(self, value: object) -> float | None:
        if type(value) is datetime.date:
            value = datetime.datetime.combine(value, datetime.time())
        # This also excludes pandas' NaT, which is a datetime whose nanoseconds are NaN.
        if isinstance(value, datetime.datetime) and getattr(value, "nanosecond", 0) == 0:
            return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
        return super().parse_value(value)

    def to_json(self) -> dict[str, Json]:
        return super().to_json() | {"day_first": self.day_first}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        day_first = saved_value(data.get("day_first"), bool, None)
        return dataclasses.replace(super().from_json(data), day_first=day_first)


def summarize_native(seconds: np.ndarray, summary: ColumnSummary) -> None:
    """Fill in the summary of a column that arrived as times, with NaN for a missing one."""
    summary.dates = (NumberSummary.from_values(seconds),) * 2
    summary.record(CellTrait.MISSING, np.isnan(seconds))
    for trait in (CellTrait.NOT_A_NUMBER, CellTrait.WORD):
        summary.record(trait, ~np.isnan(seconds))


def summarize_texts(cells: Cells, summary: ColumnSummary) -> None:
    """Fill in what the summary of a column of texts says about dates, after its numbers."""
    texts, index = cells.texts, cells.index
    not_dates = ~(cells.missing | cells.dashes)
    if summary.count[CellTrait.NOT_A_NUMBER] and texts.any_match(r"\d\d"):
        month_first, day_first = cells.dates(day_first=False), cells.dates(day_first=True)
        is_date = ~(np.isnan(month_first) & np.isnan(day_first))
        if is_date.any():
            summary.dates = (
                NumberSummary.from_values(month_first[index]),
                NumberSummary.from_values(day_first[index]),
            )
            summary.record(CellTrait.EITHER_ORDER, (abs(month_first - day_first) > 0)[index])
            summary.record(CellTrait.MONTH_FIRST, (is_date & np.isnan(day_first))[index])
            summary.record(CellTrait.DAY_FIRST, (is_date & np.isnan(month_first))[index])
            summary.record(CellTrait.YEAR_AND_MONTH, (is_date & cells.is_month())[index])
            in_future = np.fmin(month_first, day_first) > time.time()
            has_short_year = ~texts.match(r"^[^:]*\d{4}")
            summary.record(CellTrait.SHORT_YEAR_AHEAD, (in_future & has_short_year)[index])
        not_dates &= ~is_date
    summary.record(CellTrait.NOT_A_DATE, not_dates[index])


def count_dates(summary: ColumnSummary) -> int:
    """Return the number of cells that are dates.

    Months count only if every cell is a date, because 2011-12 may be a season, as 2012-13 is.
    """
    count = max(dates.n for dates in summary.dates)
    if summary.count[CellTrait.NOT_A_DATE]:
        return count - summary.count[CellTrait.YEAR_AND_MONTH]
    return count


def _checked_order(scanned: ScannedColumn, in_training: bool | None) -> bool | None:
    """Return whether the day comes first, after checking that every cell is such a date."""
    first = scanned.summary.first
    if cell := first.get(CellTrait.NOT_A_DATE):
        options = ["categorical", "drop"] if scanned.is_training else []
        raise bad_cell_error(scanned, cell, "a date, in a column of dates", options)
    day_first = _infer_order(scanned, in_training)
    if day_first is not None and (cell := first.get(_PROOFS[not day_first])):
        raise InputError(
            f"{scanned.describe(cell)} is no date with the {'day' if day_first else 'month'} "
            "first, as the others are. Write all dates one way, or set "
            f"{option_hint('day_first', not day_first)}."
        )
    if cell := first.get(CellTrait.SHORT_YEAR_AHEAD):
        scanned.notices.append(
            f"{scanned.describe(cell)} has a two-digit year, and was read as a date in the future. "
            "If it is in the last century, write the years with four digits."
        )
    return day_first


def _infer_order(scanned: ScannedColumn, in_training: bool | None) -> bool | None:
    """Return whether the day comes first, or None if it makes no difference.

    The caller's option decides, or else this column, or else training, or else the other columns.
    """
    first = scanned.summary.first
    if scanned.day_first is not None:
        return scanned.day_first
    proven = [order for order, trait in _PROOFS.items() if trait in first]
    if proven or CellTrait.EITHER_ORDER not in first:
        return next(iter(proven), None)
    if in_training is not None:
        return in_training
    proven = [order for order, trait in _PROOFS.items() if trait in scanned.table_traits]
    if len(proven) != 1:
        raise InputError(
            f"{scanned.describe(first[CellTrait.EITHER_ORDER])} may have the day or the month "
            f"first. Set {option_hint('day_first', True)} or {option_hint('day_first', False)}."
        )
    return proven[0]
