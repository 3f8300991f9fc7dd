"""The structured orthogonal projection: three rounds of random signs and a fast transform."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from qrff_dask.coding.hashing import Matrix
from qrff_dask.coding.jit import inline, loop, read_only, writable
from qrff_dask.coding.tiles import Columns, scratch
from qrff_dask.coding.vectors import LANES, butterfly, scale_and_shift, transpose_square

_PANEL = 1024  # Short transforms go several to a call, as a call costs more than one of them.


def padded_width(d: int) -> int:
    """The length of the transform for d columns."""
    return max(64, 1 << (d - 1).bit_length())


@dataclass(frozen=True, eq=False)
class Hadamard:
    """Angles in turns are radii · (H S₃ H S₂ H S₁ x) + phases, one padded width after another.

    `signs` is float32 (1 + 2·runs, width). All runs share the first round, whose only job is to
    spread a row's length over the columns; each has its own second and third.
    """

    signs: np.ndarray
    radii: np.ndarray
    phases: np.ndarray
    tile_rows: ClassVar[int] = 64

    @classmethod
    def draw(
        cls, d: int, stretch: np.ndarray, phases: np.ndarray, rng: np.random.Generator
    ) -> Self:
        width, m = padded_width(d), len(phases)
        signs = rng.choice(np.array([-1, 1], np.float32), (1 + 2 * -(-m // width), width))
        radii = stretch * np.sqrt(rng.chisquare(width, m)) / width**1.5
        return cls(signs, radii.astype(np.float32), phases)

    def panels(
        self, X: Matrix, columns: Columns, lead: int, height: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The angles of a tile of `height` rows, in which X starts at row `lead`."""
        width, m = self.signs.shape[1], len(self.phases)
        dense, count = X if isinstance(X, np.ndarray) else X.toarray(), max(width, _PANEL)
        tile = columns.tile(dense, lead, height, -(-X.shape[1] // LANES) * LANES)
        spread = scratch("columns", height // LANES, width, LANES)
        work, turns = scratch("work", width, LANES), scratch("turns", count, height)
        _spread(tile, self.signs[0], spread)
        for first in range(0, m, count):
            span, signs = slice(first, first + count), self.signs[1 + 2 * first // width :]
            _rotate(spread, signs, self.radii[span], self.phases[span], work, turns)
            yield first, turns[: m - first]


@inline
def _transform(source: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    """out = H·diag(signs)·source, for (width, LANES) arrays: few enough rows to stay in cache."""
    size = signs.size * LANES
    for row in range(0, signs.size, 8):
        butterfly(8, source, out, row * LANES, LANES, signs, row)
    step = 8 * LANES
    while step < size:
        # Sixteen would be left for radix 8 and radix 2, where two passes of radix 4 are cheaper.
        radix = 4 if size // step in (4, 16) else 8
        for group in range(0, size, radix * step):
            if radix == 8:
                for start in range(group, group + step, LANES):
                    butterfly(8, out, out, start, step, None, 0)
            else:
                for start in range(group, group + step, LANES):
                    butterfly(4, out, out, start, step, None, 0)
        step *= radix


@loop(read_only("float32", 2), read_only("float32"), writable("float32", 3))
def _spread(tile: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    d = tile.shape[1]
    for strip in range(len(out)):
        rows = out[strip]
        for c in range(0, d, LANES):
            transpose_square(tile, strip * LANES * d + c, d, rows, c * LANES, LANES)
        for c in range(d, signs.size):
            for lane in range(LANES):
                rows[np.uint64(c), lane] = 0
        _transform(rows, signs, rows)


@loop(
    *(read_only("float32", 3), read_only("float32", 2), read_only("float32")),
    *(read_only("float32"), writable("float32", 2), writable("float32", 2)),
)
def _rotate(
    spread: np.ndarray,
    signs: np.ndarray,
    radii: np.ndarray,
    phases: np.ndarray,
    work: np.ndarray,
    turns: np.ndarray,
) -> None:
    width = signs.shape[1]
    for run in range(-(-radii.size // width)):
        for strip in range(len(spread)):
            for later in range(2):
                _transform(work if later else spread[strip], signs[2 * run + later], work)
            for k in range(min(width, radii.size - run * width)):
                f = run * width + k
                to = (f * len(spread) + strip) * LANES
                scale_and_shift(work, k * LANES, radii, phases, f, turns, to)
