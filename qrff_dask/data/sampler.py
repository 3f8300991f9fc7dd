"""A random sample of rows from anywhere in the input, brought into this process."""

from collections.abc import Sequence

import numpy as np

from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import InMemory, Piece, Rows, block_height, graph_over, pieces, stack
from qrff_dask.engine.scheduler import resources


def sample_of(columns: Sequence[Rows], count: int, seed: int) -> list[Piece]:
    """The same rows, in their own order, of each of several counted inputs of one length."""
    n = len(columns[0])
    chosen = np.sort(np.random.default_rng(seed).choice(n, min(n, count), replace=False))
    return rows_at(columns, chosen)


def rows_at(columns: Sequence[Rows], chosen: np.ndarray) -> list[Piece]:
    """The rows with these sorted numbers, of each of several counted inputs."""
    if all(isinstance(rows, InMemory) for rows in columns):
        return [rows.gathered()[chosen] for rows in columns]
    height = block_height(sum(rows.row_bytes for rows in columns), resources().block_bytes)
    graph, tasks = graph_over(*columns), []
    for group in np.split(chosen, np.flatnonzero(np.diff(chosen // height)) + 1):
        own = pieces(int(group[0]), int(group[-1]) + 1, *columns)
        tasks.append(graph.add(_sample, group - group[0], *own, count=len(group)))
    with Stage("sample", len(chosen)) as stage:
        return [stack(*parts) for parts in zip(*graph.compute(tasks, stage), strict=True)]


def _sample(places: np.ndarray, *blocks: Piece) -> list[Piece]:
    return [block[places] for block in blocks]
