"""The count, mean, spread and range of some numbers, in a form that parts add up."""

import math
from typing import NamedTuple

import numpy as np

from qrff_dask.columns.far_cells import DEPTH, Bulk, Tails

_PROBES = 64
_NEAR = 30  # No cell is far within this many ranges of the others.


class Ordinary(NamedTuple):
    """The numbers of the parts that can hold no far cell, and their range."""

    bulk: Bulk = Bulk()
    low: float = math.inf
    high: float = -math.inf


class NumberStats(NamedTuple):
    """`squares` is the sum of squared distances from the mean.

    `tails` is of the parts that may hold far cells, and `ordinary` of the rest, which is cheaper.
    """

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    tails: Tails | None = None
    ordinary: Ordinary = Ordinary()

    @classmethod
    def of(cls, values: np.ndarray) -> "NumberStats":
        """Of the finite values."""
        low, high = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
        if not (math.isfinite(low) and math.isfinite(high)):
            return cls.of(values[np.isfinite(values)]) if len(values) else cls()
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values.mean()
            distances = values - mean
            bulk = Bulk(len(values), float(mean), float(np.einsum("i,i", distances, distances)))
        probes = sorted(set(values[:: 1 + len(values) // _PROBES].tolist()))
        if len(probes) > 2 * DEPTH and high - low <= _NEAR * (probes[-DEPTH] - probes[DEPTH - 1]):
            return cls(*bulk, low, high, ordinary=Ordinary(bulk, low, high))
        return cls(*bulk, low, high, tails=Tails.of(values))

    def merged(self, other: "NumberStats") -> "NumberStats":
        if not (self.n and other.n):
            return self if self.n else other
        n, step = self.n + other.n, other.mean - self.mean
        a, b = self.ordinary, other.ordinary
        tails = self.tails or other.tails
        return NumberStats(
            n=n,
            mean=self.mean + step * other.n / n,
            squares=self.squares + other.squares + step * step * self.n * other.n / n,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            tails=self.tails.merged(other.tails) if self.tails and other.tails else tails,
            ordinary=Ordinary(a.bulk.merged(b.bulk), min(a.low, b.low), max(a.high, b.high)),
        )

    def without_far_cells(self) -> Bulk | None:
        """The other numbers, or None if none is far."""
        if not self.tails:
            return None
        tails, (bulk, low, high) = self.tails, self.ordinary
        if bulk.n:  # Even steps with no cells stand for a range that has no gap.
            steps = np.linspace(low, high, 2 * DEPTH)
            tails = tails.merged(Tails(steps, np.zeros(len(steps), np.int64), bulk))
        rest = tails.without_far_cells()
        return rest if rest and rest.n < self.n else None
