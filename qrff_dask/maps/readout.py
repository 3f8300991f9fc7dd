"""A linear model's outputs, features @ coef.T + intercept, from rows or from codes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from qrff_dask.data.checks import clean_block
from qrff_dask.maps.coder import Coder, Decoder
from qrff_dask.native import readout_loops as loops
from qrff_dask.native.hadamard import Hadamard
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.readout_loops import GROUP, PANEL, RUN, STRIP
from qrff_dask.native.tiles import Columns, aligned_empty, scratch

Outputs = Iterator[tuple[slice, np.ndarray]]
"""Rows of a block, and their float64 (rows, outputs)."""

# Past these sizes nearly all the work is one large product, which is left to BLAS.
_MOST_OUTPUTS = 64
_MOST_WEIGHTS = 2**24
_MOST_DENSE_COLUMNS = 1024
_MOST_SPARSE_COLUMNS = 128  # Up to here, multiplying the zeros costs less than skipping them.

_TILE_FLOATS = 2**16
_MOST_TILE_GROUPS = 256
_SPARE_FLOATS = 16  # Keeps the rows of a buffer from falling on the same sets of the cache.


@dataclass(frozen=True, eq=False)
class _Readout:
    """`coef` is float64 (outputs, components), and `intercept` (outputs,)."""

    coef: np.ndarray
    intercept: np.ndarray

    def __reduce__(self) -> tuple:
        # What is prepared for the loops would lose its alignment on the way.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _units(self) -> np.ndarray:
        """Each output's largest weight, which is divided out to keep within float32's range."""
        largest = np.abs(self.coef).max(axis=1)
        return np.where(largest > 0, largest, 1.0)

    def _finished(self, sums: np.ndarray) -> np.ndarray:
        sums *= self._units
        sums += self.intercept
        return sums

    def _by_blas(self, features: Outputs) -> Outputs:
        return ((rows, tile @ self.coef.T + self.intercept) for rows, tile in features)


@dataclass(frozen=True, eq=False)
class CodeReadout(_Readout):
    """Outputs for what codes decode to."""

    decoder: Decoder

    @cached_property
    def _weights(self) -> np.ndarray:
        return _padded(self.coef / self._units[:, None], RUN)

    def __call__(self, codes: np.ndarray, first_row: int) -> Outputs:
        p = self.decoder.n_components
        if len(self.coef) > _MOST_OUTPUTS:
            yield from self._by_blas(self.decoder.large_tiles(codes))
            return
        height = _tile_height(p)
        for start in range(0, len(codes), GROUP * _MOST_TILE_GROUPS):
            part = codes[start : start + GROUP * _MOST_TILE_GROUPS]
            sums = np.zeros((len(part), len(self.coef)))
            for top in range(0, len(part), height):
                rows = part[top : top + height]
                buffer = scratch("decoded", len(rows) * p + RUN)
                buffer[-RUN:] = 0
                decoded = self.decoder.decode(rows, buffer[:-RUN].reshape(-1, p))
                loops.add_decoded_outputs(decoded, self._weights, sums[top : top + height])
            yield slice(start, start + len(part)), self._finished(sums)


@dataclass(frozen=True, eq=False)
class RowReadout(_Readout):
    """Outputs for raw rows: for their exact features, matched to the gain, or for their codes."""

    coder: Coder
    exact: bool

    @cached_property
    def of_codes(self) -> CodeReadout:
        """It holds no projection, so it is cheap to send to workers."""
        return CodeReadout(self.coef, self.intercept, self.coder.decoder)

    def __call__(self, X: Matrix, first_row: int) -> Outputs:
        if not self.exact:
            return self.of_codes(self.coder.encode(X, first_row), first_row)
        if self._suits_blas(X):
            return self._by_blas(self.coder.exact_tiles(X, first_row, self.coder.gain))
        return self._fused(clean_block(X, first_row, self.coder.columns.count))

    def _suits_blas(self, X: Matrix) -> bool:
        projection, outputs = self.coder.projection, len(self.coef)
        if outputs > _MOST_OUTPUTS or outputs * len(projection.phases) > _MOST_WEIGHTS:
            return True
        stays_sparse = scipy.sparse.issparse(X) and isinstance(self.coder.columns, Columns)
        most = _MOST_SPARSE_COLUMNS if stays_sparse else _MOST_DENSE_COLUMNS
        return not isinstance(projection, Hadamard) and len(projection.frequencies) > most

    def _fused(self, X: Matrix) -> Outputs:
        add_outputs, width, panel = self._loop
        height = _tile_height(max(width, X.shape[1]) if isinstance(X, np.ndarray) else width)
        for start in range(0, X.shape[0], height):
            rows = slice(start, min(start + height, X.shape[0]))
            tile = self.coder.columns.tile(X[rows], 0, rows.stop - start, width)
            sums = np.zeros((len(tile), len(self.coef)))
            add_outputs(tile, scratch("waves", 2, GROUP, 2 * panel + _SPARE_FLOATS), sums)
            yield rows, self._finished(sums)

    @cached_property
    def _loop(self) -> tuple[Callable[..., None], int, int]:
        """The loop with the model's arrays bound, its tile's width and its panel's length."""
        projection, (phases, paired, weights) = self.coder.projection, self._waves()
        if isinstance(projection, Hadamard):
            affine, width = (
                _padded(np.stack([projection.radii, phases]), STRIP),
                projection.signs.shape[1],
            )
            arrays = _padded(projection.signs, STRIP), affine, paired, weights
            return partial(_bound, loops.add_hadamard_outputs, arrays), width, max(PANEL, width)
        width = len(projection.frequencies)
        matrix = _padded(np.vstack([projection.frequencies, phases]), STRIP)
        strips = _padded(matrix.reshape(width + 1, -1, STRIP).swapaxes(0, 1), STRIP)
        return partial(_bound, loops.add_dense_outputs, (strips, paired, weights)), width, PANEL

    def _waves(self) -> tuple[np.ndarray, bool, np.ndarray]:
        """The phases, whether sines go with the cosines, and the weights of both."""
        scheme, phases = self.coder.scheme, self.coder.projection.phases
        factor = self.coder.gain * np.sqrt(2 / self.coder.n_components)
        coef = self.coef / self._units[:, None] * factor
        if scheme.codebook.symbol_components == 1:
            block = scheme.weights / np.linalg.norm(scheme.weights)
            return phases, False, _padded(np.kron(coef, block), STRIP)
        on_cosines, on_sines = coef[:, 0::2], coef[:, 1::2]
        if len(coef) == 1:  # a·cos θ + b·sin θ is one shifted cosine.
            shift = np.arctan2(on_sines[0], on_cosines[0]) / (2 * np.pi)
            shifted = (phases - shift).astype(np.float32)
            return shifted, False, _padded(np.hypot(on_cosines, on_sines), STRIP)
        runs = [_padded(part, STRIP).reshape(len(coef), -1, RUN) for part in (on_cosines, on_sines)]
        return phases, True, _padded(np.concatenate(runs, axis=2).reshape(len(coef), -1), STRIP)


def _bound(loop: Callable[..., None], arrays: tuple, tile: np.ndarray, *rest: np.ndarray) -> None:
    loop(tile, *arrays, *rest)


def _tile_height(width: int) -> int:
    return GROUP * min(max(_TILE_FLOATS // (GROUP * width), 1), _MOST_TILE_GROUPS)


def _padded(values: np.ndarray, multiple: int) -> np.ndarray:
    """An aligned float32 copy, whose last axis is filled up with zeros."""
    *lead, count = values.shape
    out = aligned_empty(*lead, -(-count // multiple) * multiple)
    out[..., :count], out[..., count:] = values, 0
    return out
