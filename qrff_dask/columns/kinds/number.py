"""Columns of numbers, and the checks that tell them from row numbers and identifiers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask.columns.kinds.base import NotAFeature, ScaledColumn, bad_cell_error
from qrff_dask.columns.kinds.category import FEW_CATEGORIES
from qrff_dask.columns.messages import counted, option_hint
from qrff_dask.columns.names import fold_name
from qrff_dask.columns.summary import Cell, CellTrait, ColumnSummary, NumberSummary, ScannedColumn
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells

SAVED_INDEX = "it is a saved index"  # This is the reason that a notice gives for leaving one out.

_INDEX_NAME = r"(row_?)?(id|index|idx|no\.?|nr|number|names?)|row|#|unnamed.*"
_ID_NAME = r"(?i:(^|[\W_])id)$|[a-z\d](Id|ID)$"
_COUNTER_NAME = r"(?i)(id|index|idx|no|nr|num|number|key|serial|obs|case|record|#)\.?$"
_MIN_COUNTER_ROWS = 20  # Fewer whole numbers may well count up by chance.


@dataclass(frozen=True)
class Number(ScaledColumn):
    """A column of numbers, which are kept in their own units.

    `has_categorical_dtype` says that a frame declared them to be categories. That changes nothing
    in X, so it is neither saved nor compared.
    """

    kind = "number"

    has_categorical_dtype: bool = field(default=False, compare=False)

    @property
    def is_categorical(self) -> bool:
        return self.has_categorical_dtype

    @classmethod
    def fit(cls, scanned: ScannedColumn) -> Self:
        name, summary = scanned.name, scanned.summary
        check_numbers(scanned, ["categorical", "drop"])
        indexed = scanned.rules.run(indexed_numbers, summary)
        consecutive = _are_consecutive(summary.numbers) or _are_consecutive(indexed)
        if summary.all_whole and consecutive and is_index_name(name):
            raise NotAFeature(SAVED_INDEX)
        if summary.all_whole and _looks_like_identifiers(scanned):
            _report_identifiers(scanned)
        column = cls.from_values(summary.numbers, scanned)
        return replace(column, has_categorical_dtype=scanned.has_categorical_dtype)

    def adapt(self, scanned: ScannedColumn) -> Self:
        check_numbers(scanned)
        return self

    def parse(self, cells: Cells) -> np.ndarray:
        return cells.row_numbers()

    def parse_value(self, value: object) -> float | None:
        if isinstance(value, int | float) and type(value) is not bool and abs(value) < math.inf:
            return float(value)
        return super().parse_value(value)


def summarize_native(values: np.ndarray, summary: ColumnSummary) -> None:
    """Fill in the summary of a column that arrived as numbers, with NaN for a missing one."""
    summary.numbers = NumberSummary.from_values(values)
    # A look at the first values spares most columns of fractions the whole pass.
    summary.all_whole = _all_whole(values[:64]) and _all_whole(values)
    complete = summary.numbers.n == len(values)
    if not complete:
        summary.record(CellTrait.MISSING, np.isnan(values))
        summary.record(CellTrait.NOT_A_NUMBER, np.isinf(values))
    # Only the first cell that is not a date matters, and in a complete column it is in row 0.
    summary.record(CellTrait.NOT_A_DATE, ~np.isnan(values[:1] if complete else values))


def summarize_texts(cells: Cells, summary: ColumnSummary) -> None:
    """Fill in what the summary of a column of texts says about numbers."""
    summary.numbers = NumberSummary.from_values(cells.numbers[cells.index])
    summary.all_whole = _all_whole(cells.numbers)
    words = ~(cells.missing | cells.dashes | np.isfinite(cells.numbers))
    if words.any():
        summary.record(CellTrait.NOT_A_NUMBER, words[cells.index])
        summary.record(CellTrait.WORD, (words & ~np.isinf(cells.numbers))[cells.index])
        misparsed = words & cells.is_number_with_some_mark()
        summary.record(CellTrait.OTHER_DECIMAL, misparsed[cells.index])


def require_numbers(scanned: ScannedColumn, options: Sequence[str] = ()) -> None:
    """Raise an error that names the column's first cell that is no finite number, if there is one.

    It suggests applying these `options` to the column.
    """
    if cell := scanned.summary.first.get(CellTrait.NOT_A_NUMBER):
        raise _not_a_number_error(scanned, cell, options)


def check_numbers(scanned: ScannedColumn, options: Sequence[str] = ()) -> None:
    """Do as `require_numbers` does, but refuse an infinity only for X: a learned map takes it."""
    refuse_words(scanned, options)
    if cell := scanned.summary.first.get(CellTrait.NOT_A_NUMBER):
        scanned.refusals.append(str(_not_a_number_error(scanned, cell, options)))


def refuse_words(scanned: ScannedColumn, options: Sequence[str] = ()) -> None:
    if cell := scanned.summary.first.get(CellTrait.WORD):
        raise _not_a_number_error(scanned, cell, options)


def _not_a_number_error(scanned: ScannedColumn, cell: Cell, options: Sequence[str]) -> InputError:
    if cell == scanned.summary.first.get(CellTrait.OTHER_DECIMAL):
        return InputError(
            f"{scanned.describe(cell)} is ambiguous, or has another decimal mark than the rest. "
            f"Set {option_hint('decimal', ',')} or {option_hint('decimal', '.')}, or correct it"
            f"{scanned.remedies(options)}."
        )
    if not scanned.is_training and cell.text.lower() in ("true", "false"):
        return InputError(
            f"{scanned.describe(cell)} is a boolean, where training had numbers. Convert the "
            "column to 1 and 0, as by astype(int)."
        )
    return bad_cell_error(scanned, cell, "a finite number, in a column of numbers", options)


def is_index_name(name: str) -> bool:
    return bool(re.fullmatch(_INDEX_NAME, fold_name(name)))


def distinct_codes(name: str, cells: Cells, limit: int) -> frozenset[float] | None:
    """Return the distinct numbers of a column that is named like an id, unless they are many."""
    if not re.search(_ID_NAME, name):
        return None
    # A look at the first values spares a column of true identifiers the sorting.
    values = np.unique(cells.row_numbers()[: 4 * limit])
    if len(values) <= limit:
        values = np.unique(cells.row_numbers())
    return frozenset(values[~np.isnan(values)].tolist()) if len(values) <= limit else None


def _report_identifiers(scanned: ScannedColumn) -> None:
    """Add a notice about whole numbers that seem to be names, of the rows or of a few things."""
    name, codes, n = scanned.name, scanned.summary.codes, scanned.summary.numbers.n
    if codes is None or len(codes) > max(n / 2, min(FEW_CATEGORIES, n - 1)):
        scanned.add_notice(
            "looks like row numbers or identifiers, but is a feature. If the rows are sorted it "
            f"gives their targets away. To leave it out: {option_hint('drop', [name])}."
        )
    elif len(codes) > 2 and not scanned.has_categorical_dtype:
        scanned.add_notice(
            f"seems to hold {counted(len(codes), 'code')}, but was read as numbers. To read them "
            f"as categories: {option_hint('categorical', [name])}."
        )


def indexed_numbers(summary: ColumnSummary) -> NumberSummary:
    """Return the numbers of all rows, since a saved index also counts those without a target."""
    return summary.numbers.merged(summary.skipped)


def _all_whole(values: np.ndarray) -> bool:
    return not (np.floor(values) < values).any()


def _are_consecutive(numbers: NumberSummary) -> bool:
    """Return whether whole numbers have the range and spread of a run with no gap or repeat."""
    n = numbers.n
    spread = n * (n * n - 1) / 12
    return numbers.high - numbers.low + 1 == n > 2 and math.isclose(numbers.squares, spread)


def _looks_like_identifiers(scanned: ScannedColumn) -> bool:
    """Return whether whole numbers seem to tell the rows apart rather than describe them."""
    name, numbers = scanned.name, scanned.summary.numbers
    span = numbers.high - numbers.low + 1
    if re.search(_ID_NAME, name) and span >= min(numbers.n, _MIN_COUNTER_ROWS) > 2:
        return True
    # The tolerances allow for a few rows that were removed after the rest had been numbered.
    if not math.isclose(span, numbers.n, rel_tol=0.1) or numbers.n <= 2:
        return False
    uniform = math.isclose(numbers.squares / numbers.n, (span * span - 1) / 12, rel_tol=0.1)
    leading = scanned.is_first and numbers.low <= 1 and numbers.n >= _MIN_COUNTER_ROWS
    return uniform and (leading or bool(re.search(_COUNTER_NAME, name)))
