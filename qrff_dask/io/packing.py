"""Compressed files and archives."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow as pa

from qrff_dask.columns.wording import listed
from qrff_dask.errors import InputError
from qrff_dask.io.files import File, pieces_of

ZIP_MARK = rb"PK\x03\x04"
TAR_MARK = rb"(?s).{257}ustar(\x0000|  \x00)"
COMPRESSIONS = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}


@dataclass(frozen=True)
class Compression:
    name: str

    def contents(self, packed: BinaryIO) -> Iterator[bytes]:
        if self.name == "zstd":
            return pieces_of(pa.CompressedInputStream(packed, "zstd"))
        return pieces_of({"gzip": gzip, "bz2": bz2, "xz": lzma}[self.name].open(packed))


@dataclass(frozen=True)
class ZipMember:
    name: str

    def contents(self, packed: BinaryIO) -> Iterator[bytes]:
        with zipfile.ZipFile(packed) as archive, archive.open(self.name) as member:
            yield from pieces_of(member)


@dataclass(frozen=True)
class TarMember:
    name: str

    def contents(self, packed: BinaryIO) -> Iterator[bytes]:
        with tarfile.open(fileobj=packed, mode="r:") as archive:
            yield from pieces_of(archive.extractfile(self.name))


def zip_members(file: File) -> list[zipfile.ZipInfo]:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        found = archive.infolist()
    if any(item.flag_bits & 1 for item in found):
        raise InputError(f"{file} is encrypted. Unpack it first.")
    return [item for item in found if not item.is_dir() and _is_own(item.filename)]


def tar_members(file: File) -> list[str]:
    with file.open() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
        return [item.name for item in archive if item.isfile() and _is_own(item.name)]


def only_member(file: File, kind: str, names: Sequence[str]) -> str:
    if len(names) != 1:
        raise InputError(
            f"{file} is a {kind} archive that must hold one file, but holds "
            f"{listed(names) or 'none'}. Unpack it and name the files to read."
        )
    return names[0]


def _is_own(name: str) -> bool:
    """Whether a member is none of those that archivers add."""
    return not re.search(r"(^|/)(\.(?!/)|__MAC)", name)
