"""Saving and loading fitted objects, atomically and without pickle.

A model is a root document and some groups of arrays. Each group's folder is named by a digest of
its content. A new model can therefore be written beside the old one, which stays whole until the
root points to the new folders.
"""

from typing import Self

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.data.digests import digest
from qrff_dask.errors import StoreError, warn
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap, map_of
from qrff_dask.maps.saving import State
from qrff_dask.store.format.documents import (
    CHECKPOINT,
    MODEL,
    read_group,
    read_root,
    reporting_damage,
    write_group,
    write_root,
)
from qrff_dask.store.format.ownership import MODEL_FOLDER, remove_own
from qrff_dask.store.location import Location, locate
from qrff_dask.store.location.base import AccessDeniedError
from qrff_dask.store.write.lease import write_lease

LEARNING = "learning"  # A checkpoint has this key while its map is still being learned.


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
        """Return the arrays and JSON values that the object needs besides its feature map."""
        raise NotImplementedError

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        """Return the object that has this feature map, and whose `_saved` gave `state`."""
        raise NotImplementedError


def restore_model(cls: type[Saveable], groups: dict[str, State]) -> Saveable:
    """Return the instance of `cls` that was saved as these groups."""
    fitted = FeatureMap.from_state(groups["encoder"])
    return cls._restored(fitted, groups["fit"])


def save_groups(location: Location, name: str, groups: dict[str, State], version: int = 1) -> None:
    """Save the groups of an object whose class is called `name`, in place of any earlier model."""
    with write_lease(location, MODEL) as leased:
        written = {
            group: write_group(leased, f"{group}-{digest(list(state), *state.values())}", state)
            for group, state in groups.items()
        }
        write_root(leased, MODEL, {"class": name, "groups": written}, version)
        current = {description["folder"] for description in written.values()}
        stale = set(filter(MODEL_FOLDER.fullmatch, leased.names())) - current
        try:
            remove_own(leased, stale)
        except AccessDeniedError as error:
            warn(f"Saved, but the earlier model's files stay. {error}")


def save_learning(location: Location, identity: str, state: State) -> None:
    """Save the progress of learning a map as a checkpoint, which needs format 3."""
    save_groups(location, CHECKPOINT, {"fit": {LEARNING: identity} | state}, 3)


def load_groups(location: Location) -> tuple[str, dict[str, State]]:
    """Return the class's name and the groups that `save_groups` saved."""
    root = read_root(location, MODEL)
    while True:
        try:
            with reporting_damage(location, "The model"):
                groups = root["groups"].items()
                return root["class"], {key: read_group(location, group) for key, group in groups}
        except StoreError:
            # A save may have replaced the model while it was being read. If so, read the new one.
            previous, root = root, read_root(location, MODEL)
            if root == previous:
                raise
