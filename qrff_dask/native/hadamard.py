"""The fast Walsh-Hadamard transform, and the encoder's structured projection that is built on it.

The transform of n numbers takes log₂ n stages. Each stage replaces every two numbers that lie one
`span` apart by their sum and their difference (a butterfly), and the span doubles from stage to
stage. Several stages are done for each load, while the numbers are in registers.

The encoder transforms `LANES` rows at once. They are transposed to a strip of (width, LANES), so
that each lane holds one row and a butterfly is a plain sum and difference of two vectors.
"""

from collections.abc import Iterator

import numpy as np

from qrff_dask.native.arrays import Floats, Floats2D, Floats3D, Out
from qrff_dask.native.jit import LANES, ZERO, inline, loop
from qrff_dask.native.numba_internals import CodeWriter, Definition, NumbaType, Value, operation
from qrff_dask.native.vectors import (
    as_read_only,
    load,
    load_rows,
    multiply_add,
    store,
    store_rows,
    zeros,
)

# Longer transforms start a part at a time, to stay in the first-level cache.
_MAX_CACHED_FLOATS = 2**13


def _spans(size: int) -> Iterator[int]:
    return (1 << stage for stage in range(size.bit_length() - 1))


@operation
def transpose(square: NumbaType) -> Definition:
    """Transpose vectors that have as many rows as lanes, which must be a power of two."""
    size = square.lanes

    def emit(code: CodeWriter, square: Value) -> Value:
        rows = code.unpack(square)
        for span in _spans(size):
            upper = [lane + size - span if lane & span else lane for lane in range(size)]
            lower = [lane + span for lane in upper]
            for k in (k for k in range(size) if not k & span):
                pair = rows[k], rows[k + span]
                rows[k], rows[k + span] = code.shuffle(*pair, upper), code.shuffle(*pair, lower)
        return code.pack(rows)

    return (square(square), emit) if square.rows == size else None


@operation
def hadamard_down(value: NumbaType) -> Definition:
    """Return the transform down each lane. The rows must number a power of two."""

    def emit(code: CodeWriter, value: Value) -> Value:
        rows = code.unpack(value)
        for span in _spans(len(rows)):
            for k in (k for k in range(len(rows)) if not k & span):
                a, b = rows[k], rows[k + span]
                rows[k] = code.builder.fadd(a, b, flags=["contract"])
                rows[k + span] = code.builder.fsub(a, b, flags=["contract"])
        return code.pack(rows)

    return value(value), emit


@operation
def hadamard_along(value: NumbaType) -> Definition:
    """Return the transform along each row, by the sums of `hadamard_down` in the same order."""
    lanes = range(value.lanes)

    def emit(code: CodeWriter, value: Value) -> Value:
        rows = code.unpack(value)
        for span in _spans(len(lanes)):
            signs = rows[0].type([-1.0 if lane & span else 1.0 for lane in lanes])
            for k, row in enumerate(rows):
                partners = code.shuffle(row, row, [lane ^ span for lane in lanes])
                rows[k] = code.math("fmuladd", row, signs, partners)
        return code.pack(rows)

    return value(value), emit


@inline
def finish_transform(values: np.ndarray, first: int, size: int, span: int) -> None:
    """Do the stages from `span` on, for the `size` elements that start at index `first`."""
    while span < size:
        # A pass of radix 8 does three stages. For four, two passes of radix 4 are cheaper.
        radix = 2 if size == 2 * span else 4 if size // span in (4, 16) else 8
        for group in range(first, first + size, radix * span):
            for i in range(group, group + span, LANES):
                if radix == 8:
                    store_rows(values, i, span, hadamard_down(load_rows(values, i, span, 8, LANES)))
                elif radix == 4:
                    store_rows(values, i, span, hadamard_down(load_rows(values, i, span, 4, LANES)))
                else:
                    store_rows(values, i, span, hadamard_down(load_rows(values, i, span, 2, LANES)))
        span *= radix


@inline
def _transform_strip(source: Floats2D, signs: Floats, out: Floats2D) -> None:
    """Set out = H·diag(signs)·source, for strips of (width, LANES)."""
    size = signs.size * LANES
    part = size if size <= _MAX_CACHED_FLOATS else _MAX_CACHED_FLOATS // 2
    for first in range(0, size, part):
        for i in range(first, first + part, 8 * LANES):
            signed = load_rows(source, i, LANES, 8, LANES) * load_rows(signs, i // LANES, 1, 8, 1)
            store_rows(out, i, LANES, hadamard_down(signed))
        finish_transform(out, first, part, 8 * LANES)
    finish_transform(out, ZERO, size, part)


@loop
def first_round(tile: Floats2D, signs: Floats, strips: Out[Floats3D]) -> None:
    """Transpose a tile into `strips`, pad them with zeros, and sign and transform them."""
    d = tile.shape[1]
    for s in range(len(strips)):
        strip = strips[s]
        for c in range(0, d, LANES):
            square = load_rows(tile, s * LANES * d + c, d, LANES, LANES)
            store_rows(strip, c * LANES, LANES, transpose(square))
        for c in range(d, signs.size):
            store(strip, c * LANES, zeros(1, LANES))
        _transform_strip(as_read_only(strip), signs, strip)


@loop
def later_rounds(
    strips: Floats3D,
    signs: Floats2D,
    radii: Floats,
    phases: Floats,
    work: Out[Floats2D],
    turns: Out[Floats2D],
) -> None:
    """Fill `turns`, (frequencies, rows), from the strips that `first_round` left.

    Each run of `width` frequencies takes two more rounds, with the next two rows of `signs`.
    """
    width = signs.shape[1]
    for run in range(-(-radii.size // width)):
        for s in range(len(strips)):
            for round_ in range(2):
                _transform_strip(work if round_ else strips[s], signs[2 * run + round_], work)
            for k in range(min(width, radii.size - run * width)):
                f = np.uint64(run * width + k)
                angles = multiply_add(load(work, k * LANES, LANES), radii[f], phases[f])
                store(turns, ((run * width + k) * len(strips) + s) * LANES, angles)
