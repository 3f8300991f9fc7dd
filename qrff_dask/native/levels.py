"""Embeddings that are looked up by value: those of categories, and of pairs of columns."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from qrff_dask.native.arrays import Doubles2D, Floats, Floats3D, Int32s, Int32s2D, Ints, Ints2D, Out
from qrff_dask.native.jit import inline, loop
from qrff_dask.native.vectors import load, prefetch, store

CHANNELS = 8
"""The most channels that one embedding has. They are handled as one vector."""

PAIR_BITS = 24
"""The key of a pair is its first cell times 2 to this power, plus its second cell."""

_GAP_BITS = np.array(np.nan).view(np.int64).item()
_SLOTS_PER_KEY = 2


@dataclass(frozen=True, eq=False)
class Levels:
    """Tables of embeddings, in which a key selects a row.

    Table t has the rows from `starts[t]` up to `starts[t + 1]`. Its first row is shared by all the
    keys that have no row of their own, so its own key means nothing. NaN is a key like any other.

    Attributes
    ----------
    columns
        The first tables are categories, whose keys are the values of these columns.
    pairs
        The other tables are pairs, with a row (a, shift, b, shift) each. The key joins two cells,
        each of which is a position shifted right. `Warps.locate` says what the positions are.
    keys
        A float64 for each row.
    values, channels
        For each member of the map, a row's float32 `values[row, member]` is added to the channels
        from `channels[table, member]` on.
    """

    columns: np.ndarray
    pairs: np.ndarray
    starts: np.ndarray
    keys: np.ndarray
    values: np.ndarray
    channels: np.ndarray

    def __reduce__(self) -> tuple:
        # The hash table is left out, because building it is quicker than sending it.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def check(self, columns: int, warps: int, width: int) -> None:
        """Raise ValueError for anything that would send a compiled loop outside an array."""
        sizes = np.diff(self.starts)
        if self.starts[0] or self.starts[-1] != len(self.keys) or (sizes < 1).any():
            raise ValueError("the levels are not where they are said to be")
        for indices, end in (
            (self.columns, columns),
            (self.pairs[:, ::2], warps + len(self.columns)),
            (self.pairs[:, 1::2], PAIR_BITS),
            (self.channels, width),
        ):
            if ((indices < 0) | (indices >= end)).any():
                raise ValueError("the levels name a column or a channel that does not exist")
        for channels, values in zip(
            self.channels, np.split(self.values, self.starts[1:-1]), strict=True
        ):
            beyond = channels[:, None] + np.arange(CHANNELS) >= width
            if values[:, beyond].any() or not np.isfinite(values).all():
                raise ValueError("the levels' values are not finite, or overrun the channels")

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tables' starts, the bits of the keys, and a hash table of their rows."""
        bits = np.where(np.isnan(self.keys), _GAP_BITS, (self.keys + 0.0).view(np.int64))
        slots = np.zeros(1 << (_SLOTS_PER_KEY * len(bits)).bit_length(), np.int32)
        _fill_slots(self.starts, bits, slots)
        return self.starts, bits, slots

    def locate(self, X: np.ndarray, columns: np.ndarray, positions: np.ndarray) -> None:
        """Fill the last lines of `positions` with each table's row, counted from its first."""
        _find_rows(X, columns, self.pairs, *self._index, positions)

    def add(self, positions: np.ndarray, width: int, out: np.ndarray) -> None:
        """Add the rows that `locate` found to `out`, which is flat with `width` numbers a row."""
        own = positions[len(positions) - len(self.channels) :]
        _add_rows(own, self.starts, self.values, self.channels, width, out)


@inline
def hash_slot(bits: int, table: int, slots: int) -> np.uint64:
    """Hash a key to one of `slots`, which is a power of two."""
    u = np.uint64
    x = (u(bits) ^ (u(bits) >> u(32)) ^ u(table << 48)) * u(0x9E3779B97F4A7C15)
    return ((x ^ (x >> u(32))) * u(0xBF58476D1CE4E5B9) >> u(32)) & u(slots - 1)


@loop
def _fill_slots(starts: Ints, bits: Ints, slots: Out[Int32s]) -> None:
    """Put each row in the first free slot from its key's on. Row 0 is shared, so 0 means free."""
    for t in range(starts.size - 1):
        for row in range(starts[t] + 1, starts[t + 1]):
            slot = hash_slot(bits[row], t, slots.size)
            while slots[slot]:
                slot = (slot + np.uint64(1)) & np.uint64(slots.size - 1)
            slots[slot] = row


@loop
def _find_rows(
    X: Doubles2D,
    columns: Ints,
    pairs: Ints2D,
    starts: Ints,
    bits: Ints,
    slots: Int32s,
    positions: Out[Int32s2D],
) -> None:
    tables = starts.size - 1
    for t in range(tables):
        first, end, out = (
            starts[t],
            starts[t + 1],
            positions[np.uint64(len(positions) - tables + t)],
        )
        for r in range(len(X)):
            if t < columns.size:
                key = X[r, np.uint64(columns[t])] + 0.0  # This turns −0 into 0.
            else:
                pair = np.uint64(t - columns.size)
                cell_a = np.int64(positions[np.uint64(pairs[pair, 0]), r]) >> pairs[pair, 1]
                cell_b = np.int64(positions[np.uint64(pairs[pair, 2]), r]) >> pairs[pair, 3]
                key = np.float64((cell_a << PAIR_BITS) + cell_b)
            wanted = _GAP_BITS if np.isnan(key) else np.float64(key).view(np.int64)
            slot, out[r] = hash_slot(wanted, t, slots.size), 0
            while slots[slot]:
                row = slots[slot]
                if first < row < end and bits[np.uint64(row)] == wanted:
                    out[r] = row - first
                    break
                slot = (slot + np.uint64(1)) & np.uint64(slots.size - 1)


@loop
def _add_rows(
    rows: Int32s2D, starts: Ints, values: Floats3D, channels: Ints2D, width: int, out: Out[Floats]
) -> None:
    members = values.shape[1]
    for t in range(len(rows)):
        for r in range(rows.shape[1]):
            prefetch(values, (starts[t] + rows[t, r]) * members * CHANNELS)
        for r in range(rows.shape[1]):
            for k in range(members):
                value = load(values, ((starts[t] + rows[t, r]) * members + k) * CHANNELS, CHANNELS)
                to = r * width + channels[t, k]
                store(out, to, load(out, to, CHANNELS) + value)
