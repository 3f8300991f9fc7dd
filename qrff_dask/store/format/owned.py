"""The keys that the formats own. Nothing else in a store's or a model's folder is ever removed."""

import re
from collections.abc import Collection, Iterable

from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import REPLACING, ROOT, attributes_at
from qrff_dask.store.location.base import ACTIVITY, CLAIMS, Location

RECEIPTS = "ledger/receipts"
ARRAY = r"zarr\.json|c(/\d+)*"
GROUP = r"zarr\.json|\w+/(zarr\.json|c(/0)*)"
_STORE = {
    RECEIPTS: r"\w+/\d+\.json",
    "codes": ARRAY,
    "targets": ARRAY,
    "encoder": GROUP,
}
STORE_FOLDERS = tuple(_STORE)
MODEL_FOLDER = re.compile(r"(encoder|fit)-[0-9a-f]{16}")


def keys_like(location: Location, folder: str, pattern: str) -> list[str]:
    """The keys in `folder` whose rest matches `pattern`."""
    owned = re.compile(f"{re.escape(folder)}/({pattern})")
    return [key for key in location.keys(folder) if owned.fullmatch(key)]


def store_keys(location: Location, folders: Iterable[str]) -> list[str]:
    """A store's files in these folders of it."""
    found = location.each(lambda folder: keys_like(location, folder, _STORE[folder]), folders)
    return [key for keys in found for key in keys]


def store_folders(location: Location) -> list[str]:
    """The folders that are the store's. In a store without targets, `targets` is someone else's."""
    try:
        root = attributes_at(location, ROOT) or {}
    except StoreError:
        root = {}
    if REPLACING in root:
        return [folder for folder in _STORE if folder in root[REPLACING]]
    return [folder for folder in _STORE if folder != "targets" or root.get("targets", True)]


def job_keys(location: Location) -> list[str]:
    """What jobs that were killed may have left."""
    return [*keys_like(location, CLAIMS, "[0-9a-f]{32}"), ACTIVITY]


def remove_from(location: Location, folders: Collection[str], keys: Iterable[str]) -> None:
    """Remove these keys, and whatever that leaves empty of the folders that held them."""
    location.remove(*keys)
    for folder in folders:
        location.prune(folder)
