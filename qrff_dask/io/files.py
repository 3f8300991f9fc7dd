"""Random access to a file's contents from any worker, wherever it is and however it is packed.

Tasks read their parts of a file in any order. A compressed file can only be read from its start,
and starting afresh in each task would take quadratic time. So each process unpacks such a file
once, as far as it is needed, into a temporary file: its spool.
"""

import bz2
import dataclasses
import gzip
import io
import lzma
import math
import os
import re
import tarfile
import tempfile
import threading
import uuid
import weakref
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, cast

import dask
import pyarrow as pa
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.columns.cache import LRUCache
from qrff_dask.columns.inputs import Origin
from qrff_dask.errors import InputError
from qrff_dask.formatting import printable

ZARR_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")

# A remote file of up to this size is fetched in one request, however often it is opened.
_MAX_DOWNLOAD_BYTES = 2**22
_DOWNLOAD_CACHE_BYTES = 2**25
_MAX_SPOOLS = 32
_SEGMENT_BYTES = 2**20  # Streams are read, and spools are stored, in segments of this size.

_STAMP_KEYS = ("size", "mtime", "etag", "generation", "LastModified", "Last-Modified")
_READ_ERRORS = (
    *(OSError, EOFError, UnicodeError, pa.ArrowException),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
# The patterns of the bytes with which files begin. The first that matches counts.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "tar": rb"(?s).{257}ustar(\x0000|  \x00)",
    "zip": rb"PK\x03\x04",
    "parquet": rb"PAR1[\x00-\x1f]",
    "npy": rb"\x93NUMPY",
    "hdf5": rb"(?s)(.{512})?\x89HDF\r\n\x1a\n",
    "idx": rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]",
    "excel": rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",  # This is .xls. Later workbooks are zip files.
}
# Archivers add hidden files and a __MACOSX folder of their own.
_HIDDEN_MEMBER = re.compile(r"(^|/)(\.(?!/)|__MAC)")

_downloads: LRUCache[bytes] = LRUCache(_DOWNLOAD_CACHE_BYTES)
_spools: "LRUCache[Spool]" = LRUCache(_MAX_SPOOLS)


@dataclass(frozen=True, kw_only=True)
class File(Origin):
    """A description of one file, from which any worker can open it. For Zarr it is the metadata.

    Attributes
    ----------
    stamp
        A text that changes when the file does.
    listing_id
        A text that is new each time the file is found, so that no cache outlives a reading.
    folders
        The names of the folders between the one that the caller gave and the file.
    serves_ranges
        Whether the file system can give a part of the file.
    filters
        The arguments of each call of `through` that leads to the contents, the outermost first.
    """

    fs: AbstractFileSystem = field(compare=False, repr=False)
    path: str
    size: float
    stamp: str
    listing_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    folders: tuple[str, ...] = ()
    serves_ranges: bool = True
    filters: tuple[tuple[Callable[..., Iterator[bytes]], tuple[str, ...]], ...] = ()

    def __str__(self) -> str:
        path = self.path.rpartition("/")[0] if self.is_zarr else self.path
        return printable(path if self.is_local else self.fs.unstrip_protocol(path))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_zarr(self) -> bool:
        return self.path.rpartition("/")[2] in ZARR_METADATA_FILES

    def through(self, function: Callable[..., Iterator[bytes]], *arguments: str) -> "File":
        """Return the file whose contents `function(stream, *arguments)` makes from this one's."""
        return dataclasses.replace(self, filters=(*self.filters, (function, arguments)))

    def check(self) -> None:
        """Raise an error if the file has changed or gone since it was found."""
        self.fs.invalidate_cache(self.path)
        try:
            unchanged = stamp_of(self.fs.info(self.path)) == self.stamp
        except OSError:
            unchanged = False
        if not unchanged:
            raise InputError(
                f"{self} has changed or gone since it was first read. Read it again once nothing "
                "writes to it, and see that every worker can reach it."
            )

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn a failure to read into an `InputError`. If the file has changed, that is blamed."""
        try:
            yield
        except Exception as error:
            self.check()
            if not isinstance(error, _READ_ERRORS):
                raise
            raise InputError(
                f"{self} cannot be read: {printable(str(error))[:300]}. Check that it is whole "
                "and in the format that it seems to be, and that you may read it."
            ) from None

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """Open the contents as a seekable stream. Call `check` before relying on what was read."""
        with self.explaining_errors():
            if self.filters or not self.serves_ranges:
                spool = get_spool(self, lambda: _in_equal_segments(self._stream_contents()))
                yield io.BufferedReader(_SpoolReader(spool), _SEGMENT_BYTES)
            elif self.is_local:
                # This is far less work than fsspec's open, which matters with many small files.
                with open(self.path, "rb") as stream:
                    yield stream
            elif self.size <= _MAX_DOWNLOAD_BYTES:
                yield io.BytesIO(self._download())
            else:
                with self.fs.open(self.path, "rb", block_size=_SEGMENT_BYTES) as stream:
                    yield stream

    def read(self, size: int, offset: int = 0) -> bytes:
        """Return up to `size` bytes of the contents, from `offset` on."""
        with self.open() as stream:
            stream.seek(offset)
            return stream.read(size)

    def length(self) -> int:
        """Return the number of bytes of the contents, whereas `size` is that of the stored file."""
        with self.open() as stream:
            return stream.seek(0, io.SEEK_END)

    def probe_ranges(self) -> "File":
        """Return this file with `serves_ranges` found out, as HTTP servers may ignore ranges."""
        if self.size <= _MAX_DOWNLOAD_BYTES or not is_http(self.fs):
            return self
        if math.isfinite(self.size):
            # fsspec raises ValueError if the server ignores the range.
            with self.open() as stream, suppress(ValueError):
                stream.seek(1)
                stream.read(1)
                return self
        return dataclasses.replace(self, serves_ranges=False)

    def _download(self) -> bytes:
        if (data := _downloads.get(self.listing_id)) is None:
            # Without a range, s3fs would first ask for the size.
            whole = {} if is_http(self.fs) else {"start": 0, "end": int(self.size)}
            data = cast(bytes, self.fs.cat_file(self.path, **whole)) if self.size else b""
            _downloads.put(self.listing_id, data, len(data))
        return data

    def _stream_contents(self) -> Iterator[bytes]:
        if self.filters:
            function, arguments = self.filters[-1]
            with dataclasses.replace(self, filters=self.filters[:-1]).open() as stream:
                yield from function(stream, *arguments)
        else:
            with self.fs.open(self.path, "rb", block_size=0) as stream:
                yield from read_segments(stream)


def is_http(fs: AbstractFileSystem) -> bool:
    return "http" in fs.protocol


def stamp_of(info: Mapping[str, Any]) -> str:
    """Return a text that changes with the file, from fsspec's information about it."""
    # A listing and a request for one object give times of different precision, but the same ETag.
    return str(info.get("ETag") or [info.get(key) for key in _STAMP_KEYS if key in info])


