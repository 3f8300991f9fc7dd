"""Compiled loops from rows to a linear model's outputs, whose features never leave the cache.

Unlike the encoder's loops, these have their lanes along the frequencies. One row therefore needs
no padding, and it gets the same sums in the same order whether it is alone or among others.
Products are summed in float32 within a panel of frequencies, and in float64 across panels.
"""

import numpy as np

from qrff_dask.native.butterflies import walsh_along
from qrff_dask.native.cosine import cosines, cosines_and_sines
from qrff_dask.native.hadamard import butterflies
from qrff_dask.native.jit import inline, loop, read_only, writable
from qrff_dask.native.processor import LANES
from qrff_dask.native.vectors import load, load_rows, multiply_add, store, store_rows, totals, zeros

GROUP = 6
"""Rows that share each load of frequencies or weights."""

PANEL = 256
"""Frequencies whose angles, for a group, stay in the first-level cache."""

STRIP = 64
"""Frequencies are padded to a multiple of this."""

RUN = 16
"""Lanes of partial sums. It is the same on every processor, and so are the results."""

_PRODUCT_LANES = STRIP if LANES == 16 else 2 * LANES  # A group's sums fill most of the registers.
_COSINE_LANES = 4 * LANES  # Enough independent chains to hide their latency.
_WAVE_ARGUMENTS = "boolean", read_only("float32", 2), writable("float32", 3), writable("float64", 2)


@inline
def _add_products(
    rows: int,
    values: np.ndarray,
    at: int,
    count: int,
    weights: np.ndarray,
    first: int,
    out: np.ndarray,
    r: int,
) -> None:
    """out[r : r + rows] += (`count` columns of `values` from `at`) @ weights[:, first:].T"""
    for j in range(len(weights)):
        sums, start = zeros(rows, RUN), j * weights.shape[1] + first
        for c in range(0, count, RUN):
            run = load_rows(values, at + c, values.shape[1], rows, RUN)
            sums = multiply_add(run, load(weights, start + c, RUN), sums)
        for i, total in enumerate(totals(sums)):
            out[np.uint64(r + i), j] += total


@inline
def _add_group(
    rows: int,
    values: np.ndarray,
    at: int,
    count: int,
    weights: np.ndarray,
    first: int,
    out: np.ndarray,
    r: int,
) -> None:
    """The same for a number of rows that is known only now."""
    if rows == GROUP:
        _add_products(GROUP, values, at, count, weights, first, out, r)
    else:
        for i in range(rows):
            _add_products(1, values, at + i * values.shape[1], count, weights, first, out, r + i)


@inline
def _waves(rows: int, count: int, paired: bool, turns: np.ndarray, waves: np.ndarray) -> None:
    """The cosines of `count` angles a row. If `paired`, each run is followed by its sines."""
    for i in range(rows):
        at = i * turns.shape[1]
        if paired:
            for c in range(0, count, RUN):
                cosine, sine = cosines_and_sines(load(turns, at + c, RUN))
                store(waves, at + 2 * c, cosine)
                store(waves, at + 2 * c + RUN, sine)
        else:
            for c in range(0, count, _COSINE_LANES):
                store(waves, at + c, cosines(load(turns, at + c, _COSINE_LANES)))


@inline
def _dense_angles(
    rows: int, tile: np.ndarray, r: int, strip: np.ndarray, turns: np.ndarray, to: int
) -> None:
    d = tile.shape[1]
    for lane in range(0, STRIP, _PRODUCT_LANES):
        sums = zeros(rows, _PRODUCT_LANES) + load(strip, d * STRIP + lane, _PRODUCT_LANES)
        for c in range(d):
            column = load_rows(tile, r * d + c, d, rows, 1)
            sums = multiply_add(column, load(strip, c * STRIP + lane, _PRODUCT_LANES), sums)
        store_rows(turns, to + lane, turns.shape[1], sums)


