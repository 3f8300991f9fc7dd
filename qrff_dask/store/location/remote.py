"""Folders behind fsspec, such as on S3 or HTTP, where a put is atomic and durable by itself.

fsspec's `rm`, `cp`, `mv`, `cat` and `glob` expand `*`, `?` and `[]`, so none of them is used.
"""

import errno
import math
import os
import re
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import IO, TYPE_CHECKING, Self

from qrff_dask.aliases import StorageOptions
from qrff_dask.errors import InputError, StoreError
from qrff_dask.store.location.base import (
    AccessDeniedError,
    ByteRange,
    Bytes,
    FileContents,
    Item,
    Location,
    Result,
    coalesce,
    map_in_threads,
)

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_MAX_CONCURRENT_REQUESTS = 32
_CHANGES_PER_LEASE_CHECK = 8 * _MAX_CONCURRENT_REQUESTS
# fsspec's cache layers are dropped from URLs, because they would keep serving an old root or claim.
# Training has a cache of its own.
CACHE_LAYERS = re.compile(r"^((simplecache|filecache|blockcache|cached)(://)?::)+")
# fsspec takes every "::" to chain two URLs, so one that is part of a name is hidden from it.
_CHAINED_URL = re.compile(r"^\w+::|::(\w+://|/)")
_HIDDEN_COLONS = "-qrff-colons-"
_MAX_PUT_ATTEMPTS = 6
_S3FS_CHUNK_BYTES = 2**31  # s3fs cuts a put of twice this into parts, which take no condition.
_UNSUPPORTED_CODES = {"NotImplemented", "NotSupported", "UnsupportedHeader", "UnsupportedOperation"}
# With these protocols a copy has ended when `cp_file` returns. Others cannot copy at all or, like
# Azure's, only start a copy, which removing the source would break off.
_COPYING_PROTOCOLS = {"s3", "s3a", "gs", "gcs"}
_MAX_RELAYED_FILES = 4  # A file that is copied through this process is held in memory whole.

_urls_that_ignore_ranges: set[str] = set()


