"""Reads the arrays in npy, npz, IDX, Zarr and HDF5 files, a range of rows at a time."""

import math
import re
import struct
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from qrff_dask import limits
from qrff_dask.columns import inputs
from qrff_dask.columns.inputs import Input, LoadedSpan, LoadRequest, ReadRequest, Span, SplitInput
from qrff_dask.columns.messages import listed, option_hint, shown
from qrff_dask.columns.names import fold_name
from qrff_dask.engine.rows import split_range
from qrff_dask.errors import InputError
from qrff_dask.io.files import File, list_zip, unzip

_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_MAX_NPY_HEADER_BYTES = 10_000  # NumPy has the same limit, but reads the header before it checks.
_MIN_ROW_BYTES = 16  # A narrower row counts as this wide, which bounds the rows of a span.


@dataclass(frozen=True)
class _FileArray:
    """An array in a file. `chunk_rows` is the number of rows that are decoded together."""

    file: File
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int = field(default=1, kw_only=True)

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def read_rows(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True)
class _RawArray(_FileArray):
    """An array whose values lie one after another from byte `offset` on, as in npy and IDX."""

    offset: int
    fortran_order: bool = False

    def read_rows(self, start: int, stop: int) -> np.ndarray:
        if self.fortran_order:
            runs = [(j * self.shape[0] + start, stop - start) for j in range(self.width)]
        else:
            runs = [(start * self.width, (stop - start) * self.width)]
        data = bytearray()
        with self.file.open() as stream:
            for first, count in runs:
                stream.seek(self.offset + first * self.dtype.itemsize)
                data += stream.read(count * self.dtype.itemsize)
        values, shape = np.frombuffer(data, self.dtype), (stop - start, *self.shape[1:])
        return values.reshape(shape, order="F" if self.fortran_order else "C")


@dataclass(frozen=True)
class _HierarchyArray(_FileArray):
    """An array in a Zarr or HDF5 hierarchy. Each task opens it, as h5py's handles do not pickle."""

    name: str

    def read_rows(self, start: int, stop: int) -> np.ndarray:
        with _open_hierarchy(self.file) as root:
            array = root[self.name] if self.name else root
            if array.shape != self.shape:
                raise InputError(f"{self.file} has changed since it was read. Read it again.")
            return np.asarray(array[start:stop])


@dataclass(frozen=True, kw_only=True)
class ArrayInput(Input):
    """A file of arrays, whose spans are ranges of rows.

    The targets are an array of their own, or the `target_column` of the features, or absent.
    """

    features: _FileArray | None = None
    targets: _FileArray | None = None
    target_column: int | None = None

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        n_rows, column, matrix, columns = span[1] - span[0], self.target_column, None, {}
        if self.features and (wanted.matrix or (wanted.columns and column is not None)):
            matrix = self.features.read_rows(*span).reshape(n_rows, -1)
            if column is not None:
                columns[0] = _to_arrow(matrix[:, column])
                matrix = np.delete(matrix, column, axis=1)
            matrix = np.ascontiguousarray(matrix, self.dtype)
        if self.targets and wanted.columns:
            columns[0] = _to_arrow(self.targets.read_rows(*span).reshape(n_rows))
        return LoadedSpan(n_rows, columns, matrix)


