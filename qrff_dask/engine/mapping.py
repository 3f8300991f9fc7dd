"""Applying a function to every block of rows: at once for rows in memory, lazily for others."""

import math
import uuid
from collections.abc import Callable

import numpy as np
from dask.task_spec import Task
from dask.typing import Key
from numpy.typing import DTypeLike

from qrff_dask.aliases import Array
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, SharedValue, lazy_array, single_threaded_task
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.engine.rows import InMemoryRows, RowArray, Rows, block_height, split_range
from qrff_dask.engine.scheduler import local_threads, resources

Fill = Callable[[RowArray, int, np.ndarray], object]
"""A function that takes a block, the number of its first row, and the output rows to fill."""

_MAX_ROWS_WITHOUT_GRAPH = 256  # For so few, a graph and its progress cost more than the work.
_MAX_BLOCK_ROWS_IN_MEMORY = 2**14
_MIN_BLOCK_ROWS = 1024
_BLOCK_ROWS_MULTIPLE = 256


def map_rows(
    name: str, rows: Rows, fill: Fill, row_shape: tuple[int, ...], dtype: DTypeLike
) -> Array:
    """Return an array with a row of `row_shape` for each input row, as written by `fill`.

    It is a NumPy array if the rows are in memory, and otherwise a Dask array.
    """
    if isinstance(rows, InMemoryRows):
        out = np.empty((len(rows), *row_shape), dtype)
        _fill_in_memory(name, rows.array, fill, out)
        return out

    row_bytes = rows.row_bytes + math.prod(row_shape) * np.dtype(dtype).itemsize
    blocks = rows.blocks_within_chunks(block_height(row_bytes, 4 * resources().block_bytes))
    name, shared_fill, tasks = f"{name}-{uuid.uuid4().hex}", SharedValue(fill), dict[Key, Task]()
    for i, block in enumerate(blocks):
        key: Key = (name, i) + (0,) * len(row_shape)
        arguments = shared_fill, block.data, block.first_row, row_shape, dtype
        tasks[key] = single_threaded_task(key, _fill_new_block, *arguments)
    chunks = (tuple(block.size for block in blocks), *((size,) for size in row_shape))
    return lazy_array(name, tasks, chunks, np.empty((0,) * len(chunks), dtype), rows.graph)


def balanced_height(n: int, n_blocks: int, max_height: int) -> int:
    """Return a height that splits `n` rows into about `n_blocks` blocks, unless they get tiny."""
    height = math.ceil(n / (n_blocks * _BLOCK_ROWS_MULTIPLE)) * _BLOCK_ROWS_MULTIPLE
    return min(max_height, max(_MIN_BLOCK_ROWS, height))


def _fill_in_memory(name: str, array: RowArray, fill: Fill, out: np.ndarray) -> None:
    """Fill `out` on local threads. The rows are here, so a cluster could only add copying."""
    if len(out) <= _MAX_ROWS_WITHOUT_GRAPH:
        with one_blas_thread():
            fill(array, 0, out)
        return
    graph = Graph()
    height = balanced_height(len(out), 4 * local_threads(), _MAX_BLOCK_ROWS_IN_MEMORY)
    parts = [
        graph.add(fill, array[start:stop], start, out[start:stop], count=stop - start)
        for start, stop in split_range(0, len(out), height)
    ]
    with Stage(name, len(out)) as stage:
        graph.compute_locally(parts, stage)


def _fill_new_block(
    fill: Fill, block: RowArray, first_row: int, row_shape: tuple[int, ...], dtype: DTypeLike
) -> np.ndarray:
    out = np.empty((block.shape[0], *row_shape), dtype)
    fill(block, first_row, out)
    return out
