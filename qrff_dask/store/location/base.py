"""What every kind of storage offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, ClassVar, NamedTuple, Self, TypeVar

from qrff_dask.aliases import StorageOptions
from qrff_dask.errors import QrffError, StoreError

PARTIAL = "ledger/partial"
CLAIMS = "ledger/writers"
ACTIVITY = "ledger/activity.json"
ENDED = b'{"ended": true}'  # What takes the place of a live job's file that may not be removed.
ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

Bytes = bytes | memoryview
Files = Mapping[str, Iterable[Bytes]]
"""The parts of some files by key. They are asked for in order, and may be computed only then."""

Item = TypeVar("Item")
Result = TypeVar("Result")


class Denied(StoreError):
    """The storage answered that this is not allowed."""


class Displaced(StoreError):
    """A writer found its claim gone."""


class Span(NamedTuple):
    """Some bytes of a file."""

    key: str
    offset: int
    size: int

    @property
    def end(self) -> int:
        return self.offset + self.size


@dataclass(frozen=True)
class Lease:
    """One writer's right to change `home`, which lasts while its claim is there."""

    home: "Location"
    name: str

    @property
    def key(self) -> str:
        return f"{CLAIMS}/{self.name}"

    def lost(self) -> Displaced:
        return Displaced(
            f"This job's claim on {self.home.url} is not there. Either another writer took over, "
            "or this worker does not see the same storage as the client. Use a path that all "
            "workers share, and run the call again."
        )


@dataclass(frozen=True)
class Location(ABC):
    """Keys are paths below `url`. With a `lease`, every change fails once that is lost."""

    url: str
    options: StorageOptions = field(default_factory=dict, hash=False, repr=False)
    lease: Lease | None = None

    is_far: ClassVar[bool]  # Whether a request costs far more than its bytes.
    removal_needs: ClassVar[str] = "the permission to delete there"

    def below(self, key: str) -> Self:
        return replace(self, url=f"{self.url}/{key}")

    def sibling(self, suffix: str) -> Self:
        return replace(self, url=self.url + suffix)

    @abstractmethod
    def has_siblings(self) -> bool:
        """Whether a sibling would lie in the same bucket or file system."""

    @abstractmethod
    def size(self, key: str) -> int | None:
        """None if there is no such file."""

    @abstractmethod
    def get(self, key: str, most: int | None = None, offset: int = 0) -> bytes | None:
        """A file's bytes from `offset`, at `most` so many. None if there is no such file."""

    @abstractmethod
    def read_into(self, spans: Sequence[Span], buffers: Sequence[memoryview]) -> list[int | None]:
        """Fill each buffer. Returns how many bytes each file had for it, or None for no file."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """What a folder holds. A file holds its own name."""

    @abstractmethod
    def keys(self, folder: str) -> list[str]:
        """The files in a folder, at any depth. A file holds its own key."""

    def put(self, key: str, data: Bytes) -> None:
        self.put_files({key: [data]})

    @abstractmethod
    def put_files(self, files: Files) -> None:
        """Each file appears whole or not at all, in any order. On return all are durable."""

    @abstractmethod
    def create(self) -> IO[bytes]:
        """Open `url` itself as a new file."""

    @abstractmethod
    def adopt(self, source: Self, keys: Collection[str]) -> None:
        """Give these keys the files that `source` has for them. With a lease it keeps its own."""

    @abstractmethod
    def remove(self, *keys: str) -> None:
        """Remove these files, if they are there, or raise. A folder is never removed."""

    def prune(self, folder: str) -> None:  # noqa: B027  (an object store has no folders)
        """Remove the folders that hold no file, from `folder` down."""

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Make some requests, together where that is faster."""
        return [function(item) for item in items]

    def check(self) -> None:
        """Raise if the lease is lost."""
        if self.lease and self.lease.home.get(self.lease.key) in (None, ENDED):
            raise self.lease.lost()

    @abstractmethod
    def grant(self, lease: Lease, claim: bytes) -> None:
        """Put up a new claim."""

    @abstractmethod
    def revoke(self, lease: Lease) -> bool:
        """End a lease. Returns whether its claim could be removed, and not just marked as ended."""

    def sweep(self) -> None:  # noqa: B027  (an object store shows nothing half written)
        """Remove what writers without a claim left half written."""

    def stale_seconds(self) -> float:
        """For how long another machine's change may stay unseen here."""
        return 0.0

    def retire(self, key: str) -> bool:
        """Remove a live job's file, or else mark it as ended. Returns whether it was removed."""
        try:
            self.remove(key)
        except Denied:
            self.put(key, ENDED)
            return False
        return True

    def address(self, key: str) -> str:
        return f"{self.url}/{key}" if key else self.url

    @contextmanager
    def trying(self, verb: str, key: str) -> Iterator[None]:
        """Turn the storage's errors into ours."""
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
                remedy = f"This needs {self.removal_needs}."
            kind = Denied if denied else StoreError
            raise kind(f"Cannot {verb} {self.address(key)}: {error}. {remedy}") from error


def joined(spans: Iterable[Span], most: float, gap: float = 0) -> list[tuple[Span, list[Span]]]:
    """Few spans that cover these, each with those it covers. None grows past `most` bytes."""
    groups: list[tuple[Span, list[Span]]] = []
    for span in sorted(set(spans)):
        if groups:
            whole, members = groups[-1]
            size = max(whole.end, span.end) - whole.offset
            if whole.key == span.key and span.offset <= whole.end + gap and size <= most:
                members.append(span)
                groups[-1] = Span(whole.key, whole.offset, size), members
                continue
        groups.append((span, [span]))
    return groups
