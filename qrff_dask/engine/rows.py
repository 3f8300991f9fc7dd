"""`Rows`: one interface to an array in memory, on disk or in Dask, from which tasks take ranges."""

import bisect
import itertools
import math
import operator
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from qrff_dask.aliases import Argument
from qrff_dask.engine.dask_internals import meta_of
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, add_layer, inline_task, share_value
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    import dask.array

RowArray: TypeAlias = Any
"""Some rows in memory: a NumPy array or a SciPy sparse matrix, which have no type in common."""

RowCount: TypeAlias = Any
"""A number of rows, or NaN where Dask does not know it."""

Inspector = Callable[[RowArray], None]
"""A function that examines some rows, for example to warn about their values."""

_MAX_BLOCK_ROWS = 2**16
_GATHER_BLOCK_ROWS = 2**20
_VALUES_PER_SPARSE_ROW = 2048  # This is a generous guess, since the rows have not been read.


class Block(NamedTuple):
    """The rows that one task takes. `first_row` and `data` get their values inside that task."""

    size: RowCount
    first_row: Argument
    data: Argument


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """The base class of all sources of rows. A subclass has to define `lazy_slice`.

    `n` is None until the rows are counted. `graph` holds any tasks that the slices refer to.
    """

    n: int | None
    row_shape: tuple[int, ...]
    dtype: np.dtype
    sparse: bool = False
    names: tuple[str, ...] | None = None
    graph: Mapping = field(default_factory=dict)

    def __len__(self) -> int:
        assert self.n is not None, "count the rows first"
        return self.n

    def __bool__(self) -> bool:
        return True

    @property
    def row_bytes(self) -> int:
        """The size of a row as float64. For sparse rows it is a guess."""
        n_values = math.prod(self.row_shape)
        return 8 * (min(n_values, _VALUES_PER_SPARSE_ROW) if self.sparse else n_values)

    def lazy_slice(self, start: int, stop: int) -> Argument:
        """Return a task argument that becomes the rows from `start` up to `stop`."""
        raise NotImplementedError

    def counted(self) -> Self:
        """Return these rows with `n` known, which may take a pass over them."""
        return self

    def inspected(self, inspector: Inspector) -> Self:
        """Return these rows, set to pass their first block to `inspector` when that is read."""
        return self

    def gathered(self) -> RowArray:
        """Return all the rows as one array in this process."""
        graph, blocks = Graph(self.graph), self.blocks(_GATHER_BLOCK_ROWS)
        parts = [graph.add(stack_rows, block.data, count=block.size) for block in blocks]
        with Stage("load", len(self)) as stage:
            return stack_rows(*graph.compute(parts, stage))

    def blocks(self, height: int) -> list[Block]:
        """Return blocks of `height` rows, whatever the input's chunks, if the rows are counted."""
        return self._blocks_between(0, len(self), height)

    def blocks_within_chunks(self, height: int) -> list[Block]:
        """Return blocks of at most `height` rows, none of which spans two of the input's chunks."""
        return self.blocks(height)

    def _blocks_between(self, start: int, stop: int, height: int) -> list[Block]:
        return [Block(b - a, a, self.lazy_slice(a, b)) for a, b in split_range(start, stop, height)]


@dataclass(frozen=True, eq=False, kw_only=True)
class InMemoryRows(Rows):
    """The rows of an array in this process."""

    array: RowArray

    @classmethod
    def from_array(cls, array: RowArray, names: tuple[str, ...] | None = None) -> Self:
        n, shape, sparse = array.shape[0], array.shape[1:], is_sparse(array)
        return cls(n=n, row_shape=shape, dtype=array.dtype, sparse=sparse, names=names, array=array)

    def lazy_slice(self, start: int, stop: int) -> Argument:
        return share_value(self.array[start:stop])

    def inspected(self, inspector: Inspector) -> Self:
        inspector(self.array)
        return self

    def gathered(self) -> RowArray:
        return self.array


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadableRows(Rows):
    """Rows that each task reads by itself, with `load(origin, start, stop)`."""

    load: Callable[[Any, int, int], RowArray]
    origin: object

    @cached_property
    def _shared_origin(self) -> Argument:
        return share_value(self.origin)

    def lazy_slice(self, start: int, stop: int) -> Argument:
        return inline_task(self.load, self._shared_origin, start, stop)

    def inspected(self, inspector: Inspector) -> Self:
        return replace(self, load=partial(_load_and_inspect, self.load, inspector))


