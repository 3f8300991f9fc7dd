"""The arrays in npy, npz, IDX, Zarr and HDF5 files, each able to read a range of its rows."""

import math
import struct
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.columns.wording import shown
from qrff_dask.errors import InputError
from qrff_dask.io.files import File
from qrff_dask.io.packing import ZipMember, zip_members

IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_NPY_HEADER_BYTES = 10_000


@dataclass(frozen=True)
class Stored:
    file: File
    shape: tuple[int, ...]
    dtype: np.dtype
    height: int = field(default=1, kw_only=True)  # Of the chunks that are decoded whole.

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
        with self.file.open() as stream:
            if stream.seek(0, 2) < self.offset + math.prod(self.shape) * self.dtype.itemsize:
                raise InputError(
                    f"{self.file} ends before the {self.shape[0]:,} rows that its header "
                    "promises. Copy or save it again."
                )

    def rows(self, start: int, stop: int) -> np.ndarray:
        if self.fortran:
            runs = [(j * self.shape[0] + start, stop - start) for j in range(self.width)]
        else:
            runs = [(start * self.width, (stop - start) * self.width)]
        data = bytearray()
        with self.file.open() as stream:
            for first, count in runs:
                stream.seek(self.offset + first * self.dtype.itemsize)
                data += stream.read(count * self.dtype.itemsize)
        shape = (stop - start, *self.shape[1:])
        return np.frombuffer(data, self.dtype).reshape(shape, order="F" if self.fortran else "C")


@dataclass(frozen=True)
class _Node(Stored):
    """An array in a Zarr or HDF5 hierarchy, opened anew by each task."""

    format: str
    name: str

    def rows(self, start: int, stop: int) -> np.ndarray:
        with _hierarchy(self.file, self.format) as root:
            array = root[self.name] if self.name else root
            if array.shape != self.shape:
                raise InputError(f"{self.file} has changed since it was read. Read it again.")
            return np.asarray(array[start:stop])


@contextmanager
def _hierarchy(file: File, format: str) -> Iterator[Any]:
    if format == "zarr":
        import zarr

        folder = file.path.rpartition("/")[0]
        local = isinstance(file.fs, LocalFileSystem)
        store = folder if local else file.fs.unstrip_protocol(folder)
        options = None if local else file.fs.storage_options or None
        with file.guarded():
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
        raise InputError(f"{file} is HDF5, which needs `pip install qrff_dask[hdf5]`.") from None
    with file.open() as stream, h5py.File(stream, "r") as root:
        yield root


def _nodes(file: File, format: str) -> dict[str, Stored]:
    with _hierarchy(file, format) as root:
        found: dict[str, Any] = {}
        if format == "hdf5":
            root.visititems(found.__setitem__)
        else:
            found = {"": root} if hasattr(root, "shape") else dict(root.members(max_depth=None))
        return {
            name: _Node(
                file=file,
                shape=node.shape,
                dtype=node.dtype,
                format=format,
                name=name,
                height=(node.chunks or (1,))[0],
            )
            for name, node in sorted(found.items())
            if getattr(node, "shape", None)
        }


def _npy(file: File, offset: int = 0) -> Stored:
    with file.open() as stream:
        stream.seek(offset)
        try:
            major, _ = np.lib.format.read_magic(stream)
            size = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
            if size > _NPY_HEADER_BYTES:
                raise ValueError(f"its header is past the limit of {_NPY_HEADER_BYTES:,} bytes")
            stream.seek(offset + 8)
            parse = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
            shape, fortran, dtype = parse(stream)
        except (ValueError, AttributeError, tokenize.TokenError) as error:
            raise InputError(
                f"{file} is not a valid .npy file: {shown(str(error))}. Save it again with "
                "numpy.save."
            ) from None
        return _Raw(file, shape, dtype, offset=stream.tell(), fortran=fortran)


def _npz_member(file: File, member: zipfile.ZipInfo) -> Stored:
    if member.compress_type != zipfile.ZIP_STORED:
        return _npy(file.within(ZipMember(member.filename)))
    with file.open() as stream:
        stream.seek(member.header_offset + 26)
        extras = sum(struct.unpack("<HH", stream.read(4)))
    return _npy(file, member.header_offset + 30 + extras)


def _idx(file: File) -> Stored:
    head = file.head(4 + 4 * 255)
    if len(head) < 8 or head[2] not in IDX_TYPES or len(head) < 4 + 4 * head[3]:
        raise InputError(f"{file} has no IDX header. Check its format.")
    shape = struct.unpack_from(f">{head[3]}I", head, 4)
    return _Raw(file, shape, np.dtype(IDX_TYPES[head[2]]), offset=4 + 4 * head[3])


def arrays_in(file: File, format: str) -> dict[str, Stored]:
    """The file's arrays by name. The name is "" where the format holds only one."""
    if format == "npz":
        members = zip_members(file)
        return {m.filename.removesuffix(".npy"): _npz_member(file, m) for m in members}
    if format in ("zarr", "hdf5"):
        return _nodes(file, format)
    return {"": _npy(file) if format == "npy" else _idx(file)}
