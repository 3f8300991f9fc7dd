"""The Gram pass, which sums the products that ridge, PCA and `feature_gram` need."""

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.data.targets import Checked, Targets
from qrff_dask.data.validation import ValidationSet
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.dask_internals import local_memory
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import share_value
from qrff_dask.engine.rows import RowArray, Rows, graph_over, lazy_slices
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.formatting import size_text
from qrff_dask.maps.coder import Decoder
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.scatter import Scatter, block_scatter, merge_scatter, scatter_bytes
from qrff_dask.passes.features import Source
from qrff_dask.store.handle import CodeStore
from qrff_dask.store.write.activity import publishing_progress

_MEMORY_SHARE = 0.7  # So much of a thread's memory may go to its p × p matrices.


def require_room_for(X: Data, encoder: object) -> int:
    """Return the greatest width that X's features may have, or refuse it. No row is read."""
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
    targets: Targets | None = None,
    y: Rows | None = None,
    weights: Rows | None = None,
    only: ValidationSet | None = None,
) -> Scatter:
    """Sum the centred products of the features, with each other and with any targets.

    With `only`, the other rows are left out.
    """
    require_room(source.decoder.n_components)
    graph = graph_over(source.rows, y, weights)
    shared, calls = (share_value(source.decoder), share_value(targets), only), []
    for size, first, codes in source.code_blocks():
        beside = lazy_slices(first, first + size, y, weights)
        calls.append((size, (*shared, first, codes, *beside)))
    total = graph.fold(_gram, calls, merge_scatter, resources().threads)
    name = "held-out rows" if only else "Gram pass"
    with publishing_progress(source.location), Stage(name, len(source.rows)) as stage:
        return graph.compute([total], stage)[0]


def _gram(
    decoder: Decoder,
    targets: Targets | None,
    only: ValidationSet | None,
    first: int,
    codes: np.ndarray,
    y: RowArray,
    weights: RowArray,
) -> Scatter:
    if targets is None:
        return block_scatter(decoder, codes, None)
    chosen = np.arange(len(codes))
    if only:
        chosen = chosen[only.contains(first + chosen)]
        codes = codes[chosen]
    if not len(chosen):
        return Scatter.zeros(decoder.n_components, targets.outputs)

    def tile_targets(tile: slice) -> Checked:
        own = chosen[tile]
        values, checked = targets.check(
            y[own], None if weights is None else weights[own], first + own
        )
        return targets.matrix(values), checked

    return block_scatter(decoder, codes, tile_targets)