@dataclass(frozen=True, eq=False, kw_only=True)
class DaskRows(Rows):
    """The rows of a Dask array, whose chunks may be uneven, of unknown size or of any library.

    Each chunk has a key and a size. While the sizes are unknown, the blocks are the chunks
    themselves, and `first_rows` holds task arguments that become the chunks' first row numbers.
    """

    keys: list[Key]
    sizes: tuple[RowCount, ...]
    first_rows: tuple[Argument, ...]

    @classmethod
    def from_array(cls, array: "dask.array.Array") -> Self:
        """Return the rows of an array that is chunked along its first axis only."""
        keys: list[Key] = [(array.name, *index) for index in np.ndindex(array.numblocks)]
        graph, first_rows = array.__dask_graph__(), list[Argument]([0])
        is_counted = not math.isnan(array.shape[0])
        if not is_counted:  # To spare a pass, the row numbers are a running sum in the graph.
            name, sums = f"first-row-{uuid.uuid4().hex}", {}
            for i, key in enumerate(keys[:-1]):
                size = inline_task(_count_rows, TaskRef(key))
                sums[name, i] = Task((name, i), operator.add, first_rows[-1], size)
                first_rows.append(TaskRef((name, i)))
            graph = add_layer(name, sums, [graph])
        return cls(
            n=array.shape[0] if is_counted else None,
            row_shape=array.shape[1:],
            dtype=array.dtype,
            sparse=is_sparse(meta_of(array)) or is_pydata_sparse(meta_of(array)),
            graph=graph,
            keys=keys,
            sizes=array.chunks[0],
            first_rows=tuple(first_rows),
        )

    @cached_property
    def _bounds(self) -> list[int]:
        return [0, *itertools.accumulate(self.sizes)]

    def lazy_slice(self, start: int, stop: int) -> Argument:
        parts, first_chunk = [], bisect.bisect_right(self._bounds, start) - 1
        for i in range(first_chunk, len(self.keys)):
            if self._bounds[i] >= stop:
                break
            within = slice(max(0, start - self._bounds[i]), stop - self._bounds[i])
            parts.append(inline_task(_slice_chunk, TaskRef(self.keys[i]), self.sizes[i], within))
        return parts[0] if len(parts) == 1 else inline_task(stack_rows, *parts)

    def counted(self) -> Self:
        if self.n is not None:
            return self
        graph = Graph(self.graph)
        counts = [graph.add(_count_rows, TaskRef(key), count=1) for key in self.keys]
        with Stage("count rows", len(counts), "blocks") as stage:
            sizes = tuple(graph.compute(counts, stage))
        return replace(self, n=sum(sizes), sizes=sizes)

    def inspected(self, inspector: Inspector) -> Self:
        keys, name = list(self.keys), f"inspect-{uuid.uuid4().hex}"
        first = next((i for i, size in enumerate(self.sizes) if size), 0)
        task = Task(name, _inspect, inspector, inline_task(as_row_array, TaskRef(keys[first])))
        keys[first] = name
        return replace(self, graph=add_layer(name, {name: task}, [self.graph]), keys=keys)

    def blocks(self, height: int) -> list[Block]:
        if self.n is not None:
            return super().blocks(height)
        return [
            Block(math.nan, first_row, inline_task(as_row_array, TaskRef(key)))
            for first_row, key in zip(self.first_rows, self.keys, strict=True)
        ]

    def blocks_within_chunks(self, height: int) -> list[Block]:
        if self.n is None:
            return self.blocks(height)
        chunks = itertools.pairwise(self._bounds)
        return [block for a, b in chunks for block in self._blocks_between(a, b, height)]


def graph_over(*inputs: Rows | None) -> Graph:
    """Return an empty graph whose tasks may take slices of `inputs`."""
    return Graph(*(rows.graph for rows in inputs if rows))


def lazy_slices(start: int, stop: int, *inputs: Rows | None) -> list[Argument]:
    """Return the same slice of each input, such as targets and weights. None stays None."""
    return [rows and rows.lazy_slice(start, stop) for rows in inputs]


def split_range(start: int, stop: int, height: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of consecutive ranges of `height` rows. The last may be shorter."""
    return ((a, min(a + height, stop)) for a in range(start, stop, height))


def block_height(row_bytes: int, budget: int) -> int:
    """Return the number of rows for a block: the largest power of two that fits `budget` bytes."""
    return min(_MAX_BLOCK_ROWS, 1 << (max(1, budget // row_bytes).bit_length() - 1))


def is_instance(value: object, module: str, *names: str) -> bool:
    """Return whether `value` is of one of a module's named classes, without importing it."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(value, getattr(loaded, n, ())) for n in names)


def is_sparse(value: object) -> bool:
    """Return whether `value` is one of SciPy's sparse matrices or arrays."""
    return is_instance(value, "scipy.sparse", "sparray", "spmatrix")


def is_pydata_sparse(value: object) -> bool:
    return is_instance(value, "sparse", "SparseArray")


def as_row_array(array: Any) -> RowArray:
    """Return an array of any library as NumPy's, or as SciPy's CSR if it is a sparse matrix."""
    if is_pydata_sparse(array):
        fits_scipy = array.ndim == 2 and array.fill_value == 0
        return array.asformat("coo").tocsr() if fits_scipy else array.todense()
    return array.tocsr() if is_sparse(array) else np.asanyarray(array)


def stack_rows(*parts: RowArray) -> RowArray:
    """Concatenate blocks of rows. The result is sparse if any of them is."""
    if len(parts) == 1:
        return parts[0]
    if any(map(is_sparse, parts)):
        import scipy.sparse

        return scipy.sparse.vstack([scipy.sparse.csr_array(p) for p in parts], format="csr")
    return np.concatenate(parts)


def _count_rows(chunk: Any) -> int:
    return chunk.shape[0]


def _slice_chunk(chunk: Any, expected_rows: int, within: slice) -> RowArray:
    if chunk.shape[0] != expected_rows:
        raise InputError(
            f"A chunk of the Dask array has {chunk.shape[0]:,} rows where its `chunks` say "
            f"{expected_rows:,}. Correct the chunks, for example with compute_chunk_sizes()."
        )
    return as_row_array(chunk)[within]


def _inspect(inspector: Inspector, rows: RowArray) -> RowArray:
    inspector(rows)
    return rows


def _load_and_inspect(
    load: Callable, inspector: Inspector, origin: object, start: int, stop: int
) -> RowArray:
    rows = load(origin, start, stop)
    return _inspect(inspector, rows) if start == 0 else rows