def open_arrays(file: File, format: str, request: ReadRequest) -> SplitInput:
    """Choose the arrays of features and targets in a file, and cut their rows into spans."""
    arrays = _list_arrays(file, format)
    target, trained = request.expected_target, request.trained
    target_name = None if target is None else _find_name(arrays, target)
    targets = arrays.pop(target_name) if target_name else None
    name = _choose_main_array(file, arrays, request)
    array = arrays[name]
    common: dict[str, Any] = {"origin": file, "format": format, "markers": request.markers}
    if request.targets_only:
        _check_targets(file, array, (array.shape or (1,))[0])
        return _split_into_spans(ArrayInput(**common, names=("target",), targets=array))

    if array.dtype.kind not in "biuf" or not array.shape or not array.width:
        raise InputError(
            f"{file} must hold rows of real numbers, got shape {array.shape} of "
            f"{shown(str(array.dtype))}. Convert it, or save a table as Parquet."
        )
    limits.within(f"columns in {file}", array.width, limits.COLUMNS, "Select some first.")
    target_column = None
    if targets:
        _check_targets(file, targets, array.shape[0])
    # An array that is just as wide as the training features has no column of targets.
    elif re.fullmatch(r"-?\d+", str(target)) and not (trained and trained.width == array.width):
        position = int(str(target))
        if -array.width <= position < array.width:
            target_column, target_name = position, str(position % array.width)
    input = ArrayInput(
        **common,
        names=(target_name,) if target_name else (),
        width=array.width - (target_column is not None),
        dtype="float64" if np.result_type(array.dtype, "f4").itemsize > 4 else "float32",
        dialect={"array": name} if name else {},
        features=array,
        targets=targets,
        target_column=target_column,
        others=tuple(other for other in arrays if other != name),
    )
    return _split_into_spans(input)