@loop(read_only("float32", 2), read_only("float32", 3), *_WAVE_ARGUMENTS)
def add_dense_outputs(
    tile: np.ndarray,
    strips: np.ndarray,
    paired: bool,
    weights: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """`strips` is (m / STRIP, columns + 1, STRIP): the frequencies, with the phases below them.

    `work` is (2, GROUP, at least 2·PANEL), and `weights` has a column for each wave.
    """
    turns, waves, m, each = work[0], work[1], len(strips) * STRIP, 1 + paired
    for first in range(0, m, PANEL):
        count = min(PANEL, m - first)
        for r in range(0, len(tile), GROUP):
            rows = min(GROUP, len(tile) - r)
            for c in range(0, count, STRIP):
                strip = strips[np.uint64((first + c) // STRIP)]
                if rows == GROUP:
                    _dense_angles(GROUP, tile, r, strip, turns, c)
                else:
                    for i in range(rows):
                        _dense_angles(1, tile, r + i, strip, turns, i * turns.shape[1] + c)
            _waves(rows, count, paired, turns, waves)
            _add_group(rows, waves, 0, each * count, weights, each * first, out, r)


@inline
def _transform(
    source: np.ndarray, step: int, signs: np.ndarray, row: int, runs: int, out: np.ndarray
) -> None:
    """Run i of `out` = H·diag(signs[row + 2i])·(the run of `source` that starts at i·step)."""
    width = signs.shape[1]
    for i in range(runs):
        for c in range(0, width, STRIP):
            signed = load(source, i * step + c, STRIP) * load(
                signs, (row + 2 * i) * width + c, STRIP
            )
            store(out, i * width + c, walsh_along(signed))
    if width > STRIP:
        for i in range(runs):
            butterflies(out, i * width, width, np.int64(STRIP))


@loop(writable("float32", 2), read_only("float32", 2), read_only("float32", 2), *_WAVE_ARGUMENTS)
def add_hadamard_outputs(
    tile: np.ndarray,
    signs: np.ndarray,
    affine: np.ndarray,
    paired: bool,
    weights: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """`tile` is as wide as the transform, and is overwritten.

    `affine` is the radii over the phases, and `work` is (2, GROUP, at least 2·max(PANEL, width)).
    """
    turns, waves, width, m, each = work[0], work[1], tile.shape[1], affine.shape[1], 1 + paired
    panel = max(PANEL, width)
    for r in range(0, len(tile), GROUP):
        rows = min(GROUP, len(tile) - r)
        for first in range(0, m, panel):
            count = min(panel, m - first)
            for i in range(rows):
                spread, angles = tile[np.uint64(r + i)], turns[i]
                # All runs share round 0, which is done in place before the first panel.
                for round_ in range(1 if first else 0, 3):
                    _transform(
                        angles if round_ == 2 else spread,
                        width if round_ == 2 else 0,
                        signs,
                        2 * first // width + round_,
                        -(-count // width) if round_ else 1,
                        angles if round_ else spread,
                    )
                for c in range(0, count, STRIP):
                    radii, phases = (
                        load(affine, first + c, STRIP),
                        load(affine, m + first + c, STRIP),
                    )
                    store(angles, c, multiply_add(load(angles, c, STRIP), radii, phases))
            _waves(rows, count, paired, turns, waves)
            _add_group(rows, waves, 0, each * count, weights, each * first, out, r)


@loop(read_only("float32", 2), read_only("float32", 2), writable("float64", 2))
def add_decoded_outputs(decoded: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`weights` is padded with zeros to whole runs, so finite numbers must follow `decoded`."""
    for r in range(0, len(decoded), GROUP):
        rows = min(GROUP, len(decoded) - r)
        for first in range(0, weights.shape[1], 2 * PANEL):
            count = min(2 * PANEL, weights.shape[1] - first)
            _add_group(rows, decoded, r * decoded.shape[1] + first, count, weights, first, out, r)
