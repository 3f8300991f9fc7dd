"""The input of a learned map, and the first pass over it, which tells what its variables are."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.data.checks import clean_block
from qrff_dask.data.digests import digest
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import Targets
from qrff_dask.data.validation import ValidationSet
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, inline_task, share_value
from qrff_dask.engine.rows import (
    Rows,
    block_height,
    graph_over,
    lazy_slices,
    split_range,
    stack_rows,
)
from qrff_dask.maps.learned.raw import LevelCounts, RawSample, dense
from qrff_dask.maps.learned.variables import MAX_COLUMNS
from qrff_dask.native.hashing import Matrix

# No size here follows the workers' memory, because a seed must give one map on any cluster.
_BLOCK_BYTES = 2**24
_SAMPLE_CELLS = 2**24
_SAMPLE_ROWS = 2**16


def sample_size(rows: Rows) -> int:
    width = min(rows.row_shape[0], MAX_COLUMNS) if rows.sparse else rows.row_shape[0]
    return max(64, min(_SAMPLE_ROWS, _SAMPLE_CELLS // width))


@dataclass(frozen=True, eq=False, kw_only=True)
class LearningInput:
    """The `rows` that a map is learned from, which are a table's typed columns or a matrix.

    `categories` and `times` are the indices of those columns. All others are numbers.
    """

    rows: Rows
    y: Rows
    weights: Rows | None
    targets: Targets
    validation: ValidationSet
    categories: list[int]
    times: list[int]

    def graph(self) -> Graph:
        return graph_over(self.rows, self.y, self.weights)

    @cached_property
    def _shared_targets(self) -> Argument:
        return share_value(self.targets)

    def blocks(self, start: int, stop: int) -> Iterable[tuple[int, Argument]]:
        """Yield each block's size, and an argument that becomes its `RawSample`."""
        shared = self.rows.row_shape[0], self._shared_targets, self.validation
        for a, b in split_range(start, stop, block_height(self.rows.row_bytes, _BLOCK_BYTES)):
            own = lazy_slices(a, b, self.rows, self.y, self.weights)
            yield b - a, inline_task(_checked, *shared, a, *own)


def _checked(
    width: int,
    targets: Targets,
    validation: ValidationSet,
    first: int,
    block: Matrix,
    y: np.ndarray,
    given_weights: np.ndarray | None,
) -> RawSample:
    """Return a block's rows, without those whose weight is zero."""
    block = clean_block(block, first, width, gaps=True)
    y, weights = targets.check(y, given_weights, first)
    numbers, weights = first + np.arange(len(y)), np.ones(len(y)) if weights is None else weights
    rows = RawSample(block, y, weights, validation.contains(numbers), numbers)
    return rows if weights.all() else rows.take(np.flatnonzero(weights))


class Survey(NamedTuple):
    """The summary of some rows, which merges with that of the rows after them.

    Attributes
    ----------
    sample
        A random sample of the rows, together with all of the validation rows.
    levels, rows
        For each category, the levels of the rows that train, and the number of those rows.
    digest
        A digest of all the rows, by which a rerun knows that it would learn from the same.
    """

    sample: RawSample
    levels: list[LevelCounts]
    rows: int
    digest: str

    @classmethod
    def of(cls, block: RawSample, sampler: Sampler, rate: float, categories: list[int]) -> Self:
        trains = ~block.is_validation
        levels = [LevelCounts.of(dense(block.values[:, [c]])[trains]) for c in categories]
        sample = block.take(np.flatnonzero(sampler.includes(block.numbers, rate) | ~trains))
        return cls(sample, levels, int(trains.sum()), block.digest())

    def merged(self, other: Self) -> Self:
        return type(self)(
            RawSample(*map(stack_rows, self.sample, other.sample)),
            [a.merged(b) for a, b in zip(self.levels, other.levels, strict=True)],
            self.rows + other.rows,
            digest(self.digest, other.digest),
        )


def survey(data: LearningInput) -> Argument:
    """Pass over all the rows once. The result stays on a worker, where it is a `Survey`."""
    n, graph = len(data.rows), data.graph()
    shared = Sampler(data.validation.seed), sample_size(data.rows) / n, data.categories
    calls = [(size, (block, *shared)) for size, block in data.blocks(0, n)]
    with Stage("sample", n) as stage:
        return graph.compute([graph.fold(Survey.of, calls, Survey.merged)], stage, keep=True)[0]


def run_task(stage: Stage, function: Callable[..., Any], *given: Argument) -> Any:
    """Call a function as a task, where its arguments are, and return the result."""
    graph = Graph()
    return graph.compute([graph.add(function, *given)], stage)[0]
