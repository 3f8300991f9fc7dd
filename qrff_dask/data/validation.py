"""The validation set: the rows that are kept from training so that they can judge a fit.

A row belongs to it if a hash of its number is low enough. Any task can therefore tell for its own
rows, however the input is cut, and a learned map can record its set as just a seed and a fraction.
The same set then serves the learning of the map and every later fit of a head.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.native.hashing import mix

MAX_ROWS = 20_000  # More would hardly judge better, and are better spent on training.


@dataclass(frozen=True)
class ValidationSet:
    """A seeded `fraction` of the row numbers. It is false if that fraction is 0.

    `offset` is the number of the input's first row, which is not 0 for a range of a store.
    """

    seed: int = 0
    fraction: float = 0.0
    offset: int = 0

    def __bool__(self) -> bool:
        return self.fraction > 0

    def contains(self, rows: np.ndarray) -> np.ndarray:
        """Return a mask of the row numbers that are in the set."""
        return mix(rows + self.offset, self.seed) < self.fraction * 2.0**64

    def sized_for(self, n: int, min_rows: int) -> Self:
        """Return a subset of at most about `MAX_ROWS` of n rows, or none if too few are in it."""
        fraction = min(self.fraction, MAX_ROWS / n)
        return replace(self, fraction=fraction if fraction * n >= min_rows else 0.0)

    def folds(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Return each row's fold, from 0 to `count` − 1, for folds of equal size."""
        return np.argsort(np.argsort(mix(rows + self.offset, self.seed))) * count // len(rows)


class ValidationScore(NamedTuple):
    """A model's `score` on validation rows, and the `baseline` that the best constant gets.

    `metric` is "accuracy" or "rmse". Both figures are from the rows' codes, and from before any
    final passes that train on the validation rows too.
    """

    metric: str
    score: float
    baseline: float


def validation_score(model: object) -> ValidationScore | None:
    """Return the score of the model's last fit, if that held rows out. It is not saved."""
    return getattr(model, "_validation_score", None)
