"""A folder on a local disk or a network file system.

A file is written in a scratch folder, synced, and then renamed into place, so it is never seen
half written. Each lease has a scratch folder of its own, and every change under the lease, even a
removal, is a rename into or out of it. Removing that folder therefore stops its writer at once,
wherever the writer was paused.
"""

import errno
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import IO, Self

import psutil

from qrff_dask.store.location.base import (
    CLAIMS,
    NO_FILE_ERRORS,
    PARTIAL,
    ByteRange,
    Bytes,
    FileContents,
    Lease,
    Location,
    map_in_threads,
)

_MIN_BACKGROUND_BYTES = 2**18  # A part of a file that is this large is written by another thread.
_SYNC_THREADS = 8  # Syncs that wait together share one commit of the file system's journal.
_MAX_REMOVAL_ATTEMPTS = 5
# Some CIFS, FUSE and virtual-machine mounts cannot sync a folder, and say so with these errors.
_CANNOT_SYNC_FOLDERS = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES}
_NETWORK_FILE_SYSTEM = re.compile(r"nfs|cifs|smb|9p|afs|ceph|gluster|fuse\.")
_ATTRIBUTE_CACHE_OPTION = re.compile(r"\b(?:acregmax|acdirmax|actimeo)=(\d+)")
_NFS_CACHE_SECONDS = 60  # The default of acregmax and acdirmax, which the mount table omits.


class Local(Location):
    """A folder whose `url` is a real, absolute path."""

    is_remote = False
    delete_permission = "the permission to write its folder"

    def can_have_siblings(self) -> bool:
        parent = os.path.dirname(self.url)
        if os.path.ismount(self.url) or find_mount(self.url).mountpoint == self.url:
            return False
        return not os.path.exists(parent) or os.access(parent, os.W_OK)

    def stale_seconds(self) -> float:
        mount = find_mount(self.url)
        if not _NETWORK_FILE_SYSTEM.match(mount.fstype):
            return 0.0
        return max([_NFS_CACHE_SECONDS, *map(int, _ATTRIBUTE_CACHE_OPTION.findall(mount.opts))])

    def size(self, key: str) -> int | None:
        # The file is opened, because NFS answers a plain stat from its cache.
        with self.reading(key), open(self.address(key), "rb") as file:
            return os.fstat(file.fileno()).st_size
        return None

    def get(self, key: str, max_bytes: int | None = None, offset: int = 0) -> bytes | None:
        def read() -> bytes:
            with open(self.address(key), "rb") as file:
                file.seek(offset)
                return file.read(max_bytes and min(max_bytes, os.fstat(file.fileno()).st_size))

        with self.reading(key):
            try:
                return read()
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
                return read()  # Another machine has just replaced the file.
        return None

    def read_into(
        self, ranges: Sequence[ByteRange], buffers: Sequence[memoryview]
    ) -> list[int | None]:
        counts: list[int | None] = [None] * len(ranges)
        for key, indices in itertools.groupby(range(len(ranges)), lambda i: ranges[i].key):
            with self.reading(key), open(self.address(key), "rb") as file:
                for i in indices:
                    file.seek(ranges[i].offset)
                    counts[i] = file.readinto(buffers[i])
        return counts

    def names(self, key: str = "") -> list[str]:
        path = self.address(key)
        with self.reading(key, "list"):
            return [os.path.basename(path)] if os.path.isfile(path) else sorted(os.listdir(path))
        return []

    def keys(self, folder: str) -> list[str]:
        if os.path.isfile(self.address(folder)):
            return [folder]
        with self.translating_errors("list", folder):
            return [
                f"{parent}/{name}"[len(self.url) + 1 :].replace(os.sep, "/")
                for parent, _, names in os.walk(self.address(folder), onerror=_raise_unless_missing)
                for name in names
            ]

    def put_files(self, files: FileContents) -> None:
        temporary = {key: self._new_scratch_path() for key in files}
        with self._changing("write", next(iter(files))):
            if not self.lease:  # A lease's scratch folder must never come back once it is gone.
                _sync_folders(_make_folder(self._scratch))
            try:
                _write_and_sync({temporary[key]: parts for key, parts in files.items()})
                _rename_and_sync((temporary[key], self.address(key)) for key in files)
            except BaseException:
                for path in temporary.values():
                    with suppress(OSError):
                        os.unlink(path)
                raise

    def open_for_writing(self) -> IO[bytes]:
        with self.translating_errors("write", ""):
            _sync_folders(_make_folder(os.path.dirname(self.url)))
            return open(self.url, "wb")

    def take_files(self, source: Self, keys: Collection[str]) -> None:
        paths: Iterable[str] = map(source.address, keys)
        if self.lease:
            paths = map(self._copy_to_scratch, paths)
        with self._changing("write", ""):
            _rename_and_sync(zip(paths, map(self.address, keys), strict=True))

    def _copy_to_scratch(self, path: str) -> str:
        copy = self._new_scratch_path()
        try:
            os.link(path, copy)
        except OSError:  # This file system has no hard links.
            shutil.copyfile(path, copy)
            with open(copy, "rb+") as file:
                os.fsync(file.fileno())
        return copy

    def remove(self, *keys: str) -> None:
        for key in keys:
            path = self.address(key)
            with self._changing("remove", key):
                if self.lease and os.path.isfile(path):
                    moved = self._new_scratch_path()
                    os.rename(path, moved)
                    path = moved
                with suppress(FileNotFoundError, NotADirectoryError):
                    os.unlink(path)

    def prune(self, *folders: str) -> None:
        for folder in folders:
            for path, _, names in os.walk(self.address(folder), topdown=False):
                if not names:
                    with suppress(OSError):
                        os.rmdir(path)

    def grant(self, lease: Lease, claim: bytes) -> None:
        with self.translating_errors("write", PARTIAL):
            _sync_folders(_make_folder(self.address(PARTIAL)))
            os.mkdir(self.address(f"{PARTIAL}/{lease.name}"))
        replace(self, lease=lease).put(lease.key, claim)

    def revoke(self, lease: Lease) -> bool:
        self._remove_scratch(lease.name)
        self.remove(lease.key)
        return True

    def check_lease(self) -> None:
        super().check_lease()
        if self.lease and not os.path.isdir(self._scratch):
            raise self.lease.lost_error()

    def remove_orphans(self) -> None:
        for name in set(self.names(PARTIAL)) - set(self.names(CLAIMS)):
            self._remove_scratch(name)

    def _remove_scratch(self, name: str) -> None:
        """Remove a lease's scratch folder, or a file that was being written without a lease."""
        path = self.address(f"{PARTIAL}/{name}")
        with self.translating_errors("remove", f"{PARTIAL}/{name}"), suppress(FileNotFoundError):
            for _ in range(_MAX_REMOVAL_ATTEMPTS):  # The folder's writer may still be adding files.
                shutil.rmtree(path, ignore_errors=True)
                if not os.path.isdir(path):
                    return os.unlink(path)
            shutil.rmtree(path)

    @property
    def _scratch(self) -> str:
        if self.lease:
            return self.lease.home.address(f"{PARTIAL}/{self.lease.name}")
        return self.address(PARTIAL)

    def _new_scratch_path(self) -> str:
        return f"{self._scratch}/{uuid.uuid4().hex}"

    @contextmanager
    def _changing(self, verb: str, key: str) -> Iterator[None]:
        """Translate the errors of a change. A scratch file only vanishes when its lease ends."""
        with self.translating_errors(verb, key):
            try:
                yield
            except OSError as error:
                vanished = error.errno in (errno.ENOENT, errno.ESTALE)
                paths = (error.filename or self._scratch, error.filename2)
                if self.lease and vanished and any(str(p).startswith(self._scratch) for p in paths):
                    raise self.lease.lost_error() from None
                raise


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, NO_FILE_ERRORS):
        raise error


