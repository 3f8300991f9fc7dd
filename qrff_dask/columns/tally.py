"""What one column holds, in a record of bounded size that the parts of an input add up."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from qrff_dask.columns.number_stats import NumberStats


class Trait(Enum):
    """What a cell may be."""

    MISSING = auto()
    DASH = auto()
    NO_NUMBER = auto()
    OTHER_DECIMAL = auto()  # It would be a number with the other decimal mark.
    NO_DATE = auto()
    DAY_FIRST = auto()  # It is a date only in this order.
    MONTH_FIRST = auto()
    EITHER_ORDER = auto()  # It is a different date in each.
    YEAR_AND_MONTH = auto()
    SHORT_YEAR_AHEAD = auto()  # Its two-digit year puts it in the future.
    UNSEEN = auto()  # It is none of training's categories.
    TOTAL = auto()


class Cell(NamedTuple):
    """A cell to name in a message: the number of its part, its row there, and its text."""

    part: int
    row: int
    text: str


Note: TypeAlias = Callable[[Trait, np.ndarray], int]
"""Enters in a tally the rows that have a trait, and returns how many they are."""


class TallySpec(NamedTuple):
    """What to learn about a column.

    At most `cap` different texts are counted, and with `spelt` even if they are numbers. `known`
    are training's categories.
    """

    cap: int
    spelt: bool = False
    known: tuple[str, ...] = ()


@dataclass(kw_only=True)
class Tally:
    """`dates` has the month-first and the day-first reading. `whole` is about `numbers`.

    `texts` counts each text, or is None if there are more than `cap` or one is very long. It is
    incomplete if `converted`, when some part came typed. `count` and `first` give the number and
    the first of the cells with each trait. `skipped` is of the numbers in rows without a target,
    and is kept only for a column that is named like an index.
    """

    cap: int
    filled: int = 0
    numbers: NumberStats = field(default_factory=NumberStats)
    skipped: NumberStats = field(default_factory=NumberStats)
    dates: tuple[NumberStats, NumberStats] = (NumberStats(), NumberStats())
    whole: bool = True
    converted: bool = False
    texts: Counter[str] | None = field(default_factory=Counter)
    count: Counter[Trait] = field(default_factory=Counter)
    first: dict[Trait, Cell] = field(default_factory=dict)

    def merged(self, other: "Tally") -> "Tally":
        texts = None if self.texts is None or other.texts is None else self.texts + other.texts
        return Tally(
            cap=self.cap,
            filled=self.filled + other.filled,
            numbers=self.numbers.merged(other.numbers),
            skipped=self.skipped.merged(other.skipped),
            dates=(self.dates[0].merged(other.dates[0]), self.dates[1].merged(other.dates[1])),
            whole=self.whole and other.whole,
            converted=self.converted or other.converted,
            texts=texts if texts is not None and len(texts) <= self.cap else None,
            count=self.count + other.count,
            first=other.first | self.first,
        )
