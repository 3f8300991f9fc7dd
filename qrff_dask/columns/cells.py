"""One column in one part of the input, seen as texts, numbers or dates, with its missing cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qrff_dask.columns.options import MISSING
from qrff_dask.columns.parsing import (
    NUMBER_HINT,
    ArrowColumn,
    Texts,
    dictionary_encode,
    month_like,
    parse_dates,
    parse_numbers,
)

# These can be real categories or labels, so they count as missing only among numbers and dates.
DASHES = ("-", "--", "–", "—", ".", "None", "none", "na", "n.a.", "NAN", "Null")

_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Notation:
    """How an input writes its numbers and its missing values.

    `decimal` is None while the decimal mark is unknown. `markers` are the caller's markers of
    missing values, which replace both `MISSING` and `DASHES`.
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
        """Return the markers that are numbers. These are missing however they are written."""
        texts = Texts.from_strings(self.markers or ())
        values = parse_numbers(texts, self.decimal or ".")
        values = np.where(np.isnan(values), parse_numbers(texts, None), values)
        return values[~np.isnan(values)]


class _cached(Generic[Value]):
    """A cached property without a lock. Before Python 3.12, functools locks across instances."""

    def __init__(self, method: Callable[["Cells"], Value]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, cells: "Cells", _: type | None = None) -> Value:
        value = vars(cells)[self._method.__name__] = self._method(cells)
        return value


class Cells:
    """An Arrow column, with lazy views of it as texts, numbers and dates.

    Each distinct text is parsed only once. So `missing`, `dashes`, `numbers` and `dates` have an
    entry for each of `texts`, and indexing them with `index` gives an entry for each row. A column
    that arrived as numbers or times also has its `native_values`, which need no parsing.
    """

    def __init__(self, column: ArrowColumn, notation: Notation) -> None:
        self.column, self.notation = column, notation
        self.is_temporal = pa.types.is_temporal(column.type)

    @_cached
    def native_values(self) -> np.ndarray | None:
        """Return each row's number or seconds since 1970, or None for a column of text."""
        values = _native_values(self.column)
        if values is None or not self.notation.markers:
            return values
        return np.where(np.isin(values, self._native_markers()), np.nan, values)

    def _native_markers(self) -> np.ndarray:
        if self.is_temporal:
            return parse_dates(Texts.from_strings(self.notation.missing), day_first=False)
        values = self.notation.missing_numbers
        if pa.types.is_floating(self.column.type):  # Round the markers as the column was rounded.
            with np.errstate(over="ignore"):
                return values.astype(f"f{self.column.type.byte_width}")
        return values

    @_cached
    def _encoded(self) -> tuple[Texts, np.ndarray]:
        return dictionary_encode(self.column)

    @property
    def texts(self) -> Texts:
        return self._encoded[0]

    @property
    def index(self) -> np.ndarray:
        return self._encoded[1]

    def exact_texts(self) -> Texts:
        """Return `texts`, with all the digits of whole floats that Arrow writes as in 1e+10."""
        if not pa.types.is_floating(self.column.type):
            return self.texts
        values = np.zeros(len(self.texts))
        values[self.index] = self.native_values
        whole = (np.floor(values) == values) & (np.abs(values) < 2.0**63)
        digits = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        return Texts(pc.if_else(whole, digits, self.texts.array))

    @_cached
    def _parsed(self) -> np.ndarray:
        return parse_numbers(self.texts, self.notation.decimal)

    @_cached
    def missing(self) -> np.ndarray:
        missing = self.texts.among(self.notation.missing)
        if self.notation.markers is None:
            return missing
        if self.native_values is not None:
            missing[self.index[np.isnan(self.native_values)]] = True
        elif len(self.notation.missing_numbers):
            missing |= np.isin(self._parsed, self.notation.missing_numbers)
        return missing

    @_cached
    def dashes(self) -> np.ndarray:
        return self.texts.among(self.notation.dashes)

    @_cached
    def numbers(self) -> np.ndarray:
        return np.where(self.missing, np.nan, self._parsed)

    def dates(self, day_first: bool) -> np.ndarray:
        return np.where(self.missing, np.nan, parse_dates(self.texts, day_first))

    def is_month(self) -> np.ndarray:
        """Return a mask of the texts that have the form of a year and a month."""
        return month_like(self.texts)

    def is_number_with_some_mark(self) -> np.ndarray:
        """Return a mask of the texts that are finite numbers with one decimal mark or the other."""
        if not self.texts.any_match(NUMBER_HINT):
            return np.zeros(len(self.texts), bool)
        point, comma = parse_numbers(self.texts, "."), parse_numbers(self.texts, ",")
        return np.isfinite(point) | np.isfinite(comma)

    def missing_rows(self) -> np.ndarray:
        values = self.native_values
        return self.missing[self.index] if values is None else np.isnan(values)

    def row_numbers(self) -> np.ndarray:
        """Return each row's value as a number, with NaN where it has none."""
        return self.numbers[self.index] if self.native_values is None else self.native_values

    def text_at(self, row: int) -> str:
        """Return one row's value as text, for a message."""
        if self.native_values is None:
            return self.texts.array[self.index[row]].as_py()
        if np.isnan(self.native_values[row]):
            return ""
        if self.is_temporal:
            # Arrow writes it, as Python's times end in the year 9999 and may lack a zone's rules.
            unit = getattr(self.column.type, "unit", "ms")
            zoned = getattr(self.column.type, "tz", None)
            cell = self.column.slice(row, 1)
            return (cell.cast(pa.timestamp(unit)) if zoned else cell).cast(pa.string())[0].as_py()
        return str(self.native_values[row])


def _native_values(column: ArrowColumn) -> np.ndarray | None:
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return np.asarray(column if kind == pa.float64() else column.cast(pa.float64(), safe=False))
    if not pa.types.is_temporal(kind):
        return None
    if pa.types.is_date(kind):
        column = column.cast(pa.timestamp("ms"))
    elif pa.types.is_time(kind):
        column = column.cast(pa.time64("ns"))
    return np.asarray(column.cast(pa.int64()), np.float64) / _TICKS_PER_SECOND[column.type.unit]
