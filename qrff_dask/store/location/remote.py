"""A folder behind fsspec, whose puts are atomic and durable as they are.

fsspec's `rm`, `cp`, `mv`, `cat` and `glob` expand `*`, `?` and `[]`, so none of them is used.
"""

import errno
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import IO, TYPE_CHECKING, ClassVar, Self

from qrff_dask.aliases import StorageOptions
from qrff_dask.errors import InputError, StoreError
from qrff_dask.store.location.base import (
    ABSENT,
    Denied,
    Files,
    Item,
    Lease,
    Location,
    Result,
    Span,
    joined,
)

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

REQUESTS_AT_ONCE = 32
# These layers would keep serving an old root or claim, and training has a cache of its own.
CACHE_LAYERS = re.compile(r"^((simplecache|filecache|blockcache|cached)(://)?::)+")
_CHAIN = re.compile(r"^\w+::|::(\w+://|/)")
_COLONS = "-qrff-colons-"
_CHANGES_PER_CHECK = 8 * REQUESTS_AT_ONCE
_ignoring_ranges: set[str] = set()


@dataclass(frozen=True)
class Remote(Location):
    is_far: ClassVar[bool] = True

    def __getstate__(self) -> dict[str, object]:
        return {"url": self.url, "options": self.options, "lease": self.lease}

    def client_options(self, protocol: str) -> StorageOptions:
        options = dict(self.options)
        if CACHE_LAYERS.match(self.url):
            options = options.get(protocol, options)
        return options | {"use_listings_cache": False}

    def connect(self) -> tuple["AbstractFileSystem", str]:
        """The file system, and the folder's path in it. A forked child makes its own."""
        known = vars(self).setdefault("connections", {})
        if os.getpid() not in known:
            import fsspec  # Slow to import, and a local store needs none of it.

            url = CACHE_LAYERS.sub("", self.url)
            options = self.client_options(url.partition("://")[0])
            head, _, tail = url.partition("://")
            host, slash, path = tail.partition("/")
            if not _CHAIN.search(url):  # Then "::" is part of a name.
                url = f"{head}://{host}{slash}{path.replace('::', _COLONS)}"
            try:
                files, root = fsspec.core.url_to_fs(url, **options)
            except (ImportError, ValueError) as error:
                raise InputError(
                    f"Cannot reach {self.url}: {error}. For S3, install the extra qrff_dask[s3]."
                ) from None
            known[os.getpid()] = files, root.replace(_COLONS, "::")
        return known[os.getpid()]

    @property
    def files(self) -> "AbstractFileSystem":
        return self.connect()[0]

    def path(self, key: str) -> str:
        return "/".join(filter(None, [self.connect()[1].rstrip("/"), key]))

    def has_siblings(self) -> bool:
        return "/" in self.url.partition("://")[2].strip("/")

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        items = list(items)
        if len(items) < 2 or not self.files.async_impl:  # Other clients may not suit threads.
            return super().each(function, items)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            return list(threads.map(function, items))

    def size(self, key: str) -> int | None:
        with self.trying("read", key), suppress(*ABSENT):
            info = self.files.info(self.path(key))
            return info["size"] if info["type"] == "file" else None
        return None

    def get(self, key: str, most: int | None = None, offset: int = 0) -> bytes | None:
        with self.trying("read", key), suppress(*ABSENT):
            try:
                # Given no range at all, s3fs would first ask for the size.
                end = None if most is None else offset + most
                return self.files.cat_file(self.path(key), start=offset, end=end)
            except Exception as error:
                if not _may_be_past_the_end(error) or (self.size(key) or 0) > offset:
                    raise
                return b""
        return None

    @property
    def gap_bytes(self) -> float:
        """Spans of a file that lie no further apart are read in one request."""
        return 0

    def read_into(self, spans: Sequence[Span], buffers: Sequence[memoryview]) -> list[int | None]:
        counts: dict[Span, int] = {}
        buffer_of = dict(zip(spans, buffers, strict=True))

        def read(group: tuple[Span, list[Span]]) -> None:
            whole, members = group
            data = self.get(whole.key, whole.size, whole.offset)
            for span in () if data is None else members:
                own = memoryview(data or b"")[span.offset - whole.offset :][: span.size]
                buffer_of[span][: len(own)], counts[span] = own, len(own)

        self.each(read, joined(spans, math.inf, self.gap_bytes))
        return [counts.get(span) for span in spans]

    def names(self, key: str = "") -> list[str]:
        with self.trying("list", key), suppress(FileNotFoundError, NotADirectoryError):
            path = self.path(key)
            found = self.files.ls(path, detail=False)
            # An empty key that ends in a slash is how a console marks the folder itself.
            return sorted({n.rstrip("/").rpartition("/")[2] for n in found if n != f"{path}/"})
        return []

    def keys(self, folder: str) -> list[str]:
        with self.trying("list", folder), suppress(FileNotFoundError, NotADirectoryError):
            root = self.path("")
            found = self.files.find(self.path(folder))
            return [path[len(root) :].lstrip("/") for path in found if not path.endswith("/")]
        return []

    def put_files(self, files: Files) -> None:
        contents = {key: b"".join(parts) for key, parts in files.items()}
        self._change(lambda key: self.send(key, contents[key]), contents)

    def send(self, key: str, data: bytes) -> None:
        with self.trying("write", key):
            self.files.pipe_file(self.path(key), data)

    def create(self) -> IO[bytes]:
        with self.trying("write", ""):
            return self.files.open(self.path(""), "wb")

    def adopt(self, source: Self, keys: Collection[str]) -> None:
        def copy(key: str) -> None:
            with self.trying("write", key):
                self.files.cp_file(source.path(key), self.path(key))

        self._change(copy, keys)

    def remove(self, *keys: str) -> None:
        # One at a time: a request for many succeeds as a whole even if each of them is refused.
        def delete(key: str) -> None:
            with self.trying("remove", key), suppress(FileNotFoundError):
                self.files.rm_file(self.path(key))

        self._change(delete, keys)
        if left := self._present(keys):
            raise Denied(
                f"{self.address(min(left))} is still there after it was removed. This needs "
                f"{self.removal_needs}, and no rule that retains it."
            )

    def _present(self, keys: Sequence[str]) -> set[str]:
        if len(keys) > REQUESTS_AT_ONCE:
            listings = self.each(self.keys, {key.partition("/")[0] for key in keys})
            return set().union(*listings).intersection(keys)
        starts = self.each(lambda key: self.get(key, 1), keys)
        return {key for key, start in zip(keys, starts, strict=True) if start is not None}

    def _change(self, change: Callable[[str], None], keys: Collection[str]) -> None:
        ordered = list(keys)
        for start in range(0, len(ordered), _CHANGES_PER_CHECK):
            self.check()
            self.each(change, ordered[start : start + _CHANGES_PER_CHECK])

    def grant(self, lease: Lease, claim: bytes) -> None:
        self.put(lease.key, claim)

    def revoke(self, lease: Lease) -> bool:
        return self.retire(lease.key)


@dataclass(frozen=True)
class Http(Remote):
    """A server may ignore a range and send the whole file, as RFC 9110 allows."""

    @property
    def gap_bytes(self) -> float:
        return math.inf if self.url in _ignoring_ranges else 0

    def get(self, key: str, most: int | None = None, offset: int = 0) -> bytes | None:
        data = super().get(key, most, offset)
        if data is None or len(data) == most:
            return data
        if len(data) > (most or math.inf) or (offset and len(data) == self.size(key)):
            _ignoring_ranges.add(self.url)
            return data[offset:][:most]
        return data

    def send(self, key: str, data: bytes) -> None:
        raise StoreError(f"{self.url} can only be read. Write to a local path or an object store.")


def _may_be_past_the_end(error: Exception) -> bool:
    status = getattr(error, "status", None) or getattr(error, "code", None)
    unsatisfiable = status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
    return unsatisfiable or getattr(error, "errno", None) == errno.EINVAL
