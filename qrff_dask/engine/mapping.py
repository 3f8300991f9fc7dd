"""Applying a function to every block of rows: at once for rows in memory, lazily for others."""

import uuid
from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, task
from qrff_dask.engine.rows import InMemory, Rows, block_height, spans
from qrff_dask.engine.scheduler import local_threads, resources, share

Fill = Callable[[Any, int, np.ndarray], Any]
"""Called with a block, the number of its first row, and the output rows to fill."""


def map_rows(name: str, rows: Rows, fill: Fill, tail: tuple[int, ...], dtype: Any) -> Any:
    """An array of shape (rows, *tail): NumPy for rows in memory, else Dask."""
    row_bytes = rows.row_bytes + int(np.prod(tail)) * np.dtype(dtype).itemsize
    if isinstance(rows, InMemory):
        # Input and output are both here, so a cluster could only add copying.
        out = np.empty((len(rows), *tail), dtype)
        height = max(256, shared_height(len(rows), 4 * local_threads(), 2**14))
        graph = Graph()
        parts = [
            graph.add(fill, rows.array[a:b], a, out[a:b], count=b - a)
            for a, b in spans(0, len(rows), height)
        ]
        with Stage(name, len(rows)) as stage:
            graph.compute_here(parts, stage)
        return out

    blocks = rows.own_blocks(block_height(row_bytes, 4 * resources().block_bytes))
    token, shared, tasks = f"{name}-{uuid.uuid4().hex}", share(fill), dict(rows.graph)
    for i, block in enumerate(blocks):
        key = (token, i, *(0 for _ in tail))
        tasks[key] = task(key, _filled, shared, block.data, block.first, tail, dtype)
    chunks = (tuple(block.size for block in blocks), *((size,) for size in tail))
    return dask.array.Array(tasks, token, chunks, meta=np.empty((0,) * len(chunks), dtype))


def shared_height(n: int, parts: int, most: int) -> int:
    """A height of at most `most` rows that gives each of `parts` threads a block, if n is large."""
    return min(most, max(1024, -(-n // (256 * parts)) * 256))


def _filled(fill: Fill, block: Any, first: int, tail: tuple[int, ...], dtype: Any) -> np.ndarray:
    out = np.empty((block.shape[0], *tail), dtype)
    fill(block, first, out)
    return out
