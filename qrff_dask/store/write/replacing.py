"""Replacing one store by another, and removing one, so that a kill leaves nothing misread."""

import json
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import (
    CODES,
    MARK,
    REPLACING,
    ROOT,
    attributes_at,
    is_vacant,
    kind_at,
    mark_as_ours,
)
from qrff_dask.store.format.manifest import Mismatch
from qrff_dask.store.format.owned import (
    RECEIPTS,
    STORE_FOLDERS,
    job_keys,
    remove_from,
    store_folders,
    store_keys,
)
from qrff_dask.store.location import REPLACEMENT
from qrff_dask.store.location.base import PARTIAL, Denied, Location, Result

_INSIDE = "ledger/replacement"


def stagings(location: Location) -> list[Location]:
    """Where a store's replacement may be built: beside it, or else inside its ledger."""
    inside, beside = location.below(_INSIDE), location.sibling(REPLACEMENT)
    with suppress(StoreError):  # Then what lies beside it is closed to us.
        free = location.has_siblings() and (kind_at(beside) == CODES or is_vacant(beside))
        if free and not kind_at(inside):
            return [beside, inside]
    return [inside]


def replace_store(
    held: Location, write: Callable[[Location], Result], with_targets: bool
) -> Result:
    """Have `write` build a store elsewhere, and then give `held` that store's files."""
    old_folders = store_folders(held)
    if with_targets and "targets" not in old_folders and store_keys(held, ["targets"]):
        raise StoreError(
            f"{held.address('targets')} is an array that is no part of the store, so it is left "
            "alone. Move it away, or choose another path."
        )
    _require_removal(held)
    staging, result = _built(held, write)
    new_folders = store_folders(staging)
    exchange(
        held,
        staging,
        kind=CODES,
        folders={*old_folders, *new_folders},
        old=store_keys(held, old_folders),
        new=store_keys(staging, new_folders),
    )
    discard(staging)
    return result


def _require_removal(held: Location) -> None:
    """Found out now, and not when the old store is half gone."""
    held.put(probe := f"{PARTIAL}/probe", b"")
    held.remove(probe)


def _built(held: Location, write: Callable[[Location], Result]) -> tuple[Location, Result]:
    *preferred, last = stagings(held)
    for staging in preferred:
        try:
            mark_as_ours(staging, CODES, replacement=True)
        except Denied:
            continue
        if (attributes_at(staging, MARK) or {}).get("replacement"):
            return staging, _afresh_if_needed(staging, write)
        # Release 1 did not mark its replacements. With other rows, this may be anyone's store.
        with suppress(Mismatch):
            return staging, write(staging)
    mark_as_ours(last, CODES, replacement=True)
    return last, _afresh_if_needed(last, write)


def _afresh_if_needed(staging: Location, write: Callable[[Location], Result]) -> Result:
    try:
        return write(staging)
    except Mismatch:  # Left by an earlier attempt to replace the store with something else.
        _empty(staging, STORE_FOLDERS)
        return write(staging)


def exchange(
    target: Location,
    source: Location,
    *,
    kind: str,
    folders: Collection[str],
    old: Collection[str],
    new: Collection[str],
) -> None:
    """Replace the keys `old` by the keys `new` of `source`, all in `folders`, and then the root.

    Meanwhile the root is a note that no Zarr reader opens, and that tells a rerun what is ours.
    """
    root = source.get(ROOT)
    if root is None:
        raise StoreError(f"{source.url} was removed while it was being written. Run this again.")
    note = {"attributes": {"format": kind, REPLACING: sorted(folders)}}
    target.put(ROOT, json.dumps(note).encode())
    remove_from(target, folders, sorted(set(old) - set(new)))
    target.adopt(source, new)
    target.put(ROOT, root)


def _empty(location: Location, folders: Collection[str]) -> None:
    """In this order, what is left at any moment is a store that a rerun can finish or empty."""
    remove_from(location, [RECEIPTS], store_keys(location, [RECEIPTS]))
    location.remove(ROOT)
    remove_from(location, folders, store_keys(location, folders))


def discard(location: Location) -> None:
    """Remove a store's own files, and its folder if that leaves it empty."""
    _empty(location, store_folders(location))
    location.remove(*job_keys(location))
    replace(location, lease=None).sweep()
    location.remove(MARK)
    location.prune("ledger")
    if not location.names():
        location.prune("")
