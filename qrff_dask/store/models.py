"""Saving and loading fitted objects, atomically and without pickle."""

import importlib
from typing import Any, Self

from qrff_dask.coding.saving import State, digest
from qrff_dask.encoder import QuantizedRFF
from qrff_dask.errors import StoreError
from qrff_dask.store.documents import (
    MODEL,
    read_group,
    read_root,
    trusting,
    write_group,
    write_root,
)
from qrff_dask.store.lease import writing
from qrff_dask.store.location import Location, locate


class Saveable:
    """A public class whose fitted state is an encoder and one more group of arrays and values."""

    def save(self, path: Any, *, storage_options: dict[str, Any] | None = None) -> None:
        """Save to a Zarr group. A model already there is replaced in one step."""
        encoder, state = self._saved()
        groups = {"encoder": encoder._state, "fit": state}
        save_groups(locate(path, storage_options), type(self).__name__, groups)

    def _saved(self) -> tuple[QuantizedRFF, State]:
        raise NotImplementedError

    @classmethod
    def _restored(cls, encoder: QuantizedRFF, state: State) -> Self:
        raise NotImplementedError


def load_model(path: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Load what `save` wrote: an estimator or a `Reference`."""
    location = locate(path, storage_options)
    name, groups = load_groups(location)
    with trusting(location, "The model"):
        # The classes live in the layers above, and are known by their public names.
        kind = getattr(importlib.import_module("qrff_dask"), name, None)
        if not (isinstance(kind, type) and issubclass(kind, Saveable)):
            raise StoreError(
                f"{location.url} holds a {name!r}, which is not a model that this release loads. "
                "Check the path, or upgrade qrff_dask."
            )
        return kind._restored(QuantizedRFF._from_state(groups["encoder"]), groups["fit"])


def save_groups(location: Location, name: str, groups: dict[str, State]) -> None:
    with writing(location, MODEL) as lease:
        # Folders are named by content, so the old model is whole until the root points away.
        folders = {
            group: f"{group}-{digest(list(state), *state.values())}"
            for group, state in groups.items()
        }
        content = {group: write_group(location, folders[group], groups[group]) for group in groups}
        lease.check()
        write_root(location, MODEL, {"class": name, "groups": content})
        for stale in set(location.names()) - set(folders.values()):
            if stale.startswith(("encoder-", "fit-")):
                location.remove(stale)


def load_groups(location: Location) -> tuple[str, dict[str, State]]:
    root = read_root(location, MODEL)
    with trusting(location, "The model"):
        return root["class"], {
            group: read_group(location, description)
            for group, description in root["groups"].items()
        }
