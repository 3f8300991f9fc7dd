"""A linear model's outputs, features @ coef.T + intercept, computed from rows or from codes.

The model's weights are folded into one weight for each cosine or sine, called a wave here. One loop
then projects a group of rows, takes their waves and multiplies them by the weights, a panel of
frequencies at a time, so the features never leave the first-level cache.

Unlike the encoder's loops, these have their lanes along the frequencies. A single row therefore
needs no padding, and it gets the same sums in the same order whether it is alone or among others.
Products are summed in float32 within a panel, and in float64 across panels.
"""

from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from qrff_dask.maps.coder import Coder, Decoder, Tiles
from qrff_dask.maps.projections import DenseProjection, HadamardProjection
from qrff_dask.native.arrays import Doubles2D, Floats, Floats2D, Floats3D, Out
from qrff_dask.native.cosine import cosines, cosines_and_sines
from qrff_dask.native.hadamard import finish_transform, hadamard_along
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import LANES, Loop, inline, loop
from qrff_dask.native.tiles import ColumnScaler, aligned_empty, scratch, tile_slices
from qrff_dask.native.vectors import (
    load,
    load_rows,
    multiply_add,
    row_sums,
    store,
    store_rows,
    zeros,
)

# Past these sizes nearly all the work is one large product, which is left to BLAS.
_MAX_OUTPUTS = 64
_MAX_WEIGHTS = 2**24
_MAX_DENSE_COLUMNS = 1024
_MAX_SPARSE_COLUMNS = 128  # Up to here, multiplying the zeros costs less than skipping them.

_GROUP = 6  # This many rows share each load of frequencies or weights.
_PANEL = 256  # A group's angles for this many frequencies stay in the first-level cache.
_STRIP = 64  # The frequencies are padded to a multiple of this.
_SUM_LANES = 16  # This is the same on every processor, and so the results are too.
_PRODUCT_LANES = _STRIP if LANES == 16 else 2 * LANES  # A group's sums fill most of the registers.
_COSINE_LANES = 4 * LANES  # Four independent chains of instructions hide each other's latency.

_TILE_FLOATS = 2**16
_MAX_TILE_ROWS = 256 * _GROUP
_SPARE_FLOATS = 16  # These keep the rows of a buffer from falling on the same sets of the cache.


@dataclass(frozen=True, eq=False)
class _Readout:
    """A linear model, with float64 `coef` (outputs, components) and `intercept` (outputs,).

    Calling it on a block yields slices of the rows, with their float64 (rows, outputs).
    """

    coef: np.ndarray
    intercept: np.ndarray

    def __reduce__(self) -> tuple:
        # The arrays prepared for the loops are left out, as a pickle would lose their alignment.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _scales(self) -> np.ndarray:
        """Each output's largest weight, which is divided out to keep within float32's range."""
        largest = np.abs(self.coef).max(axis=1)
        return np.where(largest > 0, largest, 1.0)

    def _to_outputs(self, sums: np.ndarray) -> np.ndarray:
        sums *= self._scales
        sums += self.intercept
        return sums

    def _by_blas(self, features: Tiles) -> Tiles:
        return ((rows, tile @ self.coef.T + self.intercept) for rows, tile in features)


@dataclass(frozen=True, eq=False)
class CodeReadout(_Readout):
    """Computes the outputs for the features that codes decode to."""

    decoder: Decoder

    @cached_property
    def _weights(self) -> np.ndarray:
        return _padded(self.coef / self._scales[:, None], _SUM_LANES)

    def __call__(self, codes: np.ndarray, first_row: int) -> Tiles:
        p = self.decoder.n_components
        if len(self.coef) > _MAX_OUTPUTS:
            yield from self._by_blas(self.decoder.large_tiles(codes))
            return
        for rows in tile_slices(0, len(codes), _MAX_TILE_ROWS):
            sums = np.zeros((rows.stop - rows.start, len(self.coef)))
            for part in tile_slices(0, len(sums), _tile_height(p)):
                buffer = scratch("decoded", (part.stop - part.start) * p + _SUM_LANES)
                buffer[-_SUM_LANES:] = 0
                tile = self.decoder.decode(codes[rows][part], buffer[:-_SUM_LANES].reshape(-1, p))
                _add_decoded_outputs(tile, self._weights, sums[part])
            yield rows, self._to_outputs(sums)


