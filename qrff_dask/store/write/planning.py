"""`plan`: what a job will cost, before anything is written."""

import time
from dataclasses import asdict, dataclass

from qrff_dask.aliases import Data, Description
from qrff_dask.data.dataset import Dataset, take_data
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.buffers import MAX_RESIDENT_BYTES
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.engine.jobs import job
from qrff_dask.engine.rows import stack_rows
from qrff_dask.engine.scheduler import resources
from qrff_dask.formatting import Described
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.saving import coder_state
from qrff_dask.maps.scatter import scatter_bytes
from qrff_dask.native.hashing import Matrix
from qrff_dask.store.write.create import shard_layout

_PROCESS_BYTES = 400 * 10**6  # Python takes this with Dask, scikit-learn and numba.
_TIMED_ROWS = 2048


@dataclass(frozen=True)
class Plan(Described):
    """What a job will cost. Sizes are in bytes.

    Attributes
    ----------
    rows, columns, bytes_per_row, store_bytes : int
        If a `LearnedRFF` chooses its own width, the sizes are upper bounds.
    float32_bytes : int
        The size of the unquantized features, which codes replace. Narrow input can be smaller.
    input_bytes : int or None
        The size of the input as an array, or None if it is sparse.
    tasks, rows_per_task, threads : int
    worker_memory_bytes : int
        A worker's peak memory while it learns a map, encodes, trains by SGD or tests.
    ridge_memory_bytes : int
        A worker's peak memory while it sums the Gram matrix for ridge.
    encode_seconds : float
        The time to encode, at a rate measured on a worker. It leaves out reading and learning.
    learn_seconds : float
        The time to learn a map with the encoder's `effort`, if it runs all its cycles. It is
        measured for one target and numeric columns, and leaves out reading.
    """

    rows: int
    columns: int
    bytes_per_row: int
    store_bytes: int
    float32_bytes: int
    input_bytes: int | None
    tasks: int
    rows_per_task: int
    threads: int
    worker_memory_bytes: int
    ridge_memory_bytes: int
    encode_seconds: float
    learn_seconds: float = 0.0

    def _description(self) -> Description:
        note = "codes replace the float32 feature matrix, and can be larger than narrow input"
        costs = asdict(self)
        if not self.learn_seconds:
            del costs["learn_seconds"]
        return costs | {"note": note}


@job()
def plan(X: Data, *, encoder: Encoder | None = None) -> Plan:
    """Estimate the cost of `write_codes(X, ..., encoder=encoder)` on the current scheduler.

    Only the first rows are read, unless the input's length is unknown.

    Parameters
    ----------
    X : array, frame or table of shape (rows, columns)
    encoder : QuantizedRFF or LearnedRFF, optional
        By default `QuantizedRFF()`. It is not fitted or changed.

    Returns
    -------
    plan : Plan

    Examples
    --------
    >>> import dask.array
    >>> import qrff_dask as qd
    >>> X = dask.array.random.default_rng(0).normal(size=(10**6, 8), chunks=(10**4, 8))
    >>> qd.plan(X).store_bytes
    1024000000
    """
    recipe = recipe_of(encoder)
    data = take_data(X, layout=recipe.layout, own_targets=False)
    if recipe.fitted:
        rows = recipe.fitted.rows(data)
    else:
        rows = (data.columns or data.X) if recipe.learns else data.require_X()
    n, available = len(rows), resources()
    with Stage("plan", 1, "steps") as stage:
        graph = Graph(rows.graph)
        loading = graph.add(stack_rows, rows.lazy_slice(0, min(n, _TIMED_ROWS)))
        (first_rows,) = graph.compute([loading], stage)
        coder, learn_seconds = recipe.stand_in(Dataset(matrix_rows(first_rows)), n)
        graph = Graph()
        timing = graph.add(_seconds_per_row, share_value(coder), share_value(first_rows), count=1)
        (seconds,) = graph.compute([timing], stage)

    size, p = coder.bytes_per_row, coder.n_components
    height = shard_layout(rows, size)[0]
    tasks, threads = -(-n // height), -(-available.threads // available.workers)
    # A projection is held as sent, unpickled and laid out for BLAS. Each thread has a few blocks
    # in flight, and an input chunk may be larger than a block.
    fixed = _PROCESS_BYTES + 4 * sum(getattr(v, "nbytes", 0) for v in coder_state(coder).values())
    chunk = max(getattr(rows, "sizes", [0])) * rows.row_bytes // 8 * rows.dtype.itemsize
    working = 8 * min(available.block_bytes, n * (rows.row_bytes + 4 * p)) + 2 * chunk
    if recipe.learns:  # Rows are held as positions, which take at most half of their float64 cells.
        working += min(MAX_RESIDENT_BYTES, n * (rows.row_bytes // 2 + 8)) // threads
    ridge_working = max(working, scatter_bytes(p) + 4 * available.block_bytes)
    return Plan(
        rows=n,
        columns=rows.row_shape[0],
        bytes_per_row=size,
        store_bytes=n * size,
        float32_bytes=4 * n * p,
        input_bytes=None if rows.sparse else n * rows.row_shape[0] * rows.dtype.itemsize,
        tasks=tasks,
        rows_per_task=min(n, height),
        threads=available.threads,
        worker_memory_bytes=int(fixed + threads * working),
        ridge_memory_bytes=int(fixed + threads * ridge_working),
        encode_seconds=n * seconds / min(tasks, available.threads),
        learn_seconds=learn_seconds,
    )


def _seconds_per_row(coder: Coder, block: Matrix) -> float:
    coder.encode(block[:1])  # Compiling is not part of the rate.
    start = time.perf_counter()
    coder.encode(block)
    return (time.perf_counter() - start) / block.shape[0]
