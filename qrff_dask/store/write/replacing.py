"""Replacing a store by another, and removing one, so that a kill leaves nothing to be misread.

An object store cannot rename a folder, and a store's folder may also hold a user's files. So an
overwrite goes file by file, in four steps:

1. The new store is written in a staging folder, while the old one stays readable.
2. The old root becomes a note that says "replacing", which every reader refuses.
3. The old files are removed, and the new ones copied or linked in.
4. The new root is written, and the staging folder is removed.

The staged store stays whole until its root is in place, so a rerun can always finish the job.
"""

import json
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from qrff_dask.compat.stores import resume_unmarked_replacement
from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import (
    CODES,
    MARKER,
    REPLACING,
    ROOT,
    read_attributes,
    read_kind,
)
from qrff_dask.store.format.manifest import StoreMismatchError
from qrff_dask.store.format.ownership import (
    OWN_KEYS,
    RECEIPTS,
    STORE_FOLDERS,
    is_vacant,
    mark_as_ours,
    own_keys,
    remove_own,
    store_folders,
)
from qrff_dask.store.location.base import CLAIMS, PARTIAL, AccessDeniedError, Location, Result
from qrff_dask.store.write.activity import ACTIVITY


def staging_locations(location: Location) -> list[Location]:
    """Return where a store's replacement may be built: beside it if possible, and inside it."""
    inside, beside = location.below("ledger/replacement"), location.sibling(".replacement")
    with suppress(StoreError):  # We may have no access to what lies beside the store.
        usable = location.can_have_siblings() and (read_kind(beside) == CODES or is_vacant(beside))
        if usable and not read_kind(inside):
            return [beside, inside]
    return [inside]


def replace_store(
    leased: Location, write: Callable[[Location], Result], with_targets: bool
) -> Result:
    """Replace a store by the one that `write` builds at a given location, and return its result."""
    old_folders = store_folders(leased)
    if with_targets and "targets" not in old_folders and own_keys(leased, ["targets"]):
        raise StoreError(
            f"{leased.address('targets')} is an array that is no part of the store, so it is left "
            "alone. Move it away, or choose another path."
        )
    # Find out whether we may delete now, and not when the old store is half gone.
    probe = f"{PARTIAL}/probe"
    leased.put(probe, b"")
    leased.remove(probe)

    staging, result = _stage(leased, write)
    swap_files(leased, staging, CODES, old_folders, store_folders(staging))
    remove_store(staging)
    return result


def _stage(leased: Location, write: Callable[[Location], Result]) -> tuple[Location, Result]:
    """Call `write` on the first staging location that can be used, and return both."""
    *preferred, inside = staging_locations(leased)
    for beside in preferred:
        try:
            mark_as_ours(beside, CODES, replacement=True)
        except AccessDeniedError:
            continue
        if read_attributes(beside, MARKER).get("replacement"):
            return beside, _resume_or_restart(beside, write)
        if staged := resume_unmarked_replacement(beside, write):
            return staged
    mark_as_ours(inside, CODES, replacement=True)
    return inside, _resume_or_restart(inside, write)


def _resume_or_restart(staging: Location, write: Callable[[Location], Result]) -> Result:
    try:
        return write(staging)
    except StoreMismatchError:  # An earlier attempt was replacing the store by something else.
        _remove_data(staging, STORE_FOLDERS)
        return write(staging)


def swap_files(
    target: Location,
    source: Location,
    kind: str,
    old_folders: Collection[str],
    new_folders: Collection[str],
    pattern: str = OWN_KEYS,
) -> None:
    """Replace our own files in `target` by those in `source`, and then the root.

    The note in the root lists the folders of both, to tell a rerun what is ours.
    """
    folders = sorted({*old_folders, *new_folders})
    old_keys = own_keys(target, old_folders, pattern)
    new_keys = own_keys(source, new_folders, pattern)
    root = source.get(ROOT)
    if root is None:
        raise StoreError(f"{source.url} was removed while it was being written. Run this again.")
    note = {"attributes": {"format": kind, REPLACING: folders}}
    target.put(ROOT, json.dumps(note).encode())
    target.remove(*sorted(set(old_keys) - set(new_keys)))
    target.prune(*folders)
    target.take_files(source, new_keys)
    target.put(ROOT, root)


def remove_store(location: Location) -> None:
    """Remove a store's own files, and its folder if that leaves it empty."""
    _remove_data(location, store_folders(location))
    # Jobs that were killed may have left claims, their progress and scratch files.
    location.remove(*own_keys(location, [CLAIMS]), ACTIVITY)
    replace(location, lease=None).remove_orphans()
    location.remove(MARKER)
    location.prune("ledger")
    if not location.names():
        location.prune("")


def _remove_data(location: Location, folders: Collection[str]) -> None:
    """Empty a store, in an order that always leaves one that a rerun can finish or empty."""
    remove_own(location, [RECEIPTS])
    location.remove(ROOT)
    remove_own(location, folders)
