"""The one pass from which ridge, PCA and the feature Gram matrix all come."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import Piece, Rows, graph_over, pieces
from qrff_dask.engine.scheduler import local_memory, resources, share
from qrff_dask.errors import InputError
from qrff_dask.facts import size_text
from qrff_dask.maps.coder import Decoder
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.scatter import Scatter, block_scatter, merge_scatter, scatter_bytes
from qrff_dask.passes.features import Source
from qrff_dask.store.handle import CodeStore
from qrff_dask.store.write.activity import publishing

Prepare = Callable[
    [np.ndarray, np.ndarray | None, np.ndarray], tuple[np.ndarray, np.ndarray | None]
]
"""From y, the weights and the numbers of some rows to their checked targets and weights."""

_MEMORY_SHARE = 0.7  # Of a thread's memory, for its p × p matrices.


def require_room_for(X: Data, encoder: object) -> int:
    """The most width that X will have, once it is known to fit. No row is read."""
    fitted = map_of(X) if isinstance(X, CodeStore) else recipe_of(encoder).fitted
    p = fitted.coder.n_components if fitted else recipe_of(encoder).n_components
    require_room(p)
    return p


def _room() -> int:
    return int(_MEMORY_SHARE * min(resources().memory, local_memory()))


def has_room(p: int) -> bool:
    return scatter_bytes(p) <= _room()


def require_room(p: int) -> None:
    """Refuse a width whose p × p matrices would not fit."""
    if not has_room(p):
        need, have = scatter_bytes(p), _room()
        raise InputError(
            f"n_components={p:,} needs {size_text(need)} for p × p matrices in each thread, and "
            f"each has {size_text(have)} to use. Use KernelSGDClassifier or KernelSGDRegressor "
            "(--solver sgd), which need no such matrix, or fewer components or threads."
        )


def gram_pass(
    source: Source,
    prepare: Prepare | None = None,
    y: Rows | None = None,
    weights: Rows | None = None,
) -> Scatter:
    """The centred products of the features, with each other and with any prepared targets."""
    require_room(source.decoder.n_components)
    graph = graph_over(source.rows, y, weights)
    shared = share(source.decoder), share(prepare)
    calls = []
    for size, first, codes in source.code_blocks():
        beside = pieces(first, first + size, y, weights)
        calls.append((size, (*shared, first, codes, *beside)))
    total = graph.fold(_gram, calls, merge_scatter, resources().threads)
    with publishing(source.location), Stage("Gram pass", len(source.rows)) as stage:
        return graph.compute([total], stage)[0]


def _gram(
    decoder: Decoder,
    prepare: Prepare | None,
    first: int,
    codes: np.ndarray,
    y: Piece,
    weights: Piece,
) -> Scatter:
    return block_scatter(
        decoder, codes, partial(_part, prepare, first, y, weights) if prepare else None
    )


def _part(
    prepare: Prepare, first: int, y: Piece, weights: Piece, rows: slice
) -> tuple[np.ndarray, np.ndarray | None]:
    numbers = np.arange(first + rows.start, first + rows.stop)
    return prepare(y[rows], None if weights is None else weights[rows], numbers)
