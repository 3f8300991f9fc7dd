"""`plan`: what a job will cost, before anything is written."""

import time
from dataclasses import asdict, dataclass
from typing import Any

from qrff_dask.coding.scatter import scatter_bytes
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.events import Stage, job
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.engine.rows import stack
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.facts import Described
from qrff_dask.intake import Dataset, take_data
from qrff_dask.store.create import shard_layout

_PROCESS_BYTES = 400 * 10**6  # Python with Dask, scikit-learn, numba and the compiled loops.
_TIMED_ROWS = 2048


@dataclass(frozen=True)
class Plan(Described):
    """Sizes are in bytes.

    `input_bytes` is the input as an array. Codes replace the feature matrix, `float32_bytes`, and
    can be larger than narrow input. `worker_memory_bytes` is a worker's peak while it encodes,
    trains by SGD or tests, and `ridge_memory_bytes` in a Gram pass. `encode_seconds` is for the
    computing alone, at the rate measured on a worker, without reading the input.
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

    def _facts(self) -> dict[str, Any]:
        note = "codes replace the float32 feature matrix, and can be larger than narrow input"
        return asdict(self) | {"note": note}


@job()
def plan(X: Any, *, encoder: Encoder | None = None) -> Plan:
    """Size up `write_codes(X, ..., encoder=encoder)` on the current scheduler.

    Only the first rows are read, unless the input's length is unknown.
    """
    recipe = recipe_of(encoder)
    rows = take_data(X, layout=recipe.layout, own_targets=False).X
    n, have = len(rows), resources()
    with Stage("plan", 1, "steps") as stage:
        graph = Graph(rows.graph)
        (head,) = graph.compute([graph.add(stack, rows.piece(0, min(n, _TIMED_ROWS)))], stage)
        fitted = recipe.map_for(Dataset(matrix_rows(head)))
        graph = Graph()
        timing = graph.add(_seconds_per_row, share(fitted.coder), share(head), count=1)
        (seconds,) = graph.compute([timing], stage)

    size, p = fitted.coder.bytes_per_row, fitted.coder.n_components
    height = shard_layout(rows, size)[0]
    tasks, threads = -(-n // height), -(-have.threads // have.workers)
    # A projection is held as sent, unpickled and laid out for BLAS. Each thread has a few blocks
    # in flight, and an input chunk may be larger than a block.
    fixed = _PROCESS_BYTES + 4 * sum(getattr(v, "nbytes", 0) for v in fitted.state.values())
    chunk = max(getattr(rows, "sizes", [0])) * rows.row_bytes // 8 * rows.dtype.itemsize
    working = 8 * min(have.block_bytes, n * (rows.row_bytes + 4 * p)) + 2 * chunk
    return Plan(
        rows=n,
        columns=rows.tail[0],
        bytes_per_row=size,
        store_bytes=n * size,
        float32_bytes=4 * n * p,
        input_bytes=None if rows.sparse else n * rows.tail[0] * rows.dtype.itemsize,
        tasks=tasks,
        rows_per_task=min(n, height),
        threads=have.threads,
        worker_memory_bytes=int(fixed + threads * working),
        ridge_memory_bytes=int(
            fixed + threads * max(working, scatter_bytes(p) + 4 * have.block_bytes)
        ),
        encode_seconds=n * seconds / min(tasks, have.threads),
    )


def _seconds_per_row(coder: Any, block: Any) -> float:
    coder.encode(block[:1])  # Compiling is not part of the rate.
    start = time.perf_counter()
    coder.encode(block)
    return (time.perf_counter() - start) / block.shape[0]
