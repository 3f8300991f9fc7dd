"""The kinds of feature column, with a module for each, and the choice between them.

To add a kind, write its module, list its class in `KINDS`, and extend the two functions here.
The kinds import neither Arrow nor pandas, so that a saved schema opens quickly.
"""

import re
from typing import TYPE_CHECKING

import numpy as np

from qrff_dask.columns.kinds import category, date, number
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.category import FEW_CATEGORIES, Category
from qrff_dask.columns.kinds.date import Date
from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.kinds.wide import WideCategory, WideNumber
from qrff_dask.columns.rules import ReadingRules
from qrff_dask.columns.summary import Cell, CellTrait, ColumnSummary, SummarySpec

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells

KINDS: dict[str, type[Column]] = {
    kind.kind: kind for kind in (Number, Date, Category, WideCategory, WideNumber)
}

_MAX_EXAMPLE_LENGTH = 100

# Words among numbers or dates are taken for mistakes unless there are at least `_MIN_WORDS`, and
# one in every `_MAX_CELLS_PER_WORD` cells. If the distinct texts were too many to count, there
# must be more than one in every `_MAX_CELLS_PER_UNCOUNTED_WORD`.
_MIN_WORDS = 5
_MAX_CELLS_PER_WORD = 10
_MAX_CELLS_PER_UNCOUNTED_WORD = 5


def summarize(cells: "Cells", spec: SummarySpec, part: int, rows: np.ndarray) -> ColumnSummary:
    """Return the summary of some cells, which are the given `rows` of the part with this index."""
    summary = ColumnSummary(max_texts=spec.max_texts)
    if spec.as_text or cells.native_values is None:
        summary.record(CellTrait.MISSING, cells.missing[cells.index])
        summary.record(CellTrait.DASH, cells.dashes[cells.index])
        number.summarize_texts(cells, summary)
        date.summarize_texts(cells, summary)
        category.summarize_texts(cells, spec, summary)
    else:
        kind = date if cells.is_temporal else number
        kind.summarize_native(cells.native_values, summary)
        summary.has_native_values = bool(summary.numbers.n or summary.dates[0].n)
    summary.filled = len(rows) - summary.count[CellTrait.MISSING]
    for trait, (row, _, _) in summary.first.items():
        summary.first[trait] = Cell(int(rows[row]), part, cells.text_at(row)[:_MAX_EXAMPLE_LENGTH])
    return summary


def infer_kind(summary: ColumnSummary, rules: ReadingRules) -> type[Column]:
    """Return the kind that most of a column's cells have.

    A few words among numbers or dates leave the kind as it is, which then refuses them.
    """
    numbers = summary.numbers.n + summary.count[CellTrait.OTHER_DECIMAL]
    dates = rules.run(date.count_dates, summary)
    values = max(numbers, dates)
    words = summary.filled - summary.count[CellTrait.DASH] - values
    kind = Number if numbers >= dates else Date
    if not values or words > values:
        return Category
    if words < max(_MIN_WORDS, summary.filled / _MAX_CELLS_PER_WORD):
        return kind
    if summary.has_native_values:
        return Category
    if summary.texts is None:
        return Category if words > summary.filled / _MAX_CELLS_PER_UNCOUNTED_WORD else kind
    # Codes such as 2, 4 and "more" have few values, and ticket numbers have many distinct words.
    distinct_words = sum(not re.fullmatch(r"[-+\d.,eE ]+", text) for text in summary.texts)
    are_codes = distinct_words > 0 and len(summary.texts) <= FEW_CATEGORIES
    return Category if are_codes or distinct_words > FEW_CATEGORIES else kind
