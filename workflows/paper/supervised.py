"""Training and testing one learner with every method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from workflows.paper.methods import BITS, Draw, Record, Shaping, semi

Scorer = Callable[[np.ndarray, np.ndarray], float]
"""A trained model's test score, from the features to predict with: (training rows, test rows)."""


@dataclass(frozen=True)
class Problem:
    """The first `n_train` rows are for training. `learn` takes their features and y, split."""

    draw: Draw
    y: np.ndarray
    n_train: int
    learn: Callable[[np.ndarray, np.ndarray, np.ndarray], Scorer]

    def score(self, encoder: Any) -> float:
        """The test score with this encoder's decoded rows on both sides."""
        train, test = self._split(encoder.transform(self.draw.X))
        return self.learn(train, *self._split(self.y))(train, test)

    def compare(self, shaping: Shaping, m: int) -> Iterator[Record]:
        plain, encoder = self.draw.plain(m)
        train, test = self._split(encoder.transform(self.draw.X))
        scorer = self.learn(train, *self._split(self.y))
        yield plain | {"value": scorer(train, test)}
        for bits in BITS:
            rounded_train, rounded_test = self._split(self.draw.rounded(bits, m))
            yield semi(plain, "semi-test", bits) | {"value": scorer(train, rounded_test)}
            yield semi(plain, "semi-train", bits) | {"value": scorer(rounded_train, test)}
        for label, encoder in self.draw.encoders(shaping, m):
            yield label | {"value": self.score(encoder)}

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, [self.n_train])
