"""Encoding and decoding one block of rows with a fitted map.

A block is taken a tile of rows at a time, and a tile a panel of frequencies at a time. Each panel
of angles is quantized and packed while it is still in the cache.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrff_dask.data.checks import clean_block
from qrff_dask.maps.projections import Projection
from qrff_dask.maps.quantizers.rounding import unquantized_scheme
from qrff_dask.maps.quantizers.scheme import Scheme
from qrff_dask.native.arrays import Bytes2D, Doubles2D, Floats, Floats2D, Ints, Out, UInt16s
from qrff_dask.native.decoding import Codebook
from qrff_dask.native.hashing import Matrix, row_keys
from qrff_dask.native.jit import LANES, loop
from qrff_dask.native.tiles import ColumnScaler, tile_slices
from qrff_dask.native.vectors import prefer_wide
from qrff_dask.native.warps import Warps

Tiles = Iterator[tuple[slice, np.ndarray]]
"""Slices of a block's rows, each with an array for those rows. The next may overwrite the last."""

_CACHED_TILE_FLOATS = 2**16
_BLAS_TILE_FLOATS = 2**18
_MAX_FLOAT32_SUM_ROWS = 32


@dataclass(frozen=True, eq=False)
class Decoder:
    """Turns codes into features. It holds no projection, so it is cheap to send to workers."""

    codebook: Codebook
    n_components: int

    @property
    def _cached_tile_rows(self) -> int:
        return max(16, _CACHED_TILE_FLOATS // self.n_components)

    def decode(self, codes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the features, float32 (rows, n_components)."""
        if out is None:
            out = np.empty((len(codes), self.n_components), np.float32)
        self.codebook.decode(codes, out)
        return out

    def tiles(self, codes: np.ndarray, height: int | None = None) -> Tiles:
        """Decode `height` rows at a time, or by default as many as stay in the cache."""
        height = height or self._cached_tile_rows
        buffer = np.empty((min(height, len(codes)), self.n_components), np.float32)
        for rows in tile_slices(0, len(codes), height):
            yield rows, self.decode(codes[rows], buffer[: rows.stop - rows.start])

    def large_tiles(self, codes: np.ndarray, first_row: int = 0) -> Tiles:
        """Decode tiles that are high enough for BLAS to multiply well. `first_row` is ignored."""
        return self.tiles(codes, max(64, _BLAS_TILE_FLOATS // self.n_components))

    def add_rows(
        self, codes: Bytes2D, order: Ints, bins: UInt16s, sums: Doubles2D, squares: bool
    ) -> float:
        """Add each decoded row to its bin's row of the float64 `sums`, in an `order` sorted by bin.

        Return the sum of the rows' squared lengths if `squares` is true, and otherwise 0.
        """
        height, run = self._cached_tile_rows, np.zeros(self.n_components, np.float32)
        buffer, total = np.empty((height, self.n_components), np.float32), 0.0
        for start in range(0, len(order), height):
            rows = order[start : start + height]
            tile = self.decode(codes[rows], buffer[: len(rows)])
            _add_to_bins(tile, bins[rows], run, sums)
            if squares:
                total += np.einsum("ij,ij->i", tile, tile).sum(dtype=np.float64)
        return total


@loop
def _add_to_bins(tile: Floats2D, bins: UInt16s, run: Out[Floats], sums: Out[Doubles2D]) -> None:
    """Sum short runs of a bin's rows in float32, which is twice as fast. `run` starts at zero."""
    prefer_wide()
    for r in range(len(tile)):
        for c in range(run.size):
            run[c] += tile[r, c]
        if r + 1 == len(tile) or bins[r + 1] != bins[r] or (r + 1) % _MAX_FLOAT32_SUM_ROWS == 0:
            for c in range(run.size):
                sums[bins[r], c] += run[c]
                run[c] = 0


@dataclass(frozen=True, eq=False)
class Coder:
    """Turns rows into codes or exact features, through `columns`, `projection` and `scheme`.

    Each method takes a block X that starts at row `first_row` of the whole input, and checks it.
    `gain` is the quantizer's, and `seed` is that of its random draws. Fixed features that were
    kept in place of learned ones have `stand_ins`, for `with_stand_ins`.
    """

    columns: ColumnScaler | Warps
    projection: Projection
    scheme: Scheme
    n_components: int
    gain: float
    seed: int
    stand_ins: np.ndarray | None = None

    @property
    def bytes_per_row(self) -> int:
        return self.scheme.bytes_per_row(self.n_components)

    @cached_property
    def decoder(self) -> Decoder:
        codebook = dataclasses.replace(self.scheme.codebook, factor=np.sqrt(2 / self.n_components))
        return Decoder(codebook, self.n_components)

    def cleaned(self, X: Matrix, first_row: int) -> Matrix:
        """Return the block, checked. Only a learned map takes gaps and infinities."""
        if self.stand_ins is not None:
            X = with_stand_ins(
                clean_block(X, first_row, self.columns.count, gaps=True), self.stand_ins
            )
        return clean_block(X, first_row, self.columns.count, gaps=isinstance(self.columns, Warps))

    def encode(self, X: Matrix, first_row: int = 0, out: np.ndarray | None = None) -> np.ndarray:
        """Return the codes, uint8 (rows, bytes_per_row)."""
        X = self.cleaned(X, first_row)
        if out is None:
            out = np.empty((X.shape[0], self.bytes_per_row), np.uint8)
        return self.encode_clean(X, first_row, out)

    def encode_clean(self, X: Matrix, first_row: int, out: np.ndarray) -> np.ndarray:
        """Encode a block that `clean_block` has already checked.

        The last bits of a float32 product depend on the tile's height and on a row's position in
        it. So all tiles have one height, and they are cut by the rows' numbers in the whole input.
        """
        height = self.projection.tile_rows
        keys = np.zeros(height, np.uint32)
        for rows in tile_slices(first_row, X.shape[0], height):
            tile, offset = X[rows], (first_row + rows.start) % height
            used = slice(offset, offset + tile.shape[0])
            if self.scheme.needs_keys:
                keys[used] = row_keys(tile, self.seed) >> np.uint64(32)
            angles = self.projection.panels(tile, self.columns, offset, height)
            out[rows] = self.scheme.encode_tile(angles, keys, self.bytes_per_row)[used]
        return out

    def quantized_tiles(self, X: Matrix, first_row: int) -> Tiles:
        """Yield the features that the rows' codes decode to."""
        return self.decoder.tiles(self.encode(X, first_row))

    def exact_tiles(self, X: Matrix, first_row: int, factor: float) -> Tiles:
        """Yield the unquantized features that decoded rows approximate, times `factor`."""
        X = self.cleaned(X, first_row)
        factor *= np.sqrt(2 / self.n_components)
        for rows in tile_slices(0, X.shape[0], self.projection.tile_rows):
            count = rows.stop - rows.start
            height = -(-count // LANES) * LANES  # The loops take whole vectors of rows.
            angles = self.projection.panels(X[rows], self.columns, 0, height)
            yield rows, self.scheme.exact_tile(angles, height, self.n_components, factor)[:count]

    def cosine_tiles(self, X: Matrix, first_row: int) -> Tiles:
        """Yield the plain cosine of every frequency."""
        m = len(self.projection.phases)
        plain = dataclasses.replace(self, scheme=unquantized_scheme(), n_components=m)
        for rows, tile in plain.exact_tiles(X, first_row, np.sqrt(m / 2)):
            yield rows, np.clip(tile, -1, 1, out=tile)


def with_stand_ins(X: Matrix, stand_ins: np.ndarray) -> Matrix:
    """Replace NaN, −∞ and ∞ by their column's entries in the three rows of `stand_ins`."""
    if np.isfinite(X if isinstance(X, np.ndarray) else X.data).all():
        return X
    X = X.astype(np.float64)
    values, own = (X, stand_ins) if isinstance(X, np.ndarray) else (X.data, stand_ins[:, X.indices])
    values[:] = np.select([np.isnan(values), np.isneginf(values), np.isposinf(values)], own, values)
    return X
