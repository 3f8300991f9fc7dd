"""Drawing the sample that a map is learned from. It stays on a worker."""

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.columns.schema import Schema
from qrff_dask.data.checks import clean_block
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import NO_WEIGHT, Classes, Targets
from qrff_dask.data.validation import ValidationSet
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import share_value
from qrff_dask.engine.rows import Rows, block_height, graph_over, lazy_slices, stack_rows
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.maps.learned.sample import RawSample
from qrff_dask.maps.learned.variables import MAX_COLUMNS, compact_columns
from qrff_dask.native.hashing import Matrix

# The size does not follow the workers' memory, because a seed must give one map on any cluster.
_CELLS = 2**25
_MAX_CELLS = 2**26
_MIN_ROWS = 2**16
_MAX_ROWS = 2**20
_RARE_CLASS_ROWS = 1000

# A wider table is taken as a matrix, among whose columns the most useful can be chosen.
_MAX_TYPED_COLUMNS = MAX_COLUMNS // 4


def sample_size(X: Rows) -> int:
    """Return the most rows of a sample. Rare classes may add up to a quarter more."""
    width = min(X.row_shape[0], MAX_COLUMNS) if X.sparse else X.row_shape[0]
    return max(64, min(_MAX_ROWS, max(_MIN_ROWS, _CELLS // width), _MAX_CELLS // width))


def sampling_rates(X: Rows, class_counts: np.ndarray | None) -> np.ndarray:
    """Return each class's chance of being drawn, which is higher for a rare one, or one for all."""
    size = min(len(X), sample_size(X))
    if class_counts is None:
        return np.array([size / len(X)])
    wanted = min(_RARE_CLASS_ROWS, max(1, size // (4 * len(class_counts))))
    return np.clip(wanted / class_counts, size / len(X), 1)


def typed_schema(data: Dataset) -> Schema | None:
    """Return the schema if the map is to be learned from typed columns, or None if from X."""
    return data.schema if data.columns and data.columns.row_shape[0] <= _MAX_TYPED_COLUMNS else None


def draw_sample(
    data: Dataset, targets: Targets, rates: np.ndarray, validation: ValidationSet
) -> Argument:
    """Pass over all the rows once. In a task, the result becomes a `RawSample`."""
    schema, beside = typed_schema(data), (data.y, data.weights)
    rows = data.columns if schema and data.columns else data.X
    graph, parts = graph_over(rows, *beside), []
    shared = (
        share_value(schema),
        rows.row_shape[0],
        share_value(targets),
        share_value(rates),
        validation,
    )
    for size, first, block in rows.blocks(block_height(rows.row_bytes, resources().block_bytes)):
        own = lazy_slices(first, first + size, *beside)
        parts.append(graph.add(_draw, *shared, first, block, *own, count=size))
    with Stage("sample", len(rows)) as stage:
        return graph.compute([graph.add(_join, *parts)], stage, keep=True)[0]


def _draw(
    schema: Schema | None,
    width: int,
    targets: Targets,
    rates: np.ndarray,
    validation: ValidationSet,
    first: int,
    block: Matrix,
    y: np.ndarray,
    given_weights: np.ndarray | None,
) -> RawSample:
    block = block if schema else clean_block(block, first, width)
    y, weights = targets.check(y, given_weights, first)
    numbers, weights = first + np.arange(len(y)), np.ones(len(y)) if weights is None else weights
    rate = rates[y] if isinstance(targets, Classes) else rates[0]
    kept = np.flatnonzero(Sampler(validation.seed).includes(numbers, rate) & (weights > 0))
    block = block if len(kept) == len(y) else block[kept]
    values = compact_columns(block, schema) if schema else block
    numbers = numbers[kept]
    return RawSample(values, y[kept], weights[kept], validation.contains(numbers), numbers)


def _join(*parts: RawSample) -> RawSample:
    sample = RawSample(*(stack_rows(*column) for column in zip(*parts, strict=True)))
    if not len(sample.y):
        raise InputError(f"No row was sampled to learn from. {NO_WEIGHT}")
    return sample
