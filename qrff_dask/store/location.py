"""A folder of files, local or behind fsspec, with writes that are atomic and durable."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any, Self

import fsspec
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.errors import InputError, StoreError

PARTIAL = "ledger/partial"
PART_BYTES = 2**21
REPLACEMENT = ".replacement"  # The suffix of a store that is built to overwrite another.
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


def locate(path: Any, storage_options: dict[str, Any] | None = None) -> "Location":
    """Nothing is created or opened yet."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path or a URL, got {type(path).__name__} {path!r:.40}.")
    text = os.fspath(path)
    if fsspec.core.split_protocol(text)[0] in (None, "file", "local"):
        # Absolute, since workers may have another working folder.
        return Local(os.path.realpath(LocalFileSystem._strip_protocol(text)))
    return Location(text.rstrip("/"), dict(storage_options or {}))


@dataclass(frozen=True)
class Location:
    """Keys are paths below `url`. An object store's puts are atomic and durable as they are."""

    url: str
    options: dict[str, Any] = field(default_factory=dict, hash=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"url": self.url, "options": self.options}

    @cached_property
    def _files(self) -> Any:
        try:
            options = self.options | {"use_listings_cache": False}
            return fsspec.core.url_to_fs(self.url, **options)[0]
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot reach {self.url}: {error}. For S3, install the extra qrff_dask[s3]."
            ) from None

    def _path(self, key: str) -> str:
        return f"{self.url}/{key}".rstrip("/")

    @contextmanager
    def _trying(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except (InputError, StoreError):
            raise
        except Exception as error:  # Each object store's client has errors of its own.
            remedy = "Check the path, the permissions and any storage options."
            if verb == "write":
                remedy = "Make room or fix the access, then run the same call again to resume."
            raise StoreError(f"Cannot {verb} {self._path(key)}: {error}. {remedy}") from error

    def sibling(self, suffix: str) -> Self:
        return type(self)(self.url + suffix, self.options)

    def size(self, key: str) -> int | None:
        with self._trying("read", key), suppress(*_ABSENT):
            info = self._files.info(self._path(key))
            return info["size"] if info["type"] == "file" else None
        return None

    def get(self, key: str, last: int | None = None) -> bytes | None:
        """A file's bytes, or only the `last` so many. None if there is no such file."""
        with self._trying("read", key), suppress(*_ABSENT):
            size = self.size(key) if last else None
            start = max(0, size - last) if last and size else None
            return self._files.cat_file(self._path(key), start=start)
        return None

    def read_into(self, requests: Sequence[tuple[str, int, memoryview]]) -> None:
        """Fill each buffer from its (key, offset). What a file lacks is left as it was."""
        paths = [self._path(key) for key, _, _ in requests]
        starts = [offset for _, offset, _ in requests]
        ends = [offset + len(buffer) for _, offset, buffer in requests]
        for (key, _, buffer), data in zip(
            requests, self._files.cat_ranges(paths, starts, ends, on_error="return"), strict=True
        ):
            with self._trying("read", key):
                if isinstance(data, Exception):
                    raise data
            buffer[: len(data)] = data

    def names(self, key: str = "") -> list[str]:
        """What a folder holds. A file holds its own name."""
        with self._trying("list", key), suppress(FileNotFoundError, NotADirectoryError):
            found = self._files.ls(self._path(key), detail=False)
            return sorted(name.rstrip("/").rpartition("/")[2] for name in found)
        return []

    def put(self, key: str, data: Any) -> None:
        self.put_parts(key, [data])

    def put_parts(self, key: str, parts: Iterable[Any]) -> None:
        """Write one file from buffers, which may be computed as they are asked for."""
        with self._trying("write", key):
            self._files.pipe_file(self._path(key), b"".join(parts))

    def remove(self, key: str = "") -> None:
        """Remove a file or a whole folder, if it is there."""
        with self._trying("remove", key), suppress(FileNotFoundError):
            self._files.rm(self._path(key), recursive=True)

    def take_over(self, other: Self) -> None:
        """Replace the files here by a copy of `other`'s. The root's metadata comes last."""
        self.remove("zarr.json")
        for name in set(self.names()) - {"ledger"}:
            self.remove(name)
        self.remove("ledger/receipts")
        with self._trying("write", ""):
            root = other._files._strip_protocol(other.url)
            keys = [path[len(root) + 1 :] for path in self._files.find(other.url)]
            for key in sorted(keys, key=lambda key: key == "zarr.json"):
                self._files.cp_file(other._path(key), self._path(key))


@dataclass(frozen=True)
class Local(Location):
    """A file is written aside, synced and then renamed, so no mark can outlive its data."""

    @cached_property
    def _files(self) -> Any:
        return LocalFileSystem()

    def read_into(self, requests: Sequence[tuple[str, int, memoryview]]) -> None:
        for key, offset, buffer in requests:
            with self._trying("read", key), open(self._path(key), "rb") as file:
                file.seek(offset)
                file.readinto(buffer)

    def put_parts(self, key: str, parts: Iterable[Any]) -> None:
        path, aside = self._path(key), self._path(f"{PARTIAL}/{uuid.uuid4().hex}")
        with self._trying("write", key):
            _make_folder(os.path.dirname(path))
            _make_folder(os.path.dirname(aside))
            try:
                with open(aside, "wb") as file:
                    _write_synced(file, parts)
                os.replace(aside, path)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(aside)
            _sync_folder(os.path.dirname(path))

    def take_over(self, other: Self) -> None:
        retired = f"{other.url}/{PARTIAL}/retired"
        with self._trying("write", ""):
            _make_folder(os.path.dirname(retired))
            # The old store moves inside the new one, whose scratch folder is emptied afterwards.
            shutil.rmtree(retired, ignore_errors=True)
            os.rename(self.url, retired)
            os.rename(other.url, self.url)
            _sync_folder(os.path.dirname(self.url))


def _write_synced(file: IO[bytes], parts: Iterable[Any]) -> None:
    """The disk takes each large part while the next is computed, so little is left at the end."""
    syncs: list[Future] = []
    synced = 0
    with ThreadPoolExecutor(1) as waiter:
        for part in parts:
            file.write(part)
            if file.tell() - synced >= PART_BYTES // 2 and (not syncs or syncs[-1].done()):
                synced = file.tell()
                syncs.append(waiter.submit(os.fsync, file.fileno()))
        file.flush()
        os.fsync(file.fileno())
    for sync in syncs:
        sync.result()  # A failure is reported to only one of the calls.


def _make_folder(path: str) -> None:
    if not os.path.isdir(path):
        _make_folder(os.path.dirname(path))
        with suppress(FileExistsError):
            os.mkdir(path)
        _sync_folder(os.path.dirname(path))


def _sync_folder(path: str) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