def _write_and_sync(files: FileContents) -> None:
    """Write new files, given by their paths, and sync them.

    Each large part goes to the disk in the background while the next one is computed, which leaves
    little for the final sync to wait for.
    """
    writes: list[Future[None]] = []
    syncs: list[Future[None]] = []

    def write(file: IO[bytes], part: Bytes) -> None:
        file.write(part)
        if len(part) >= _MIN_BACKGROUND_BYTES and (not syncs or syncs[-1].done()):
            syncs.append(sync_thread.submit(os.fsync, file.fileno()))

    with ExitStack() as stack:
        opened = {path: stack.enter_context(open(path, "wb")) for path in files}
        with ThreadPoolExecutor(1) as sync_thread:
            with ThreadPoolExecutor(1) as write_thread:
                for path, parts in files.items():
                    for part in parts:
                        # Once one part is in the background, all later ones must queue behind it.
                        if writes or len(part) >= _MIN_BACKGROUND_BYTES:
                            writes.append(write_thread.submit(write, opened[path], part))
                        else:
                            write(opened[path], part)
            map_in_threads(_sync_file, opened.values(), _SYNC_THREADS)
        for call in (*writes, *syncs):
            call.result()  # The system reports a failed write to only one of the file's syncs.


def _sync_file(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _rename_and_sync(renames: Iterable[tuple[str, str]]) -> None:
    """Rename files, into folders that are made as needed, and then sync the changed folders."""
    changed: set[str] = set()
    for source, target in renames:
        folder = os.path.dirname(target)
        changed |= _make_folder(folder) | {folder}
        os.replace(source, target)
    _sync_folders(changed)


def _make_folder(path: str) -> set[str]:
    """Make a folder and its parents. Return the folders that gained an entry and need a sync."""
    if os.path.isdir(path):
        return set()
    changed = _make_folder(os.path.dirname(path))
    with suppress(FileExistsError):
        os.mkdir(path)
    return changed | {os.path.dirname(path)}


def _sync_folders(paths: Iterable[str]) -> None:
    def sync(path: str) -> None:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in _CANNOT_SYNC_FOLDERS:
                raise

    map_in_threads(sync, paths, _SYNC_THREADS)


def find_mount(path: str) -> SimpleNamespace:
    """Return the mount that holds a real, absolute path. Unlike `os.path`, it knows bind mounts."""
    found = SimpleNamespace(mountpoint="", fstype="", opts="")
    for entry in psutil.disk_partitions(all=True):
        holds_path = os.path.join(path, "").startswith(os.path.join(entry.mountpoint, ""))
        if holds_path and len(entry.mountpoint) >= len(found.mountpoint):
            found = entry
    return found
