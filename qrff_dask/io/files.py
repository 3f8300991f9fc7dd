"""A file that any worker can open, unpacked and unchanged."""

import dataclasses
import io
import lzma
import math
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Protocol, cast

import pyarrow as pa
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.columns.recent import Recent
from qrff_dask.errors import InputError
from qrff_dask.facts import printable
from qrff_dask.io.spool import FRAME_BYTES, SpoolFile, spooled, whole_frames

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
SMALL_BYTES = 2**22

_STAMPS = ("size", "mtime", "etag", "generation", "LastModified", "Last-Modified")
_DAMAGE = (
    *(OSError, EOFError, UnicodeError, pa.ArrowException),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)

# A small remote file is fetched in one request, however often its layout needs a look at it.
fetched: Recent[bytes] = Recent(2**25)


class Wrapping(Protocol):
    """A compression, an archive or a conversion that lies between a file and its contents."""

    def contents(self, packed: BinaryIO) -> Iterator[bytes]: ...


@dataclass(frozen=True, kw_only=True)
class File:
    """One file, or for Zarr its metadata file.

    Attributes
    ----------
    stamp
        Changes when the file does.
    found
        Tells this finding of the file from any other, so that nothing kept of it is stale.
    folders
        The names between the folder that was given and the file.
    ranges
        Whether its server gives parts of it.
    wrappings
        From the outermost on.
    """

    fs: AbstractFileSystem = field(compare=False, repr=False)
    path: str
    size: float
    stamp: str
    found: str
    folders: tuple[str, ...] = ()
    ranges: bool = True
    wrappings: tuple[Wrapping, ...] = ()

    def __str__(self) -> str:
        folder, _, last = self.path.rpartition("/")
        path = folder if last in ZARR_MARKS else self.path
        return printable(path if self._is_local else self.fs.unstrip_protocol(path))

    @property
    def _is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def within(self, wrapping: Wrapping) -> "File":
        return dataclasses.replace(self, wrappings=(*self.wrappings, wrapping))

    def check(self) -> None:
        self.fs.invalidate_cache(self.path)
        try:
            same = stamp_of(self.fs.info(self.path)) == self.stamp
        except OSError:
            same = False
        if not same:
            raise InputError(
                f"{self} has changed or gone since it was first read. Read it again once nothing "
                "writes to it, and see that every worker can reach it."
            )

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Explain a failure to read. A change to the file comes first, as the likely cause."""
        try:
            yield
        except Exception as error:
            self.check()
            if not isinstance(error, _DAMAGE):
                raise
            raise InputError(
                f"{self} cannot be read: {printable(str(error))[:300]}. Check that it is whole "
                "and in the format that it seems to be, and that you may read it."
            ) from None

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The contents, able to seek. Whoever relies on them should `check` the file afterwards."""
        with self.guarded():
            if self.wrappings or not self.ranges:
                spool = spooled(self, lambda: whole_frames(self._pieces()))
                yield io.BufferedReader(SpoolFile(spool), FRAME_BYTES)
            elif self.size <= SMALL_BYTES and not self._is_local:
                yield io.BytesIO(self._whole())
            else:
                with self._raw() as stream:
                    yield stream

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def probed(self) -> "File":
        """This file, knowing whether its server gives parts of it. HTTP's need not."""
        if self.size <= SMALL_BYTES or not is_http(self.fs):
            return self
        if math.isfinite(self.size):
            with self.open() as stream:
                try:
                    stream.seek(1)
                    stream.read(1)
                    return self
                except ValueError:
                    pass
        return dataclasses.replace(self, ranges=False)

    def _raw(self) -> BinaryIO:
        if self._is_local:  # Far less work than fsspec's, which counts with many small files.
            return open(self.path, "rb")
        return self.fs.open(self.path, "rb", block_size=FRAME_BYTES)

    def _whole(self) -> bytes:
        key = (self.found, self.path)
        if (data := fetched.get(key)) is None:
            # Given no range, s3fs would first ask for the size.
            span = {"start": 0, "end": int(self.size)} if not is_http(self.fs) else {}
            data = cast(bytes, self.fs.cat_file(self.path, **span)) if self.size else b""
            fetched.put(key, data, len(data))
        return data

    def _pieces(self) -> Iterator[bytes]:
        if self.wrappings:
            with dataclasses.replace(self, wrappings=self.wrappings[:-1]).open() as packed:
                yield from self.wrappings[-1].contents(packed)
        else:
            with self.fs.open(self.path, "rb", block_size=0) as stream:
                yield from pieces_of(stream)


def pieces_of(stream: Any) -> Iterator[bytes]:
    """All that anything with a `read` method gives."""
    return iter(lambda: stream.read(FRAME_BYTES), b"")


def is_http(fs: AbstractFileSystem) -> bool:
    return "http" in fs.protocol


def stamp_of(info: Mapping[str, Any]) -> str:
    # A listing and a look at one object give times of different precision, but the same tag.
    return str(info.get("ETag") or [info.get(key) for key in _STAMPS if key in info])
