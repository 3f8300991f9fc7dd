"""What the scan learns about one column, in records of bounded size that merge across parts."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from qrff_dask.columns.messages import option_hint, shown
from qrff_dask.columns.outliers import MIN_GAP, TAIL_DEPTH, ColumnMoments, Tails
from qrff_dask.columns.rules import ReadingRules

_SAMPLE_SIZE = 64
_DAY_NUMBERS = 10_000, 80_000  # A spreadsheet stores the dates from 1927 to 2119 as these numbers.


class NumberSummary(NamedTuple):
    """The count, mean, sum of squared deviations and range of some numbers.

    `tails` summarizes the parts of the input that may hold outliers. The other parts need only
    their moments and their range, `clean` and `clean_range`, which cost less to find.
    """

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    tails: Tails | None = None
    clean: ColumnMoments = ColumnMoments()
    clean_range: tuple[float, float] = (math.inf, -math.inf)

    @classmethod
    def from_values(cls, values: np.ndarray) -> "NumberSummary":
        """Summarize the finite values."""
        low, high = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
        if not (math.isfinite(low) and math.isfinite(high)):
            return cls.from_values(values[np.isfinite(values)]) if len(values) else cls()
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values.mean()
            deviations = values - mean
            squares = np.einsum("i,i", deviations, deviations)
        moments = ColumnMoments(len(values), float(mean), float(squares))
        sample = sorted(set(values[:: 1 + len(values) // _SAMPLE_SIZE].tolist()))
        if len(sample) > 2 * TAIL_DEPTH:
            inner_range = sample[-TAIL_DEPTH] - sample[TAIL_DEPTH - 1]
            if high - low <= MIN_GAP * inner_range:
                return cls(*moments, low, high, clean=moments, clean_range=(low, high))
        return cls(*moments, low, high, tails=Tails.from_values(values))

    def merged(self, other: "NumberSummary") -> "NumberSummary":
        if not (self.n and other.n):
            return self if self.n else other
        # This rounds differently from `ColumnMoments.merged`, and the codes depend on its last bit.
        n, step = self.n + other.n, other.mean - self.mean
        lows, highs = zip(self.clean_range, other.clean_range, strict=True)
        tails = self.tails or other.tails
        return NumberSummary(
            n=n,
            mean=self.mean + step * other.n / n,
            squares=self.squares + other.squares + step * step * self.n * other.n / n,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            tails=self.tails.merged(other.tails) if self.tails and other.tails else tails,
            clean=self.clean.merged(other.clean),
            clean_range=(min(lows), max(highs)),
        )

    def without_outliers(self) -> ColumnMoments | None:
        """Return the moments of the numbers that are not outliers, or None if there is none."""
        if not (tails := self.tails):
            return None
        if self.clean.n:  # Evenly spaced values with counts of 0 stand for a range without a gap.
            steps = np.linspace(*self.clean_range, 2 * TAIL_DEPTH)
            tails = tails.merged(Tails(steps, np.zeros(len(steps), np.int64), self.clean))
        rest = tails.without_outliers()
        return rest if rest and rest.n < self.n else None


class CellTrait(Enum):
    """A property that a cell may have. A summary counts the cells that have each."""

    MISSING = auto()
    DASH = auto()  # It is one of `DASHES`, and so missing only among numbers and dates.
    NOT_A_NUMBER = auto()  # It is no finite number.
    WORD = auto()  # It is no number, and no infinity either.
    OTHER_DECIMAL = auto()  # It would be a number with the other decimal mark.
    NOT_A_DATE = auto()
    DAY_FIRST = auto()  # It is a date only if the day comes first.
    MONTH_FIRST = auto()  # It is a date only if the month comes first.
    EITHER_ORDER = auto()  # It is a different date in each order.
    YEAR_AND_MONTH = auto()
    SHORT_YEAR_AHEAD = auto()  # Its two-digit year puts it in the future.
    UNSEEN = auto()  # It is none of the training categories.
    TOTAL = auto()  # It is a word such as "Total".


class Cell(NamedTuple):
    """A cell to name in a message: its row in its part, the index of that part, and its text."""

    row: int
    part: int = 0
    text: str = ""


class SummarySpec(NamedTuple):
    """What to learn about a column.

    Up to `max_texts` distinct texts are counted. With `as_text` they are counted even if they are
    numbers. `categories` are those of training, for a later table.
    """

    max_texts: int
    as_text: bool = False
    categories: tuple[str, ...] = ()


@dataclass(kw_only=True)
class ColumnSummary:
    """What a column holds, before its kind is known.

    Attributes
    ----------
    filled
        The number of cells that are not missing.
    numbers, all_whole
        The summary of the cells that are numbers, and whether none of them has a fraction.
    skipped
        The numbers in rows without a target. It is kept only for a column named like an index.
    codes
        The distinct numbers, if they are few. They are kept only for a column named like an id.
    dates
        The summaries of the cells that are dates with the month first, and with the day first.
    texts
        How often each text occurs, or None if there are over `max_texts` or one is very long.
    has_native_values
        Whether some part arrived as numbers or times, which `texts` then does not count.
    count, first
        The number of cells with each trait, and the first such cell.
    """

    max_texts: int
    filled: int = 0
    numbers: NumberSummary = field(default_factory=NumberSummary)
    all_whole: bool = True
    skipped: NumberSummary = field(default_factory=NumberSummary)
    codes: frozenset[float] | None = None
    dates: tuple[NumberSummary, NumberSummary] = (NumberSummary(), NumberSummary())
    texts: Counter[str] | None = field(default_factory=Counter)
    has_native_values: bool = False
    count: Counter[CellTrait] = field(default_factory=Counter)
    first: dict[CellTrait, Cell] = field(default_factory=dict)

    @property
    def mixes_dates_and_day_numbers(self) -> bool:
        """Whether it holds dates, and numbers as a spreadsheet shows for dates without a format."""
        n_dates, (low, high) = max(dates.n for dates in self.dates), _DAY_NUMBERS
        are_days = self.numbers.n > 0 and low <= self.numbers.low and self.numbers.high <= high
        return are_days and n_dates > 0 and 2 * (n_dates + self.numbers.n) > self.filled

    def record(self, trait: CellTrait, mask: np.ndarray) -> None:
        """Count the rows in a mask as having a trait, and note the first of them."""
        if count := int(np.count_nonzero(mask)):
            self.count[trait], self.first[trait] = count, Cell(int(mask.argmax()))

    def merged(self, other: "ColumnSummary") -> "ColumnSummary":
        texts = None if self.texts is None or other.texts is None else self.texts + other.texts
        codes = None if self.codes is None or other.codes is None else self.codes | other.codes
        return ColumnSummary(
            max_texts=self.max_texts,
            filled=self.filled + other.filled,
            numbers=self.numbers.merged(other.numbers),
            all_whole=self.all_whole and other.all_whole,
            skipped=self.skipped.merged(other.skipped),
            codes=codes if codes is not None and len(codes) <= self.max_texts else None,
            dates=(self.dates[0].merged(other.dates[0]), self.dates[1].merged(other.dates[1])),
            texts=texts if texts is not None and len(texts) <= self.max_texts else None,
            has_native_values=self.has_native_values or other.has_native_values,
            count=self.count + other.count,
            first=other.first | self.first,
        )


@dataclass(kw_only=True)
class ScannedColumn:
    """A column after the scan. This is all that a kind of column gets to see of the input.

    Attributes
    ----------
    has_categorical_dtype
        Whether it comes from a frame whose type for it is categorical.
    is_training
        Whether a new schema is inferred from this table, rather than a saved one applied to it.
    pools_frames
        Whether several inputs are read together and one of them is a frame.
    markers, day_first
        The caller's options `missing` and `day_first`.
    table_traits
        The traits that some cell has, in any column.
    locate
        Returns the file and the line of a cell.
    notices
        The table's notices, to which a kind may add.
    refusals
        The errors that stop the use of X, but not of the typed columns. A kind may add to them.
    """

    name: str
    summary: ColumnSummary
    declared_categorical: bool
    has_categorical_dtype: bool
    is_first: bool
    is_training: bool
    pools_frames: bool
    markers: Sequence[str] | None
    day_first: bool | None
    rules: ReadingRules
    table_traits: Collection[CellTrait]
    locate: Callable[[Cell], str]
    notices: list[str]
    refusals: list[str]

    def describe(self, cell: Cell) -> str:
        """Return the start of a message about a cell: its file, line, column and text."""
        return f"{self.locate(cell)}, column {shown(self.name)}: {shown(cell.text)}"

    def remedies(self, options: Sequence[str]) -> str:
        """Return the end of a message that suggests naming this column in one of the options."""
        hints = " or ".join(option_hint(option, [self.name]) for option in options)
        return f"; or set {hints}" if hints else ""

    def add_notice(self, predicate: str) -> None:
        """Add a notice whose subject is this column, given the rest of the sentence."""
        self.notices.append(f"Column {shown(self.name)} {predicate}")
