"""Kernel matrices, and products with them, block by block.

The kernel matrix of two sets of rows is estimated by Z_a Z_bᵀ, where Z holds their features. Its
product with vectors V is Z_a (Z_bᵀ V), which takes one pass over each side and no matrix.
"""

import uuid
from functools import partial, reduce

import dask.array
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from qrff_dask.aliases import Argument, Array, Data, Values
from qrff_dask.data.checks import as_numbers, require_finite
from qrff_dask.data.dataset import in_one_order
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, SharedValue, lazy_array, share_value, single_threaded_task
from qrff_dask.engine.inputs import aligned_rows, unwrapped
from qrff_dask.engine.jobs import job
from qrff_dask.engine.ordering import in_fixed_order
from qrff_dask.engine.rows import RowArray, block_height
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.scatter import add_square
from qrff_dask.passes.features import Source, TileMaker
from qrff_dask.passes.gram import gram_pass
from qrff_dask.store.handle import CodeStore

_MAX_BLOCKS = 2**20  # Each block of a kernel matrix is a task.
_MAX_BLOCK_ROWS = 4096


def gram(a: Data, b: Data = None) -> dask.array.Array:
    """Estimate the kernel matrix of two stores, or of one with itself.

    Parameters
    ----------
    a, b : CodeStore, array, frame or table
        At least one is a store, and `b` is by default `a`. Raw rows give the semi-quantized
        estimate: their exact features times the other side's decoded rows, divided by the gain.

    Returns
    -------
    matrix : lazy float32 array of shape (rows of a, rows of b)

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> store = qd.write_codes(X, "codes.zarr", encoder=qd.QuantizedRFF(64))
    >>> qd.gram(store, X[:10]).compute().shape
    (100, 10)
    """
    left, right, factor = _sides(a, b)
    row_bytes = 4 * left.decoder.n_components
    height = min(_MAX_BLOCK_ROWS, block_height(row_bytes, resources().block_bytes))
    if (count := -(-len(left.rows) // height) * -(-len(right.rows) // height)) > _MAX_BLOCKS:
        raise InputError(
            f"A kernel matrix of {len(left.rows):,} × {len(right.rows):,} would take {count:,} "
            "tasks. Take ranges of rows, as store[a:b], or use gram_product."
        )
    name, tasks = f"gram-{uuid.uuid4().hex}", dict[Key, Task]()
    row_blocks, column_blocks = (_lazy_features(side, factor, height) for side in (left, right))
    for i, rows in enumerate(row_blocks):
        for j, columns in enumerate(column_blocks):
            key = (name, i, j)
            if left is right and j < i:  # The matrix is symmetric.
                tasks[key] = single_threaded_task(key, np.transpose, TaskRef((name, j, i)))
            else:
                other = None if left is right and i == j else columns
                tasks[key] = single_threaded_task(key, _product, rows, other)
    chunks = dask.array.core.normalize_chunks(height, (len(left.rows), len(right.rows)))
    meta = np.empty((0, 0), np.float32)
    return lazy_array(name, tasks, chunks, meta, left.rows.graph, right.rows.graph)


@job()
def gram_product(a: Data, vectors: Values, b: Data = None) -> Array:
    """Compute ``gram(a, b) @ vectors`` without the matrix, in time linear in the rows.

    Parameters
    ----------
    a : CodeStore, array, frame or table
    vectors : array of shape (rows of b,) or (rows of b, k)
    b : CodeStore, array, frame or table, optional
        As in `gram`. It is read now.

    Returns
    -------
    product : float64 array of shape (rows of a,) or (rows of a, k)
        Lazy unless `a` is rows in memory.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> store = qd.write_codes(X, "codes.zarr", encoder=qd.QuantizedRFF(64))
    >>> qd.gram_product(store, np.ones(100)).compute().shape
    (100,)
    """
    if b is None or isinstance(b, CodeStore):  # A store's order was fixed when it was written.
        (vectors,) = in_fixed_order(unwrapped(vectors))
    else:
        b, vectors = in_one_order(unwrapped(b), unwrapped(vectors))
    left, right, factor = _sides(a, b)
    given = aligned_rows(vectors, len(right.rows), "vectors")
    graph, tiles = Graph(right.rows.graph, given.graph), share_value(right.tiles(factor))
    calls = [
        (size, (tiles, data, first, given.lazy_slice(first, first + size)))
        for size, first, data in right.rows.blocks(right.block_height())
    ]
    with Stage("kernel product", len(right.rows)) as stage:
        (weights,) = graph.compute([graph.fold(_weighted_sum, calls, np.add)], stage)
    times_weights = partial(_times, weights)
    return left.apply("kernel product", times_weights, given.row_shape, np.float64, factor)


@job()
def feature_gram(store: CodeStore) -> np.ndarray:
    """Compute ZᵀZ of the decoded rows Z, in one pass.

    Parameters
    ----------
    store : CodeStore

    Returns
    -------
    matrix : float64 array of shape (n_components, n_components)

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> store = qd.write_codes(X, "codes.zarr", encoder=qd.QuantizedRFF(64))
    >>> qd.feature_gram(store).shape
    (64, 64)
    """
    if not isinstance(store, CodeStore):
        raise InputError(f"feature_gram takes a store from open_codes, got {type(store).__name__}.")
    scatter = gram_pass(Source.of(store, map_of(store)))
    matrix = np.require(scatter.features, requirements="W")
    add_square(matrix, np.sqrt(scatter.weight) * scatter.mean)
    return matrix


def _sides(a: Data, b: Data) -> tuple[Source, Source, float]:
    """Return both sides under the store's map, and the factor on raw rows' exact features."""
    store = next((side for side in (a, b) if isinstance(side, CodeStore)), None)
    if store is None:
        raise InputError("At least one side must be a store. Make one with write_codes(X, path).")
    left = Source.of(a, map_of(store)).counted()
    right = left if b is None or b is a else Source.of(b, map_of(store)).counted()
    return left, right, 1 / map_of(store).coder.gain


def _lazy_features(source: Source, factor: float, height: int) -> list[Argument]:
    """Return for each block of rows a task argument that becomes its features."""
    tiles, p = SharedValue(source.tiles(factor)), source.decoder.n_components
    return [
        single_threaded_task(None, _features, tiles, data, first_row, p)
        for _, first_row, data in source.rows.blocks(height)
    ]


def _features(tiles: TileMaker, block: RowArray, first_row: int, p: int) -> np.ndarray:
    features = np.empty((block.shape[0], p), np.float32)
    for rows, tile in tiles(block, first_row):
        features[rows] = tile
    return features


def _product(rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
    """Return one block of the kernel matrix. `columns` is None for a block on the diagonal."""
    return rows @ (rows if columns is None else columns).T


def _weighted_sum(tiles: TileMaker, block: RowArray, first_row: int, vectors: Values) -> np.ndarray:
    vectors = as_numbers(vectors, "vectors").astype(np.float64)
    require_finite(vectors, first_row, "vectors")
    return reduce(np.add, (tile.T @ vectors[rows] for rows, tile in tiles(block, first_row)))


def _times(weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    return features @ weights
