"""Rows in the compact form that training reads, and the goal that it trains them for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.losses import Loss, TargetScaler
from qrff_dask.maps.learned.raw import RawSample
from qrff_dask.maps.learned.variables import Variables

_SHRINKAGES = (1.0, 0.85, 0.7, 0.55)


class CompactRows(NamedTuple):
    """The result of `Variables.positions`, with float32 scaled targets and weights of mean 1."""

    numbers: np.ndarray
    levels: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.weights)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(column.take(rows, axis=0) for column in self))

    def packed(self, variables: Variables) -> Self:
        """Count the levels within their own tables, if that lets them take half the memory."""
        if not variables.has_short_tables:
            return self
        return self._replace(levels=(self.levels - variables.level_starts[:-1]).astype(np.uint16))

    def unpacked(self, variables: Variables) -> Self:
        if self.levels.dtype != np.uint16:
            return self
        return self._replace(levels=self.levels + variables.level_starts[:-1].astype(np.int32))

    def between(self, start: int, stop: int) -> Self:
        return type(self)(*(column[start:stop] for column in self))

    def split(self, height: int) -> Iterator[Self]:
        return (self.between(start, start + height) for start in range(0, self.size, height))


@dataclass(frozen=True, eq=False)
class Goal:
    """The loss with its units. `constant` has the best constant scores, in those units."""

    loss: Loss
    scaler: TargetScaler
    constant: np.ndarray
    mean_weight: float

    @classmethod
    def from_sample(cls, sample: RawSample, loss: Loss, outputs: int) -> Self:
        y, weights = sample.y, sample.weights
        scaler = loss.fit_scaler(y, weights, outputs)
        return cls(loss, scaler, loss.best_constant(y, weights, outputs), weights.mean())

    @property
    def outputs(self) -> int:
        return len(self.constant)

    def shrunk(self, scores: np.ndarray, shrinkage: float) -> np.ndarray:
        return self.constant + shrinkage * (scores - self.constant)

    def best_shrinkage(self, scores: np.ndarray, rows: CompactRows) -> tuple[float, float, float]:
        """Return the lowest validation metric of any shrinkage, that shrinkage, and its loss.

        A map that has grown too sure of itself may still rank rows better than it did before.
        """
        found = []
        for shrinkage in _SHRINKAGES:
            totals = self.loss.evaluate(self.shrunk(scores, shrinkage), rows.targets, rows.weights)
            found.append((self.loss.validation_metric(totals), shrinkage, totals.loss))
        return min(found)

    def compact(self, variables: Variables, rows: RawSample) -> CompactRows:
        return CompactRows(
            *variables.positions(rows.values),
            self.loss.scaled_targets(rows.y, self.scaler),
            (rows.weights / self.mean_weight).astype(np.float32),
        )
