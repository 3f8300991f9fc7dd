"""Rows of any origin, from which tasks take the range that they need."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, inner
from qrff_dask.engine.scheduler import share

Piece: TypeAlias = Any
"""Some rows in memory: a NumPy array or a SciPy sparse matrix, which have no type in common."""

Size: TypeAlias = Any
"""A number of rows, or NaN where Dask does not know it."""

Look = Callable[[Piece], None]

_GATHERED_ROWS = 2**20
_SPARSE_VALUES = 2048  # A generous guess at the values in a sparse row.


class Block(NamedTuple):
    """`data` and `first` become the rows and the first's number as a task's arguments."""

    size: Size
    first: Argument
    data: Argument


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """`n` is None until the rows are counted. `tail` is the shape of one row.

    `graph` makes what the pieces refer to.
    """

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

    def piece(self, start: int, stop: int) -> Argument:
        """A task argument that becomes these rows."""
        raise NotImplementedError

    def counted(self) -> Self:
        return self

    def inspected(self, look: Look) -> Self:
        """The same rows, the first of which are shown to `look` once they are read anyway."""
        return self

    def gathered(self) -> Piece:
        """All the rows, in this process."""
        graph = Graph(self.graph)
        parts = [graph.add(stack, b.data, count=b.size) for b in self.blocks(_GATHERED_ROWS)]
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
        """A row's size as float64; for sparse rows a guess."""
        values = math.prod(self.tail)
        return 8 * (min(values, _SPARSE_VALUES) if self.sparse else values)


@dataclass(frozen=True, eq=False, kw_only=True)
class InMemory(Rows):
    array: Piece

    @classmethod
    def of(cls, array: Piece) -> Self:
        n, *tail = array.shape
        return cls(n=n, tail=tuple(tail), dtype=array.dtype, sparse=is_sparse(array), array=array)

    def inspected(self, look: Look) -> Self:
        look(self.array)
        return self

    def gathered(self) -> Piece:
        return self.array

    def piece(self, start: int, stop: int) -> Argument:
        return share(self.array[start:stop])


@dataclass(frozen=True, eq=False, kw_only=True)
class Loadable(Rows):
    """Rows that each task reads by itself, with `load(origin, start, stop)`."""

    load: Callable[[Any, int, int], Piece]
    origin: object

    @cached_property
    def _shared_origin(self) -> Argument:
        return share(self.origin)

    def piece(self, start: int, stop: int) -> Argument:
        return inner(self.load, self._shared_origin, start, stop)

    def inspected(self, look: Look) -> Self:
        return dataclasses.replace(self, load=partial(_load_and_look, self.load, look))


def graph_over(*inputs: Rows | None) -> Graph:
    """A graph whose tasks may take pieces of these."""
    return Graph(*(rows.graph for rows in inputs if rows))


def pieces(start: int, stop: int, *inputs: Rows | None) -> list[Argument]:
    """The same rows of each, such as targets and weights, and None for one that is not given."""
    return [rows and rows.piece(start, stop) for rows in inputs]


def spans(start: int, stop: int, height: int) -> Iterator[tuple[int, int]]:
    return ((a, min(a + height, stop)) for a in range(start, stop, height))


def block_height(row_bytes: int, budget: int) -> int:
    """The power of two of rows, at most 65,536, that fits `budget` bytes."""
    return 1 << min(16, max(1, budget // row_bytes).bit_length() - 1)


def is_instance(value: object, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller does not use."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse(value: object) -> bool:
    """Whether it is one of SciPy's sparse matrices or arrays."""
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def stack(*parts: Piece) -> Piece:
    if len(parts) == 1:
        return parts[0]
    if any(map(is_sparse, parts)):
        import scipy.sparse

        return scipy.sparse.vstack([scipy.sparse.csr_array(p) for p in parts], format="csr")
    return np.concatenate(parts)


def looked_at(look: Look, piece: Piece) -> Piece:
    look(piece)
    return piece


def _load_and_look(load: Callable, look: Look, origin: object, start: int, stop: int) -> Piece:
    piece = load(origin, start, stop)
    return piece if start else looked_at(look, piece)
