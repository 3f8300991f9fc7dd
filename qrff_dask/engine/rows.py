"""Rows of any origin, from which tasks take the range that they need."""

import bisect
import dataclasses
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from dask.task_spec import Task, TaskRef

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, inner
from qrff_dask.engine.scheduler import share
from qrff_dask.errors import InputError


class Block(NamedTuple):
    """`data` and `first` become the rows and the first's number once they are a task's arguments.

    `size` is NaN where it is not known.
    """

    size: Any
    first: Any
    data: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """`n` is None until the rows are counted. `tail` is the shape of one row."""

    n: int | None
    tail: tuple[int, ...]
    dtype: np.dtype
    sparse: bool = False
    names: tuple[str, ...] | None = None
    graph: Mapping = field(default_factory=dict)

    def __len__(self) -> int:
        assert self.n is not None, "count the rows first"
        return self.n

    def __bool__(self) -> bool:
        return True

    def piece(self, start: int, stop: int) -> Any:
        """A task argument that becomes these rows."""
        raise NotImplementedError

    def counted(self) -> Self:
        return self

    def gathered(self) -> Any:
        """All the rows, in this process."""
        graph = Graph(self.graph)
        parts = [graph.add(stack, block.data, count=block.size) for block in self.blocks(2**20)]
        with Stage("load", len(self)) as stage:
            return stack(*graph.compute(parts, stage))

    def blocks(self, height: int) -> list[Block]:
        """Cut by absolute row number, whatever the input's own chunks, if its length is known."""
        return [Block(b - a, a, self.piece(a, b)) for a, b in spans(0, len(self), height)]

    def own_blocks(self, height: int) -> list[Block]:
        """Cut along the input's own chunks, and further where they are taller than `height`."""
        return self.blocks(height)

    @property
    def row_bytes(self) -> int:
        """A row's size as float64; for sparse rows a generous guess."""
        return 8 * min(math.prod(self.tail), 2048 if self.sparse else 2**63)


@dataclass(frozen=True, eq=False, kw_only=True)
class InMemory(Rows):
    array: Any

    def gathered(self) -> Any:
        return self.array

    def piece(self, start: int, stop: int) -> Any:
        return share(self.array[start:stop])


@dataclass(frozen=True, eq=False, kw_only=True)
class Loadable(Rows):
    """Rows that each task reads by itself, with `load(origin, start, stop)`."""

    load: Callable[[Any, int, int], Any]
    origin: Any

    @cached_property
    def _shared_origin(self) -> Any:
        return share(self.origin)

    def piece(self, start: int, stop: int) -> Any:
        return inner(self.load, self._shared_origin, start, stop)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunked(Rows):
    """The chunks of a Dask collection: a key and a size, perhaps NaN, for each."""

    keys: list[Any]
    sizes: tuple[Any, ...]

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(self.sizes)]

    def counted(self) -> Self:
        if self.n is not None:
            return self
        graph = Graph(self.graph)
        heights = [graph.add(_height, TaskRef(key), count=1) for key in self.keys]
        with Stage("count rows", len(heights), "blocks") as stage:
            sizes = tuple(graph.compute(heights, stage))
        return dataclasses.replace(self, n=sum(sizes), sizes=sizes)

    def piece(self, start: int, stop: int) -> Any:
        parts = []
        for i in range(bisect.bisect_right(self._starts, start) - 1, len(self.keys)):
            if self._starts[i] >= stop:
                break
            span = slice(max(0, start - self._starts[i]), stop - self._starts[i])
            parts.append(inner(_cut, TaskRef(self.keys[i]), self.sizes[i], span))
        return parts[0] if len(parts) == 1 else inner(stack, *parts)

    def blocks(self, height: int) -> list[Block]:
        if self.n is not None:
            return super().blocks(height)
        # Without a pass to count them, row numbers are a running sum within the graph.
        name, blocks = f"first-row-{uuid.uuid4().hex}", []
        tasks: dict = self.graph  # type: ignore[assignment]
        first: Any = 0
        for i, key in enumerate(self.keys):
            blocks.append(Block(math.nan, first, TaskRef(key)))
            tasks[name, i] = Task((name, i), operator.add, first, inner(_height, TaskRef(key)))
            first = TaskRef((name, i))
        return blocks

    def own_blocks(self, height: int) -> list[Block]:
        if self.n is None:
            return self.blocks(height)
        cuts = (spans(a, b, height) for a, b in itertools.pairwise(self._starts))
        return [Block(b - a, a, self.piece(a, b)) for a, b in itertools.chain(*cuts)]


def spans(start: int, stop: int, height: int) -> Iterator[tuple[int, int]]:
    return ((a, min(a + height, stop)) for a in range(start, stop, height))


def block_height(row_bytes: int, budget: int) -> int:
    """The power of two of rows, at most 65,536, that fits `budget` bytes."""
    return 1 << min(16, max(1, budget // row_bytes).bit_length() - 1)


def stack(*parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    if any(scipy.sparse.issparse(part) for part in parts):
        return scipy.sparse.vstack([scipy.sparse.csr_array(p) for p in parts], format="csr")
    return np.concatenate(parts)


def _height(chunk: Any) -> int:
    return chunk.shape[0]


def _cut(chunk: Any, size: int, span: slice) -> Any:
    if chunk.shape[0] != size:
        raise InputError(
            f"A chunk of the Dask array has {chunk.shape[0]:,} rows where its `chunks` say "
            f"{size:,}. Correct the chunks, for example with compute_chunk_sizes()."
        )
    return (chunk.tocsr() if scipy.sparse.issparse(chunk) else np.asanyarray(chunk))[span]
