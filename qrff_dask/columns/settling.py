"""From the tallies of the whole input to the kind of each feature column."""

import math
import re
from collections.abc import Sequence

from qrff_dask.columns.kinds.base import Column, LeftOut
from qrff_dask.columns.kinds.category import FEW_CATEGORIES, Category
from qrff_dask.columns.kinds.date import Date, count_dates
from qrff_dask.columns.kinds.number import Number, require_numbers
from qrff_dask.columns.number_stats import NumberStats
from qrff_dask.columns.options import spelt
from qrff_dask.columns.scan import Scan
from qrff_dask.columns.tally import Trait
from qrff_dask.columns.wording import counted, listed, shown
from qrff_dask.errors import InputError

FILLED_IN = "Filled in"
_FEW_WORDS = 5
_TELLING_ROWS = 8  # Among fewer numbers, one is often the sum of the others by chance.


def kind_of(name: str, scan: Scan) -> type[Column]:
    """What a column's cells mostly are. A few words among numbers or dates are faults."""
    tally = scan.tallies[name]
    numbers = tally.numbers.n + tally.count[Trait.OTHER_DECIMAL]
    dates = count_dates(tally, with_months=not scan.request.first_release)
    values = max(numbers, dates)
    words = tally.filled - tally.count[Trait.DASH] - values
    kind = Number if numbers >= dates else Date
    if not values or words > values:
        return Category
    if words < max(_FEW_WORDS, tally.filled / 10):
        return kind
    # Codes such as 2, 4, "more" have few values, and ticket numbers many different words.
    if tally.converted or tally.texts is None:
        return Category if tally.converted or words > tally.filled / 5 else kind
    lettered = sum(not re.fullmatch(r"[-+\d.,eE ]+", text) for text in tally.texts)
    coded = lettered > 0 and (len(tally.texts) <= FEW_CATEGORIES or lettered > FEW_CATEGORIES)
    return Category if coded else kind


def settle_columns(names: Sequence[str], scan: Scan) -> list[Column]:
    """The training table's feature columns."""
    columns = []
    for name in names:
        kind = Category if name in scan.selection.categorical else kind_of(name, scan)
        try:
            if not scan.tallies[name].filled:
                raise LeftOut("it is empty")
            columns.append(kind.settle(name, scan))
        except LeftOut as reason:
            scan.notices.append(f"Left out column {shown(name)}: {reason}.")
    return columns


def unscaled_column(name: str, scan: Scan) -> Column:
    """A table's column as it is, for a model that was trained on a matrix."""
    require_numbers(name, scan, f"; or set {spelt('drop', [name])}")
    first = scan.tallies[name].first
    if cell := first.get(Trait.MISSING) or first.get(Trait.DASH):
        raise InputError(
            f"{scan.where(cell, name)} is missing, and a model trained on a matrix has no mean "
            "to fill in. Fill it in, or remove the row."
        )
    return Number(name)


def note_missing(columns: Sequence[Column], scan: Scan) -> None:
    counts = {column.name: column.filled_in(scan.tallies[column.name]) for column in columns}
    if names := [name for name, count in counts.items() if count]:
        scan.notices.append(
            f"{FILLED_IN} {counted(sum(counts.values()), 'missing value')} in {listed(names)}: "
            "the training mean for numbers and dates, and no category for text."
        )


def note_totals(columns: Sequence[Column], scan: Scan) -> None:
    """Point out a row that is called a total, or that holds the sums of several columns."""
    remedy = "but was read like any other. If it is no observation, remove it."
    known = {c.name for c in columns if c.categories} if scan.request.trained else set()
    for name, tally in scan.tallies.items():
        cell = tally.first.get(Trait.TOTAL)
        rare = 3 * tally.count[Trait.TOTAL] <= tally.filled
        if cell and rare and (name not in known or Trait.UNSEEN in tally.first):
            scan.notices.append(f"{scan.where(cell, name)} seems to mark a row of totals, {remedy}")
            return
    summed = [name for name, tally in scan.tallies.items() if _holds_its_sum(tally.numbers)]
    if len(summed) > 1:
        scan.notices.append(f"One row seems to hold the totals of {listed(summed)}, {remedy}")


def _holds_its_sum(numbers: NumberStats) -> bool:
    telling = numbers.n >= _TELLING_ROWS and numbers.low > 0
    return telling and math.isclose(2 * numbers.high, numbers.n * numbers.mean, rel_tol=1e-6)
