"""The Gram pass over held-out rows alone."""

import numpy as np

from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import graph_over, pieces
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.maps.coder import Decoder
from qrff_dask.maps.scatter import Scatter, block_scatter, merge_scatter
from qrff_dask.passes.gram import Prepare
from qrff_dask.solvers.held_out import Holdout
from qrff_dask.solvers.responses import Checked
from qrff_dask.solvers.training import Training


def held_out_scatter(data: Training, prepare: Prepare, holdout: Holdout) -> Scatter | None:
    """Of the rows that did not shape a learned map. To the others any penalty looks harmful."""
    assert data.y is not None
    graph = graph_over(data.source.rows, data.y, data.weights)
    shared, calls = (share(data.source.decoder), share(prepare), holdout), []
    for size, first, codes in data.source.code_blocks():
        beside = pieces(first, first + size, data.y, data.weights)
        calls.append((size, (*shared, first, codes, *beside)))
    total = graph.fold(_held_out_gram, calls, _merged, resources().threads)
    with Stage("held-out rows", len(data)) as stage:
        return graph.compute([total], stage)[0]


def _held_out_gram(
    decoder: Decoder,
    prepare: Prepare,
    holdout: Holdout,
    first: int,
    codes: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
) -> Scatter | None:
    held = np.flatnonzero(holdout.mask(first + np.arange(len(codes))))

    def targets(rows: slice) -> Checked:
        own = held[rows]
        return prepare(y[own], None if weights is None else weights[own], first + own)

    return block_scatter(decoder, codes[held], targets) if len(held) else None


def _merged(a: Scatter | None, b: Scatter | None) -> Scatter | None:
    return merge_scatter(a, b) if a and b else a or b