class Remote(Location):
    """A folder on any file system of fsspec. Under a lease, changes check the claim first."""

    is_remote = True

    def __getstate__(self) -> dict[str, object]:
        """Leave the connections out of a pickle."""
        return {"url": self.url, "options": self.options, "lease": self.lease}

    def _client_options(self, protocol: str) -> StorageOptions:
        options = dict(self.options)
        if CACHE_LAYERS.match(self.url):  # A chained URL has its options by protocol.
            options = options.get(protocol, options)
        return options | {"use_listings_cache": False}

    def connect(self) -> tuple["AbstractFileSystem", str]:
        """Return the file system and this folder's path in it. A forked child connects anew."""
        connections = vars(self).setdefault("connections", {})
        if os.getpid() not in connections:
            import fsspec  # It is slow to import, and a local store does not need it.

            url = CACHE_LAYERS.sub("", self.url)
            protocol, _, rest = url.partition("://")
            if not _CHAINED_URL.search(url):
                host, slash, path = rest.partition("/")
                url = f"{protocol}://{host}{slash}{path.replace('::', _HIDDEN_COLONS)}"
            options = self._client_options(protocol)
            try:
                fs, root = fsspec.core.url_to_fs(url, **options)
            except (ImportError, ValueError) as error:
                raise InputError(
                    f"Cannot reach {self.url}: {error}. For S3, install the extra qrff_dask[s3]."
                ) from None
            connections[os.getpid()] = fs, root.replace(_HIDDEN_COLONS, "::")
        return connections[os.getpid()]

    @property
    def fs(self) -> "AbstractFileSystem":
        return self.connect()[0]

    def fs_path(self, key: str) -> str:
        """Return the path by which `fs` knows a key."""
        return "/".join(filter(None, [self.connect()[1].rstrip("/"), key]))

    def can_have_siblings(self) -> bool:
        return "/" in self.url.partition("://")[2].strip("/")

    def map_requests(
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        if not self.fs.async_impl:  # Other clients may not be safe to share between threads.
            return super().map_requests(function, items)
        return map_in_threads(function, items, _MAX_CONCURRENT_REQUESTS)

    def size(self, key: str) -> int | None:
        with self.reading(key):
            info = self.fs.info(self.fs_path(key))
            return info["size"] if info["type"] == "file" else None
        return None

    def get(self, key: str, max_bytes: int | None = None, offset: int = 0) -> bytes | None:
        end = None if max_bytes is None else offset + max_bytes
        with self.reading(key):
            try:
                # A start is given even if it is 0, or s3fs would first ask for the file's size.
                return self.fs.cat_file(self.fs_path(key), start=offset, end=end)
            except Exception as error:
                if not _may_be_past_the_end(error) or (self.size(key) or 0) > offset:
                    raise
                return b""
        return None

    def read_into(
        self, ranges: Sequence[ByteRange], buffers: Sequence[memoryview]
    ) -> list[int | None]:
        counts: dict[ByteRange, int] = {}
        buffer_of = dict(zip(ranges, buffers, strict=True))

        def read(group: tuple[ByteRange, list[ByteRange]]) -> None:
            merged, members = group
            data = self.get(merged.key, merged.size, merged.offset)
            if data is not None:
                for member in members:
                    part = memoryview(data)[member.offset - merged.offset :][: member.size]
                    buffer_of[member][: len(part)] = part
                    counts[member] = len(part)

        # A server that sends the whole file anyway is asked only once for all the ranges in it.
        max_gap = math.inf if self.url in _urls_that_ignore_ranges else 0
        self.map_requests(read, coalesce(ranges, math.inf, max_gap))
        return [counts.get(byte_range) for byte_range in ranges]

    def names(self, key: str = "") -> list[str]:
        with self.reading(key, "list"):
            folder = self.fs_path(key)
            # A web console marks the folder itself with an empty object whose key ends in a slash.
            paths = set(self.fs.ls(folder, detail=False)) - {f"{folder}/"}
            return sorted({path.rstrip("/").rpartition("/")[2] for path in paths})
        return []

    def keys(self, folder: str) -> list[str]:
        with self.reading(folder, "list"):
            root, paths = self.fs_path(""), self.fs.find(self.fs_path(folder))
            return [path[len(root) :].lstrip("/") for path in paths if not path.endswith("/")]
        return []

    def put_files(self, files: FileContents) -> None:
        contents = {key: b"".join(parts) for key, parts in files.items()}
        self._change_each(lambda key: self._upload(key, contents[key]), contents)

    def _upload(self, key: str, data: bytes) -> None:
        with self.translating_errors("write", key):
            self.fs.pipe_file(self.fs_path(key), data)

    def open_for_writing(self) -> IO[bytes]:
        with self.translating_errors("write", ""):
            return self.fs.open(self.fs_path(""), "wb")

    def take_files(self, source: Self, keys: Collection[str]) -> None:
        relays = threading.Semaphore(_MAX_RELAYED_FILES)

        def copy(key: str) -> None:
            with self.translating_errors("write", key):
                if self._copy_on_server(source.fs_path(key), self.fs_path(key)):
                    return
                with relays:
                    self._upload(key, self.fs.cat_file(source.fs_path(key)))

        self._change_each(copy, keys)

    def _copy_on_server(self, source_path: str, path: str) -> bool:
        """Have the server copy a file, and return whether it could."""
        if self.url.partition("://")[0] not in _COPYING_PROTOCOLS:
            return False
        try:
            self.fs.cp_file(source_path, path)
        except (NotImplementedError, OSError) as error:
            if _is_unsupported(error):
                return False
            raise
        return True

    def remove(self, *keys: str) -> None:
        # Each key gets its own request, because one for many keys succeeds even if all are refused.
        def delete(key: str) -> None:
            with self.translating_errors("remove", key), suppress(FileNotFoundError):
                self.fs.rm_file(self.fs_path(key))

        def confirm(key: str) -> None:
            if self.get(key, 1) is not None:
                raise AccessDeniedError(
                    f"{self.address(key)} is still there after it was removed. This needs "
                    f"{self.delete_permission}, and no rule that retains it."
                )

        self._change_each(delete, keys)
        self.map_requests(confirm, keys)

    def _change_each(self, change: Callable[[str], None], keys: Collection[str]) -> None:
        """Call `change` on each key, in batches that each begin with a check of the lease."""
        ordered = list(keys)
        for start in range(0, len(ordered), _CHANGES_PER_LEASE_CHECK):
            self.check_lease()
            self.map_requests(change, ordered[start : start + _CHANGES_PER_LEASE_CHECK])


@dataclass(frozen=True)
class S3(Remote):
    """A folder in a bucket, where a late put under a lease cannot undo a newer writer's.

    A writer notes the object's ETag, or assumes that there is no object. It then checks its lease,
    and puts on the condition that the object is unchanged. A writer that takes over does so after
    that check, so anything that it has put makes the condition fail.

    `put_files` makes the assumption, because its files are usually new.
    """

    delete_permission = "the permission s3:DeleteObject"

    def __post_init__(self) -> None:
        if "?versionId=" in self.url:  # s3fs would cut every key off there.
            raise InputError(f"{self.url} names a version of one object. Give a folder's URL.")

    def _client_options(self, protocol: str) -> StorageOptions:
        options = super()._client_options(protocol)
        defaults = {"max_pool_connections": _MAX_CONCURRENT_REQUESTS}
        return options | {"config_kwargs": defaults | (options.get("config_kwargs") or {})}

    def put(self, key: str, data: Bytes) -> None:
        etag = self._etag(key) if self.lease else None
        self.check_lease()
        self._upload(key, bytes(data), etag)

    def _upload(self, key: str, data: bytes, etag: str | None = None) -> None:
        if not self.lease:
            return super()._upload(key, data)
        n_unfounded = 0
        for _ in range(_MAX_PUT_ATTEMPTS):
            if (status := self._upload_if_unchanged(key, data, etag)) == HTTPStatus.OK:
                return
            expected, etag = etag, self._etag(key)
            self.check_lease()
            if status == HTTPStatus.PRECONDITION_FAILED and etag and etag == expected:
                n_unfounded += 1
        # A server that keeps refusing a condition which holds does not understand conditions. The
        # first attempt does not count, since it may only have assumed that there is no object.
        if n_unfounded >= _MAX_PUT_ATTEMPTS - 1:
            return super()._upload(key, data)
        raise StoreError(
            f"Another writer is at work on {self.address(key)}, without a claim. Stop it, and run "
            "this call again."
        )

    def _etag(self, key: str) -> str | None:
        with self.reading(key):
            return self.fs.info(self.fs_path(key)).get("ETag")
        return None

    def _upload_if_unchanged(self, key: str, data: bytes, etag: str | None) -> int:
        """Put an object if it has this ETag, or with None if it is absent. Return the HTTP status.

        On a server that says it does not support conditions, the object is put without one.
        """
        condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
        with self.translating_errors("write", key):
            self._require_conditional_puts()
            try:
                self.fs.pipe_file(self.fs_path(key), data, chunksize=_S3FS_CHUNK_BYTES, **condition)
                return HTTPStatus.OK
            except OSError as error:
                status, _ = _s3_answer(error)
                is_gone = etag and status == HTTPStatus.NOT_FOUND
                if is_gone or status in (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT):
                    return status
                if not _is_unsupported(error):
                    raise
        super()._upload(key, data)
        return HTTPStatus.OK

    def _require_conditional_puts(self) -> None:
        """Refuse an old botocore, since s3fs quietly drops the arguments that it does not know."""
        operation = self.fs.s3.meta.service_model.operation_model("PutObject")
        if "IfMatch" not in operation.input_shape.members:
            raise StoreError(
                "This botocore cannot put an object on a condition, which writing to S3 needs. "
                "Upgrade it with `pip install --upgrade qrff_dask[s3]`."
            )


def _s3_answer(error: Exception) -> tuple[int, str]:
    """Return the HTTP status and S3's code behind an error of s3fs, or 0 and no text."""
    response = getattr(error.__cause__, "response", None) or {}
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, response.get("Error", {}).get("Code", "")


def _is_unsupported(error: Exception) -> bool:
    """Return whether a request failed for a lacking feature. Status 400 has many other causes."""
    status, code = _s3_answer(error)
    is_lacking = status == HTTPStatus.NOT_IMPLEMENTED or code in _UNSUPPORTED_CODES
    return is_lacking or isinstance(error, NotImplementedError)


class Http(Remote):
    """A read-only folder on a web server, which RFC 9110 allows to ignore a requested range."""

    def get(self, key: str, max_bytes: int | None = None, offset: int = 0) -> bytes | None:
        data = super().get(key, max_bytes, offset)
        if data is None or len(data) == max_bytes:
            return data
        if len(data) > (max_bytes or math.inf) or (offset and len(data) == self.size(key)):
            _urls_that_ignore_ranges.add(self.url)  # The server has sent the whole file.
            return data[offset:][:max_bytes]
        return data

    def _upload(self, key: str, data: bytes) -> None:
        raise StoreError(f"{self.url} can only be read. Write to a local path or an object store.")


def _may_be_past_the_end(error: Exception) -> bool:
    """Return whether this is how a server or client refuses a range that starts past the end."""
    status = getattr(error, "status", None) or getattr(error, "code", None)
    unsatisfiable = status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
    return unsatisfiable or getattr(error, "errno", None) == errno.EINVAL
