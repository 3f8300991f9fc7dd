"""Projections, which turn a tile of rows into the angles Ωᵀx + ξ, measured in turns.

The angles come in panels of (frequencies, rows), each small enough to stay in the cache. A
frequency's rows are adjacent in memory, so the quantizers' loops are vectorized across rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from qrff_dask.maps.quantizers.scheme import Angles
from qrff_dask.native.arrays import Doubles, Floats2D, Ints, Out
from qrff_dask.native.hadamard import first_round, later_rounds
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import LANES, loop
from qrff_dask.native.tiles import ColumnScaler, scratch
from qrff_dask.native.vectors import load, multiply_add, store, zeros
from qrff_dask.native.warps import Warps

_DENSE_PANEL = 256  # This is the number of frequencies in a panel.
_MIN_HADAMARD_PANEL = 1024  # A call costs more than one short transform, so it does several.
_STRIP_ROWS = 8 * LANES  # The sums of this many rows stay in registers.
# With fewer columns, BLAS spends as long clearing and reloading the result as multiplying.
_MIN_BLAS_COLUMNS = 32

MEMBER_FREQUENCIES = 64
"""Members are multiplied one by one if each has a multiple of this many frequencies."""


@dataclass(frozen=True, eq=False)
class DenseProjection:
    """A matrix of `frequencies`, Ω/2π as float32 (columns, m), and m float32 `phases`, ξ/2π."""

    frequencies: np.ndarray
    phases: np.ndarray
    tile_rows: ClassVar[int] = 256

    @cached_property
    def members(self) -> np.ndarray:
        """Each member's own block of the matrix, as (members, frequencies, columns + 1).

        A learned map may join several members, each of whose frequencies read only its own
        channels. The matrix is then block diagonal, and its zeros need not be multiplied. Any other
        matrix is a single block. The last column has the phases, and meets a column of ones.
        """
        d, m = self.frequencies.shape
        strips = 1 if m % MEMBER_FREQUENCIES or self.frequencies[0, -1] else m // MEMBER_FREQUENCIES
        for count in range(math.gcd(d, strips), 0, -1):
            if d % count == 0 == strips % count:
                blocks = self.frequencies.reshape(count, d // count, count, -1).swapaxes(1, 2)
                if not blocks[~np.eye(count, dtype=bool)].any():
                    break
        own, phases = blocks.diagonal().T, self.phases.reshape(count, -1, 1)
        return np.ascontiguousarray(np.concatenate([own, phases], axis=2))

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"frequencies": self.frequencies, "phases": self.phases}

    def panels(self, X: Matrix, columns: ColumnScaler | Warps, offset: int, height: int) -> Angles:
        """Yield the angles of a tile of `height` rows, in which X starts at row `offset`."""
        m, d = len(self.phases), len(self.frequencies)
        buffer = scratch("turns", _DENSE_PANEL, height)
        if isinstance(columns, Warps) or isinstance(X, np.ndarray):
            tile = columns.tile(X, offset, height, d + 1)
            own_m, own_d = m // len(self.members), d // len(self.members)
            for member, affine in enumerate(self.members):
                # The ones borrow the place of the next member's first channel.
                own = tile[:, member * own_d : (member + 1) * own_d + 1]
                borrowed, own[:, -1] = own[:, -1].copy(), 1
                for first, turns in _dense_panels(affine, own.T, buffer):
                    yield member * own_m + first, turns
                own[:, -1] = borrowed
            return
        # Centring sparse rows would fill in their zeros, so the centre goes into the phases.
        phases = self.phases - columns.projected_center(self.frequencies)
        data = X.data * columns.scale[X.indices]
        csr = data, X.indices.astype(np.int64), X.indptr.astype(np.int64)
        for first in range(0, m, _DENSE_PANEL):
            turns, sums = buffer[: m - first], np.empty(min(_DENSE_PANEL, m - first))
            turns[:] = 0
            _sparse_product(csr, self.frequencies, phases, first, offset, sums, turns)
            yield first, turns


def _dense_panels(affine: np.ndarray, operand: np.ndarray, buffer: np.ndarray) -> Angles:
    """Yield affine @ operand in panels. The operand's last row is all ones."""
    product: Callable[..., object] = np.matmul
    d, height = len(operand) - 1, operand.shape[1]
    if d < _MIN_BLAS_COLUMNS and height % _STRIP_ROWS == 0:
        product, columns, operand = _narrow_product, operand[:-1], scratch("columns", d, height)
        operand[:] = columns
    for first in range(0, len(affine), _DENSE_PANEL):
        turns = buffer[: len(affine) - first]
        product(affine[first : first + _DENSE_PANEL], operand, turns)
        yield first, turns


