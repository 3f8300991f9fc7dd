"""Piecewise-linear warps, from a row's columns to the channels that a learned map projects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import loop, read_only, writable
from qrff_dask.native.tiles import scratch
from qrff_dask.native.vectors import load, multiply_add, store

REACH = 8  # The most channels that one column adds to.


@dataclass(frozen=True, eq=False)
class Warps:
    """From `count` columns to `width` channels, each a sum of functions of single columns.

    The j-th warp reads column `used[j]` and has the ascending float64 `knots` from `starts[j]` to
    `starts[j + 1]`, at least two. At each knot, a row of the float32 `values` (knots, REACH) is
    added to the channels from `channels[j]` on. It is linear between knots and flat beyond them.
    """

    count: int
    width: int
    used: np.ndarray
    channels: np.ndarray
    starts: np.ndarray
    knots: np.ndarray
    values: np.ndarray

    def check(self) -> None:
        """Raise ValueError for what would send the compiled loop outside an array."""
        sizes = np.diff(self.starts)
        if self.starts[0] or self.starts[-1] != len(self.knots) or (sizes < 2).any():
            raise ValueError("the warps' knots are not where they are said to be")
        for numbers, end in ((self.used, self.count), (self.channels, self.width)):
            if ((numbers < 0) | (numbers >= end)).any():
                raise ValueError("a warp names a column or a channel that does not exist")
        beyond = np.repeat(self.channels, sizes)[:, None] + np.arange(REACH) >= self.width
        rising = np.delete(np.diff(self.knots), self.starts[1:-1] - 1) > 0
        if self.values[beyond].any() or not (np.isfinite(self.values).all() and rising.all()):
            raise ValueError("a warp is not a finite function of ascending knots")

    @cached_property
    def _inverse_gaps(self) -> np.ndarray:
        return 1 / np.maximum(np.diff(self.knots), np.finfo(float).tiny)

    def tile(self, X: Matrix, lead: int, height: int, width: int) -> np.ndarray:
        """The channels of X from row `lead` on, amid zeros: float32 (height, width)."""
        used = self.used
        if not isinstance(X, np.ndarray):
            X, used = X[:, used].toarray(), np.arange(len(used))
        # The last warp of the last row adds zeros to what follows the tile.
        flat = scratch("rows", height * width + REACH)
        flat[:] = 0
        pieces = self.starts, self.knots, self._inverse_gaps, self.values
        rows = np.ascontiguousarray(X, np.float64)
        _warp(
            rows,
            used,
            self.channels,
            *pieces,
            width,
            np.empty(_STRIP),
            np.empty(_STRIP, np.int64),
            flat[lead * width :],
        )
        return flat[: height * width].reshape(height, width)


_STRIP = 64  # Rows that stay in cache while every column is visited.


@loop(
    *(read_only("float64", 2), read_only("int64"), read_only("int64"), read_only("int64")),
    *(read_only("float64"), read_only("float64"), read_only("float32", 2), "int64"),
    *(writable("float64"), writable("int64"), writable("float32")),
)
def _warp(
    X: np.ndarray,
    used: np.ndarray,
    channels: np.ndarray,
    starts: np.ndarray,
    knots: np.ndarray,
    inverse_gaps: np.ndarray,
    values: np.ndarray,
    width: int,
    x: np.ndarray,
    piece: np.ndarray,
    out: np.ndarray,
) -> None:
    u = np.uint64
    for top in range(0, len(X), _STRIP):
        count = min(_STRIP, len(X) - top)
        for j in range(used.size):
            first, left, column = starts[j], starts[j + 1] - starts[j] - 1, u(used[j])
            low, high = knots[first], knots[first + left]
            for r in range(count):
                x[r], piece[r] = min(max(X[u(top + r), column], low), high), first
            while left > 1:  # The rows bisect in step, so that none waits for its own last load.
                half = left >> 1
                for r in range(count):
                    piece[r] += half & -np.int64(knots[u(piece[r] + half)] <= x[r])
                left -= half
            at = top * width + channels[j]
            for r in range(count):
                k = piece[r]
                below = load(values, k * REACH, REACH)
                rise = load(values, (k + 1) * REACH, REACH) - below
                share = (x[r] - knots[u(k)]) * inverse_gaps[u(k)]
                store(out, at, load(out, at, REACH) + multiply_add(rise, share, below))
                at += width
