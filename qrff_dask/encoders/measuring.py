"""The pass that fits fixed features, and a second one over any columns that may have far cells."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.columns import far_cells
from qrff_dask.columns.far_cells import Bulk, Tails
from qrff_dask.data.checks import require_finite, shaped_block
from qrff_dask.engine.events import Stage
from qrff_dask.engine.inputs import require_rows
from qrff_dask.engine.rows import Rows, block_height, graph_over
from qrff_dask.maps.random.bandwidth import Moments, Sample
from qrff_dask.maps.random.blindness import probe_rows
from qrff_dask.maps.random.ends import SLOTS, Ends, extremes_of
from qrff_dask.native.hashing import Matrix

_BLOCK_BYTES = 2**24  # Fixed, so that the sums and their last bits are the same everywhere.

Summary = TypeVar("Summary")


class Measures(NamedTuple):
    """`probes` are a few rows on which to try the kernel."""

    moments: Moments
    ends: Ends
    probes: Sample


def measure(samples: Sequence[Rows], sample_seed: int | None) -> Measures:
    """Of the samples pooled, far cells and all."""
    found = _summed("fit", samples, _measures, _merge_measures, sample_seed)
    require_rows(found.moments.n if found else 0)
    assert found
    return found


def near_columns(samples: Sequence[Rows], ends: Ends, standardize: bool) -> dict[int, Bulk]:
    """For each column with far cells, its other cells. Ordinary rows are not read again."""
    widest = math.inf if standardize else far_cells.widest_range(*ends)
    slots = far_cells.suspects(*ends, widest)
    columns = np.flatnonzero(slots[np.arange(samples[0].tail[0]) % SLOTS])
    if not len(columns):
        return {}
    tails = _summed("far cells", samples, _tails, _merge_tails, columns) or []
    bulks = (column.without_far_cells(widest) for column in tails)
    return {column: bulk for column, bulk in zip(columns.tolist(), bulks, strict=True) if bulk}


def _summed(
    name: str,
    samples: Sequence[Rows],
    summarize: Callable[..., Summary],
    merge: Callable[[Summary, Summary], Summary],
    argument: object,
) -> Summary | None:
    """None if there are no rows."""
    d = samples[0].tail[0]
    blocks = [
        b for rows in samples for b in rows.blocks(block_height(rows.row_bytes, _BLOCK_BYTES))
    ]
    known = all(rows.n for rows in samples)
    calls = [(b.size if known else 1, (summarize, b.data, b.first, d, argument)) for b in blocks]
    graph = graph_over(*samples)
    total = graph.fold(_measure, calls, partial(_merge, merge))
    with Stage(name, sum(count for count, _ in calls), "rows" if known else "blocks") as stage:
        (found,) = graph.compute([total], stage)
    return found


def _measure(
    summarize: Callable[..., Summary], block: Data, first_row: int, d: int, argument: object
) -> Summary | None:
    X = shaped_block(block, first_row, d)
    return summarize(X, first_row, argument) if X.shape[0] else None


def _merge(
    merge: Callable[[Summary, Summary], Summary], a: Summary | None, b: Summary | None
) -> Summary | None:
    return merge(a, b) if a and b else a or b


def _measures(X: Matrix, first_row: int, sample_seed: int | None) -> Measures:
    extremes = extremes_of(X)
    require_finite(X, first_row, "X", extremes)
    return Measures(Moments.of(X, sample_seed), Ends.of(X, extremes), probe_rows(X, first_row))


def _merge_measures(a: Measures, b: Measures) -> Measures:
    return Measures(a.moments.merged(b.moments), a.ends.merged(b.ends), a.probes.merged(b.probes))


def _tails(X: Matrix, first_row: int, columns: np.ndarray) -> list[Tails]:
    if isinstance(X, np.ndarray):
        return [Tails.of(X[:, column]) for column in columns]
    chosen = X[:, columns].tocsc()
    stored = np.split(chosen.data, chosen.indptr[1:-1])
    return [Tails.of(np.pad(cells, (0, X.shape[0] - len(cells)))) for cells in stored]


def _merge_tails(a: list[Tails], b: list[Tails]) -> list[Tails]:
    return [one.merged(other) for one, other in zip(a, b, strict=True)]
