"""What one column holds, in a summary of bounded size that spans can add up."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from qrff_dask.readers import cells

LONGEST_CATEGORY = 1000


class Moments(NamedTuple):
    """`squares` is the sum of squared distances from the mean."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Of the finite values."""
        low, high = values.min(initial=math.inf), values.max(initial=-math.inf)
        if not (math.isfinite(low) and math.isfinite(high)):
            return cls.of(values[np.isfinite(values)]) if len(values) else cls()
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values.mean()
            distances = values - mean
            squares = np.einsum("i,i", distances, distances)
        return cls(len(values), float(mean), float(squares), float(low), float(high))

    def merged(self, other: "Moments") -> "Moments":
        if not (self.n and other.n):
            return self if self.n else other
        n, step = self.n + other.n, other.mean - self.mean
        squares = self.squares + other.squares + step * step * self.n * other.n / n
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Moments(n, self.mean + step * other.n / n, squares, low, high)


class Cell(NamedTuple):
    """A cell to name in a message: the number of its span, its row there, and its text."""

    span: int
    row: int
    text: str


@dataclass
class Tally:
    """`dates` has the month-first and the day-first reading.

    `doubtful` counts the cells that would be numbers with another decimal mark.

    `counts` has each text, or is None if there are more than `cap` or one is very long. It is
    incomplete if `converted`, when some span came as numbers. `first` holds the first cell that
    is no "number"; that is no "date"; that is a date in two ways ("ambiguous"), or only with the
    "day first" or the "month first"; and that is "missing", a "dash" or "unseen" in training.
    """

    cap: int
    filled: int = 0
    missing: int = 0
    dashes: int = 0
    unseen: int = 0
    doubtful: int = 0
    numbers: Moments = field(default_factory=Moments)
    dates: tuple[Moments, Moments] = (Moments(), Moments())
    whole: bool = True
    converted: bool = False
    counts: Counter[str] | None = field(default_factory=Counter)
    first: dict[str, Cell] = field(default_factory=dict)

    def merged(self, other: "Tally") -> "Tally":
        counts = None if self.counts is None or other.counts is None else self.counts + other.counts
        return Tally(
            self.cap,
            self.filled + other.filled,
            self.missing + other.missing,
            self.dashes + other.dashes,
            self.unseen + other.unseen,
            self.doubtful + other.doubtful,
            self.numbers.merged(other.numbers),
            (self.dates[0].merged(other.dates[0]), self.dates[1].merged(other.dates[1])),
            self.whole and other.whole,
            self.converted or other.converted,
            counts if counts is not None and len(counts) <= self.cap else None,
            other.first | self.first,
        )


class Question(NamedTuple):
    """What to learn about a column.

    With `spelt` the texts are counted even if they are numbers. `known` are training's categories.
    """

    cap: int
    spelt: bool = False
    known: tuple[str, ...] = ()


def tally(
    column: Any, question: Question, decimal: str | None, span: int, rows: np.ndarray
) -> Tally:
    """Of one span's column, whose entries are that span's `rows`."""
    result = Tally(question.cap)

    def note(what: str, found: np.ndarray, text: Any) -> int:
        if count := int(np.count_nonzero(found)):
            row = int(found.argmax())
            result.first[what] = Cell(span, int(rows[row]), str(text(row))[:100])
        return count

    values = cells.typed_values(column)
    if values is not None and not question.spelt:
        moments = Moments.of(values)
        if moments.n < len(values):
            result.missing = note("missing", np.isnan(values), lambda _: "")
            note("number", np.isinf(values), values.__getitem__)
        result.filled, result.converted = len(values) - result.missing, moments.n > 0
        if pa.types.is_temporal(column.type):
            result.dates = (moments, moments)
            note("number", ~np.isnan(values), column.__getitem__)
        else:
            result.numbers, result.whole = moments, _whole(values[:64]) and _whole(values)
            note("date", ~np.isnan(values if result.missing else values[:1]), values.__getitem__)
        return result

    texts, index = cells.spellings(column)

    def spelling(row: int) -> str:
        return texts[index[row]].as_py()

    missing, dashes = cells.among(texts, cells.MISSING), cells.among(texts, cells.DASHES)
    values = cells.numbers(texts, decimal)
    words = ~(missing | dashes | np.isfinite(values))
    result.missing = note("missing", missing[index], spelling)
    result.dashes = note("dash", dashes[index], spelling)
    result.filled = len(index) - result.missing
    result.numbers, result.whole = Moments.of(values[index]), _whole(values)
    undated = ~(missing | dashes)
    if note("number", words[index], spelling):
        readings = cells.numbers(texts, "."), cells.numbers(texts, ",")
        result.doubtful = int((words & np.isfinite(readings).any(axis=0))[index].sum())
        month, day = cells.dates(texts, False), cells.dates(texts, True)
        result.dates = Moments.of(month[index]), Moments.of(day[index])
        note("ambiguous", (abs(month - day) > 0)[index], spelling)
        note("month first", (np.isnan(day) > np.isnan(month))[index], spelling)
        note("day first", (np.isnan(month) > np.isnan(day))[index], spelling)
        undated &= np.isnan(month) & np.isnan(day)
    note("date", undated[index], spelling)
    if question.known:
        unseen = (cells.category_codes(texts, question.known) < 0) & ~missing
        result.unseen = note("unseen", unseen[index], spelling)
    result.counts = _counts(texts.filter(~missing), np.bincount(index)[~missing], question.cap)
    return result


def _counts(texts: pa.Array, counts: np.ndarray, cap: int) -> Counter[str] | None:
    if len(texts) > 4 * cap:  # Padding can spell one text in several ways.
        return None
    total: Counter[str] = Counter()
    for text, count in zip(texts.to_pylist(), counts.tolist(), strict=True):
        total[text] += count
    return None if len(total) > cap or max(map(len, total), default=0) > LONGEST_CATEGORY else total


def _whole(values: np.ndarray) -> bool:
    return not (np.floor(values) < values).any()
