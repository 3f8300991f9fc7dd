"""The first step of a learned map: piecewise-linear functions from columns to channels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrff_dask.native.arrays import Doubles, Doubles2D, Floats, Floats2D, Ints, Out
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import loop
from qrff_dask.native.tiles import scratch
from qrff_dask.native.vectors import load, multiply_add, store

WARP_CHANNELS = 8
"""The number of neighbouring channels that one warp can add to. They are handled as one vector."""

_STRIP_ROWS = 64  # This many rows stay in the cache while every column is visited.


@dataclass(frozen=True, eq=False)
class Warps:
    """A map from `count` columns to `width` channels, each a sum of functions of single columns.

    Warp j reads column `used[j]`. Its knots are `knots[starts[j] : starts[j + 1]]`: at least two
    ascending float64 numbers. At a knot, that knot's row of the float32 `values`, which is
    (knots, WARP_CHANNELS), is added to the channels from `channels[j]` on. A warp is linear between
    its knots, and flat beyond them.
    """

    count: int
    width: int
    used: np.ndarray
    channels: np.ndarray
    starts: np.ndarray
    knots: np.ndarray
    values: np.ndarray

    def check(self) -> None:
        """Raise ValueError for anything that would send the compiled loop outside an array."""
        sizes = np.diff(self.starts)
        if self.starts[0] or self.starts[-1] != len(self.knots) or (sizes < 2).any():
            raise ValueError("the warps' knots are not where they are said to be")
        for indices, end in ((self.used, self.count), (self.channels, self.width)):
            if ((indices < 0) | (indices >= end)).any():
                raise ValueError("a warp names a column or a channel that does not exist")
        beyond = np.repeat(self.channels, sizes)[:, None] + np.arange(WARP_CHANNELS) >= self.width
        rising = np.delete(np.diff(self.knots), self.starts[1:-1] - 1) > 0
        if self.values[beyond].any() or not (np.isfinite(self.values).all() and rising.all()):
            raise ValueError("a warp is not a finite function of ascending knots")

    @cached_property
    def _loop_arguments(self) -> tuple[np.ndarray, ...]:
        inverse_gaps = 1 / np.maximum(np.diff(self.knots), np.finfo(float).tiny)
        return self.channels, self.starts, self.knots, inverse_gaps, self.values

    def tile(self, X: Matrix, offset: int, height: int, width: int) -> np.ndarray:
        """Return a float32 (height, width) of zeros, with X's channels from row `offset` on."""
        used = self.used
        if not isinstance(X, np.ndarray):
            X, used = X[:, used].toarray(), np.arange(len(used))
        # The last warp of the last row adds zeros past the end of the tile, so it needs room.
        flat = scratch("rows", height * width + WARP_CHANNELS)
        flat[:] = 0
        rows = np.ascontiguousarray(X, np.float64)
        work = np.empty(_STRIP_ROWS), np.empty(_STRIP_ROWS, np.int64)
        _add_warps(rows, used, *self._loop_arguments, width, *work, flat[offset * width :])
        return flat[: height * width].reshape(height, width)


@loop
def _add_warps(
    X: Doubles2D,
    used: Ints,
    channels: Ints,
    starts: Ints,
    knots: Doubles,
    inverse_gaps: Doubles,
    values: Floats2D,
    width: int,
    x: Out[Doubles],
    segment: Out[Ints],
    out: Out[Floats],
) -> None:
    """Add every warp of every row of X to `out`, which is flat with `width` numbers a row.

    For a strip of rows and one column, the values are clipped into `x`, and bisection finds the
    `segment` between two knots that each lies in. All the rows bisect in step and without branches,
    so that none waits for its own last load. Then the two knots' values are interpolated.
    """
    u = np.uint64  # numba does not test an unsigned index for being negative.
    for top in range(0, len(X), _STRIP_ROWS):
        count = min(_STRIP_ROWS, len(X) - top)
        for j in range(used.size):
            first, candidates, column = starts[j], starts[j + 1] - starts[j] - 1, u(used[j])
            low, high = knots[first], knots[first + candidates]
            for r in range(count):
                x[r], segment[r] = min(max(X[u(top + r), column], low), high), first
            while candidates > 1:
                half = candidates >> 1
                for r in range(count):
                    segment[r] += half & -np.int64(knots[u(segment[r] + half)] <= x[r])
                candidates -= half
            to = top * width + channels[j]
            for r in range(count):
                k = segment[r]
                below = load(values, k * WARP_CHANNELS, WARP_CHANNELS)
                rise = load(values, (k + 1) * WARP_CHANNELS, WARP_CHANNELS) - below
                fraction = (x[r] - knots[u(k)]) * inverse_gaps[u(k)]
                store(out, to, load(out, to, WARP_CHANNELS) + multiply_add(rise, fraction, below))
                to += width
