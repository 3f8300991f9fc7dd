"""The first step of a learned map, which turns columns into channels by looking up embeddings."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import numpy as np

from qrff_dask.native.arrays import Doubles, Doubles2D, Floats, Floats2D, Int32s2D, Ints, Out
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import loop
from qrff_dask.native.levels import CHANNELS, Levels
from qrff_dask.native.tiles import scratch
from qrff_dask.native.vectors import load, multiply_add, store

POSITION_BITS = 10
"""A number's position counts 2 to this power of steps from each knot to the next."""

CALENDAR_PARTS = ("hour", "weekday", "day of the year")

_STRIP_ROWS = 64  # This many rows stay in the cache while every column is visited.
_DAY = 86_400
_MAX_DAYS = 2.0**40  # NumPy's calendar overflows not far beyond.
_Flags = Annotated[np.ndarray, "boolean", 1]


@dataclass(frozen=True, eq=False)
class Warps:
    """A map from `count` columns to `width` channels, each a sum of functions of few columns.

    Warp j reads column `used[j]`. Its knots are `knots[starts[j] : starts[j + 1]]`: at least two
    ascending float64 numbers. At a knot, that knot's row of the float32 `values`, which is
    (knots, CHANNELS), is added to the channels from `channels[j]` on. A warp is linear between
    its knots, and flat beyond them.

    Attributes
    ----------
    gaps
        What each warp adds for NaN, as (warps, CHANNELS). With None it adds nothing, and since
        embeddings are centred, that is its mean.
    times
        Columns of seconds since 1970. The `CALENDAR_PARTS` of each follow the `count` columns.
    levels
        The embeddings of categories and of pairs, if there are any.
    """

    count: int
    width: int
    used: np.ndarray
    channels: np.ndarray
    starts: np.ndarray
    knots: np.ndarray
    values: np.ndarray
    gaps: np.ndarray | None = None
    times: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    levels: Levels | None = None

    def check(self) -> None:
        """Raise ValueError for anything that would send the compiled loop outside an array."""
        sizes, columns = np.diff(self.starts), self.count + len(CALENDAR_PARTS) * len(self.times)
        if self.starts[0] or self.starts[-1] != len(self.knots) or (sizes < 2).any():
            raise ValueError("the warps' knots are not where they are said to be")
        ranges = (self.used, columns), (self.times, self.count), (self.channels, self.width)
        for indices, end in ranges:
            if ((indices < 0) | (indices >= end)).any():
                raise ValueError("a warp names a column or a channel that does not exist")
        beyond = np.repeat(self.channels, sizes + 2)[:, None] + np.arange(CHANNELS) >= self.width
        rising = np.delete(np.diff(self.knots), self.starts[1:-1] - 1) > 0
        if self._table[beyond].any() or not (np.isfinite(self._table).all() and rising.all()):
            raise ValueError("a warp is not a finite function of ascending knots")
        if self.levels:
            self.levels.check(self.count, len(self.used), self.width)

    @cached_property
    def _table(self) -> np.ndarray:
        """Each warp's values, followed twice by its gap's, between which a gap is interpolated."""
        gaps = 0 if self.gaps is None else self.gaps.repeat(2, axis=0)
        return np.insert(self.values, self.starts[1:].repeat(2), gaps, axis=0)

    @cached_property
    def _loop_arguments(self) -> tuple[np.ndarray, ...]:
        inverse_widths = 1 / np.maximum(np.diff(self.knots), np.finfo(float).tiny)
        # The members of a map read a column through the same knots, so one search serves them all.
        knots, repeats = np.split(self.knots, self.starts[1:-1]), np.zeros(len(self.used), bool)
        for j in np.flatnonzero(np.diff(self.used) == 0):
            repeats[j + 1] = np.array_equal(knots[j], knots[j + 1])
        return self.channels, self.starts, repeats, self.knots, inverse_widths, self._table

    def tile(self, X: Matrix, offset: int, height: int, width: int) -> np.ndarray:
        """Return a float32 (height, width) of zeros, with X's channels from row `offset` on."""
        # The last warp of the last row adds zeros past the end of the tile, so it needs room.
        flat = scratch("rows", height * width + CHANNELS)
        flat[:] = 0
        positions = self._look_up(X, width, flat[offset * width :])
        if self.levels:
            self.levels.add(positions, width, flat[offset * width :])
        return flat[: height * width].reshape(height, width)

    def locate(self, X: Matrix) -> np.ndarray:
        """Return the rows' positions, int32 (warps + tables, rows), until this thread's next call.

        In a warp, knot k has the position k·2^POSITION_BITS, and a gap comes like one more knot.
        In a table of `levels`, the position is the row.
        """
        return self._look_up(X, 0, np.empty(0, np.float32))

    def _look_up(self, X: Matrix, width: int, out: np.ndarray) -> np.ndarray:
        """Return the positions, and add the warps to `out` unless `width` is 0."""
        used, categories = self.used, self.levels.columns if self.levels else self.used[:0]
        if not isinstance(X, np.ndarray):
            read, inverse = np.unique(np.r_[used, categories], return_inverse=True)
            X, (used, categories) = X[:, read].toarray(), np.split(inverse, [len(used)])
        rows = with_calendar(np.ascontiguousarray(X, np.float64), self.times)
        lines = len(used) + (len(self.levels.channels) if self.levels else 0)
        positions = scratch("positions", lines, len(rows)).view(np.int32)
        work = np.empty(_STRIP_ROWS), np.empty(_STRIP_ROWS, np.int64)
        wanted = positions if self.levels or not width else positions[:0]
        _add_warps(rows, used, *self._loop_arguments, width, *work, wanted, out)
        if self.levels:
            self.levels.locate(rows, categories, positions)
        return positions


