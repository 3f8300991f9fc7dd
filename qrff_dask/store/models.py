"""Saving and restoring fitted objects, atomically and without pickle."""

import warnings
from typing import Self

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.data.digests import digest
from qrff_dask.errors import StoreError
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap, map_of
from qrff_dask.maps.saving import State
from qrff_dask.store.format.documents import MODEL, Attributes, read_root, trusting, write_root
from qrff_dask.store.format.groups import read_group, write_group
from qrff_dask.store.format.owned import GROUP, MODEL_FOLDER, keys_like, remove_from
from qrff_dask.store.location import Location, locate
from qrff_dask.store.location.base import Denied
from qrff_dask.store.write.lease import writing


class Saveable(HoldsMap):
    """A public class whose fitted state is a feature map and a group of arrays and values."""

    def save(self, path: PathLike, *, storage_options: StorageOptions | None = None) -> None:
        """Save to a Zarr group, for `load_model`.

        Parameters
        ----------
        path : str or path-like
            A folder or a URL. A model already there is replaced in one step.
        storage_options : dict, optional
            For fsspec, such as S3's keys and endpoint. They are never saved.
        """
        fitted = map_of(self)
        groups = {"encoder": dict(fitted.state), "fit": self._saved()}
        location = locate(path, storage_options)
        save_groups(location, type(self).__name__, groups, fitted.format_version)

    def _saved(self) -> State:
        raise NotImplementedError

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        raise NotImplementedError


def restored(kind: type[Saveable], groups: dict[str, State]) -> Saveable:
    fitted = FeatureMap.from_state(groups["encoder"])
    return kind._restored(fitted, groups["fit"])  # noqa: SLF001  (a hook that users must not see)


def save_groups(location: Location, name: str, groups: dict[str, State], version: int = 1) -> None:
    with writing(location, MODEL) as held:
        # Folders are named by content, so the old model is whole until the root points away.
        folders = {
            group: f"{group}-{digest(list(state), *state.values())}"
            for group, state in groups.items()
        }
        content = {group: write_group(held, folders[group], groups[group]) for group in groups}
        write_root(held, MODEL, {"class": name, "groups": content}, version)
        stale = set(filter(MODEL_FOLDER.fullmatch, held.names())) - set(folders.values())
        try:
            remove_from(held, stale, [key for old in stale for key in keys_like(held, old, GROUP)])
        except Denied as error:
            warnings.warn(f"Saved, but the earlier model's files stay. {error}", stacklevel=3)


def load_groups(location: Location) -> tuple[str, dict[str, State]]:
    root = read_root(location, MODEL)
    while True:
        try:
            return _groups_of(location, root)
        except StoreError:
            # A save may have replaced the model while it was being read.
            before, root = root, read_root(location, MODEL)
            if root == before:
                raise


def _groups_of(location: Location, root: Attributes) -> tuple[str, dict[str, State]]:
    with trusting(location, "The model"):
        groups = root["groups"].items()
        return root["class"], {group: read_group(location, found) for group, found in groups}
