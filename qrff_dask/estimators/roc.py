"""The area under the ROC curve, from counts of bounded size that merge in any order."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_MAGNITUDE = np.int64(2**63 - 1)


@dataclass(frozen=True)
class RocCounts:
    """The negative and the positive rows at each distinct score, in rising order.

    `keys` are whole numbers in the scores' order. While there are more than `size` of them their
    last bit is dropped, so the area is exact for up to `size` distinct scores. Beyond that only
    near neighbours come to count as ties. `counts` is (2, keys).
    """

    keys: np.ndarray
    counts: np.ndarray
    dropped_bits: int
    size: int

    @classmethod
    def from_scores(cls, scores: np.ndarray, positive: np.ndarray, size: int) -> Self:
        bits = (scores.astype(np.float64) + 0.0).view(np.int64)  # The sum turns −0 into 0.
        keys = np.where(bits < 0, bits ^ _MAGNITUDE, bits)
        return cls._counted(keys, np.array([~positive, positive], np.float64), 0, size)

    def merged(self, other: Self) -> Self:
        dropped = max(self.dropped_bits, other.dropped_bits)
        keys = np.concatenate([part.keys >> dropped - part.dropped_bits for part in (self, other)])
        return self._counted(keys, np.hstack([self.counts, other.counts]), dropped, self.size)

    @classmethod
    def _counted(cls, keys: np.ndarray, counts: np.ndarray, dropped: int, size: int) -> Self:
        order = np.argsort(keys)
        keys = keys[order]
        while len(starts := np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])) > size:
            keys, dropped = keys >> 1, dropped + 1
        return cls(keys[starts], np.add.reduceat(counts[:, order], starts, axis=1), dropped, size)

    def area(self) -> float | None:
        """Return the chance that a positive row outranks a negative one, if there are both."""
        negative, positive = self.counts
        pairs = negative.sum() * positive.sum()
        return float(positive @ (np.cumsum(negative) - negative / 2) / pairs) if pairs else None
