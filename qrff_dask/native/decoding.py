"""Decoding packed codes to float32 components, by looking their bits up in a table.

A `Codebook` says what each symbol stands for. A row is decoded by the fastest of these methods that
its codebook allows:

- `_BY_REGISTERS`: with AVX-512 and symbols of up to four bits, the whole table fits in two
  registers, and one instruction looks up 16 components.
- `_BY_BYTES`: if a byte holds whole symbols, a table of 256 rows gives all of its components.
- `_BY_FIELDS`: each bit field is looked up alone. This also finishes a row for the two above.
- `_AS_FLOATS`: unquantized codes are float32 already, and are only scaled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numba import types

from qrff_dask.native.arrays import Bytes2D, Floats2D, Ints, Out
from qrff_dask.native.jit import LANES, inline, loop, widest_lanes
from qrff_dask.native.numba_internals import (
    CodeWriter,
    Definition,
    NumbaType,
    Value,
    Vectors,
    float_vector,
    int_vector,
    operation,
)
from qrff_dask.native.vectors import load, load_rows, load_uint32, store

_AS_FLOATS, _BY_REGISTERS, _BY_BYTES, _BY_FIELDS = range(4)
_AVX512_LANES = 16
_USES_AVX512 = LANES == widest_lanes() == _AVX512_LANES
_PERMUTE = "x86.avx512.vpermi2var.ps.512"  # This looks 16 indices up in two registers.
_MAX_READ_BYTES = 8  # A look-up may read this far from its first byte.
_MAX_FIELD_BITS = 12  # The table for a field of this many bits stays in the first-level cache.


class Lookup(NamedTuple):
    """A codebook laid out for `decode_row`, with its factor multiplied in.

    `fast_table` holds the values of `table` in the layout that `method` needs. For `_BY_REGISTERS`,
    the three rows of `lane_bits` are each lane's shift, its mask and its offset in the table.
    """

    method: int
    widths: Out[Ints]
    table: Out[Floats2D]
    fast_table: Out[Floats2D]
    lane_bits: Out[Floats2D]


@dataclass(frozen=True, eq=False)
class Codebook:
    """What each symbol of a row's code decodes to.

    A symbol is a run of bit fields of the given `widths`. Each field picks a row of its own part
    of `table`, and the symbol's components are `factor` times the sum of the rows picked. A table
    without rows means that the symbol is one float32, which is multiplied by `factor`.
    """

    widths: tuple[int, ...]
    table: np.ndarray
    factor: float = 1.0

    @classmethod
    def from_values(cls, values: np.ndarray) -> Self:
        """Return the codebook of a single field, in which k decodes to `values[k]`."""
        width = (len(values) - 1).bit_length()
        table = np.zeros((1 << width, values[0].size))
        table[: len(values)] = values.reshape(len(values), -1)
        return cls((width,), table)

    @classmethod
    def from_bit_weights(cls, weights: np.ndarray, offset: float) -> Self:
        """Return the codebook in which a symbol is `offset` plus the weights of its set bits."""
        fields = np.array_split(weights, -(-len(weights) // _MAX_FIELD_BITS))
        parts = [
            ((np.arange(1 << len(field))[:, None] >> np.arange(len(field))) & 1) @ field
            for field in fields
        ]
        parts[0] = parts[0] + offset
        return cls(tuple(map(len, fields)), np.concatenate(parts)[:, None])

    @property
    def symbol_bits(self) -> int:
        return sum(self.widths)

    @property
    def symbol_components(self) -> int:
        """The number of components that a symbol decodes to: 2 for `Phase`, and otherwise 1."""
        return self.table.shape[1]

    @cached_property
    def lookup(self) -> Lookup:
        """The codebook laid out for the fastest method that this process can use."""
        table = (self.table * self.factor).astype(np.float32)
        bits, per_symbol = self.symbol_bits, self.symbol_components
        lane_bits = np.zeros((3, _AVX512_LANES), np.int32)
        method, fast_table = _BY_FIELDS if len(table) else _AS_FLOATS, np.full((1, 1), self.factor)
        if _USES_AVX512 and len(self.widths) == 1 and bits <= 4:
            method, fast_table = _BY_REGISTERS, np.resize(table.T, (2, _AVX512_LANES))
            lanes = np.arange(_AVX512_LANES)
            # The upper half of the lanes reads a word of its own, which starts this many bits on.
            skipped = 8 * (bits // per_symbol) * (lanes >= _AVX512_LANES // 2)
            lane_bits[0] = lanes // per_symbol * bits - skipped
            lane_bits[1] = (1 << bits) - 1
            lane_bits[2] = lanes % per_symbol << bits
        elif 8 % bits == 0 and per_symbol <= bits:
            symbols = (np.arange(256)[:, None] >> np.arange(0, 8, bits)) & ((1 << bits) - 1)
            method, fast_table = _BY_BYTES, table[symbols].reshape(256, -1)
        fast_table = np.ascontiguousarray(fast_table, np.float32)
        # Only floats can be loaded as vectors, so the lanes' bits pass for floats.
        return Lookup(method, np.array(self.widths), table, fast_table, lane_bits.view(np.float32))

    def __reduce__(self) -> tuple:
        # The lookup is left out, since a worker's vectors may have another width.
        return Codebook, (self.widths, self.table, self.factor)

    def decode(self, codes: np.ndarray, out: np.ndarray) -> None:
        """Fill `out`, C-ordered float32 (rows, components), from uint8 (rows, bytes)."""
        _decode_rows(self.lookup, padded_codes(codes), out)

    def decode_with_numpy(self, codes: np.ndarray, n_components: int) -> np.ndarray:
        """Return exactly what `decode` gives, for a few rows that are not worth compiling for."""
        if not len(self.table):
            return np.ascontiguousarray(codes).view("<f4") * np.float32(self.factor)
        count = n_components // self.symbol_components * self.symbol_bits
        bits = np.unpackbits(codes, 1, count, "little").reshape(-1, self.symbol_bits)
        table, values = self.lookup.table, np.float32(0)
        for width in self.widths:
            values = values + table[bits[:, :width] @ (1 << np.arange(width))]
            bits, table = bits[:, width:], table[1 << width :]
        return np.reshape(values, (len(codes), n_components))


def padded_codes(codes: np.ndarray) -> np.ndarray:
    """Return the codes in C order, with spare rows if they are too small to read a word from."""
    if codes.size < _MAX_READ_BYTES:
        codes = np.pad(codes, ((0, _MAX_READ_BYTES), (0, 0)))
    return np.ascontiguousarray(codes)


@operation
def _look_up(low: NumbaType, high: NumbaType, lane_bits: NumbaType, table: NumbaType) -> Definition:
    """Return 16 entries of `table`: eight picked by the word `low`, and eight by `high`."""

    def emit(code: CodeWriter, low: Value, high: Value, lane_bits: Value, table: Value) -> Value:
        if not _USES_AVX512:  # The call is compiled on every processor, but is then never reached.
            return code.pack([float_vector(_AVX512_LANES)(None)])
        builder, integers = code.builder, int_vector(_AVX512_LANES)
        words = integers(None)
        for lane, word in enumerate((low, high)):
            words = builder.insert_element(words, word, word.type(lane))
        halves = [2 * lane // _AVX512_LANES for lane in range(_AVX512_LANES)]
        words = code.shuffle(words, words, halves)
        shifts, mask, offsets = (builder.bitcast(row, integers) for row in code.unpack(lane_bits))
        indices = builder.or_(builder.and_(builder.lshr(words, shifts), mask), offsets)
        first, second = code.unpack(table)
        return code.pack([code.intrinsic(_PERMUTE, first.type, first, indices, second)])

    return Vectors(1, _AVX512_LANES)(types.uint32, types.uint32, lane_bits, table), emit


# The helpers below decode `p` components of the row that starts at byte `start` of the codes, and
# write them from the flat index `to` of `out`. Those that may stop short return how many they did.


@inline
def _by_registers(
    lookup: Lookup, codes: Bytes2D, start: int, p: int, out: Floats2D, to: int
) -> int:
    _, widths, table, fast_table, lane_bits = lookup
    half_step = widths[0] // table.shape[1]
    step = _AVX512_LANES * widths[0] // (8 * table.shape[1])
    count = max(0, min(p // _AVX512_LANES, (codes.size - start - _MAX_READ_BYTES) // step + 1))
    entries = load_rows(fast_table, 0, _AVX512_LANES, 2, _AVX512_LANES)
    bits = load_rows(lane_bits, 0, _AVX512_LANES, 3, _AVX512_LANES)
    for j in range(count):
        byte = start + j * step
        low, high = load_uint32(codes, byte), load_uint32(codes, byte + half_step)
        store(out, to + j * _AVX512_LANES, _look_up(low, high, bits, entries))
    return count * _AVX512_LANES


@inline
def _copy_entries(
    entries: Floats2D, size: int, codes: Bytes2D, row: int, p: int, out: Floats2D, to: int
) -> int:
    for j in range(p // size):
        store(out, to + j * size, load(entries, size * codes[row, j], size))
    return p // size * size


@inline
def _by_bytes(entries: Floats2D, codes: Bytes2D, row: int, p: int, out: Floats2D, to: int) -> int:
    # The length of a vector must be a constant, so each size has a call of its own.
    size = entries.shape[1]
    if size == 1:
        return _copy_entries(entries, 1, codes, row, p, out, to)
    if size == 2:
        return _copy_entries(entries, 2, codes, row, p, out, to)
    if size == 4:
        return _copy_entries(entries, 4, codes, row, p, out, to)
    return _copy_entries(entries, 8, codes, row, p, out, to)


@inline
def _by_fields(
    lookup: Lookup, codes: Bytes2D, start: int, done: int, p: int, out: Floats2D, to: int
) -> None:
    _, widths, table, _, _ = lookup
    per_symbol, symbol_bits, field_offset, table_offset = table.shape[1], 0, 0, 0
    for width in widths:
        symbol_bits += width
    for width in widths:
        for j in range(done // per_symbol, p // per_symbol):
            bit = 8 * start + j * symbol_bits + field_offset
            byte = min(bit >> 3, codes.size - 4)  # Never read past the end of the codes.
            field = (load_uint32(codes, byte) >> (bit - 8 * byte)) & ((1 << width) - 1)
            entry = table_offset + field
            if per_symbol == 2:
                store(out, to + 2 * j, load(table, 2 * entry, 2))
            elif field_offset:
                store(out, to + j, load(out, to + j, 1) + load(table, entry, 1))
            else:
                store(out, to + j, load(table, entry, 1))
        field_offset += width
        table_offset += 1 << width


@inline
def decode_row(lookup: Lookup, codes: Bytes2D, row: int, p: int, out: Floats2D, r: int) -> None:
    """Fill `out[r, :p]` from a row of `padded_codes`."""
    method, fast_table = lookup[0], lookup[3]
    start, to, done = row * codes.shape[1], r * out.shape[1], 0
    if method == _AS_FLOATS:
        for j in range(p):
            value = np.uint32(load_uint32(codes, start + 4 * j)).view(np.float32)
            out[r, j] = value * fast_table[0, 0]
        return
    if method == _BY_REGISTERS:
        done = _by_registers(lookup, codes, start, p, out, to)
    elif method == _BY_BYTES:
        done = _by_bytes(fast_table, codes, row, p, out, to)
    if done < p:
        _by_fields(lookup, codes, start, done, p, out, to)


@loop
def _decode_rows(lookup: Lookup, codes: Bytes2D, out: Out[Floats2D]) -> None:
    for r in range(len(out)):
        decode_row(lookup, codes, r, out.shape[1], out, r)
