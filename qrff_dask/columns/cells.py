"""The cells of one column in one part of the input, and which of them are missing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from qrff_dask.columns.kinds.date import parse_dates
from qrff_dask.columns.kinds.number import parse_numbers
from qrff_dask.columns.texts import ArrowColumn, Texts, distinct_texts

MISSING = ("", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N")
# These are fair categories and labels too, so they are missing only among numbers and dates.
DASHES = ("-", "--", "–", "—", ".", "None", "none", "na", "n.a.", "NAN", "Null")

_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Notation:
    """How an input writes its cells.

    `decimal` is None while the mark is unknown. `markers` are the caller's, which replace both
    `MISSING` and `DASHES`. One that is a number stands for that number however it is spelt.
    """

    decimal: str | None = "."
    markers: Sequence[str] | None = None

    @property
    def missing(self) -> tuple[str, ...]:
        return MISSING if self.markers is None else ("", *self.markers)

    @property
    def dashes(self) -> tuple[str, ...]:
        return DASHES if self.markers is None else ()

    @cached_property
    def missing_numbers(self) -> np.ndarray:
        texts = Texts.of(self.markers or ())
        own = parse_numbers(texts, self.decimal or ".")
        values = np.where(np.isnan(own), parse_numbers(texts, None), own)
        return values[~np.isnan(values)]


class _once(Generic[Value]):
    """A cached property. Until Python 3.12, that of functools has one lock for all objects."""

    def __init__(self, method: Callable[["Cells"], Value]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, cells: "Cells", _: type | None = None) -> Value:
        value = vars(cells)[self._method.__name__] = self._method(cells)
        return value


class Cells:
    """A column is typed if it came as numbers or times. Any column can also be seen as text.

    `texts` holds each text about once, and `index` points into it for each row. `missing`,
    `dashes` and `numbers` run parallel to `texts`.
    """

    def __init__(self, column: ArrowColumn, notation: Notation) -> None:
        self.column, self.notation = column, notation
        self.temporal = pa.types.is_temporal(column.type)

    @_once
    def typed(self) -> np.ndarray | None:
        """Float64 (for times, seconds since 1970) with NaN where missing, or None for text."""
        values = _seconds(self.column) if self.temporal else _floats(self.column)
        if values is None or not self.notation.markers:
            return values
        return np.where(np.isin(values, self._missing_values()), np.nan, values)

    def _missing_values(self) -> np.ndarray:
        if self.temporal:
            return parse_dates(Texts.of(self.notation.missing), day_first=False)
        values = self.notation.missing_numbers
        if pa.types.is_floating(self.column.type):
            with np.errstate(over="ignore"):
                return values.astype(f"f{self.column.type.byte_width}")
        return values

    @_once
    def _encoded(self) -> tuple[Texts, np.ndarray]:
        return distinct_texts(self.column)

    @property
    def texts(self) -> Texts:
        return self._encoded[0]

    @property
    def index(self) -> np.ndarray:
        return self._encoded[1]

    @_once
    def _parsed(self) -> np.ndarray:
        return parse_numbers(self.texts, self.notation.decimal)

    @_once
    def missing(self) -> np.ndarray:
        missing = self.texts.among(self.notation.missing)
        if self.notation.markers is None:
            return missing
        if self.typed is not None:
            missing[self.index[np.isnan(self.typed)]] = True
        elif len(self.notation.missing_numbers):
            missing |= np.isin(self._parsed, self.notation.missing_numbers)
        return missing

    @_once
    def dashes(self) -> np.ndarray:
        return self.texts.among(self.notation.dashes)

    @_once
    def numbers(self) -> np.ndarray:
        return np.where(self.missing, np.nan, self._parsed)

    def missing_rows(self) -> np.ndarray:
        return self.missing[self.index] if self.typed is None else np.isnan(self.typed)

    def row_numbers(self) -> np.ndarray:
        """Each row's number, with NaN where there is none."""
        return self.numbers[self.index] if self.typed is None else self.typed

    def spelling(self, row: int) -> str:
        if self.typed is None:
            return self.texts.array[self.index[row]].as_py()
        if np.isnan(self.typed[row]):
            return ""
        if self.temporal:
            # Python's own times end in the year 9999, and may lack the time zone's rules.
            unit = getattr(self.column.type, "unit", "ms")
            zoned = getattr(self.column.type, "tz", None)
            cell = self.column.slice(row, 1)
            return (cell.cast(pa.timestamp(unit)) if zoned else cell).cast(pa.string())[0].as_py()
        return str(self.typed[row])


def _seconds(column: ArrowColumn) -> np.ndarray:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    elif pa.types.is_time(column.type):
        column = column.cast(pa.time64("ns"))
    return np.asarray(column.cast(pa.int64()), np.float64) / _TICKS_PER_SECOND[column.type.unit]


def _floats(column: ArrowColumn) -> np.ndarray | None:
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return np.asarray(column if kind == pa.float64() else column.cast(pa.float64(), safe=False))
    return None
