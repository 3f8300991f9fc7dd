"""Kernel matrices, and products with them, block by block."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.task_spec import TaskRef

from qrff_dask.coding.checks import as_numbers, require_finite
from qrff_dask.coding.scatter import add_square
from qrff_dask.engine.events import Stage, job
from qrff_dask.engine.graph import Graph, task
from qrff_dask.engine.inputs import companion_rows
from qrff_dask.engine.rows import block_height
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.errors import InputError
from qrff_dask.feature_map import map_of
from qrff_dask.passes.features import Source
from qrff_dask.passes.gram import gram_pass
from qrff_dask.store.handle import CodeStore

_MOST_BLOCKS = 2**20


def gram(a: Any, b: Any = None) -> dask.array.Array:
    """The lazy kernel matrix of two stores, or of one with itself: float32 (rows of a, rows of b).

    One side may be raw rows, which gives the semi-quantized estimate: their exact features against
    the other side's codes, divided by the quantizer's gain.
    """
    left, right, factor = _sides(a, b)
    p = left.decoder.n_components
    height = min(4096, block_height(4 * p, resources().block_bytes))
    if (count := -(-len(left.rows) // height) * -(-len(right.rows) // height)) > _MOST_BLOCKS:
        raise InputError(
            f"A kernel matrix of {len(left.rows):,} × {len(right.rows):,} would take {count:,} "
            "tasks. Take ranges of rows, as store[a:b], or use gram_product."
        )
    name, tasks = f"gram-{uuid.uuid4().hex}", {**left.rows.graph, **right.rows.graph}
    sides = [
        [(tiles, block.data, block.first, p) for block in source.rows.blocks(height)]
        for source in (left, right)
        for tiles in [share(source.tiles(factor))]
    ]
    for i, rows in enumerate(sides[0]):
        for j, columns in enumerate(sides[1]):
            key = (name, i, j)
            if left is right and j < i:
                tasks[key] = task(key, np.transpose, TaskRef((name, j, i)))
            else:
                tasks[key] = task(
                    key, _product, *rows, *(() if left is right and i == j else columns)
                )
    chunks = dask.array.core.normalize_chunks(height, (len(left.rows), len(right.rows)))
    return dask.array.Array(tasks, name, chunks, meta=np.empty((0, 0), np.float32))


@job()
def gram_product(a: Any, vectors: Any, b: Any = None) -> Any:
    """gram(a, b) @ vectors in float64, in time linear in the rows and without the matrix.

    `vectors` is (rows of b,) or (rows of b, k). b is read now; the result is lazy unless a is rows
    in memory.
    """
    left, right, factor = _sides(a, b)
    given = companion_rows(vectors, len(right.rows), "vectors")
    graph, tiles = Graph(right.rows.graph, given.graph), share(right.tiles(factor))
    calls = [
        (size, (tiles, data, first, given.piece(first, first + size)))
        for size, first, data in right.rows.blocks(right.block_height())
    ]
    with Stage("kernel product", len(right.rows)) as stage:
        (weights,) = graph.compute([graph.fold(_weighted_sum, calls, np.add)], stage)
    return left.apply("kernel product", partial(_times, weights), given.tail, np.float64, factor)


@job()
def feature_gram(store: CodeStore) -> np.ndarray:
    """ZᵀZ of the decoded rows Z, from one pass: float64 (n_components, n_components)."""
    if not isinstance(store, CodeStore):
        raise InputError(f"feature_gram takes a store from open_codes, got {type(store).__name__}.")
    scatter = gram_pass(Source.of(store, map_of(store)))
    matrix = np.require(scatter.features, requirements="W")
    add_square(matrix, np.sqrt(scatter.weight) * scatter.mean)
    return matrix


def _sides(a: Any, b: Any) -> tuple[Source, Source, float]:
    store = next((side for side in (a, b) if isinstance(side, CodeStore)), None)
    if store is None:
        raise InputError("At least one side must be a store. Make one with write_codes(X, path).")
    left = Source.of(a, map_of(store)).counted()
    right = left if b is None or b is a else Source.of(b, map_of(store)).counted()
    return left, right, 1 / map_of(store).coder.gain


def _features(tiles: Callable, block: Any, first_row: int, p: int) -> np.ndarray:
    features = np.empty((block.shape[0], p), np.float32)
    for rows, tile in tiles(block, first_row):
        features[rows] = tile
    return features


def _product(*sides: Any) -> np.ndarray:
    left = _features(*sides[:4])
    return left @ (_features(*sides[4:]) if sides[4:] else left).T


def _weighted_sum(tiles: Callable, block: Any, first_row: int, vectors: Any) -> np.ndarray:
    vectors = as_numbers(vectors, "vectors").astype(np.float64)
    require_finite(vectors, first_row, "vectors")
    return sum(tile.T @ vectors[rows] for rows, tile in tiles(block, first_row))


def _times(weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    return features @ weights