@loop
def _narrow_product(affine: Floats2D, tile: Floats2D, turns: Out[Floats2D]) -> None:
    """Set turns = affine[:, :-1] @ tile + affine[:, -1:], summing strips of rows in registers."""
    d, height = tile.shape
    for f in range(len(turns)):
        for row in range(0, height, _STRIP_ROWS):
            sums = zeros(1, _STRIP_ROWS) + affine[f, np.uint64(d)]
            for c in range(d):
                sums = multiply_add(load(tile, c * height + row, _STRIP_ROWS), affine[f, c], sums)
            store(turns, f * height + row, sums)


@loop
def _sparse_product(
    csr: tuple[Doubles, Ints, Ints],
    frequencies: Floats2D,
    phases: Doubles,
    first: int,
    offset: int,
    sums: Out[Doubles],
    turns: Out[Floats2D],
) -> None:
    """Fill the panel that starts at frequency `first` from CSR rows, one row at a time.

    Uncentred values can be far larger than the angles that remain, so a row is summed in float64,
    and its whole turns are dropped before it is rounded to float32.
    """
    data, indices, indptr = csr
    for r in range(indptr.size - 1):
        for f in range(sums.size):
            sums[f] = phases[np.uint64(first + f)]
        for entry in range(indptr[r], indptr[r + 1]):
            row, value = frequencies[indices[entry], first:], data[entry]
            for f in range(sums.size):
                sums[f] += value * row[f]
        for f in range(sums.size):
            turns[f, np.uint64(offset + r)] = sums[f] - np.rint(sums[f])


def padded_width(d: int) -> int:
    """Return the length of the Hadamard transform for d columns."""
    return max(64, 1 << (d - 1).bit_length())


@dataclass(frozen=True, eq=False)
class HadamardProjection:
    """A structured orthogonal projection: three rounds of random signs and a fast transform.

    Each run of `padded_width` angles is radii·(H S₃ H S₂ H S₁ x) + phases. All runs share S₁, whose
    only job is to spread a row's length over the columns, and each has its own S₂ and S₃. So
    `signs` is float32 (1 + 2·runs, width).
    """

    signs: np.ndarray
    radii: np.ndarray
    phases: np.ndarray
    tile_rows: ClassVar[int] = 64

    def panels(self, X: Matrix, columns: ColumnScaler | Warps, offset: int, height: int) -> Angles:
        """Yield the angles of a tile of `height` rows, in which X starts at row `offset`."""
        width, m = self.signs.shape[1], len(self.phases)
        panel = max(width, _MIN_HADAMARD_PANEL)
        tile = columns.tile(X, offset, height, -(-X.shape[1] // LANES) * LANES)
        strips = scratch("columns", height // LANES, width, LANES)
        work, turns = scratch("work", width, LANES), scratch("turns", panel, height)
        first_round(tile, self.signs[0], strips)
        for first in range(0, m, panel):
            span, signs = slice(first, first + panel), self.signs[1 + 2 * first // width :]
            later_rounds(strips, signs, self.radii[span], self.phases[span], work, turns)
            yield first, turns[: m - first]


Projection = DenseProjection | HadamardProjection
