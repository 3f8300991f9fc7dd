"""A small summary of a store, against which new batches are tested without reading it again."""

from typing import Any, Self

import numpy as np

from qrff_dask.coding.hashing import seed_of
from qrff_dask.coding.saving import State, saved_array
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.engine.events import job
from qrff_dask.errors import InputError, whole_number
from qrff_dask.facts import Described
from qrff_dask.feature_map import FeatureMap, map_of
from qrff_dask.passes.features import Source
from qrff_dask.stats.bins import Binned, bin_samples
from qrff_dask.store.handle import CodeStore
from qrff_dask.store.inspection import encoder_facts
from qrff_dask.store.models import Saveable

_BINS = 512


class Reference(Saveable, Described):
    """Read `store` once. `mmd` and `mmd_test` then take this in the store's place.

    A batch's size is not known in advance, so the summary holds up to 512 random bins of every
    size 1, 2, 4, …. The first half of a size's bins are pairs of those of the size before.
    """

    @job()
    def __init__(self, store: CodeStore, *, random_state: Any = 0) -> None:
        if not isinstance(store, CodeStore):
            raise InputError(
                f"Reference takes a store from open_codes, got {type(store).__name__}."
            )
        source = Source.of(store, map_of(store))
        (binned,) = bin_samples([(source, _edges(len(store)))], seed_of(random_state), squares=True)
        self._map, self.encoder = source.map, encoder_for(source.map)
        self._rows, self._sums, self._squares = binned.n, binned.sums[0], binned.squares

    def __len__(self) -> int:
        return self._rows

    def _binned(self, size: int) -> Binned:
        """Bins of `size` rows, a power of two."""
        edges = _edges(self._rows)
        ends = np.flatnonzero((edges % size == 0) & (edges <= size * _BINS)) + 1
        sums = np.add.reduceat(self._sums, np.r_[0, ends])
        return Binned(self._rows, sums[None], self._squares)

    def _facts(self) -> dict[str, Any]:
        return {"model": "Reference", "rows": self._rows, **encoder_facts(dict(self._map.state))}

    def _saved(self) -> State:
        return {"rows": self._rows, "sums": self._sums, "squares": self._squares}

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        self = cls.__new__(cls)
        self._map, self.encoder = fitted, encoder_for(fitted)
        self._squares = float(state["squares"])
        self._rows = whole_number("rows", state["rows"], 1)
        shape = len(_edges(self._rows)) + 1, fitted.coder.n_components
        self._sums = saved_array(state, "sums", np.float64, *shape)
        return self


def _edges(n: int) -> np.ndarray:
    sizes = 2 ** np.arange(max(1, n // 32).bit_length())
    edges = np.unique(np.outer(sizes, np.arange(1, _BINS + 1)))
    return edges[edges <= n]
