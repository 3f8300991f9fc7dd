"""Which folders and files are this package's own. Nothing else is ever changed or removed.

A folder may be written only if it is vacant or has our marker. Inside it, only keys that match the
format's patterns are removed, so files that a user keeps beside a store or a model are safe.
"""

import re
from collections.abc import Collection

from qrff_dask.aliases import Json
from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import (
    KIND_NAMES,
    MARKER,
    REPLACING,
    ROOT,
    group_document,
    read_attributes,
    read_kind,
)
from qrff_dask.store.location.base import CLAIMS, PARTIAL, Location

RECEIPTS = "ledger/receipts"
STORE_FOLDERS = (RECEIPTS, "codes", "targets", "encoder")
MODEL_FOLDER = re.compile(r"(encoder|fit)-[0-9a-f]{16}")
OWN_KEYS = (  # These are receipts, claims, sharded arrays, and groups of small arrays.
    rf"{RECEIPTS}/\w+/\d+\.json"
    rf"|{CLAIMS}/[0-9a-f]{{32}}"
    r"|(codes|targets)/(zarr\.json|c(/\d+)*)"
    rf"|(encoder|{MODEL_FOLDER.pattern})/(zarr\.json|\w+/(zarr\.json|c(/0)*))"
)
_SYSTEM_FOLDERS = {"lost+found", ".snapshot", ".zfs"}  # Even an empty mount point may hold these.


def is_vacant(location: Location) -> bool:
    """Return whether a folder is empty, apart from a marker whose writing was cut short."""
    names = set(location.names()) - _SYSTEM_FOLDERS
    if names != {"ledger"} or not set(location.names("ledger")) <= {"partial", "writers"}:
        return not names
    only_scratch_files = all(key.startswith(f"{PARTIAL}/") for key in location.keys("ledger"))
    return only_scratch_files and location.size("") is None  # The path itself may be a file.


def require_ours(location: Location, kind: str) -> bool:
    """Refuse a folder that is neither vacant nor ours. Return whether it has our marker."""
    if read_kind(location) == kind:
        return True
    if is_vacant(location):
        return False
    if read_kind(location) == kind:  # Another writer has just begun.
        return True
    raise StoreError(
        f"{location.url} exists and is not a {KIND_NAMES[kind]} of qrff_dask, so it is left alone. "
        "Choose another path, or remove it yourself."
    )


def mark_as_ours(location: Location, kind: str, **attributes: Json) -> None:
    """Write the marker into a vacant folder. A folder that has one keeps it."""
    if not require_ours(location, kind):
        try:
            location.put(MARKER, group_document({"format": kind, **attributes}))
        except StoreError:
            # A faster writer may have marked the folder, and removed our scratch file as an orphan.
            if read_kind(location) != kind:
                raise


def store_folders(location: Location) -> list[str]:
    """Return the folders that this store owns. Without targets, it does not own `targets`."""
    try:
        root = read_attributes(location, ROOT)
    except StoreError:
        root = {}
    if REPLACING in root:
        return [folder for folder in STORE_FOLDERS if folder in root[REPLACING]]
    return [folder for folder in STORE_FOLDERS if folder != "targets" or root.get("targets", True)]


def own_keys(location: Location, folders: Collection[str], pattern: str = OWN_KEYS) -> list[str]:
    """Return the keys of our own files in some folders."""
    listings = location.map_requests(location.keys, folders)
    return [key for keys in listings for key in keys if re.fullmatch(pattern, key)]


def remove_own(location: Location, folders: Collection[str]) -> None:
    """Remove our own files from some folders, and then the folders that this leaves empty."""
    location.remove(*own_keys(location, folders))
    location.prune(*folders)
