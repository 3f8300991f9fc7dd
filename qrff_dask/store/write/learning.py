"""Keeping the progress of a map's learning inside the store that the map is meant for."""

from contextlib import suppress

from qrff_dask.maps.saving import State
from qrff_dask.store.format.documents import CODES, ROOT
from qrff_dask.store.format.ownership import mark_as_ours
from qrff_dask.store.location import Location
from qrff_dask.store.location.base import AccessDeniedError
from qrff_dask.store.models import LEARNING, load_groups, save_learning

_FOLDER = "ledger/learning"


class LearningInStore:
    """A `LearningCheckpoint` that is no part of the data, and so gives way to another's."""

    def __init__(self, store: Location) -> None:
        self._store, self._folder = store, store.below(_FOLDER)

    def load_learning(self, identity: str) -> State | None:
        if self._folder.size(ROOT) is None:
            return None
        state = load_groups(self._folder)[1]["fit"]
        return state if state.pop(LEARNING) == identity else None

    def save_learning(self, identity: str, state: State) -> None:
        mark_as_ours(self._store, CODES)
        save_learning(self._folder, identity, state)

    def discard(self) -> None:
        """Remove the progress, once the store has its map."""
        if keys := self._store.keys(_FOLDER):
            with suppress(AccessDeniedError):  # It is only in the way, and the store is whole.
                self._store.remove(f"{_FOLDER}/{ROOT}")
                self._store.remove(*keys)
                self._store.prune(_FOLDER)
