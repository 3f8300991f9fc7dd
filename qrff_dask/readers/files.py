"""From what the user names to files that any worker can open, unpacked and unchanged."""

import bz2
import codecs
import dataclasses
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.errors import InputError
from qrff_dask.facts import printable
from qrff_dask.readers.spool import FRAME_BYTES, SpoolFile, spooled

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_PACKINGS = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_STAMPS = ("size", "mtime", "ETag", "etag", "generation", "LastModified")


@dataclass(frozen=True)
class Source:
    """One file, or for Zarr its metadata file.

    `packing` is its compression, `member` a name in a zip, and `wide` an encoding to be turned
    into UTF-8. `folders` holds the names between the folder that was given and the file.
    """

    fs: Any = field(compare=False, repr=False)
    path: str
    stamp: str
    folders: tuple[str, ...] = ()
    packing: str | None = None
    member: str | None = None
    wide: str | None = None

    def __str__(self) -> str:
        folder, _, last = self.path.rpartition("/")
        path = folder if last in ZARR_MARKS else self.path
        local = isinstance(self.fs, LocalFileSystem)
        return printable(path if local else self.fs.unstrip_protocol(path))

    @property
    def streamed(self) -> bool:
        return bool(self.packing or self.wide)

    def check(self) -> None:
        self.fs.invalidate_cache()
        if not self.fs.exists(self.path) or _stamp(self.fs.info(self.path)) != self.stamp:
            raise InputError(
                f"{self} has changed or gone since it was first read. Read it again once nothing "
                "writes to it, and see that every worker can reach it."
            )

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Explain a failure to read. A change to the file comes first, as the likely cause."""
        try:
            yield
        except (*_DAMAGE, UnicodeError) as error:
            self.check()
            raise InputError(
                f"{self} cannot be read: {printable(str(error))[:300]}. Check that it is whole "
                "and in the format that it seems to be, and that you may read it."
            ) from None
        except Exception:
            self.check()
            raise
        self.check()

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The unpacked bytes, as a file that can seek."""
        with self.guarded():
            if self.streamed:
                yield io.BufferedReader(SpoolFile(spooled(self, self._frames)), FRAME_BYTES)
            else:
                with self._raw() as file:
                    yield file

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def members(self) -> list[zipfile.ZipInfo]:
        """The files in a zip, without those that archivers add."""
        with self.guarded(), self._raw() as file, zipfile.ZipFile(file) as archive:
            found = archive.infolist()
        if any(item.flag_bits & 1 for item in found):
            raise InputError(f"{self} is encrypted. Unpack it first.")
        return [
            i for i in found if not i.is_dir() and not re.search(r"(^|/)(\.|__MAC)", i.filename)
        ]

    def unpacked(self) -> "Source":
        """This file, with the compression that its first bytes declare."""
        head = self.head(10)
        packing = next((name for name, mark in _PACKINGS.items() if re.match(mark, head)), None)
        return dataclasses.replace(self, packing=packing)

    def _raw(self) -> Any:
        return self.fs.open(self.path, "rb", block_size=FRAME_BYTES)

    def _frames(self) -> Iterator[bytes]:
        with self._raw() as file:
            if self.packing == "zip":
                file = zipfile.ZipFile(file).open(self.member or "")  # noqa: SIM115
            elif self.packing == "zstd":
                file = pa.CompressedInputStream(file, "zstd")
            elif self.packing:
                file = {"gzip": gzip, "bz2": bz2, "xz": lzma}[self.packing].open(file)
            pieces: Iterator[bytes] = iter(lambda: file.read(FRAME_BYTES), b"")
            if self.wide:
                pieces = (text.encode() for text in codecs.iterdecode(pieces, self.wide))
            held = b""
            for piece in pieces:
                held += piece
                while len(held) >= FRAME_BYTES:
                    yield held[:FRAME_BYTES]
                    held = held[FRAME_BYTES:]
            if held:
                yield held


def _stamp(info: dict[str, Any]) -> str:
    # A listing and a look at one object give times of different precision, but the same tag.
    return str(info.get("ETag") or [info.get(key) for key in _STAMPS if key in info])


def find(paths: Any, storage_options: dict[str, Any] | None) -> list[Source]:
    """The files of each path, URL, glob or folder in turn; part-2 comes before part-10."""
    paths = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"Expected a path, a URL or a list of them, got {paths!r:.100}.")
    sources = []
    for path in map(os.fspath, paths):
        try:
            found = _expand(path, storage_options or {})
        except (OSError, ImportError, ValueError) as error:
            raise InputError(
                f"{printable(path)} cannot be opened: {printable(str(error))}. Check the address "
                "and storage_options; s3:// needs `pip install qrff_dask[s3]`."
            ) from None
        if not found:
            raise InputError(
                f"There is no file at {printable(path)!r}. Check the path; a pipe must be saved "
                "to a file first, since the input is read more than once."
            )
        sources += found
    return sources


def _expand(url: str, storage_options: dict[str, Any]) -> list[Source]:
    fs, path = fsspec.core.url_to_fs(url, **(storage_options if "://" in url else {}))
    fs.invalidate_cache()
    if not url or fs.exists(path):
        return _walk(fs, path, ()) if url else []
    matches = fs.glob(path) if glob.has_magic(path) else []
    shown = (match for match in _in_order(matches) if not _hidden(match))
    return [source for match in shown for source in _walk(fs, match, ())]


def _walk(fs: Any, path: str, folders: tuple[str, ...]) -> list[Source]:
    if not fs.isdir(path):
        return [Source(fs, path, _stamp(fs.info(path)), folders[:-1])] if fs.isfile(path) else []
    for mark in ZARR_MARKS:
        if fs.isfile(f"{path}/{mark}"):
            return _walk(fs, f"{path}/{mark}", ())
    inside = (name.rstrip("/") for name in _in_order(fs.ls(path, detail=False)))
    return [
        source
        for name in inside
        if name != path and not _hidden(name)
        for source in _walk(fs, name, (*folders, name.rpartition("/")[2]))
    ]


def _hidden(path: str) -> bool:
    return path.rpartition("/")[2].startswith((".", "_"))


def _in_order(paths: list[str]) -> list[str]:
    return sorted(paths, key=lambda p: (re.sub(r"\d+", lambda m: m[0].zfill(30), p), p))
