"""The arrays in npy, npz, IDX, Zarr and HDF5 files, each able to read a range of its rows."""

import dataclasses
import math
import struct
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.errors import InputError
from qrff_dask.readers.base import shown
from qrff_dask.readers.files import Source

IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


@dataclass(frozen=True)
class Stored:
    source: Source
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def rows(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError

    def require_whole(self) -> None:
        """Refuse a file that is cut short, where its length shows that."""


@dataclass(frozen=True)
class _Raw(Stored):
    """Values that lie one after another from byte `offset` on."""

    offset: int
    fortran: bool = False

    def require_whole(self) -> None:
        with self.source.open() as file:
            if file.seek(0, 2) < self.offset + math.prod(self.shape) * self.dtype.itemsize:
                raise InputError(
                    f"{self.source} ends before the {self.shape[0]:,} rows that its header "
                    "promises. Copy or save it again."
                )

    def rows(self, start: int, stop: int) -> np.ndarray:
        if self.fortran:
            runs = [(j * self.shape[0] + start, stop - start) for j in range(self.width)]
        else:
            runs = [(start * self.width, (stop - start) * self.width)]
        data = bytearray()
        with self.source.open() as file:
            for first, count in runs:
                file.seek(self.offset + first * self.dtype.itemsize)
                data += file.read(count * self.dtype.itemsize)
        shape = (stop - start, *self.shape[1:])
        return np.frombuffer(data, self.dtype).reshape(shape, order="F" if self.fortran else "C")


@dataclass(frozen=True)
class _Node(Stored):
    """An array in a Zarr or HDF5 hierarchy, opened anew by each task. `height` is a chunk's."""

    format: str
    name: str
    height: int

    def rows(self, start: int, stop: int) -> np.ndarray:
        with _hierarchy(self.source, self.format) as root:
            array = root[self.name] if self.name else root
            if array.shape != self.shape:
                raise InputError(f"{self.source} has changed since it was read. Read it again.")
            return np.asarray(array[start:stop])


@contextmanager
def _hierarchy(source: Source, format: str) -> Iterator[Any]:
    if format == "zarr":
        import zarr

        folder = source.path.rpartition("/")[0]
        local = isinstance(source.fs, LocalFileSystem)
        store = folder if local else source.fs.unstrip_protocol(folder)
        options = None if local else source.fs.storage_options or None
        with source.guarded():
            try:
                yield zarr.open(store, mode="r", storage_options=options)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, RuntimeError) as error:
                raise OSError(error) from None
        return
    try:
        import h5py
    except ImportError:
        raise InputError(f"{source} is HDF5, which needs `pip install qrff_dask[hdf5]`.") from None
    with source.open() as file, h5py.File(file, "r") as root:
        yield root


def _nodes(source: Source, format: str) -> dict[str, Stored]:
    with _hierarchy(source, format) as root:
        found: dict[str, Any] = {}
        if format == "hdf5":
            root.visititems(found.__setitem__)
        else:
            found = {"": root} if hasattr(root, "shape") else dict(root.members(max_depth=None))
        return {
            name: _Node(source, node.shape, node.dtype, format, name, (node.chunks or (1,))[0])
            for name, node in sorted(found.items())
            if getattr(node, "shape", None)
        }


def _npy(source: Source, offset: int = 0) -> Stored:
    with source.open() as file:
        file.seek(offset)
        try:
            major, _ = np.lib.format.read_magic(file)
            size = int.from_bytes(file.read(2 if major == 1 else 4), "little")
            if size > 10_000:
                raise ValueError("its header is past the limit of 10,000 bytes")
            file.seek(offset + 8)
            parse = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
            shape, fortran, dtype = parse(file)
        except (ValueError, AttributeError, tokenize.TokenError) as error:
            raise InputError(
                f"{source} is not a valid .npy file: {shown(str(error))}. Save it again with "
                "numpy.save."
            ) from None
        return _Raw(source, shape, dtype, file.tell(), fortran)


def _npz_member(source: Source, member: zipfile.ZipInfo) -> Stored:
    if member.compress_type != zipfile.ZIP_STORED:
        return _npy(dataclasses.replace(source, member=member.filename))
    plain = dataclasses.replace(source, packing=None)
    with plain.open() as file:
        file.seek(member.header_offset + 26)
        extras = sum(struct.unpack("<HH", file.read(4)))
    return _npy(plain, member.header_offset + 30 + extras)


def _idx(source: Source) -> Stored:
    head = source.head(4 + 4 * 255)
    if len(head) < 8 or head[2] not in IDX_TYPES or len(head) < 4 + 4 * head[3]:
        raise InputError(f"{source} has no IDX header. Check its format.")
    shape = struct.unpack_from(f">{head[3]}I", head, 4)
    return _Raw(source, shape, np.dtype(IDX_TYPES[head[2]]), 4 + 4 * head[3])


def arrays_in(source: Source, format: str) -> dict[str, Stored]:
    """The file's arrays by name. The name is "" where the format holds only one."""
    if format == "npz":
        members = source.members()
        return {m.filename.removesuffix(".npy"): _npz_member(source, m) for m in members}
    if format in ("zarr", "hdf5"):
        return _nodes(source, format)
    return {"": _npy(source) if format == "npy" else _idx(source)}
