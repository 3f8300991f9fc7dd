"""Saving and loading fitted objects, atomically and without pickle."""

import importlib
from typing import Any, Self

from qrff_dask.coding.saving import State, digest
from qrff_dask.errors import StoreError
from qrff_dask.feature_map import FeatureMap, HoldsMap, map_of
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


class Saveable(HoldsMap):
    """A public class whose fitted state is a feature map and a group of arrays and values."""

    def save(self, path: Any, *, storage_options: dict[str, Any] | None = None) -> None:
        """Save to a Zarr group. A model already there is replaced in one step."""
        fitted = map_of(self)
        groups = {"encoder": dict(fitted.state), "fit": self._saved()}
        location = locate(path, storage_options)
        save_groups(location, type(self).__name__, groups, fitted.format_version)

    def _saved(self) -> State:
        raise NotImplementedError

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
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
        return kind._restored(FeatureMap.from_state(groups["encoder"]), groups["fit"])


def save_groups(location: Location, name: str, groups: dict[str, State], version: int = 1) -> None:
    with writing(location, MODEL) as lease:
        # Folders are named by content, so the old model is whole until the root points away.
        folders = {
            group: f"{group}-{digest(list(state), *state.values())}"
            for group, state in groups.items()
        }
        content = {group: write_group(location, folders[group], groups[group]) for group in groups}
        lease.check()
        write_root(location, MODEL, {"class": name, "groups": content}, version)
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
