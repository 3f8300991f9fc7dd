"""Bit packing, and the tables that undo it.

A row of codes is a little-endian bit stream: bit i is bit i % 8 of byte i // 8. While a tile is
encoded the stream is held as 32-bit words, (words, rows), so that loops run across rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qrff_dask.native.jit import inline
from qrff_dask.native.lookup import Lookup, decode_rows, readable
from qrff_dask.native.vectors import prefer_wide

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
    def lookup(self) -> Lookup:
        """Laid out for this process's vectors."""
        return Lookup.of(self.widths, self.table, self.factor)

    def __reduce__(self) -> tuple:
        # Without the lookup, since a worker's vectors may have another width.
        return Codebook, (self.widths, self.table, self.factor)

    def decode(self, codes: np.ndarray, out: np.ndarray) -> None:
        """Fill `out`, C-ordered float32 (rows, components), from uint8 (rows, bytes)."""
        decode_rows(*self.lookup, readable(codes), out)

    def decode_slowly(self, codes: np.ndarray, n_components: int) -> np.ndarray:
        """The very numbers of `decode`, for a few rows that are not worth seconds of compiling."""
        if not len(self.table):
            return np.ascontiguousarray(codes).view("<f4") * np.float32(self.factor)
        count = n_components // self.symbol_components * self.symbol_bits
        bits = np.unpackbits(codes, 1, count, "little").reshape(-1, self.symbol_bits)
        table, values = self.lookup.table, np.float32(0)
        for width in self.widths:
            values = values + table[bits[:, :width] @ (1 << np.arange(width))]
            bits, table = bits[:, width:], table[1 << width :]
        return np.reshape(values, (len(codes), n_components))
