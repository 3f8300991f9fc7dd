"""Local files that are written aside, synced and then renamed, so that none is ever seen torn."""

import errno
import os
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import IO

from qrff_dask.store.location.base import Bytes, Item

PART_BYTES = 2**21  # A good size for the parts of a large file.
_LARGE_BYTES = 2**18
_SYNCS_AT_ONCE = 8
# Some CIFS, FUSE and virtual-machine mounts cannot sync a folder, and say so in these ways.
_CANNOT_SYNC = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES}


def write_files(files: Mapping[str, Iterable[Bytes]], scratch: str) -> None:
    """Write files by path, through the folder `scratch`. If that goes, none of them appears."""
    asides = {path: f"{scratch}/{uuid.uuid4().hex}" for path in files}
    try:
        with ExitStack() as stack:
            opened = [stack.enter_context(open(aside, "wb")) for aside in asides.values()]
            _write_synced(dict(zip(opened, files.values(), strict=True)))
        rename_files((aside, path) for path, aside in asides.items())
    except BaseException:
        for aside in asides.values():
            with suppress(OSError):
                os.unlink(aside)
        raise


def rename_files(moves: Iterable[tuple[str, str]]) -> None:
    """Rename each file to its path, in folders that are made as needed, and sync those."""
    changed: set[str] = set()
    for aside, path in moves:
        changed |= _made(os.path.dirname(path)) | {os.path.dirname(path)}
        os.replace(aside, path)
    _together(sync_folder, changed)


def make_folder(path: str) -> None:
    _together(sync_folder, _made(path))


def _made(path: str) -> set[str]:
    """Make a folder. Returns those that gained an entry by it."""
    if os.path.isdir(path):
        return set()
    changed = _made(os.path.dirname(path))
    with suppress(FileExistsError):
        os.mkdir(path)
    return changed | {os.path.dirname(path)}


def sync_folder(path: str) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def _sync_file(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _together(sync: Callable[[Item], None], items: Collection[Item]) -> None:
    """Syncs that wait together share one commit of the file system's journal."""
    if len(items) < 2:
        for item in items:
            sync(item)
    else:
        with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
            list(threads.map(sync, items))


def _write_synced(files: dict[IO[bytes], Iterable[Bytes]]) -> None:
    """The disk takes each large part while the next is computed, so little is left at the end."""
    writes: list[Future[None]] = []
    syncs: list[Future[None]] = []

    def write(file: IO[bytes], part: Bytes) -> None:
        file.write(part)
        if len(part) >= _LARGE_BYTES and (not syncs or syncs[-1].done()):
            syncs.append(syncer.submit(os.fsync, file.fileno()))

    with ThreadPoolExecutor(1) as syncer:
        with ThreadPoolExecutor(1) as writer:
            for file, part in ((file, part) for file, parts in files.items() for part in parts):
                if writes or len(part) >= _LARGE_BYTES:
                    writes.append(writer.submit(write, file, part))
                else:
                    write(file, part)
        _together(_sync_file, files)
    for call in (*writes, *syncs):
        call.result()  # A failed write is reported to only one of a file's syncs.