def with_calendar(X: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return X followed by the `CALENDAR_PARTS` of these columns, in UTC and counted from 0."""
    if not len(times):
        return X
    seconds = X[:, times].clip(-_MAX_DAYS * _DAY, _MAX_DAYS * _DAY)
    days = np.floor(seconds / _DAY)
    dates = np.nan_to_num(days).astype(np.int64).view("datetime64[D]")
    new_year = dates.astype("datetime64[Y]").astype("datetime64[D]").view(np.int64)
    thursday = 3  # This is the weekday of the first day of 1970.
    parts = (seconds - days * _DAY) / 3600, (days + thursday) % 7, days - new_year
    return np.hstack([X, np.stack(parts, axis=2).reshape(len(X), -1)])


@loop
def _add_warps(
    X: Doubles2D,
    used: Ints,
    channels: Ints,
    starts: Ints,
    repeats: _Flags,
    knots: Doubles,
    inverse_widths: Doubles,
    table: Floats2D,
    width: int,
    x: Out[Doubles],
    piece: Out[Ints],
    positions: Out[Int32s2D],
    out: Out[Floats],
) -> None:
    """Add every warp of every row of X to `out`, which is flat with `width` numbers a row.

    For a strip of rows and one column, the values are clipped into `x`, and bisection finds the
    `piece` between two knots that each lies in. All the rows bisect in step and without branches,
    so that none waits for its own last load. Then `x` becomes the fraction of its piece, and the
    two knots' values are interpolated. `positions` may be empty, and `width` may be 0.
    """
    u = np.uint64  # numba does not test an unsigned index for being negative.
    for top in range(0, len(X), _STRIP_ROWS):
        count = min(_STRIP_ROWS, len(X) - top)
        for j in range(used.size):
            first, pieces, column = starts[j], starts[j + 1] - starts[j] - 1, u(used[j])
            if not repeats[j]:
                low, high, candidates = knots[first], knots[first + pieces], pieces
                for r in range(count):
                    value = X[u(top + r), column]
                    value = low if value < low else value  # These comparisons keep NaN.
                    x[r], piece[r] = high if value > high else value, first
                while candidates > 1:
                    half = candidates >> 1
                    for r in range(count):
                        piece[r] += half & -np.int64(knots[u(piece[r] + half)] <= x[r])
                    candidates -= half
                for r in range(count):
                    fraction = (x[r] - knots[u(piece[r])]) * inverse_widths[u(piece[r])]
                    is_gap = np.isnan(fraction)
                    x[r], piece[r] = (0.0, pieces + 1) if is_gap else (fraction, piece[r] - first)
            for r in range(count if len(positions) else 0):
                positions[j, u(top + r)] = np.rint((piece[r] + x[r]) * (1 << POSITION_BITS))
            to = top * width + channels[j]
            for r in range(count if width else 0):
                at = (first + 2 * j + piece[r]) * CHANNELS
                below = load(table, at, CHANNELS)
                rise = load(table, at + CHANNELS, CHANNELS) - below
                store(out, to, load(out, to, CHANNELS) + multiply_add(rise, x[r], below))
                to += width