def _split_into_spans(input: ArrayInput) -> SplitInput:
    arrays = [array for array in (input.features, input.targets) if array]
    for array in arrays:
        size = math.prod(array.shape) * array.dtype.itemsize
        if isinstance(array, _RawArray) and array.file.length() < array.offset + size:
            raise InputError(
                f"{array.file} ends before the {array.shape[0]:,} rows that its header "
                "promises. Copy or save it again."
            )
    main = arrays[0]
    row_bytes = main.width * max(main.dtype.itemsize, np.dtype(input.dtype).itemsize)
    span_rows = max(1, inputs.CHUNK_BYTES // max(row_bytes, _MIN_ROW_BYTES))
    if span_rows > main.chunk_rows:
        span_rows -= span_rows % main.chunk_rows  # No chunk is then decoded by two tasks.
    return SplitInput(input, list(split_range(0, main.shape[0], span_rows)))


def _find_name(arrays: dict[str, _FileArray], name: object) -> str | None:
    """Return the array's name that equals `name`, or else one that differs in case or spacing."""
    name = str(name).strip("/")
    alike = (other for other in arrays if fold_name(other) == fold_name(name))
    return name if name in arrays else next(alike, None)


def _choose_main_array(file: File, arrays: dict[str, _FileArray], request: ReadRequest) -> str:
    """Return the name of the array of features, or of targets if only those are read.

    It is the one that the caller names, or else training's, or else the only one of a fitting
    shape: features have several columns, and targets have one.
    """
    if list(arrays) == [""]:
        return ""
    given = request.options.array
    wanted = given or request.training_dialect.array
    if wanted and (name := _find_name(arrays, wanted)):
        return name
    fitting = [name for name, array in arrays.items() if (array.width > 1) != request.targets_only]
    candidates = fitting or list(arrays)
    if not given and len(candidates) == 1:
        return candidates[0]
    raise InputError(
        f"{file} holds the arrays {listed(list(arrays)) or '(none)'}. Name one of them with "
        f"{option_hint('array', 'NAME')}."
    )


def _check_targets(file: File, array: _FileArray, n_rows: int) -> None:
    # Objects are strings in HDF5 and Zarr, but pickles in an npy file.
    pickled = array.dtype.kind == "O" and isinstance(array, _RawArray)
    if array.width != 1 or array.shape[:1] != (n_rows,) or pickled or array.dtype.kind in "cVmM":
        raise InputError(
            f"{file}: the targets must be one number or text for each of {n_rows:,} rows, got "
            f"shape {array.shape} of {array.dtype}. Save them so; objects need .astype(str)."
        )


def _to_arrow(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "biuf":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return pa.array(map(str, texts), pa.string())


def _list_arrays(file: File, format: str) -> dict[str, _FileArray]:
    """Return the file's arrays by name. The name is "" if the file is one array."""
    if format in ("zarr", "hdf5"):
        return _list_hierarchy(file)
    if format != "npz":
        return {"": _open_npy(file) if format == "npy" else _open_idx(file)}
    arrays = {m.filename.removesuffix(".npy"): _open_npz_member(file, m) for m in list_zip(file)}
    if {"indptr", "format"} <= set(arrays):
        raise InputError(f"{file} is a SciPy sparse matrix. Save it as libsvm text instead.")
    return arrays


def _list_hierarchy(file: File) -> dict[str, _FileArray]:
    with _open_hierarchy(file) as root:
        nodes: dict[str, Any] = {}
        if file.is_zarr:
            nodes = {"": root} if hasattr(root, "shape") else dict(root.members(max_depth=None))
        else:
            root.visititems(nodes.__setitem__)
        return {
            name: _HierarchyArray(file, a.shape, a.dtype, name, chunk_rows=(a.chunks or (1,))[0])
            for name, a in sorted(nodes.items())
            if getattr(a, "shape", None)
        }


@contextmanager
def _open_hierarchy(file: File) -> Iterator[Any]:
    """Open the root of a Zarr store, or else of an HDF5 file."""
    if file.is_zarr:
        import zarr

        folder = file.path.rpartition("/")[0]
        store = folder if file.is_local else file.fs.unstrip_protocol(folder)
        options = None if file.is_local else file.fs.storage_options or None
        with file.explaining_errors():
            try:
                yield zarr.open(store, mode="r", storage_options=options)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, RuntimeError) as error:
                raise OSError(error) from None  # Zarr reports damage in all these ways.
        return
    try:
        import h5py
    except ImportError:
        raise InputError(f"{file} is HDF5, which needs `pip install qrff_dask[hdf5]`.") from None
    with file.open() as stream, h5py.File(stream, "r") as root:
        yield root


def _open_npy(file: File, offset: int = 0) -> _FileArray:
    with file.open() as stream:
        stream.seek(offset)
        try:
            major, _ = np.lib.format.read_magic(stream)
            header_bytes = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
            if header_bytes > _MAX_NPY_HEADER_BYTES:
                raise ValueError(f"its header is past the limit of {_MAX_NPY_HEADER_BYTES:,} bytes")
            stream.seek(offset + np.lib.format.MAGIC_LEN)
            read_header = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
            shape, fortran_order, dtype = read_header(stream)
        except (ValueError, AttributeError, tokenize.TokenError) as error:
            raise InputError(
                f"{file} is not a valid .npy file: {shown(str(error))}. Save it again with "
                "numpy.save."
            ) from None
        return _RawArray(file, shape, dtype, stream.tell(), fortran_order)


def _open_npz_member(file: File, member: zipfile.ZipInfo) -> _FileArray:
    if member.compress_type != zipfile.ZIP_STORED:
        return _open_npy(file.through(unzip, member.filename))
    # An uncompressed member is read in place. It follows a header of 30 bytes and two fields of
    # varying length, whose lengths are the header's last four bytes.
    lengths = struct.unpack("<HH", file.read(4, member.header_offset + 26))
    return _open_npy(file, member.header_offset + 30 + sum(lengths))


def _open_idx(file: File) -> _FileArray:
    # The header has two zeros, the type, the number of dimensions, and four bytes for each of them.
    head = file.read(4 + 4 * 255)
    if len(head) < 8 or head[2] not in _IDX_DTYPES or len(head) < 4 + 4 * head[3]:
        raise InputError(f"{file} has no IDX header. Check its format.")
    shape = struct.unpack_from(f">{head[3]}I", head, 4)
    return _RawArray(file, shape, np.dtype(_IDX_DTYPES[head[2]]), offset=4 + 4 * len(shape))
