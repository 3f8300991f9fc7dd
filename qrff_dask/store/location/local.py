"""A folder on a local disk or a network file system.

A lease owns a scratch folder, and every change under it is a rename into or out of that folder.
Removing the folder therefore stops its writer at once, wherever that was paused.
"""

import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import IO, ClassVar, Self

from qrff_dask.store.location.base import ABSENT, CLAIMS, PARTIAL, Files, Lease, Location, Span
from qrff_dask.store.location.durable import make_folder, rename_files, write_files
from qrff_dask.store.location.mounts import mount_of

_TRIES = 5


@dataclass(frozen=True)
class Local(Location):
    is_far: ClassVar[bool] = False
    removal_needs: ClassVar[str] = "the permission to write its folder"

    def has_siblings(self) -> bool:
        parent = os.path.dirname(self.url)
        if os.path.ismount(self.url) or mount_of(self.url).folder == self.url:
            return False
        return not os.path.exists(parent) or os.access(parent, os.W_OK)

    def stale_seconds(self) -> float:
        return mount_of(self.url).stale_seconds

    def size(self, key: str) -> int | None:
        # Opened, because NFS answers a plain stat from its cache.
        with self.trying("read", key), suppress(*ABSENT), open(self.address(key), "rb") as file:
            return os.fstat(file.fileno()).st_size
        return None

    def get(self, key: str, most: int | None = None, offset: int = 0) -> bytes | None:
        with self.trying("read", key), suppress(*ABSENT):
            try:
                return self._read(key, most, offset)
            except OSError as error:
                if error.errno != errno.ESTALE:  # Another machine has just replaced the file.
                    raise
                return self._read(key, most, offset)
        return None

    def _read(self, key: str, most: int | None, offset: int) -> bytes:
        with open(self.address(key), "rb") as file:
            file.seek(offset)
            return file.read(most and min(most, os.fstat(file.fileno()).st_size))

    def read_into(self, spans: Sequence[Span], buffers: Sequence[memoryview]) -> list[int | None]:
        counts: list[int | None] = [None] * len(spans)
        for key, places in itertools.groupby(range(len(spans)), lambda place: spans[place].key):
            with self.trying("read", key), suppress(*ABSENT), open(self.address(key), "rb") as file:
                for place in places:
                    file.seek(spans[place].offset)
                    counts[place] = file.readinto(buffers[place])
        return counts

    def names(self, key: str = "") -> list[str]:
        path = self.address(key)
        with self.trying("list", key), suppress(FileNotFoundError, NotADirectoryError):
            return [os.path.basename(path)] if os.path.isfile(path) else sorted(os.listdir(path))
        return []

    def keys(self, folder: str) -> list[str]:
        if os.path.isfile(self.address(folder)):
            return [folder]
        with self.trying("list", folder):
            return [
                f"{parent}/{name}"[len(self.url) + 1 :].replace(os.sep, "/")
                for parent, _, names in os.walk(self.address(folder), onerror=_unless_absent)
                for name in names
            ]

    def put_files(self, files: Files) -> None:
        with self._changing("write", next(iter(files))):
            if not self.lease:
                make_folder(self._scratch)
            write_files({self.address(key): parts for key, parts in files.items()}, self._scratch)

    def create(self) -> IO[bytes]:
        with self.trying("write", ""):
            make_folder(os.path.dirname(self.url))
            return open(self.url, "wb")

    def adopt(self, source: Self, keys: Collection[str]) -> None:
        def moves() -> Iterator[tuple[str, str]]:
            for key in keys:
                path = source.address(key)
                yield self._twin(path) if self.lease else path, self.address(key)

        with self._changing("write", ""):
            rename_files(moves())

    def _twin(self, path: str) -> str:
        twin = f"{self._scratch}/{uuid.uuid4().hex}"
        try:
            os.link(path, twin)
        except OSError:  # A file system without hard links.
            shutil.copyfile(path, twin)
            with open(twin, "rb+") as file:
                os.fsync(file.fileno())
        return twin

    def remove(self, *keys: str) -> None:
        for key in keys:
            path = self.address(key)
            with self._changing("remove", key):
                if self.lease and os.path.isfile(path):
                    os.rename(path, path := f"{self._scratch}/{uuid.uuid4().hex}")
                with suppress(FileNotFoundError, NotADirectoryError):
                    os.unlink(path)

    def prune(self, folder: str) -> None:
        for path, _, names in os.walk(self.address(folder), topdown=False):
            if not names:
                with suppress(OSError):
                    os.rmdir(path)

    def check(self) -> None:
        super().check()
        if self.lease and not os.path.isdir(self._scratch):
            raise self.lease.lost()

    def grant(self, lease: Lease, claim: bytes) -> None:
        with self.trying("write", PARTIAL):
            make_folder(self.address(PARTIAL))
            os.mkdir(self.address(f"{PARTIAL}/{lease.name}"))
        replace(self, lease=lease).put(lease.key, claim)

    def revoke(self, lease: Lease) -> bool:
        self._remove_scratch(lease.name)
        self.remove(lease.key)
        return True

    def sweep(self) -> None:
        for name in set(self.names(PARTIAL)) - set(self.names(CLAIMS)):
            self._remove_scratch(name)

    def _remove_scratch(self, name: str) -> None:
        path = self.address(f"{PARTIAL}/{name}")
        with self.trying("remove", f"{PARTIAL}/{name}"), suppress(FileNotFoundError):
            for _ in range(_TRIES):  # Its writer may still be adding files.
                shutil.rmtree(path, ignore_errors=True)
                if not os.path.isdir(path):
                    return os.unlink(path)
            shutil.rmtree(path)

    @property
    def _scratch(self) -> str:
        if self.lease:
            return self.lease.home.address(f"{PARTIAL}/{self.lease.name}")
        return self.address(PARTIAL)

    @contextmanager
    def _changing(self, verb: str, key: str) -> Iterator[None]:
        with self.trying(verb, key):
            try:
                yield
            except OSError as error:
                # Nothing but the end of its lease takes a writer's scratch files away.
                gone = error.errno in (errno.ENOENT, errno.ESTALE)
                named = (error.filename or self._scratch, error.filename2)
                if self.lease and gone and any(str(n).startswith(self._scratch) for n in named):
                    raise self.lease.lost() from None
                raise


def _unless_absent(error: OSError) -> None:
    if not isinstance(error, ABSENT):
        raise error
