"""`Location`, the interface that every kind of storage implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, ClassVar, NamedTuple, Self, TypeVar

from qrff_dask.aliases import StorageOptions
from qrff_dask.errors import QrffError, StoreError

PARTIAL = "ledger/partial"  # This folder holds files that are still being written.
CLAIMS = "ledger/writers"  # This folder has one file for each lease.
ENDED = b'{"ended": true}'  # This replaces a finished job's file where deleting is not allowed.
NO_FILE_ERRORS = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

Bytes = bytes | memoryview
FileContents = Mapping[str, Iterable[Bytes]]
"""The parts of each file, by key. They are consumed in order, so they may be computed lazily."""

Item = TypeVar("Item")
Result = TypeVar("Result")


class AccessDeniedError(StoreError):
    """The storage refused a request as not allowed."""


class LeaseLostError(StoreError):
    """A writer found that its claim is gone."""


class ByteRange(NamedTuple):
    """The `size` bytes of the file `key` that start at `offset`."""

    key: str
    offset: int
    size: int

    @property
    def end(self) -> int:
        return self.offset + self.size


@dataclass(frozen=True)
class Lease:
    """One writer's right to change the folder `home`. `write/lease.py` explains the protocol."""

    home: "Location"
    name: str

    @property
    def key(self) -> str:
        """The key of the claim file. The lease lasts for as long as that file is there."""
        return f"{CLAIMS}/{self.name}"

    def lost_error(self) -> LeaseLostError:
        return LeaseLostError(
            f"This job's claim on {self.home.url} is not there. Either another writer took over, "
            "or this worker does not see the same storage as the client. Use a path that all "
            "workers share, and run the call again."
        )


@dataclass(frozen=True)
class Location(ABC):
    """A folder, whose files are named by keys: their paths below `url`.

    If the location carries a `lease`, every change to it fails once that lease is lost.
    """

    url: str
    options: StorageOptions = field(default_factory=dict, hash=False, repr=False)
    lease: Lease | None = None

    is_remote: ClassVar[bool]  # It is true if a request costs far more than its bytes.
    delete_permission: ClassVar[str] = "the permission to delete there"  # Messages quote this.

    def below(self, key: str) -> Self:
        return replace(self, url=f"{self.url}/{key}")

    def sibling(self, suffix: str) -> Self:
        return replace(self, url=self.url + suffix)

    def address(self, key: str) -> str:
        """Return the full path or URL of a key. The empty key stands for the location itself."""
        return f"{self.url}/{key}" if key else self.url

    @abstractmethod
    def can_have_siblings(self) -> bool:
        """Return whether a sibling would lie in the same bucket or file system."""

    @abstractmethod
    def size(self, key: str) -> int | None:
        """Return the size of a file, or None if there is no such file."""

    @abstractmethod
    def get(self, key: str, max_bytes: int | None = None, offset: int = 0) -> bytes | None:
        """Return a file's bytes from `offset` on, or None if there is no such file."""

    @abstractmethod
    def read_into(
        self, ranges: Sequence[ByteRange], buffers: Sequence[memoryview]
    ) -> list[int | None]:
        """Read each range into its buffer. Return the bytes read, or None for a missing file."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """Return the names in a folder. For a file, return its own name."""

    @abstractmethod
    def keys(self, folder: str) -> list[str]:
        """Return the keys of the files in a folder, at any depth. For a file, return its own."""

    def put(self, key: str, data: Bytes) -> None:
        self.put_files({key: [data]})

    @abstractmethod
    def put_files(self, files: FileContents) -> None:
        """Write files durably. Each appears whole or not at all, and they appear in any order."""

    @abstractmethod
    def open_for_writing(self) -> IO[bytes]:
        """Open `url` itself as a new file."""

    @abstractmethod
    def take_files(self, source: Self, keys: Collection[str]) -> None:
        """Put these files of `source` here. They may be moved, but under a lease are copied."""

    @abstractmethod
    def remove(self, *keys: str) -> None:
        """Remove those of these files that exist, or raise an error. No folder is removed."""

    def prune(self, *folders: str) -> None:  # noqa: B027  (an object store has no folders)
        """Remove these folders and those below them, as far as they hold no file."""

    def retire(self, key: str) -> bool:
        """Remove a job's file, or failing that mark it `ENDED`. Return whether it was removed."""
        try:
            self.remove(key)
        except AccessDeniedError:
            self.put(key, ENDED)
            return False
        return True

    def grant(self, lease: Lease, claim: bytes) -> None:
        """Start a lease by writing its claim."""
        self.put(lease.key, claim)

    def revoke(self, lease: Lease) -> bool:
        """End a lease. Return whether its claim was removed, and not just marked as ended."""
        return self.retire(lease.key)

    def check_lease(self) -> None:
        """Raise `LeaseLostError` if this location carries a lease that has ended."""
        if self.lease and self.lease.home.get(self.lease.key) in (None, ENDED):
            raise self.lease.lost_error()

    def remove_orphans(self) -> None:  # noqa: B027  (an object store shows nothing half written)
        """Remove the half-written files of writers that no longer have a claim."""

    def stale_seconds(self) -> float:
        """Return for how long a change made by another machine may stay unseen here."""
        return 0.0

    def map_requests(
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        """Call `function` on each item, concurrently if that is faster on this storage."""
        return [function(item) for item in items]

    @contextmanager
    def translating_errors(self, verb: str, key: str) -> Iterator[None]:
        """Turn the storage's errors into a `StoreError` that says "Cannot <verb> <key>"."""
        try:
            yield
        except QrffError:
            raise
        except Exception as error:  # Each object store's client has errors of its own.
            remedy = "Check the path, the permissions and any storage options."
            if verb == "write":
                remedy = "Make room or fix the access, then run the same call again to resume."
            denied = isinstance(error, PermissionError)
            if denied and verb == "remove":
                remedy = f"This needs {self.delete_permission}."
            error_class = AccessDeniedError if denied else StoreError
            raise error_class(f"Cannot {verb} {self.address(key)}: {error}. {remedy}") from error

    @contextmanager
    def reading(self, key: str, verb: str = "read") -> Iterator[None]:
        """Translate the errors of a read, and leave the block quietly if there is no such file."""
        with self.translating_errors(verb, key), suppress(*NO_FILE_ERRORS):
            yield


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], max_threads: int
) -> list[Result]:
    """Call `function` on each item in a pool of threads. A single item needs no pool."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(max_threads) as pool:
        return list(pool.map(function, items))


def coalesce(
    ranges: Iterable[ByteRange], max_bytes: float, max_gap: float = 0
) -> list[tuple[ByteRange, list[ByteRange]]]:
    """Merge neighbouring ranges, and return each merged range with the ranges that it covers.

    Neighbours lie in one file, at most `max_gap` bytes apart. No range grows past `max_bytes`.
    """
    groups: list[tuple[ByteRange, list[ByteRange]]] = []
    for part in sorted(set(ranges)):
        if groups:
            merged, members = groups[-1]
            size = max(merged.end, part.end) - merged.offset
            if merged.key == part.key and part.offset <= merged.end + max_gap and size <= max_bytes:
                members.append(part)
                groups[-1] = merged._replace(size=size), members
                continue
        groups.append((part, [part]))
    return groups
