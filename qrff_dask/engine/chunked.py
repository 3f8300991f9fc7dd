"""The rows of a Dask array, whose chunks may be uneven, of unknown size or of any library."""

import bisect
import dataclasses
import itertools
import math
import operator
import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from dask.core import flatten
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, inner
from qrff_dask.engine.rows import (
    Block,
    Look,
    Piece,
    Rows,
    Size,
    is_instance,
    is_sparse,
    looked_at,
    spans,
    stack,
)
from qrff_dask.engine.upstream import stacked
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunked(Rows):
    """The chunks of a Dask collection: a key and a size for each. Make one with `of`.

    While the sizes are unknown, `firsts` become the number of each chunk's first row.
    """

    keys: list[Key]
    sizes: tuple[Size, ...]
    firsts: tuple[Argument, ...] = ()

    @classmethod
    def of(cls, array: "dask.array.Array") -> Self:
        """`array` must be cut along its rows only."""
        keys, graph = list(flatten(array.__dask_keys__())), array.__dask_graph__()
        known, firsts = not math.isnan(array.shape[0]), list[Argument]([0])
        if not known:  # Without a pass to count them, row numbers are a running sum in the graph.
            name, sums = f"first-row-{uuid.uuid4().hex}", {}
            for i, key in enumerate(keys[:-1]):
                height = inner(_height, TaskRef(key))
                sums[name, i] = Task((name, i), operator.add, firsts[-1], height)
                firsts.append(TaskRef((name, i)))
            graph = stacked(name, sums, [graph])
        meta = array._meta  # noqa: SLF001  (Dask's documented name for an empty chunk)
        return cls(
            n=array.shape[0] if known else None,
            tail=array.shape[1:],
            dtype=array.dtype,
            sparse=is_sparse(meta) or is_instance(meta, "sparse", "SparseArray"),
            graph=graph,
            keys=keys,
            sizes=array.chunks[0],
            firsts=tuple(firsts),
        )

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(self.sizes)]

    def inspected(self, look: Look) -> Self:
        keys, name = list(self.keys), f"inspect-{uuid.uuid4().hex}"
        first = next((i for i, size in enumerate(self.sizes) if size), 0)
        looking = {name: Task(name, looked_at, look, inner(_plain, TaskRef(keys[first])))}
        keys[first] = name
        return dataclasses.replace(self, graph=stacked(name, looking, [self.graph]), keys=keys)

    def counted(self) -> Self:
        if self.n is not None:
            return self
        graph = Graph(self.graph)
        heights = [graph.add(_height, TaskRef(key), count=1) for key in self.keys]
        with Stage("count rows", len(heights), "blocks") as stage:
            sizes = tuple(graph.compute(heights, stage))
        return dataclasses.replace(self, n=sum(sizes), sizes=sizes)

    def piece(self, start: int, stop: int) -> Argument:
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
        pairs = zip(self.firsts, self.keys, strict=True)
        return [Block(math.nan, first, inner(_plain, TaskRef(key))) for first, key in pairs]

    def own_blocks(self, height: int) -> list[Block]:
        if self.n is None:
            return self.blocks(height)
        cuts = (spans(a, b, height) for a, b in itertools.pairwise(self._starts))
        return [Block(b - a, a, self.piece(a, b)) for a, b in itertools.chain(*cuts)]


def _height(chunk: Piece) -> int:
    return chunk.shape[0]


def _plain(chunk: Piece) -> Piece:
    """A chunk of any library as NumPy, or as CSR if it is a sparse matrix."""
    if is_instance(chunk, "sparse", "SparseArray"):
        return from_pydata(chunk)
    return chunk.tocsr() if is_sparse(chunk) else np.asanyarray(chunk)


def from_pydata(array: Piece) -> Piece:
    """An array of pydata/sparse. SciPy's can leave out zeros only."""
    if array.ndim == 2 and array.fill_value == 0:
        return array.asformat("coo").tocsr()
    return array.todense()


def _cut(chunk: Piece, size: int, span: slice) -> Piece:
    if chunk.shape[0] != size:
        raise InputError(
            f"A chunk of the Dask array has {chunk.shape[0]:,} rows where its `chunks` say "
            f"{size:,}. Correct the chunks, for example with compute_chunk_sizes()."
        )
    return _plain(chunk)[span]