def detect_signature(head: bytes) -> str | None:
    """Return the packing or the binary format that a file's first bytes show, if any."""
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, head)), None)


def read_segments(stream: Any) -> Iterator[bytes]:
    return iter(lambda: stream.read(_SEGMENT_BYTES), b"")


def decompress(stream: BinaryIO, codec: str) -> Iterator[bytes]:
    if codec == "zstd":
        return read_segments(pa.CompressedInputStream(stream, "zstd"))
    return read_segments({"gzip": gzip, "bz2": bz2, "xz": lzma}[codec].open(stream))


def unzip(stream: BinaryIO, name: str) -> Iterator[bytes]:
    with zipfile.ZipFile(stream) as archive, archive.open(name) as member:
        yield from read_segments(member)


def untar(stream: BinaryIO, name: str) -> Iterator[bytes]:
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        yield from read_segments(archive.extractfile(name))


def list_zip(file: File) -> list[zipfile.ZipInfo]:
    """Return the files in a zip archive, without the hidden ones."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{file} is encrypted. Unpack it first.")
    return [m for m in members if not m.is_dir() and not _HIDDEN_MEMBER.search(m.filename)]


def list_tar(file: File) -> list[str]:
    """Return the names of the files in a tar archive, without the hidden ones."""
    with file.open() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
        return [m.name for m in archive if m.isfile() and not _HIDDEN_MEMBER.search(m.name)]


class Spool:
    """The byte strings of an iterator, kept in a nameless temporary file to be read by number."""

    def __init__(self, segments: Iterator[bytes]) -> None:
        self._segments = segments
        self._index: list[tuple[int, int, int]] = []  # (offset, compressed size, size)
        self._lock = threading.Lock()
        if folder := dask.config.get("temporary-directory", None):
            os.makedirs(folder, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder or None)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.failure: BaseException | None = None

    def segment(self, number: int) -> bytes:
        """Return the segment with this number, or no bytes if it is past the last."""
        with self._lock:
            while len(self._index) <= number:
                if not self._store_next():
                    return b""
            offset, compressed_size, size = self._index[number]
            self._file.seek(offset)
            data = self._file.read(compressed_size)
        return pa.decompress(data, size, "lz4", asbytes=True)

    def drain(self) -> int:
        """Run the iterator to its end, and return the number of bytes that it gave in all."""
        self.segment(2**62)
        return sum(size for _, _, size in self._index)

    def _store_next(self) -> bool:
        # An iterator that has failed looks as if it had ended, which would cut the data short.
        if self.failure:
            raise self.failure
        try:
            data = next(self._segments, None)
            if data is not None:
                offset = self._file.seek(0, io.SEEK_END)
                self._index.append((offset, self._file.write(pa.compress(data, "lz4")), len(data)))
        except BaseException as error:
            self.failure = error
            raise
        return data is not None


def get_spool(key: Hashable, make_segments: Callable[[], Iterator[bytes]]) -> Spool:
    """Return this process's spool of `make_segments()`. `key` must change when the bytes do."""
    with _spools.lock:
        spool = _spools.get(key)
        if spool is None or spool.failure:
            spool = Spool(make_segments())
            _spools.put(key, spool, 1)
        return spool


def _in_equal_segments(pieces: Iterator[bytes]) -> Iterator[bytes]:
    pending = bytearray()
    for piece in pieces:
        pending += piece
        while len(pending) >= _SEGMENT_BYTES:
            yield bytes(pending[:_SEGMENT_BYTES])
            del pending[:_SEGMENT_BYTES]
    if pending:
        yield bytes(pending)


class _SpoolReader(io.RawIOBase):
    """A seekable stream over a spool in which all segments but the last have `_SEGMENT_BYTES`."""

    def __init__(self, spool: Spool) -> None:
        self._spool, self._position = spool, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            offset += self._position if whence == io.SEEK_CUR else self._spool.drain()
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        number, start = divmod(self._position, _SEGMENT_BYTES)
        data = self._spool.segment(number)[start : start + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
