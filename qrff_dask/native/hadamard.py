"""The structured orthogonal projection: three rounds of random signs and a fast transform."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from qrff_dask.native.butterflies import transposed, walsh_down
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import ZERO, inline, loop, read_only, writable
from qrff_dask.native.processor import LANES
from qrff_dask.native.tiles import Columns, scratch
from qrff_dask.native.vectors import (
    load,
    load_rows,
    multiply_add,
    store,
    store_rows,
    unwritable,
    zeros,
)
from qrff_dask.native.warps import Warps

_PANEL = 1024  # Short transforms go several to a call, as a call costs more than one of them.
_CACHED_FLOATS = 2**13  # Longer transforms go a part at a time, to stay in the first-level cache.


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
        self, X: Matrix, columns: Columns | Warps, lead: int, height: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The angles of a tile of `height` rows, in which X starts at row `lead`."""
        width, m = self.signs.shape[1], len(self.phases)
        count = max(width, _PANEL)
        tile = columns.tile(X, lead, height, -(-X.shape[1] // LANES) * LANES)
        spread = scratch("columns", height // LANES, width, LANES)
        work, turns = scratch("work", width, LANES), scratch("turns", count, height)
        _spread(tile, self.signs[0], spread)
        for first in range(0, m, count):
            span, signs = slice(first, first + count), self.signs[1 + 2 * first // width :]
            _rotate(spread, signs, self.radii[span], self.phases[span], work, turns)
            yield first, turns[: m - first]


@inline
def butterflies(values: np.ndarray, first: int, size: int, step: int) -> None:
    """Finish a transform of `size` elements from `first`, whose spans below `step` are done."""
    while step < size:
        # Sixteen would be left for radix 8 and radix 2, where two passes of radix 4 are cheaper.
        radix = 2 if size == 2 * step else 4 if size // step in (4, 16) else 8
        for group in range(first, first + size, radix * step):
            for at in range(group, group + step, LANES):
                if radix == 8:
                    store_rows(values, at, step, walsh_down(load_rows(values, at, step, 8, LANES)))
                elif radix == 4:
                    store_rows(values, at, step, walsh_down(load_rows(values, at, step, 4, LANES)))
                else:
                    store_rows(values, at, step, walsh_down(load_rows(values, at, step, 2, LANES)))
        step *= radix


@inline
def _transform(source: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    """out = H·diag(signs)·source, for (width, LANES) arrays."""
    size = signs.size * LANES
    part = size if size <= _CACHED_FLOATS else _CACHED_FLOATS // 2
    for first in range(0, size, part):
        for at in range(first, first + part, 8 * LANES):
            signed = load_rows(source, at, LANES, 8, LANES) * load_rows(signs, at // LANES, 1, 8, 1)
            store_rows(out, at, LANES, walsh_down(signed))
        butterflies(out, first, part, 8 * LANES)
    butterflies(out, ZERO, size, part)


@loop(read_only("float32", 2), read_only("float32"), writable("float32", 3))
def _spread(tile: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    d = tile.shape[1]
    for strip in range(len(out)):
        rows = out[strip]
        for c in range(0, d, LANES):
            square = load_rows(tile, strip * LANES * d + c, d, LANES, LANES)
            store_rows(rows, c * LANES, LANES, transposed(square))
        for c in range(d, signs.size):
            store(rows, c * LANES, zeros(1, LANES))
        _transform(unwritable(rows), signs, rows)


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
                f = np.uint64(run * width + k)
                angles = multiply_add(load(work, k * LANES, LANES), radii[f], phases[f])
                store(turns, ((run * width + k) * len(spread) + strip) * LANES, angles)
