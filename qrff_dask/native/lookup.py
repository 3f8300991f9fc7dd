"""Decoding one row of codes by the fastest look-up that its codebook allows."""

from typing import NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext

from qrff_dask.native.jit import inline, loop, read_only, writable
from qrff_dask.native.processor import LANES
from qrff_dask.native.vectors import (
    Arguments,
    Kind,
    Typed,
    Vectors,
    four_bytes,
    load,
    load_rows,
    operation,
    shuffle,
    store,
)

_FLOATS, _REGISTERS, _BYTES, _FIELDS = range(4)
_WIDE = 16  # The lanes of AVX-512, whose permute looks up a table of two registers.
_READ_BYTES = 8  # How far a look-up may read from its first byte.


class Lookup(NamedTuple):
    """A codebook laid out for `decode_row`.

    `table` is float32, scaled, with a row for each value of each field. `shortcut` holds the same
    values as `method` wants them, and `pattern` says where each lane finds its bits.
    """

    method: int
    widths: np.ndarray
    table: np.ndarray
    shortcut: np.ndarray
    pattern: np.ndarray

    @classmethod
    def of(cls, widths: tuple[int, ...], table: np.ndarray, factor: float) -> Self:
        scaled, bits = (table * factor).astype(np.float32), sum(widths)
        lanes, each = np.arange(_WIDE), table.shape[1]
        method, shortcut, pattern = _FIELDS, np.full((1, 1), factor), np.zeros((3, _WIDE))
        if not len(table):
            method = _FLOATS
        elif LANES == _WIDE and len(widths) == 1 and bits <= 4:
            method, shortcut = _REGISTERS, np.resize(scaled.T, (2, _WIDE))
            # The upper half of the lanes reads a word of its own.
            skipped = 8 * (bits // each) * (lanes >= _WIDE // 2)
            shifts = lanes // each * bits - skipped
            pattern = np.array([shifts, np.full(_WIDE, (1 << bits) - 1), lanes % each << bits])
        elif 8 % bits == 0 and each <= bits:
            symbols = (np.arange(256)[:, None] >> np.arange(0, 8, bits)) & ((1 << bits) - 1)
            method, shortcut = _BYTES, scaled[symbols].reshape(256, -1)
        return cls(
            method=method,
            widths=np.array(widths, np.int64),
            table=scaled,
            shortcut=np.ascontiguousarray(shortcut, np.float32),
            pattern=pattern.astype(np.int32).view(np.float32),  # Vectors load only floats.
        )


LOOKUP_ARGUMENTS = (
    "int64",
    read_only("int64"),
    read_only("float32", 2),
    read_only("float32", 2),
    read_only("float32", 2),
)
"""The types of a `Lookup`'s fields, for the loops that take them."""


def readable(codes: np.ndarray) -> np.ndarray:
    """The codes in C order, and with spare rows if they are too few bytes to read a word from."""
    if codes.size < _READ_BYTES:
        codes = np.pad(codes, ((0, _READ_BYTES), (0, 0)))
    return np.ascontiguousarray(codes)


@operation
def _permuted(_: object, low: Kind, high: Kind, pattern: Kind, table: Kind) -> Typed:
    """Sixteen entries of a table, picked by bits of two words. Without AVX-512 it is never run."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Arguments) -> ir.Value:
        whole, real = ir.VectorType(ir.IntType(32), _WIDE), ir.VectorType(ir.FloatType(), _WIDE)
        if LANES != _WIDE:
            return cgutils.pack_array(builder, [real(None)])
        words = whole(None)
        for lane, word in enumerate(args[:2]):
            words = builder.insert_element(words, word, word.type(lane))
        words = shuffle(builder, words, words, [2 * lane // _WIDE for lane in range(_WIDE)])
        shifts, mask, parts = (
            builder.bitcast(row, whole) for row in cgutils.unpack_tuple(builder, args[2])
        )
        picks = builder.or_(builder.and_(builder.lshr(words, shifts), mask), parts)
        permute = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(real, [real, whole, real]),
            "llvm.x86.avx512.vpermi2var.ps.512",
        )
        first, second = cgutils.unpack_tuple(builder, args[3])
        return cgutils.pack_array(builder, [builder.call(permute, [first, picks, second])])

    return Vectors(1, _WIDE)(types.uint32, types.uint32, pattern, table), emit


@inline
def _from_registers(
    lookup: tuple, codes: np.ndarray, start: int, p: int, out: np.ndarray, to: int
) -> int:
    _, widths, table, shortcut, pattern = lookup
    half = widths[0] // table.shape[1]
    step = _WIDE * widths[0] // (8 * table.shape[1])
    count = max(0, min(p // _WIDE, (codes.size - start - _READ_BYTES) // step + 1))
    entries, places = (
        load_rows(shortcut, 0, _WIDE, 2, _WIDE),
        load_rows(pattern, 0, _WIDE, 3, _WIDE),
    )
    for j in range(count):
        at = start + j * step
        picked = _permuted(four_bytes(codes, at), four_bytes(codes, at + half), places, entries)
        store(out, to + j * _WIDE, picked)
    return count * _WIDE


@inline
def _copy_entries(
    entries: np.ndarray, size: int, codes: np.ndarray, row: int, p: int, out: np.ndarray, to: int
) -> int:
    for j in range(p // size):
        store(out, to + j * size, load(entries, size * codes[row, j], size))
    return p // size * size


@inline
def _from_bytes(
    entries: np.ndarray, codes: np.ndarray, row: int, p: int, out: np.ndarray, to: int
) -> int:
    size = entries.shape[1]
    if size == 1:
        return _copy_entries(entries, 1, codes, row, p, out, to)
    if size == 2:
        return _copy_entries(entries, 2, codes, row, p, out, to)
    if size == 4:
        return _copy_entries(entries, 4, codes, row, p, out, to)
    return _copy_entries(entries, 8, codes, row, p, out, to)


@inline
def _from_fields(
    lookup: tuple, codes: np.ndarray, start: int, done: int, p: int, out: np.ndarray, to: int
) -> None:
    _, widths, table, _, _ = lookup
    each, symbol_bits, offset, base = table.shape[1], 0, 0, 0
    for width in widths:
        symbol_bits += width
    for width in widths:
        for j in range(done // each, p // each):
            position = 8 * start + j * symbol_bits + offset
            byte = min(position >> 3, codes.size - 4)
            entry = base + ((four_bytes(codes, byte) >> (position - 8 * byte)) & ((1 << width) - 1))
            if each == 2:
                store(out, to + 2 * j, load(table, 2 * entry, 2))
            elif offset:
                store(out, to + j, load(out, to + j, 1) + load(table, entry, 1))
            else:
                store(out, to + j, load(table, entry, 1))
        offset += width
        base += 1 << width


@inline
def decode_row(lookup: tuple, codes: np.ndarray, row: int, p: int, out: np.ndarray, r: int) -> None:
    """Fill `out[r, :p]` from a row of `readable` codes, given the fields of a `Lookup`."""
    method, shortcut = lookup[0], lookup[3]
    start, to, done = row * codes.shape[1], r * out.shape[1], 0
    if method == _FLOATS:
        for j in range(p):
            out[r, j] = (
                np.uint32(four_bytes(codes, start + 4 * j)).view(np.float32) * shortcut[0, 0]
            )
        return
    if method == _REGISTERS:
        done = _from_registers(lookup, codes, start, p, out, to)
    elif method == _BYTES:
        done = _from_bytes(shortcut, codes, row, p, out, to)
    if done < p:
        _from_fields(lookup, codes, start, done, p, out, to)


@loop(*LOOKUP_ARGUMENTS, read_only("uint8", 2), writable("float32", 2))
def decode_rows(
    method: int,
    widths: np.ndarray,
    table: np.ndarray,
    shortcut: np.ndarray,
    pattern: np.ndarray,
    codes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out`, float32 (rows, components), from `readable` codes."""
    for r in range(len(out)):
        decode_row((method, widths, table, shortcut, pattern), codes, r, out.shape[1], out, r)
