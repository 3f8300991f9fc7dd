"""Buffers of packed codes that mix rows from all over the input.

The input is cut into stretches, and a buffer takes one unit of each: a chunk of a store, or else a
row. Every row is drawn once an epoch, and even sorted rows reach a buffer in their true shares.
A partition owns a run of neighbouring units in every stretch, and draws a buffer for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qrff_dask.native.hashing import mix
from qrff_dask.solvers.responses import Checked
from qrff_dask.store.read.reader import Reader

Check = Callable[[np.ndarray, np.ndarray | None, np.ndarray], Checked]
"""From y, any weights and the numbers of some rows to the values and weights to train on."""


class Columns(NamedTuple):
    """`rows` are the numbers of these rows in the input. What is not at hand is None."""

    codes: np.ndarray | None
    y: np.ndarray | None
    weights: np.ndarray | None
    rows: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Columns":
        codes, y, weights = (None if part is None else part[chosen] for part in self[:-1])
        return Columns(codes, y, weights, self.rows[chosen])

    def checked(self, check: Check | None) -> "Columns":
        if check is None or self.y is None:
            return self
        return Columns(self.codes, *check(self.y, self.weights, self.rows), self.rows)


def joined(*parts: Columns) -> Columns:
    if len(parts) == 1:
        return parts[0]
    codes, y, weights = (
        None if column[0] is None else np.concatenate(column)
        for column in zip(*(part[:-1] for part in parts), strict=True)
    )
    return Columns(codes, y, weights, np.concatenate([part.rows for part in parts]))


class Buffer(NamedTuple):
    """The rows `places` of `codes`, which are not copied, and their other columns."""

    codes: np.ndarray
    places: np.ndarray
    columns: Columns

    @classmethod
    def of(cls, *parts: Columns) -> "Buffer":
        whole = joined(*parts)
        assert whole.codes is not None
        return cls(whole.codes, np.arange(len(whole.rows)), whole._replace(codes=None))

    def copied(self, chosen: np.ndarray | slice = slice(None)) -> Columns:
        return self.columns.take(chosen)._replace(codes=self.codes[self.places[chosen]])


@dataclass(frozen=True)
class Deal:
    """How the rows `span`, in units of `height`, fall to `partitions` of so many `buffers` each."""

    span: range
    height: int
    partitions: int
    buffers: int

    def owners(self, rows: np.ndarray) -> np.ndarray:
        """The partition of each row of the input."""
        units = (rows + self.span.start) // self.height - self.span.start // self.height
        stretches, places = np.divmod(units, self._stretch)
        return (places - _draw(stretches, 0, self._stretch)) % self._stretch // self.buffers

    def units(self, partition: int, buffers: np.ndarray, seed: int) -> np.ndarray:
        """Those of some buffers of a partition, ascending. The seed makes other company."""
        first, end = self.span.start // self.height, -(-self.span.stop // self.height)
        stretches = np.arange(-(-(end - first) // self._stretch))[:, None]
        places = partition * self.buffers + _draw(stretches, 0, self._stretch)
        places = places + (buffers + _draw(stretches, seed + 1, self.buffers)) % self.buffers
        units = (first + stretches * self._stretch + np.sort(places % self._stretch)).ravel()
        return units[units < end]

    def rows(self, units: np.ndarray) -> tuple[np.ndarray, slice]:
        """The input's rows in these units, and where they lie among all the units' rows."""
        rows = (units[:, None] * self.height + np.arange(self.height)).ravel() - self.span.start
        inside = slice(*np.searchsorted(rows, [0, len(self.span)]))
        return rows[inside], inside

    @property
    def _stretch(self) -> int:
        return self.partitions * self.buffers


def _draw(stretches: np.ndarray, seed: int, count: int) -> np.ndarray:
    return (mix(stretches, seed) % np.uint64(count)).astype(np.int64)


@dataclass(frozen=True)
class Partition:
    """One task's share of the rows.

    `given` are the columns that no store holds. Unless the `whole` is in memory, the arrays named
    in `streamed` are read at each draw.
    """

    deal: Deal
    number: int
    given: Columns | None
    whole: Columns | None = None
    reader: Reader | None = None
    streamed: tuple[str, ...] = ()
    check: Check | None = None

    def __sizeof__(self) -> int:
        """Dask weighs this when it places a task, and when it spills."""
        arrays = {
            id(a): a for part in (self.given, self.whole) for a in part or () if a is not None
        }
        return sum(array.nbytes for array in arrays.values())

    def draw(self, buffer: int, seed: int) -> Buffer:
        """The buffers of one seed hold every row of the partition once."""
        if self.whole is None:
            return Buffer.of(self._read(buffer, seed))
        assert self.whole.codes is not None
        if self.deal.buffers == 1:
            return Buffer.of(self.whole)
        rows, _ = self.deal.rows(self.deal.units(self.number, np.array([buffer]), seed))
        places = np.searchsorted(self.whole.rows, rows)
        return Buffer(self.whole.codes, places, self.whole._replace(codes=None).take(places))

    def loaded(self) -> "Partition":
        """With the whole in memory, so that the store is read only once."""
        units = self.deal.units(self.number, np.arange(self.deal.buffers), 0)
        return replace(self, whole=self._columns(units))

    def _read(self, buffer: int, seed: int) -> Columns:
        assert self.reader is not None
        columns = self._columns(self.deal.units(self.number, np.array([buffer]), seed))
        following = np.arange(buffer + 1, min(buffer + 2, self.deal.buffers))
        self.reader.prefetch(
            self.streamed, self.deal.units(self.number, following, seed), self.number
        )
        return columns

    def _columns(self, units: np.ndarray) -> Columns:
        assert self.reader is not None
        rows, inside = self.deal.rows(units)
        read = {name: self.reader.chunks(name, units)[inside] for name in self.streamed}
        columns = Columns(None, None, None, rows)
        if self.given is not None:
            columns = self.given.take(np.searchsorted(self.given.rows, rows))
        if "targets" in read:
            columns = columns._replace(y=read["targets"]).checked(self.check)
        return columns._replace(codes=read["codes"])
