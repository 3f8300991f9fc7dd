"""Bit packing and table decoding.

A row of codes is a little-endian bit stream: bit i is bit i % 8 of byte i // 8. While a tile is
encoded the stream is held as 32-bit words, (words, rows), so that loops run across rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qrff_dask.coding.jit import inline, loop, read_only, writable
from qrff_dask.coding.vectors import four_bytes, prefer_wide

EXACT_BITS = 24  # Bits gather in a float32, which holds whole numbers of this size exactly.
FIELD_BITS = 12  # A decoding table of this many bits stays in the first-level cache.


@inline
def flush(pending: np.ndarray, position: int, width: int, words: np.ndarray) -> None:
    """Append each row's `pending` number of `width` bits at bit `position`, and zero it."""
    prefer_wide()
    word, shift = position >> 5, np.uint32(position & 31)
    if shift + width > 32:
        for r in range(pending.size):
            words[word + 1, r] = np.uint32(np.int32(pending[r])) >> np.uint32(32 - shift)
    kept = np.uint32(0xFFFFFFFF if shift else 0)
    for r in range(pending.size):
        words[word, r] = (words[word, r] & kept) | (np.uint32(np.int32(pending[r])) << shift)
        pending[r] = 0


@inline
def gather_factor(f: int, bits: int) -> np.float32:
    """What the f-th symbol of a panel is multiplied by, to take its place among pending bits."""
    return np.float32(1 << (f % (EXACT_BITS // bits) * bits))


@inline
def flush_gathered(
    pending: np.ndarray, f: int, count: int, first: int, bits: int, words: np.ndarray
) -> None:
    """Flush after the f-th of a panel's `count` symbols, if no more fit or it is the last."""
    held = f % (EXACT_BITS // bits) + 1
    if held == EXACT_BITS // bits or f == count - 1:
        flush(pending, (first + f + 1 - held) * bits, held * bits, words)


@dataclass(frozen=True, eq=False)
class Codebook:
    """How symbols decode.

    A symbol is a run of bit fields of the given `widths`. Each field picks a row of its own part
    of `table`, and the symbol's components are the sum of the rows picked. A table without rows
    stands for one float32 field, which multiplies `factor`.
    """

    widths: tuple[int, ...]
    table: np.ndarray
    factor: float = 1.0

    @classmethod
    def of_values(cls, values: np.ndarray) -> Self:
        """One field, whose k-th value decodes to `values[k]`."""
        width = (len(values) - 1).bit_length()
        table = np.zeros((1 << width, values[0].size))
        table[: len(values)] = values.reshape(len(values), -1)
        return cls((width,), table)

    @classmethod
    def of_bit_weights(cls, weights: np.ndarray, offset: float) -> Self:
        """Symbols that decode to `offset` plus the weights of the bits that are set."""
        fields = np.array_split(weights, -(-len(weights) // FIELD_BITS))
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
        return self.table.shape[1]

    @cached_property
    def _scaled(self) -> np.ndarray:
        return (self.table * self.factor).astype(np.float32)

    @cached_property
    def _by_byte(self) -> np.ndarray | None:
        """What each byte decodes to, as pairs of floats, where a byte holds whole pairs."""
        bits = self.symbol_bits
        if 8 % bits or 8 // bits * self.symbol_components % 2:
            return None
        symbols = (np.arange(256)[:, None] >> np.arange(0, 8, bits)) & ((1 << bits) - 1)
        return self._scaled[symbols].reshape(256, -1).view(np.uint64)

    def decode(self, codes: np.ndarray, out: np.ndarray) -> None:
        """Fill `out`, C-ordered float32 (rows, components), from uint8 (rows, bytes)."""
        codes = np.ascontiguousarray(codes)
        if not len(self.table):
            np.multiply(codes.view("<f4"), np.float32(self.factor), out=out)
        elif self._by_byte is not None and out.shape[1] % 2 == 0:
            _decode_bytes(codes, self._by_byte, out.view(np.uint64))
        else:
            if codes.shape[1] < 4:
                codes = np.pad(codes, ((0, 0), (0, 4)))
            _decode_fields(codes, np.array(self.widths, np.int64), self._scaled, out)


@inline
def _copy_entries(
    codes: np.ndarray, r: int, table: np.ndarray, pairs: int, out: np.ndarray
) -> None:
    for j in range(out.shape[1] // pairs):
        byte = codes[r, j]
        for k in range(pairs):
            out[r, np.uint64(j * pairs + k)] = table[byte, k]


@loop(read_only("uint8", 2), read_only("uint64", 2), writable("uint64", 2))
def _decode_bytes(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    pairs = table.shape[1]
    for r in range(out.shape[0]):
        # A literal count lets the compiler unroll the copy.
        if pairs == 1:
            _copy_entries(codes, r, table, 1, out)
        elif pairs == 2:
            _copy_entries(codes, r, table, 2, out)
        elif pairs == 4:
            _copy_entries(codes, r, table, 4, out)
        else:
            _copy_entries(codes, r, table, pairs, out)
        for k in range(out.shape[1] % pairs):
            j = out.shape[1] // pairs
            out[r, j * pairs + k] = table[codes[r, j], k]


@loop(read_only("uint8", 2), read_only("int64"), read_only("float32", 2), writable("float32", 2))
def _decode_fields(
    codes: np.ndarray, widths: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    u = np.uint64
    n_bytes, symbol_bits = codes.shape[1], 0
    for width in widths:
        symbol_bits += width
    for r in range(out.shape[0]):
        offset, start = 0, 0
        for width in widths:
            for j in range(out.shape[1] // table.shape[1]):
                position = j * symbol_bits + offset
                byte = min(position >> 3, n_bytes - 4)
                field = four_bytes(codes, r * n_bytes + byte) >> (position - 8 * byte)
                entry = u(start + (field & ((1 << width) - 1)))
                if table.shape[1] == 2:
                    out[r, u(2 * j)], out[r, u(2 * j + 1)] = table[entry, 0], table[entry, 1]
                elif offset:
                    out[r, j] += table[entry, 0]
                else:
                    out[r, j] = table[entry, 0]
            offset += width
            start += 1 << width
