"""A fitted encoder's mathematics, applied to one block of rows, a tile at a time."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrff_dask.data.checks import clean_block
from qrff_dask.maps.projections import Projection
from qrff_dask.maps.scheme import Panels, Scheme
from qrff_dask.native.cosine import condense
from qrff_dask.native.hashing import Matrix, row_keys
from qrff_dask.native.jit import loop, read_only, writable
from qrff_dask.native.packing import Codebook
from qrff_dask.native.processor import LANES
from qrff_dask.native.tiles import Columns, aligned_rows
from qrff_dask.native.vectors import prefer_wide
from qrff_dask.native.warps import Warps

Tiles = Iterator[tuple[slice, np.ndarray]]
"""Rows of a block and their float32 features. A tile is valid only until the next is drawn."""

_DECODED_TILE_BYTES = 2**18
_MULTIPLIED_TILE_FLOATS = 2**18
_SINGLE_RUN = 32


@dataclass(frozen=True, eq=False)
class Decoder:
    """Codes to features. It holds no projection, so it is cheap to send to workers."""

    codebook: Codebook
    n_components: int

    def decode(self, codes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """float32 (rows, n_components)."""
        if out is None:
            out = np.empty((len(codes), self.n_components), np.float32)
        self.codebook.decode(codes, out)
        return out

    def tiles(self, codes: np.ndarray, height: int | None = None) -> Tiles:
        """Decode `height` rows at a time; by default as many as stay in cache."""
        height = height or max(16, _DECODED_TILE_BYTES // (4 * self.n_components))
        buffer = np.empty((min(height, len(codes)), self.n_components), np.float32)
        for start in range(0, len(codes), height):
            part = codes[start : start + height]
            yield slice(start, start + len(part)), self.decode(part, buffer[: len(part)])

    def large_tiles(self, codes: np.ndarray, first_row: int = 0) -> Tiles:
        """Tiles high enough for BLAS to multiply well."""
        return self.tiles(codes, max(64, _MULTIPLIED_TILE_FLOATS // self.n_components))

    def add_rows(
        self,
        codes: np.ndarray,
        order: np.ndarray,
        bins: np.ndarray,
        sums: np.ndarray,
        squares: bool,
    ) -> float:
        """Add each decoded row to its bin's row of the float64 `sums`, in an order sorted by bin.

        Returns the sum of the rows' squared lengths if `squares`, else 0.
        """
        height = max(16, _DECODED_TILE_BYTES // (4 * self.n_components))
        buffer, total = np.empty((height + 1, self.n_components), np.float32), 0.0
        for start in range(0, len(order), height):
            rows = order[start : start + height]
            tile = self.decode(codes[rows], buffer[: len(rows)])
            _add_runs(tile, bins[rows], buffer[-1], sums)
            if squares:
                total += np.einsum("ij,ij->i", tile, tile).sum(dtype=np.float64)
        return total


@loop(read_only("float32", 2), read_only("uint16"), writable("float32"), writable("float64", 2))
def _add_runs(tile: np.ndarray, bins: np.ndarray, run: np.ndarray, sums: np.ndarray) -> None:
    # A short run of rows of one bin is summed in float32, which is twice as fast.
    prefer_wide()
    for c in range(run.size):
        run[c] = 0
    for r in range(len(tile)):
        for c in range(run.size):
            run[c] += tile[r, c]
        if r + 1 == len(tile) or bins[r + 1] != bins[r] or (r + 1) % _SINGLE_RUN == 0:
            for c in range(run.size):
                sums[bins[r], c] += run[c]
                run[c] = 0


@dataclass(frozen=True, eq=False)
class Coder:
    """Rows to codes or to exact features.

    Its methods check their block, which starts at row `first_row` of the whole input.
    """

    columns: Columns | Warps
    projection: Projection
    scheme: Scheme
    n_components: int
    gain: float
    seed: int

    @property
    def bytes_per_row(self) -> int:
        return self.scheme.bytes_per_row(self.n_components)

    @cached_property
    def decoder(self) -> Decoder:
        codebook = dataclasses.replace(self.scheme.codebook, factor=np.sqrt(2 / self.n_components))
        return Decoder(codebook, self.n_components)

    def encode(self, X: Matrix, first_row: int = 0, out: np.ndarray | None = None) -> np.ndarray:
        """uint8 (rows, bytes_per_row)."""
        X = clean_block(X, first_row, self.columns.count)
        if out is None:
            out = np.empty((X.shape[0], self.bytes_per_row), np.uint8)
        return self.encode_clean(X, first_row, out)

    def encode_clean(self, X: Matrix, first_row: int, out: np.ndarray) -> np.ndarray:
        """As `encode`, of a block that `clean_block` gave.

        The last bits of a float32 product depend on the tile's height and on a row's place in it,
        so tiles have one height and are cut by absolute row number.
        """
        height = self.projection.tile_rows
        keys = np.zeros(height, np.uint32)
        for rows in aligned_rows(first_row, X.shape[0], height):
            tile, lead = X[rows], (first_row + rows.start) % height
            used = slice(lead, lead + tile.shape[0])
            if self.scheme.random:
                keys[used] = row_keys(tile, self.seed) >> np.uint64(32)
            panels = self.projection.panels(tile, self.columns, lead, height)
            out[rows] = self.scheme.encode_tile(panels, keys, self.bytes_per_row)[used]
        return out

    def quantized_tiles(self, X: Matrix, first_row: int) -> Tiles:
        """What the rows' codes decode to."""
        return self.decoder.tiles(self.encode(X, first_row))

    def exact_tiles(self, X: Matrix, first_row: int, factor: float) -> Tiles:
        """The unquantized features that decoded rows approximate, times `factor`."""
        factor *= np.sqrt(2 / self.n_components)
        for rows, height, panels in self._angles(X, first_row):
            tile = self.scheme.exact_tile(panels, height, self.n_components, factor)
            yield rows, tile[: rows.stop - rows.start]

    def cosine_tiles(self, X: Matrix, first_row: int) -> Tiles:
        """The m cosines themselves."""
        for rows, height, panels in self._angles(X, first_row):
            tile = np.empty((len(self.projection.phases), height), np.float32)
            for first, turns in panels:
                condense(np.ones(1), turns, first, tile)
            yield rows, np.clip(tile, -1, 1, out=tile).T[: rows.stop - rows.start]

    def _angles(self, X: Matrix, first_row: int) -> Iterator[tuple[slice, int, Panels]]:
        X = clean_block(X, first_row, self.columns.count)
        for start in range(0, X.shape[0], self.projection.tile_rows):
            rows = slice(start, min(start + self.projection.tile_rows, X.shape[0]))
            height = -(-(rows.stop - start) // LANES) * LANES
            yield rows, height, self.projection.panels(X[rows], self.columns, 0, height)
