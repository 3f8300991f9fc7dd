"""The sampler, which chooses rows by a seed and their numbers, whatever the input's chunks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import (
    InMemoryRows,
    RowArray,
    Rows,
    block_height,
    graph_over,
    lazy_slices,
    stack_rows,
)
from qrff_dask.engine.scheduler import resources
from qrff_dask.native.hashing import mix


@dataclass(frozen=True)
class Sampler:
    """Draws a random sample of rows, without replacement.

    A task that holds some rows uses `includes` or `first`, which rank rows by a hash of their
    numbers. The client uses `draw`, which picks the numbers first and reads only their blocks.
    """

    seed: int

    def includes(self, rows: np.ndarray, rates: np.ndarray | float) -> np.ndarray:
        """Return a mask that keeps each of these row numbers with the probability of its rate."""
        return self._keys(rows) / 2.0**64 <= rates

    def first(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Return the positions in `rows` of the `size` that rank first, in their random order."""
        return np.argsort(self._keys(rows))[:size]

    def row_numbers(self, n: int, size: int, *stream: int) -> np.ndarray:
        """Return up to `size` of the numbers below n, sorted. Each `stream` gives other ones."""
        rng = np.random.default_rng([self.seed, *stream])
        return np.sort(rng.choice(n, min(n, size), replace=False))

    def draw(self, inputs: Sequence[Rows], size: int) -> list[RowArray]:
        """Bring the same rows of several inputs of one length into this process."""
        return rows_at(inputs, self.row_numbers(len(inputs[0]), size))

    def _keys(self, rows: np.ndarray) -> np.ndarray:
        # The validation set hashes with the seed itself, and the two must be independent.
        return mix(rows, self.seed + 1)


def rows_at(inputs: Sequence[Rows], numbers: np.ndarray) -> list[RowArray]:
    """Return the rows with these sorted numbers, from each of several inputs."""
    if all(isinstance(rows, InMemoryRows) for rows in inputs):
        return [rows.gathered()[numbers] for rows in inputs]
    height = block_height(sum(rows.row_bytes for rows in inputs), resources().block_bytes)
    graph, tasks = graph_over(*inputs), []
    for group in np.split(numbers, np.flatnonzero(np.diff(numbers // height)) + 1):
        blocks = lazy_slices(int(group[0]), int(group[-1]) + 1, *inputs)
        tasks.append(graph.add(_sample, group - group[0], *blocks, count=len(group)))
    with Stage("sample", len(numbers)) as stage:
        return [stack_rows(*parts) for parts in zip(*graph.compute(tasks, stage), strict=True)]


def _sample(positions: np.ndarray, *blocks: RowArray) -> list[RowArray]:
    return [block[positions] for block in blocks]
