"""Buffers of packed codes that mix rows from all over the input.

An epoch is cut into rounds, and in a round each lane (one task) draws one buffer. The input is
cut into as many stretches as a buffer has chunks, and a buffer takes one chunk of each. Every row
is drawn once an epoch, and even sorted rows reach a buffer in their true proportions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qrff_dask.coding.hashing import mix
from qrff_dask.coding.saving import digest
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.rows import Rows, stack
from qrff_dask.engine.scheduler import share
from qrff_dask.learn.training import Training
from qrff_dask.store.reader import Reader


class Buffer(NamedTuple):
    """`rows` are the numbers of these rows in the input."""

    codes: np.ndarray
    y: Any
    weights: Any
    rows: np.ndarray

    def take(self, chosen: Any) -> "Buffer":
        return Buffer(*(None if part is None else part[chosen] for part in self))  # type: ignore[arg-type]


def _one_of_each_stretch(count: int, part: int, parts: int, seed: int) -> np.ndarray:
    stretches = np.arange(-(-count // parts))
    turned = (mix(stretches, seed) % np.uint64(parts)).astype(np.int64)
    chosen = stretches * parts + (part + turned) % parts
    return chosen[chosen < count]


@dataclass(frozen=True)
class _StorePool:
    """One lane's access to the rows `span` of a store. `y` is True for its own targets."""

    reader: Reader
    span: range
    y: Any
    weights: Any

    def draw(self, lane: int, lanes: int, turn: int, turns: int, seed: int) -> Buffer:
        height = self.reader.manifest.chunk_rows
        first, end = self.span.start // height, -(-self.span.stop // height)
        # The lanes of a round are evenly spaced within each stretch.
        chunks = first + _one_of_each_stretch(end - first, lane * turns + turn, turns * lanes, seed)
        codes = self.reader.chunks("codes", chunks)
        rows = (chunks[:, None] * height + np.arange(height)).ravel() - self.span.start
        rows = rows[: len(codes)]
        inside = slice(*np.searchsorted(rows, [0, len(self.span)]))
        rows = rows[inside]
        y: Any
        if self.y is True:
            y = self.reader.chunks("targets", chunks)[inside]
        else:
            y = None if self.y is None else self.y[rows]
        return Buffer(codes[inside], y, None if self.weights is None else self.weights[rows], rows)

    def identity(self) -> str:
        seals = [run.seals for run in self.reader.manifest.runs]
        return digest(
            seals, [self.span.start, self.span.stop], *map(_plain, (self.y, self.weights))
        )


@dataclass(frozen=True)
class _MemoryPool:
    """One lane's own random share of rows that were encoded without a store."""

    held: Buffer

    def draw(self, lane: int, lanes: int, turn: int, turns: int, seed: int) -> Buffer:
        if turns == 1:
            return self.held
        return self.held.take(_one_of_each_stretch(len(self.held.rows), turn, turns, seed))

    def identity(self) -> str:
        return digest(*map(_plain, self.held))


Pool = _StorePool | _MemoryPool


def _plain(values: Any) -> Any:
    return values.astype(str) if getattr(values, "dtype", None) == np.dtype(object) else values


def lane_pools(data: Training, lanes: int) -> list[Any]:
    """A `Pool` for each lane, as task arguments. Codes stay with the workers."""
    store = data.source.store
    if store is not None:
        y = True if data.stored_y else _whole(data.y)
        return [share(_StorePool(store.reader(), store.span, y, _whole(data.weights)))] * lanes
    graph = Graph(*(rows.graph for rows in (data.source.rows, data.y, data.weights) if rows))
    blocks = []
    for size, first, codes in data.source.code_blocks():
        beside = (rows and rows.piece(first, first + size) for rows in (data.y, data.weights))
        blocks.append(graph.add(_encode, codes, *beside, first, count=size))
    pools = [
        graph.add(_pool, *(graph.add(_deal, block, lane, lanes) for block in blocks), slot=lane)
        for lane in range(lanes)
    ]
    with Stage("encode", len(data)) as stage:
        return graph.compute(pools, stage, keep=True)


def _whole(rows: Rows | None) -> np.ndarray | None:
    return None if rows is None else rows.gathered()


def _encode(codes: np.ndarray, y: Any, weights: Any, first: int) -> Buffer:
    return Buffer(codes, y, weights, np.arange(first, first + len(codes)))


def _deal(block: Buffer, lane: int, lanes: int) -> Buffer:
    if lanes == 1:
        return block
    turned = (mix(block.rows // lanes, 0) % np.uint64(lanes)).astype(np.int64)
    return block.take((block.rows + turned) % lanes == lane)


def _pool(*shares: Buffer) -> _MemoryPool:
    columns = zip(*shares, strict=True)
    return _MemoryPool(Buffer(*(None if c[0] is None else stack(*c) for c in columns)))  # type: ignore[arg-type]


def buffer_height(data: Training, buffer_rows: int, budget: int) -> int:
    """The rows of a buffer: as asked, unless the memory of a task holds fewer."""
    return max(1, min(buffer_rows, 2 * budget // data.source.map.coder.bytes_per_row))
