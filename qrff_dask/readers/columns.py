"""From the tallies of the whole input to each feature column's type and scale."""

import dataclasses
import math
import re
from collections.abc import Collection, Sequence

from qrff_dask import limits
from qrff_dask.errors import InputError
from qrff_dask.readers import cells
from qrff_dask.readers.base import counted, folded, listed, shown
from qrff_dask.readers.options import spelt
from qrff_dask.readers.scan import Survey
from qrff_dask.readers.schema import Column
from qrff_dask.readers.tally import Moments, Tally

CATEGORIES = 1000
_FEW = 20


def kind_of(tally: Tally) -> str:
    """One of "number", "date" and "category". A few words among numbers are faults."""
    numbers, dates = tally.numbers.n + tally.doubtful, max(reading.n for reading in tally.dates)
    values = max(numbers, dates)
    words = tally.filled - tally.dashes - values
    kind = "number" if numbers >= dates else "date"
    if not values or words > values:
        return "category"
    if words < max(5, tally.filled / 10):
        return kind
    # Codes such as 2, 4, "more" have few values, and ticket numbers many different words.
    counts = tally.counts
    if tally.converted or counts is None:
        return "category" if tally.converted or words > tally.filled / 5 else kind
    lettered = sum(not re.fullmatch(r"[-+\d.,eE ]+", text) for text in counts)
    return "category" if lettered > 0 and (len(counts) <= _FEW or lettered > _FEW) else kind


def require(kind: str, name: str, survey: Survey, remedy: str) -> None:
    """Refuse the first cell of a column that is not of its `kind`."""
    if cell := survey.found.tallies[name].first.get(kind):
        if kind == "number" and re.fullmatch(r"[-+]?[\d.,]*\d[.,]\d+", cell.text):
            raise InputError(
                f"{survey.where(cell, name)} is ambiguous, or has another decimal mark than the "
                f"rest. Set {spelt('decimal', ',')} or {spelt('decimal', '.')}, or correct it"
                f"{remedy}."
            )
        what = "finite number" if kind == "number" else kind
        raise InputError(
            f"{survey.where(cell, name)} is not a {what}, in a column of {kind}s. Correct it or "
            f"leave it blank{remedy}."
        )


def _day_first(name: str, survey: Survey, given: bool | None, usual: bool | None) -> bool | None:
    """The order that the option, this column, training or the other columns show, in that rank."""
    first = survey.found.tallies[name].first
    orders = {True: "day first", False: "month first"}
    shows = [order for order, key in orders.items() if key in first]
    if given is None and not shows and "ambiguous" in first:
        tallies = survey.found.tallies.values()
        others = [order for order, key in orders.items() if any(key in t.first for t in tallies)]
        shows = others if usual is None else [usual]
        if len(shows) != 1:
            raise InputError(
                f"{survey.where(first['ambiguous'], name)} may have the day or the month first. "
                f"Set {spelt('day_first', True)} or {spelt('day_first', False)}."
            )
    order = given if given is not None else next(iter(shows), None)
    if order is not None and (cell := first.get(orders[not order])):
        raise InputError(
            f"{survey.where(cell, name)} is no date with the {orders[order]}, as the others are. "
            f"Write all dates one way, or set {spelt('day_first', not order)}."
        )
    return order


def _scaled(name: str, kind: str, moments: Moments, day_first: bool | None = None) -> Column:
    if moments.low == moments.high:
        return Column(name, kind, moments.low, 1.0, day_first=day_first)
    scale = math.sqrt(moments.squares / moments.n)
    if not math.isfinite(scale):
        raise InputError(
            f"Column {shown(name)} has values too large to standardize, from {moments.low:g} to "
            f"{moments.high:g}. Rescale it, or set {spelt('drop', [name])}."
        )
    return Column(name, kind, moments.mean, scale or 1.0, day_first=day_first)


def _numbers_rows(name: str, tally: Tally) -> bool:
    """Whether the column is called an index, and counts up without a gap or a repeat."""
    n, _, squares, low, high = tally.numbers
    return bool(
        re.fullmatch(r"(row_?)?(id|index|idx|no\.?|nr|number|names?)|row|#|unnamed.*", folded(name))
        and tally.whole
        and high - low + 1 == n > 2
        and math.isclose(squares, n * (n * n - 1) / 12)
    )


def settle(
    names: Sequence[str],
    survey: Survey,
    categorical: Collection[str],
    day_first: bool | None,
    notices: list[str],
) -> list[Column]:
    """The training file's feature columns."""
    columns = []
    for name in names:
        tally, reason = survey.found.tallies[name], None
        kind = "category" if name in categorical else kind_of(tally)
        if kind != "category":
            remedy = f", or set {spelt('categorical', [name])} or {spelt('drop', [name])}"
            require(kind, name, survey, remedy)
        if not tally.filled:
            reason = "it is empty"
        elif kind == "number" and _numbers_rows(name, tally):
            reason = "it is a saved index"
        elif kind == "number":
            columns.append(_scaled(name, kind, tally.numbers))
        elif kind == "date":
            order = _day_first(name, survey, day_first, None)
            columns.append(_scaled(name, kind, tally.dates[bool(order)], order))
        elif name in categorical and tally.counts is None:
            raise InputError(
                f"Column {shown(name)} has more than {limits.CLASSES:,} categories, or very long "
                f"ones. Group them, or set {spelt('drop', [name])}."
            )
        elif tally.counts is None or (name not in categorical and _identifies(tally)):
            reason = (
                "its text is too varied for categories, like an identifier's. To keep it: "
                + spelt("categorical", [name])
            )
        else:
            values = tuple(sorted(set(map(cells.category, tally.counts))))
            columns.append(Column(name, kind, categories=values))
            if tally.numbers.n and name not in categorical:
                notices.append(f"Column {shown(name)} mixes numbers and words: read as categories.")
        if reason:
            notices.append(f"Left out column {shown(name)}: {reason}.")
    return columns


def _identifies(tally: Tally) -> bool:
    count = len(tally.counts or ())
    return count > max(_FEW, tally.filled / 2) or count == tally.filled >= 10


def conform(
    columns: Sequence[Column], survey: Survey, day_first: bool | None, notices: list[str]
) -> list[Column]:
    """Check a later file against the training file's columns, and return how to read it."""
    result = []
    for column in columns:
        tally = survey.found.tallies[column.name]
        if column.kind != "category":
            require(column.kind, column.name, survey, "")
        if column.kind == "date":
            order = _day_first(column.name, survey, day_first, column.day_first)
            column = dataclasses.replace(column, day_first=order)
        if tally.unseen:
            notices.append(
                f"Column {shown(column.name)} has {counted(tally.unseen, 'value')} that training "
                f"never saw, such as {shown(tally.first['unseen'].text)}: read as no category."
            )
        result.append(column)
    return result


def missing_notices(columns: Sequence[Column], survey: Survey) -> list[str]:
    counts = {}
    for column in columns:
        tally = survey.found.tallies[column.name]
        if count := tally.missing + (tally.dashes if column.kind != "category" else 0):
            counts[column.name] = count
    if not counts:
        return []
    return [
        f"Filled in {counted(sum(counts.values()), 'missing value')} in {listed(list(counts))}: "
        "the training mean for numbers and dates, and no category for text."
    ]