@dataclass(frozen=True, eq=False)
class RowReadout(_Readout):
    """Computes the outputs for raw rows: from `exact` features times the gain, or from codes."""

    coder: Coder
    exact: bool

    @cached_property
    def for_codes(self) -> CodeReadout:
        """The same model on codes. It holds no projection, so it is cheap to send to workers."""
        return CodeReadout(self.coef, self.intercept, self.coder.decoder)

    def __call__(self, X: Matrix, first_row: int) -> Tiles:
        if not self.exact:
            return self.for_codes(self.coder.encode(X, first_row), first_row)
        if self._suits_blas(X):
            return self._by_blas(self.coder.exact_tiles(X, first_row, self.coder.gain))
        return self._by_fused_loop(self.coder.cleaned(X, first_row))

    def _suits_blas(self, X: Matrix) -> bool:
        projection, outputs = self.coder.projection, len(self.coef)
        if outputs > _MAX_OUTPUTS or outputs * len(projection.phases) > _MAX_WEIGHTS:
            return True
        stays_sparse = scipy.sparse.issparse(X) and isinstance(self.coder.columns, ColumnScaler)
        limit = _MAX_SPARSE_COLUMNS if stays_sparse else _MAX_DENSE_COLUMNS
        return isinstance(projection, DenseProjection) and projection.members.shape[2] - 1 > limit

    def _by_fused_loop(self, X: Matrix) -> Tiles:
        add_outputs, width = self._fused_loop
        work_shape = 2, _GROUP, 2 * max(_PANEL, width) + _SPARE_FLOATS
        height = _tile_height(max(width, X.shape[1]) if isinstance(X, np.ndarray) else width)
        for rows in tile_slices(0, X.shape[0], height):
            tile = self.coder.columns.tile(X[rows], 0, rows.stop - rows.start, width)
            sums = np.zeros((len(tile), len(self.coef)))
            add_outputs(tile, scratch("waves", *work_shape), sums)
            yield rows, self._to_outputs(sums)

    @cached_property
    def _fused_loop(self) -> tuple[Loop, int]:
        """The loop, given the arguments that describe the model, and the width of its tiles."""
        projection, (phases, paired, weights) = self.coder.projection, self._fold_weights()
        if isinstance(projection, HadamardProjection):
            signs, affine = _padded(projection.signs), _padded(np.stack([projection.radii, phases]))
            return partial(_add_hadamard_outputs, signs, affine, paired, weights), signs.shape[1]
        members = projection.members
        matrix = _padded(np.vstack([np.concatenate(members).T[:-1], phases]))
        strips = _padded(matrix.reshape(len(matrix), -1, _STRIP).swapaxes(0, 1))
        loop = partial(_add_dense_outputs, strips, len(strips) // len(members), paired, weights)
        return loop, len(projection.frequencies)

    def _fold_weights(self) -> tuple[np.ndarray, bool, np.ndarray]:
        """Return the phases, whether sines are paired with the cosines, and the waves' weights."""
        scheme, phases = self.coder.scheme, self.coder.projection.phases
        factor = self.coder.gain * np.sqrt(2 / self.coder.n_components)
        coef = self.coef / self._scales[:, None] * factor
        if scheme.codebook.symbol_components == 1:
            block = scheme.weights / np.linalg.norm(scheme.weights)
            return phases, False, _padded(np.kron(coef, block))
        on_cosines, on_sines = coef[:, 0::2], coef[:, 1::2]
        if len(coef) == 1:  # a·cos θ + b·sin θ is one shifted cosine.
            shift = np.arctan2(on_sines[0], on_cosines[0]) / (2 * np.pi)
            shifted = (phases - shift).astype(np.float32)
            return shifted, False, _padded(np.hypot(on_cosines, on_sines))
        runs = [_padded(part).reshape(len(coef), -1, _SUM_LANES) for part in (on_cosines, on_sines)]
        return phases, True, _padded(np.concatenate(runs, axis=2).reshape(len(coef), -1))


def _tile_height(width: int) -> int:
    return min(_GROUP * max(_TILE_FLOATS // (_GROUP * width), 1), _MAX_TILE_ROWS)


def _padded(values: np.ndarray, multiple: int = _STRIP) -> np.ndarray:
    """Return an aligned float32 copy, with its last axis padded with zeros to a `multiple`."""
    *leading, count = values.shape
    out = aligned_empty(*leading, -(-count // multiple) * multiple)
    out[..., :count], out[..., count:] = values, 0
    return out


# The compiled loops. The height of a vector value must be a constant, so they take either a whole
# group of rows at once, or the rows of a smaller last group one by one.


@inline
def _dot_products(
    rows: int, values: Floats2D, start: int, count: int, weights: Floats2D, first: int
) -> tuple:
    """Return `count` columns of `values` times `weights`, from flat indices `start` and `first`."""
    sums = zeros(rows, _SUM_LANES)
    for c in range(0, count, _SUM_LANES):
        run = load_rows(values, start + c, values.shape[1], rows, _SUM_LANES)
        sums = multiply_add(run, load(weights, first + c, _SUM_LANES), sums)
    return row_sums(sums)


@inline
def _add_products(
    rows: int,
    values: Floats2D,
    start: int,
    count: int,
    weights: Floats2D,
    first: int,
    out: Doubles2D,
    r: int,
) -> None:
    """Add (`count` columns of `values` from index `start`) @ weights[:, first:].T to out[r:]."""
    for j in range(len(weights)):
        at = j * weights.shape[1] + first
        if rows == _GROUP:
            for i, total in enumerate(_dot_products(_GROUP, values, start, count, weights, at)):
                out[np.uint64(r + i), j] += total
        else:
            for i in range(rows):
                (total,) = _dot_products(1, values, start + i * values.shape[1], count, weights, at)
                out[np.uint64(r + i), j] += total


@inline
def _write_waves(rows: int, count: int, paired: bool, turns: Floats2D, waves: Floats2D) -> None:
    """Write the cosines of `count` angles a row. If `paired`, sines follow each `_SUM_LANES`."""
    for i in range(rows):
        start = i * turns.shape[1]
        if paired:
            for c in range(0, count, _SUM_LANES):
                cosine, sine = cosines_and_sines(load(turns, start + c, _SUM_LANES))
                store(waves, start + 2 * c, cosine)
                store(waves, start + 2 * c + _SUM_LANES, sine)
        else:
            for c in range(0, count, _COSINE_LANES):
                store(waves, start + c, cosines(load(turns, start + c, _COSINE_LANES)))


@inline
def _write_angles(
    rows: int, tile: Floats2D, start: int, strip: Floats2D, turns: Floats2D, to: int
) -> None:
    """Write the angles of one strip, for the tile from flat index `start`, from index `to`."""
    d = len(strip) - 1
    for lane in range(0, _STRIP, _PRODUCT_LANES):
        sums = zeros(rows, _PRODUCT_LANES) + load(strip, d * _STRIP + lane, _PRODUCT_LANES)
        for c in range(d):
            column = load_rows(tile, start + c, tile.shape[1], rows, 1)
            sums = multiply_add(column, load(strip, c * _STRIP + lane, _PRODUCT_LANES), sums)
        store_rows(turns, to + lane, turns.shape[1], sums)


@loop
def _add_dense_outputs(
    strips: Floats3D,
    member_strips: int,
    paired: bool,
    weights: Floats2D,
    tile: Floats2D,
    work: Out[Floats3D],
    out: Out[Doubles2D],
) -> None:
    """Add the outputs of a tile's rows under a dense projection.

    `strips` is (m / _STRIP, a member's columns + 1, _STRIP): the frequencies with the phases below
    them, in the order in which they are read. `work` is (2, _GROUP, at least 2·_PANEL).
    """
    turns, waves, m, per_angle = work[0], work[1], len(strips) * _STRIP, 1 + paired
    for first in range(0, m, _PANEL):
        count = min(_PANEL, m - first)
        for r in range(0, len(tile), _GROUP):
            rows = min(_GROUP, len(tile) - r)
            for c in range(0, count, _STRIP):
                index = (first + c) // _STRIP
                strip = strips[np.uint64(index)]
                start = r * tile.shape[1] + index // member_strips * (len(strip) - 1)
                if rows == _GROUP:
                    _write_angles(_GROUP, tile, start, strip, turns, c)
                else:
                    for i in range(rows):
                        at = start + i * tile.shape[1]
                        _write_angles(1, tile, at, strip, turns, i * turns.shape[1] + c)
            _write_waves(rows, count, paired, turns, waves)
            _add_products(rows, waves, 0, per_angle * count, weights, per_angle * first, out, r)


@inline
def _transform_runs(
    source: Floats, step: int, signs: Floats2D, row: int, runs: int, out: Floats
) -> None:
    """Set run i of `out` to H·diag(signs[row + 2i])·(the run of `source` from index i·step)."""
    width = signs.shape[1]
    for i in range(runs):
        for c in range(0, width, _STRIP):
            values = load(source, i * step + c, _STRIP)
            signed = values * load(signs, (row + 2 * i) * width + c, _STRIP)
            store(out, i * width + c, hadamard_along(signed))
    for i in range(runs):
        finish_transform(out, i * width, width, np.int64(_STRIP))


@loop
def _add_hadamard_outputs(
    signs: Floats2D,
    affine: Floats2D,
    paired: bool,
    weights: Floats2D,
    tile: Out[Floats2D],
    work: Out[Floats3D],
    out: Out[Doubles2D],
) -> None:
    """Add the outputs of a tile's rows under a Hadamard projection.

    `tile` is as wide as the transform, and is overwritten. The two rows of `affine` are the radii
    and the phases. `work` is (2, _GROUP, at least 2·max(_PANEL, width)).
    """
    turns, waves, width, m, per_angle = work[0], work[1], tile.shape[1], affine.shape[1], 1 + paired
    panel = max(_PANEL, width)
    for r in range(0, len(tile), _GROUP):
        rows = min(_GROUP, len(tile) - r)
        for first in range(0, m, panel):
            count = min(panel, m - first)
            for i in range(rows):
                row, angles = tile[np.uint64(r + i)], turns[i]
                # Round 0, which all runs share, is done in the row itself before the first panel.
                # Round 1 takes that row to each run of `angles`, and round 2 is done in place.
                for round_ in range(1 if first else 0, 3):
                    source, step = (angles, width) if round_ == 2 else (row, 0)
                    target, runs = (angles, -(-count // width)) if round_ else (row, 1)
                    _transform_runs(source, step, signs, 2 * first // width + round_, runs, target)
                for c in range(0, count, _STRIP):
                    radii = load(affine, first + c, _STRIP)
                    phases = load(affine, m + first + c, _STRIP)
                    store(angles, c, multiply_add(load(angles, c, _STRIP), radii, phases))
            _write_waves(rows, count, paired, turns, waves)
            _add_products(rows, waves, 0, per_angle * count, weights, per_angle * first, out, r)


@loop
def _add_decoded_outputs(decoded: Floats2D, weights: Floats2D, out: Out[Doubles2D]) -> None:
    """Add decoded @ weights.T to `out`.

    `weights` is padded with zeros, so the loop reads up to `_SUM_LANES` numbers past the end of
    `decoded`. They must be there, and be finite.
    """
    for r in range(0, len(decoded), _GROUP):
        rows, start = min(_GROUP, len(decoded) - r), r * decoded.shape[1]
        for first in range(0, weights.shape[1], 2 * _PANEL):
            count = min(2 * _PANEL, weights.shape[1] - first)
            _add_products(rows, decoded, start + first, count, weights, first, out, r)
