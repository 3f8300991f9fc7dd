"""Applying a function to every block of rows: at once for rows in memory, lazily for others."""

import math
import uuid
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from dask.task_spec import Task
from dask.typing import Key
from numpy.typing import DTypeLike

from qrff_dask.aliases import Array
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, task
from qrff_dask.engine.rows import InMemory, Piece, Rows, Size, block_height, spans
from qrff_dask.engine.scheduler import local_threads, resources
from qrff_dask.engine.sharing import Carried, Shared, shared_in
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.engine.upstream import stacked

if TYPE_CHECKING:
    import dask.array

Fill = Callable[[Piece, int, np.ndarray], object]
"""Called with a block, the number of its first row, and the output rows to fill."""

FEW_ROWS = 256
"""Up to this many rows in memory, a graph and its progress would cost more than the work."""

_MOST_ROWS = 2**14  # Of a block in memory.


def map_rows(name: str, rows: Rows, fill: Fill, tail: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array of shape (rows, *tail): NumPy for rows in memory, else Dask."""
    if isinstance(rows, InMemory):
        out = np.empty((len(rows), *tail), dtype)
        if len(out) <= FEW_ROWS:
            with one_blas_thread():
                fill(rows.array, 0, out)
        else:
            _fill_here(name, rows.array, fill, out)
        return out

    row_bytes = rows.row_bytes + math.prod(tail) * np.dtype(dtype).itemsize
    blocks = rows.own_blocks(block_height(row_bytes, 4 * resources().block_bytes))
    token, shared, tasks = f"{name}-{uuid.uuid4().hex}", Shared(fill), dict[Key, Task]()
    for i, block in enumerate(blocks):
        key: Key = (token, i) + (0,) * len(tail)
        tasks[key] = task(key, _filled, shared, block.data, block.first, tail, dtype)
    chunks = (tuple(block.size for block in blocks), *((size,) for size in tail))
    return lazy_array(token, tasks, chunks, np.empty((0,) * len(chunks), dtype), rows.graph)


def lazy_array(
    name: str,
    tasks: Mapping[Key, Task],
    chunks: tuple[tuple[Size, ...], ...],
    meta: Piece,
    *upstream: Mapping,
) -> "dask.array.Array":
    """The array whose chunks are the `tasks` called `name`. It computes anywhere, at any time."""
    import dask.array

    carried = {shared.key: Carried(shared) for shared in shared_in(tasks.values())}
    return dask.array.Array(stacked(name, {**carried, **tasks}, upstream), name, chunks, meta=meta)


def shared_height(n: int, parts: int, most: int) -> int:
    """A height of at most `most` rows that gives each of `parts` threads a block, if n is large."""
    return min(most, max(1024, -(-n // (256 * parts)) * 256))


def _fill_here(name: str, array: Piece, fill: Fill, out: np.ndarray) -> None:
    """Input and output are both in this process, so a cluster could only add copying."""
    height, graph = shared_height(len(out), 4 * local_threads(), _MOST_ROWS), Graph()
    parts = [
        graph.add(fill, array[a:b], a, out[a:b], count=b - a) for a, b in spans(0, len(out), height)
    ]
    with Stage(name, len(out)) as stage:
        graph.compute_here(parts, stage)


def _filled(
    fill: Fill, block: Piece, first: int, tail: tuple[int, ...], dtype: DTypeLike
) -> np.ndarray:
    out = np.empty((block.shape[0], *tail), dtype)
    fill(block, first, out)
    return out
